"""Numbers that are vectors across paths.

Arithmetic on `Lanes` computes nothing: it appends vector instructions to the kernel that Numba
is compiling. So a plain Python function of `Lanes` is inlined and vectorised by construction,
and the same function gives the same bits at any width.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

FLOAT, WORD, MASK = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
SINGLE, INDEX = ir.FloatType(), ir.IntType(32)

# Numba compiles under a global lock, so one stack of builders serves every thread.
BUILDERS: list[Any] = []


def builder() -> Any:
    if not BUILDERS:
        raise TypeError("this function is part of a kernel; call simulate, integrate or step")
    return BUILDERS[-1]


def vector_of(kind: Any, width: int) -> Any:
    return kind if width == 1 else ir.VectorType(kind, width)


def _operator(on_floats: str, on_words: str, swap: bool = False) -> Callable[..., Lanes]:
    def apply(self: Lanes, other: Real) -> Lanes:
        a, b = aligned(other, self) if swap else aligned(self, other)
        return Lanes(getattr(builder(), on_floats if self.is_real else on_words)(a, b))

    return apply


def _comparison(symbol: str) -> Callable[..., Lanes]:
    def apply(self: Lanes, other: Real) -> Lanes:
        compare = builder().fcmp_ordered if self.is_real else builder().icmp_signed
        return Lanes(compare(symbol, *aligned(self, other)))

    return apply


class Lanes:
    """A float, a 64-bit word or a truth value for each path. Width 1 is shared by all paths.

    A product remembers its factors, so that a*b + c becomes one fused multiply-add. Fusing here
    and not in LLVM makes the rounding the same for every width and processor.
    """

    def __init__(self, value: Any, factors: tuple[Real, Real] | None = None) -> None:
        self.value, self.factors = value, factors
        self.kind = getattr(value.type, "element", value.type)
        self.width: int = getattr(value.type, "count", 1)
        self.is_real = self.kind in (FLOAT, SINGLE)

    _plus, _times = _operator("fadd", "add"), _operator("fmul", "mul")
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", swap=True)
    __and__ = __rand__ = _operator("", "and_")
    __or__ = __ror__ = _operator("", "or_")
    __xor__ = __rxor__ = _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    equals = _comparison("==")

    def __add__(self, other: Real) -> Lanes:
        if self.factors:
            return fma(*self.factors, other)
        if isinstance(other, Lanes) and other.factors:
            return fma(*other.factors, self)
        return self._plus(other)

    def __mul__(self, other: Real) -> Lanes:
        return Lanes(self._times(other).value, (self, other) if self.is_real else None)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Lanes:
        if not self.is_real:
            return self * -1
        factors = (-self.factors[0], self.factors[1]) if self.factors else None
        return Lanes(builder().fneg(self.value), factors)

    def __sub__(self, other: Real) -> Lanes:
        return self + -other

    def __rsub__(self, other: Real) -> Lanes:
        return -self + other

    def __invert__(self) -> Lanes:
        return self ^ -1

    def __abs__(self) -> Lanes:
        return instruction("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("lanes have no single truth value; use select or when")


Real = Lanes | float


def lift(x: Real, kind: Any = FLOAT) -> Lanes:
    """A Python number as a constant of the given kind."""
    if isinstance(x, Lanes):
        return x
    if isinstance(x, bool) or kind == MASK:
        return Lanes(ir.Constant(MASK, int(bool(x))))
    return Lanes(ir.Constant(kind, float(x) if kind in (FLOAT, SINGLE) else int(x)))


def spread(x: Lanes, width: int) -> Lanes:
    if x.width == width:
        return x
    blank = ir.Constant(ir.VectorType(x.kind, width), None)
    first = builder().insert_element(blank, x.value, INDEX(0))
    everywhere = ir.Constant(ir.VectorType(INDEX, width), None)
    return Lanes(builder().shuffle_vector(first, blank, everywhere))


def lanes_at(x: Lanes, places: Sequence[int]) -> Lanes:
    order = ir.Constant(ir.VectorType(INDEX, len(places)), list(places))
    return Lanes(builder().shuffle_vector(x.value, x.value, order))


def side_by_side(values: Sequence[Lanes]) -> Lanes:
    """Numbers of width 1 as one vector."""
    vector = spread(values[0], len(values)).value
    for place, x in enumerate(values[1:], 1):
        vector = builder().insert_element(vector, x.value, INDEX(place))
    return Lanes(vector)


def tiled(x: Lanes, times: int) -> Lanes:
    return x if times == 1 else lanes_at(x, list(range(x.width)) * times)


def aligned(*operands: Real) -> list[Any]:
    """The operands as LLVM values of one kind and width."""
    kind = next((x.kind for x in operands if isinstance(x, Lanes)), FLOAT)
    lifted = [lift(x, kind) for x in operands]
    width = max(x.width for x in lifted)
    return [spread(x, width).value for x in lifted]


def call(name: str, returns: Any, *arguments: Any) -> Lanes:
    module = builder().module
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return Lanes(builder().call(function, arguments))


def instruction(name: str, *operands: Real) -> Lanes:
    values = aligned(*operands)
    like = Lanes(values[0])
    shape = f"v{like.width}" * (like.width > 1) + ("f32" if like.kind == SINGLE else "f64")
    return call(f"llvm.{name}.{shape}", values[0].type, *values)


def fma(a: Real, b: Real, c: Real) -> Lanes:
    return instruction("fma", a, b, c)


def rounded(x: Lanes) -> Lanes:
    """The product as it would be stored: never fused into a later sum."""
    return Lanes(x.value)


def select(condition: Real, a: Real, b: Real) -> Lanes:
    if not isinstance(condition, Lanes):
        return lift(a if condition else b)
    first, second = (Lanes(value) for value in aligned(a, b))
    width = max(condition.width, first.width)
    chosen = [spread(x, width).value for x in (first, second)]
    return Lanes(builder().select(condition.value, *chosen))


def cast(how: str, x: Lanes, kind: Any) -> Lanes:
    """By the LLVM instruction of that name."""
    return Lanes(getattr(builder(), how)(x.value, vector_of(kind, x.width)))


def as_word(x: Real) -> Lanes:
    x = lift(x)
    return Lanes(builder().bitcast(x.value, vector_of(WORD, x.width)))


def as_float(word: Lanes) -> Lanes:
    return Lanes(builder().bitcast(word.value, vector_of(FLOAT, word.width)))


def to_float(word: Lanes) -> Lanes:
    return Lanes(builder().sitofp(word.value, vector_of(FLOAT, word.width)))


def to_word(x: Lanes) -> Lanes:
    return Lanes(builder().fptosi(x.value, vector_of(WORD, x.width)))


def lane_numbers(width: int) -> Lanes:
    if width == 1:
        return lift(0, WORD)
    return Lanes(ir.Constant(ir.VectorType(WORD, width), list(range(width))))


def mask_bits(mask: Lanes) -> Lanes:
    """One word whose bit i is lane i of the mask."""
    packed = builder().bitcast(mask.value, ir.IntType(mask.width))
    return Lanes(builder().zext(packed, WORD))


def any_lane(mask: Lanes) -> Lanes:
    return ~mask_bits(mask).equals(0)


def count_lanes(mask: Lanes) -> Lanes:
    return Lanes(builder().ctpop(mask_bits(mask).value))


def first_lane(mask: Lanes) -> Lanes:
    return Lanes(builder().cttz(mask_bits(mask).value, MASK(0)))


def lane_of(x: Real, lane: Lanes) -> Lanes:
    x = lift(x)
    return x if x.width == 1 else Lanes(builder().extract_element(x.value, lane.value))


def equal(a: Real, b: Real) -> Lanes:
    return lift(a).equals(b)
