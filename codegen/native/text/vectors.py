"""The types of vectors, and a small function for each operation on them that a kernel uses.

A vector is a union of its lanes and, with AVX2, of its registers. A function loops over the
registers where that has an instruction, and otherwise over the lanes in plain C. So the code is
vectorised by construction, and any compiler can build it.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...runtime.targets.backend import FLOAT, MASK, SINGLE, WORD, Kind
from .numbers import C_TYPES
from .statements import Storage, Syntax, Value

REGISTER_LANES = 4
_REGISTERS = {FLOAT: "__m256d", WORD: "__m256i", MASK: "__m256i"}
_ARGUMENTS = "abcd"


def _masked(comparison: str) -> str:
    return f"_mm256_castpd_si256(_mm256_cmp_pd({{0}}, {{1}}, {comparison}))"


def _bitwise(name: str) -> dict[tuple[str, Kind], str]:
    return {(name, kind): f"_mm256_{name}_si256({{0}}, {{1}})" for kind in (WORD, MASK)}


_SIGN, _ONES = "_mm256_set1_pd(-0.0)", "_mm256_set1_epi64x(-1)"
_BLEND = "_mm256_blendv_pd({2}, {1}, _mm256_castsi256_pd({0}))"
_INSTRUCTIONS = {  # by the operation and the kind of its last operand
    **{(x, FLOAT): f"_mm256_{x}_pd({{0}}, {{1}})" for x in ("add", "sub", "mul", "div")},
    **{(x, FLOAT): f"_mm256_{x}_pd({{0}})" for x in ("sqrt", "floor")},
    ("fma", FLOAT): "_mm256_fmadd_pd({0}, {1}, {2})",
    ("minus", FLOAT): f"_mm256_xor_pd({{0}}, {_SIGN})",
    ("fabs", FLOAT): f"_mm256_andnot_pd({_SIGN}, {{0}})",
    ("copysign", FLOAT): (
        f"_mm256_or_pd(_mm256_andnot_pd({_SIGN}, {{0}}), _mm256_and_pd({_SIGN}, {{1}}))"
    ),
    **{(x, FLOAT): _masked(f"_CMP_{x.upper()}_OQ") for x in ("lt", "le", "gt", "ge", "eq")},
    ("select", FLOAT): _BLEND,
    ("all", FLOAT): "_mm256_set1_pd({0})",
    ("as_i64", FLOAT): "_mm256_castpd_si256({0})",
    ("as_f64", WORD): "_mm256_castsi256_pd({0})",
    **_bitwise("and"),
    **_bitwise("or"),
    **_bitwise("xor"),
    ("add", WORD): "_mm256_add_epi64({0}, {1})",
    ("sub", WORD): "_mm256_sub_epi64({0}, {1})",
    ("mul_low_halves", WORD): "_mm256_mul_epu32({0}, {1})",
    ("shl", WORD): "_mm256_sllv_epi64({0}, {1})",
    ("shr", WORD): "_mm256_srlv_epi64({0}, {1})",
    ("shl_all", WORD): "_mm256_slli_epi64({0}, (int){1})",
    ("shr_all", WORD): "_mm256_srli_epi64({0}, (int){1})",
    ("eq", WORD): "_mm256_cmpeq_epi64({0}, {1})",
    ("gt", WORD): "_mm256_cmpgt_epi64({0}, {1})",
    ("lt", WORD): "_mm256_cmpgt_epi64({1}, {0})",
    ("le", WORD): f"_mm256_xor_si256(_mm256_cmpgt_epi64({{0}}, {{1}}), {_ONES})",
    ("ge", WORD): f"_mm256_xor_si256(_mm256_cmpgt_epi64({{1}}, {{0}}), {_ONES})",
    **{("select", kind): "_mm256_blendv_epi8({2}, {1}, {0})" for kind in (WORD, MASK)},
    ("all", WORD): "_mm256_set1_epi64x((long long){0})",
    ("all", MASK): "_mm256_set1_epi64x(-(long long){0})",
}
# Of two registers, by the places of the result: those of a transposition.
_SHUFFLES: dict[tuple[int, ...], str] = {
    (0, 1, 4, 5): "_mm256_permute2f128_pd({}, 0x20)",
    (2, 3, 6, 7): "_mm256_permute2f128_pd({}, 0x31)",
    (0, 4, 2, 6): "_mm256_unpacklo_pd({})",
    (1, 5, 3, 7): "_mm256_unpackhi_pd({})",
}
_LOADS = {
    FLOAT: "_mm256_loadu_pd(a + 4 * k)",
    WORD: "_mm256_loadu_si256((const __m256i *)(a + 4 * k))",
}
_STORES = {
    FLOAT: "_mm256_storeu_pd(a + 4 * k, b.part[k])",
    WORD: "_mm256_storeu_si256((__m256i *)(a + 4 * k), b.part[k])",
}


class Helper(NamedTuple):
    """A definition that a file holds only if it is used."""

    text: str
    uses: Sequence[str] = ()


def type_name(kind: Kind, width: int) -> str:
    """The type of so many numbers. A vector of truth values has words of 1s or of 0s."""
    return C_TYPES[kind] if width == 1 else f"{WORD if kind == MASK else kind}x{width}"


def _lane(x: Value | Storage, name: str, lane: str = "k") -> str:
    if isinstance(x, Storage) or x.width == 1:
        return name
    return f"({name}.lane[{lane}] != 0)" if x.kind == MASK else f"{name}.lane[{lane}]"


def _as_lane(kind: Kind, text: str) -> str:
    return f"-(uint64_t)({text})" if kind == MASK else text


def _has_registers(kind: Kind, width: int) -> bool:
    return kind in _REGISTERS and width in (4, 8, 16)  # as in the prelude


def _each(width: int, by_lane: str, by_register: str | None = None) -> list[str]:
    if by_register is None:
        return [f"NVSDE_LANES({width}) {by_lane};"]
    return [f"NVSDE_EITHER({width}, {by_lane},", f"             {by_register});"]


def _on_gpu_or_host(on_gpu: Sequence[str], on_host: Sequence[str]) -> list[str]:
    return ["#ifdef __CUDA_ARCH__", *on_gpu, "#else", *on_host, "#endif"]


class Helpers(dict[str, Helper]):
    """The definitions that a file's kernels have asked for, each after those that it uses.

    Each method makes one if it is new, and returns its name.
    """

    def vector(self, kind: Kind, width: int) -> str:
        name, lane = type_name(kind, width), C_TYPES[WORD if kind == MASK else kind]
        if width > 1 and name not in self:
            has_parts = _has_registers(kind, width)
            parts = f" NVSDE_REGISTERS({_REGISTERS[kind]}, {width})" if has_parts else ""
            self[name] = Helper(f"typedef union {{ {lane} lane[{width}];{parts} }} {name};")
        return name

    def _function(
        self,
        name: str,
        result: str,
        operands: Sequence[Value | Storage],
        body: Sequence[str],
        uses: str = "",
    ) -> str:
        if name not in self:
            types = [self._argument(x, is_read=result != "void") for x in operands]
            arguments = ", ".join(x + y for x, y in zip(types, _ARGUMENTS, strict=False))
            lines = "".join(f"    {line}\n" for line in body)
            text = f"NVSDE_INLINE {result} {name}({arguments or 'void'}) {{\n{lines}}}"
            self[name] = Helper(text, [result, uses, *(x.strip() for x in types)])
        return name

    def _argument(self, x: Value | Storage, is_read: bool) -> str:
        if isinstance(x, Storage):
            return f"{'const ' * is_read}{C_TYPES[x.kind]} *"
        return f"{self.vector(x.kind, x.width)} "

    def _filled(
        self,
        name: str,
        kind: Kind,
        width: int,
        operands: Sequence[Value | Storage],
        lines: Sequence[str],
        uses: str = "",
    ) -> str:
        """A function whose lines fill in the result r."""
        result = self.vector(kind, width)
        return self._function(name, result, operands, [f"{result} r;", *lines, "return r;"], uses)

    def lanewise(
        self,
        operation: str,
        syntax: Syntax,
        kind: Kind,
        width: int,
        operands: Sequence[Value],
        uses: str = "",
    ) -> str:
        """The operation that `syntax` spells for single numbers. Its result has this kind."""
        own = operands[-1].kind
        if (name := f"{operation}_{own}x{width}") in self:
            return name
        named = list(zip(operands, _ARGUMENTS, strict=False))
        by_lane = _as_lane(kind, syntax.text.format(*(_lane(*each) for each in named)))
        instruction = _has_registers(kind, width) and _INSTRUCTIONS.get((operation, own))
        parts = (f"{letter}.part[k]" if x.width > 1 else letter for x, letter in named)
        by_register = f"r.part[k] = {instruction.format(*parts)}" if instruction else None
        lines = _each(width, f"r.lane[k] = {by_lane}", by_register)
        return self._filled(name, kind, width, operands, lines, uses)

    def same_bits(self, x: Value, kind: Kind, width: int) -> str:
        """The bits of x, as so many numbers of another kind."""
        name = f"as_{kind}_{x.kind}" + f"x{x.width}" * (x.width > 1)
        return self._filled(name, kind, width, [x], ["memcpy(&r, &a, sizeof r);"])

    def reversed_bits(self, x: Value) -> str:
        """The 32 bits of a number, in the opposite order."""
        swaps = [(1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)]
        lines = [
            f"a = (a >> {k} & {mask:#010x}u) | (a & {mask:#010x}u) << {k};" for k, mask in swaps
        ]
        one = Value(x.kind, 1, x.syntax)
        body = [*lines, "return a >> 16 | a << 16;"]
        return self._function(f"bitreverse_{x.kind}", C_TYPES[x.kind], [one], body)

    def product(self, kind: Kind) -> str:
        """A product that CUDA's compilers never fuse into a sum, whatever their flags."""
        one, exact = Value(kind, 1, Syntax("")), "__fmul_rn" if kind == SINGLE else "__dmul_rn"
        on_host = [f"volatile {C_TYPES[kind]} product = a * b;", "return product;"]
        body = _on_gpu_or_host([f"return {exact}(a, b);"], on_host)
        name = "times" if kind == FLOAT else f"times_{kind}"
        return self._function(name, C_TYPES[kind], [one, one], body)

    def low_product(self) -> str:
        """The product of two words' low halves, as the one instruction that a GPU has for it."""
        one = Value(WORD, 1, Syntax(""))
        operands = '"=l"(a) : "r"((uint32_t)a), "r"((uint32_t)b)'
        instruction = f'asm("mul.wide.u32 %0, %1, %2;" : {operands});'
        body = _on_gpu_or_host([instruction, "return a;"], ["return (uint64_t)(uint32_t)a * b;"])
        return self._function(f"mul_low_halves_{WORD}", "uint64_t", [one, one], body)

    def lane_numbers(self, width: int) -> str:
        lines = _each(width, "r.lane[k] = (uint64_t)k")
        return self._filled(f"numbered_{WORD}x{width}", WORD, width, [], lines)

    def shuffled(self, x: Value, places: Sequence[int]) -> str:
        stem = f"shuffle_{x.kind}x{x.width}"
        name = f"{stem}_{sum(known.startswith(stem + '_') for known in self)}"
        table = f"const int places[] = {{{', '.join(map(str, places))}}};"
        first, by_register = places[0], None
        is_part = first % REGISTER_LANES == 0 and list(places) == [
            *range(first, first + len(places))
        ]
        if is_part and _has_registers(x.kind, x.width) and _has_registers(x.kind, len(places)):
            by_register = f"r.part[k] = a.part[places[0] / {REGISTER_LANES} + k]"
        lines = [table, *_each(len(places), "r.lane[k] = a.lane[places[k]]", by_register)]
        same = (k for k, each in self.items() if k.startswith(stem + "_") and table in each.text)
        return next(same, None) or self._filled(name, x.kind, len(places), [x], lines)

    def shuffled_two(self, x: Value, places: Sequence[int]) -> str:
        name = "_".join([f"shuffle_two_{x.kind}x{x.width}", *map(str, places)])
        table = f"const int places[] = {{{', '.join(map(str, places))}}};"
        by_lane = f"r.lane[k] = (places[k] < {x.width} ? a : b).lane[places[k] % {x.width}]"
        known = _SHUFFLES.get(tuple(places)) if (x.kind, x.width) == (FLOAT, 4) else None
        by_register = known and f"(void)places, r.part[k] = {known.format('a.part[k], b.part[k]')}"
        lines = [table, *_each(len(places), by_lane, by_register and f"({by_register})")]
        return self._filled(name, x.kind, len(places), [x, x], lines)

    def inserted(self, vector: Value, lane: Value, x: Value) -> str:
        name, result = f"insert_{x.kind}x{vector.width}", self.vector(x.kind, vector.width)
        body = [f"a.lane[b] = {_as_lane(x.kind, 'c')};", "return a;"]
        return self._function(name, result, [vector, lane, x], body)

    def extracted(self, x: Value, lane: Value) -> str:
        body = [f"return {_lane(x, 'a', 'b')};"]
        return self._function(f"lane_{x.kind}x{x.width}", C_TYPES[x.kind], [x, lane], body)

    def mask_bits(self, mask: Value) -> str:
        """One word, whose bit k is lane k of the mask."""
        signs = "_mm256_movemask_pd(_mm256_castsi256_pd(a.part[k]))"
        by_register = (
            f"r |= (uint64_t){signs} << 4 * k" if _has_registers(MASK, mask.width) else None
        )
        lines = _each(mask.width, "r |= (a.lane[k] & 1) << k", by_register)
        body = ["uint64_t r = 0;", *lines, "return r;"]
        return self._function(f"bits_{MASK}x{mask.width}", "uint64_t", [mask], body)

    def any_lane(self, mask: Value) -> str:
        """Whether some lane of the mask holds. That takes fewer instructions than its bits."""
        first = "_mm256_or_si256(a.part[0], a.part[k])"
        by_register = f"a.part[0] = {first}" if _has_registers(MASK, mask.width) else None
        lines = _each(mask.width, "a.lane[0] |= a.lane[k]", by_register)
        result = "return NVSDE_ANY(a);" if by_register else "return a.lane[0] != 0;"
        return self._function(f"any_{MASK}x{mask.width}", "bool", [mask], [*lines, result])

    def ones(self, bits: Value) -> str:
        """How many bits of a word are 1."""
        body = [
            "a -= a >> 1 & 0x5555555555555555ull;",
            "a = (a & 0x3333333333333333ull) + (a >> 2 & 0x3333333333333333ull);",
            "return ((a + (a >> 4)) & 0x0f0f0f0f0f0f0f0full) * 0x0101010101010101ull >> 56;",
        ]
        return self._function(f"ones_{WORD}", "uint64_t", [bits], body)

    def load(self, array: Storage, width: int, stride: Sequence[Value]) -> str:
        """The numbers from an address on, which are neighbours or lie a `stride` apart."""
        kind, place = array.kind, "a[k * b]" if stride else "a[k]"
        instruction = not stride and _has_registers(kind, width) and _LOADS.get(kind)
        by_register = f"r.part[k] = {instruction}" if instruction else None
        lines = _each(width, f"r.lane[k] = {_as_lane(kind, place)}", by_register)
        name = f"load{'_apart' * bool(stride)}_{kind}x{width}"
        return self._filled(name, kind, width, [array, *stride], lines)

    def store(self, array: Storage, x: Value, stride: Sequence[Value]) -> str:
        """The reverse of `load`."""
        place = "a[k * c]" if stride else "a[k]"
        by_register = None if stride or not _has_registers(x.kind, x.width) else _STORES.get(x.kind)
        lines = _each(x.width, f"{place} = {_lane(x, 'b')}", by_register)
        name = f"store{'_apart' * bool(stride)}_{x.kind}x{x.width}"
        return self._function(name, "void", [array, x, *stride], lines)

    def gather(self, array: Storage, index: Value) -> str:
        name, lines = f"gather_{array.kind}x{index.width}", "r.lane[k] = a[b.lane[k]]"
        return self._filled(
            name, array.kind, index.width, [array, index], _each(index.width, lines)
        )
