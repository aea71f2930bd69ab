"""Users' names as identifiers of C and C++, and their text as text."""

import re

from ...emit.names import Names

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
    char32_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
    constinit continue decltype default delete do double dynamic_cast else enum explicit export
    extern false float for friend goto if inline int long mutable namespace new noexcept not not_eq
    nullptr operator or or_eq private protected public register reinterpret_cast requires restrict
    return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using
    virtual void volatile wchar_t while xor xor_eq
"""
# Macros of the standard headers, of Windows' and of compilers, which a user's program may see.
_MACROS = """
    I EOF NAN NULL INFINITY HUGE DOMAIN SING OVERFLOW UNDERFLOW TLOSS PLOSS BUFSIZ MAXFLOAT NFDBITS
    EDOM ERANGE EILSEQ ERROR IN OUT NDEBUG complex imaginary errno stdin stdout stderr noreturn
    linux unix i386 near far small min max math_errhandling
"""
_MACRO_FAMILIES = re.compile(
    r"(FP|FE|MATH|HUGE|FLT|DBL|LDBL|EXIT|SEEK|FD|MB|CLOCK|CUDA|CUDART|CU|NVSDE)_\w+"
    r"|M_(E|(PI|LN|LOG|SQRT|[12]_PI|2_SQRT)\w*|E[lf]\w*)|SNAN\w*|W[A-Z]{6,}|u?int\d+_t|size_t"
    r"|[A-Z0-9_]{3,}_(MAX|MIN|WIDTH|ENDIAN|ORDER|BIT|IMPLEMENTATION)"
)
# What the text of a kernel itself uses.
_USED = """
    fma fmaf sqrt sqrtf fabs fabsf floor floorf copysign copysignf sin cos asin acos atan atan2
    asinh acosh atanh erf erfc tgamma lgamma memcpy heap thread threads times atomicAdd threadIdx
    blockIdx blockDim gridDim warpSize sched_yield
"""
_OURS = re.compile(r"nvsde_\w+|\w*[fi](1|32|64)x\d+\w*|\w+_[fi](1|32|64)")  # helpers, and types


class CNames(Names):
    """Hands out identifiers that no keyword, macro or function of the file has."""

    def __init__(self, is_prefixed: bool = False) -> None:
        """With `is_prefixed` the names only end identifiers, so any will do."""
        super().__init__(())
        self.is_prefixed = is_prefixed
        self.taken = set() if is_prefixed else set(f"{_KEYWORDS} {_MACROS} {_USED}".split())

    def fresh(self, wish: str, numbered: bool = False, longest: int = 40) -> str:
        name = super().fresh(wish, numbered, longest)  # which never ends in an underscore
        may_clash = _MACRO_FAMILIES.fullmatch(name) or _OURS.fullmatch(name)
        return f"{name}_" if may_clash and not self.is_prefixed else name


def c_string(text: str) -> str:
    """A string literal that holds the text in UTF-8. It can start no escape and no trigraph."""
    data = text.encode(errors="replace")
    spelled = (chr(x) if 32 <= x < 127 and chr(x) not in '"\\?' else f"\\{x:03o}" for x in data)
    return f'"{"".join(spelled)}"'


def c_comment(text: str) -> str:
    """Text that can neither end a comment of either kind nor join the next line to it."""
    plain = "".join(c if c == "\n" or " " <= c <= "~" else ascii(c)[1:-1] for c in text)
    parted = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)
    return re.sub(r"(?m)\\ *$", r"\\.", parted)
