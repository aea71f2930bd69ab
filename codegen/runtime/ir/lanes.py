"""Numbers that are vectors across paths.

Arithmetic on `Lanes` computes nothing: it appends vector instructions to the kernel that is being
compiled. So a plain Python function of `Lanes` is inlined and vectorised by construction, and the
same function gives the same bits at any width.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from ..targets.backend import (
    FLOAT,
    MASK,
    SINGLE,
    UNIFORM,
    WORD,
    Handle,
    Kind,
    Shape,
    backend,
    varying,
)


def _operator(symbol: str, swap: bool = False) -> Callable[..., Lanes]:
    """Return the method for an arithmetic or bitwise operator. `swap` gives its reflected form."""

    def apply(self: Lanes, other: Real) -> Lanes:
        a, b = aligned(other, self) if swap else aligned(self, other)
        return Lanes(backend().binary(symbol, a.kind, a.value, b.value), a.kind, a.shape)

    return apply


def _comparison(symbol: str) -> Callable[..., Lanes]:
    """Return the method for a comparison, which gives a mask."""

    def apply(self: Lanes, other: Real) -> Lanes:
        a, b = aligned(self, other)
        return Lanes(backend().compare(symbol, a.kind, a.value, b.value), MASK, a.shape)

    return apply


class Lanes:
    """A float, a word or a truth value for each path.

    Its shape says whether it is uniform, which is the same for all the paths of a vector, or
    varying. A result is varying if an operand is, at any width.

    A product remembers its factors, so that a*b + c becomes one fused multiply-add. Fusing here
    and not in the back end makes the rounding the same for every width and processor.
    """

    def __init__(
        self, value: Handle, kind: Kind, shape: Shape, factors: tuple[Real, Real] | None = None
    ) -> None:
        self.value, self.kind, self.shape, self.factors = value, kind, shape, factors
        self.is_real = kind in (FLOAT, SINGLE)

    _plus, _times = _operator("+"), _operator("*")
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", swap=True)
    __and__ = __rand__ = _operator("&")
    __or__ = __ror__ = _operator("|")
    __xor__ = __rxor__ = _operator("^")
    __lshift__, __rshift__ = _operator("<<"), _operator(">>")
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
        product = self._times(other)
        product.factors = (self, other) if self.is_real else None
        return product

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Lanes:
        if not self.is_real:
            return self * -1
        factors = (-self.factors[0], self.factors[1]) if self.factors else None
        return Lanes(backend().negate(self.value), self.kind, self.shape, factors)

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


def lift(x: Real, kind: Kind = FLOAT) -> Lanes:
    """Return a Python number as a uniform constant of the given kind, and `Lanes` as they are."""
    if isinstance(x, Lanes):
        return x
    if isinstance(x, bool) or kind == MASK:
        x, kind = bool(x), MASK
    number = float(x) if kind in (FLOAT, SINGLE) else int(x)
    return Lanes(backend().constant(kind, number), kind, UNIFORM)


def shape_of(values: Iterable[Real], least: Shape = UNIFORM) -> Shape:
    """Return the smallest shape that holds all the values, and is at least `least`."""
    return max([least, *(x.shape for x in values if isinstance(x, Lanes))])


def spread(x: Lanes, shape: Shape) -> Lanes:
    """Return the value in that shape, by copying its one number to every lane if need be."""
    if x.shape == shape:
        return x
    if x.shape > shape or x.shape.width > 1:
        raise TypeError(f"a value of {x.shape} cannot be held in {shape}")
    return Lanes(backend().broadcast(x.value, x.kind, shape), x.kind, shape)


def aligned(*operands: Real) -> list[Lanes]:
    """Return the operands in one kind and one shape."""
    kind = next((x.kind for x in operands if isinstance(x, Lanes)), FLOAT)
    lifted = [lift(x, kind) for x in operands]
    shape = max(x.shape for x in lifted)
    return [spread(x, shape) for x in lifted]


def instruction(name: str, *operands: Real) -> Lanes:
    """Apply one of the functions that `Backend.instruction` lists."""
    first, *_ = alike = aligned(*operands)
    value = backend().instruction(name, first.kind, first.shape, *(x.value for x in alike))
    return Lanes(value, first.kind, first.shape)


def fma(a: Real, b: Real, c: Real) -> Lanes:
    """Return a*b + c, rounded once."""
    return instruction("fma", a, b, c)


def rounded(x: Lanes) -> Lanes:
    """Return a product as it would be stored, so that it is never fused into a later sum."""
    return Lanes(x.value, x.kind, x.shape)


def equal(a: Real, b: Real) -> Lanes:
    """Return the mask of a == b, where either may be a Python number."""
    return lift(a).equals(b)


def select(condition: Real, a: Real, b: Real) -> Lanes:
    """Return a in the lanes where the condition holds, and b in the others."""
    if not isinstance(condition, Lanes):
        return lift(a if condition else b)
    first, second = aligned(a, b)
    shape = max(condition.shape, first.shape)
    values = [spread(x, shape).value for x in (first, second)]
    return Lanes(backend().select(condition.value, *values), first.kind, shape)


def select_each(condition: Real, these: Sequence[Real], those: Sequence[Real]) -> list[Lanes]:
    """Return `select` of each pair of values."""
    return [select(condition, a, b) for a, b in zip(these, those, strict=True)]


def converted(x: Lanes, kind: Kind) -> Lanes:
    """Return the number in another kind, as a cast in C does."""
    return Lanes(backend().convert(x.value, x.kind, kind, x.shape), kind, x.shape)


def reinterpreted(x: Lanes, kind: Kind, shape: Shape | None = None) -> Lanes:
    """Return the same bits as numbers of another kind. Shorter numbers need a wider `shape`."""
    shape = shape or x.shape
    return Lanes(backend().reinterpret(x.value, kind, shape), kind, shape)


def as_word(x: Real) -> Lanes:
    """Return the bits of a float."""
    return reinterpreted(lift(x), WORD)


def as_float(word: Lanes) -> Lanes:
    """Return the float that has these bits."""
    return reinterpreted(word, FLOAT)


def to_float(word: Lanes) -> Lanes:
    """Return the value of an integer as a float."""
    return converted(word, FLOAT)


def to_word(x: Lanes) -> Lanes:
    """Return the integer part of a float."""
    return converted(x, WORD)


def lane_numbers(shape: Shape) -> Lanes:
    """Return 0 in the first lane, 1 in the next, and so on."""
    return Lanes(backend().lane_numbers(shape), WORD, shape)


def lanes_at(x: Lanes, places: Sequence[int]) -> Lanes:
    """Return a vector of these lanes of x, which has several."""
    return Lanes(backend().shuffle(x.value, places), x.kind, varying(len(places)))


def lanes_of_two(a: Lanes, b: Lanes, places: Sequence[int]) -> Lanes:
    """Return a vector of these lanes of a and b, which have one shape and are laid end to end."""
    return Lanes(backend().shuffle_two(a.value, b.value, places), a.kind, varying(len(places)))


def tiled(x: Lanes, times: int) -> Lanes:
    """Return so many copies of the vector, end to end."""
    return x if times == 1 else lanes_at(x, list(range(x.shape.width)) * times)


def side_by_side(values: Sequence[Lanes]) -> Lanes:
    """Return uniform numbers as the lanes of one vector."""
    first = spread(values[0], varying(len(values)))
    vector = first.value
    for lane, x in enumerate(values[1:], 1):
        vector = backend().insert(vector, lane, x.value)
    return Lanes(vector, first.kind, first.shape)


def any_lane(mask: Lanes) -> Lanes:
    """Return whether the mask holds in some lane, which is uniform."""
    return Lanes(backend().any_lane(mask.value, mask.shape), MASK, UNIFORM)


def any_negative(words: Lanes) -> Lanes:
    """Return `any_lane(words < 0)`, in fewer instructions if they fill several registers."""
    while (width := words.shape.width) > backend().target.register_lanes:
        words = lanes_at(words, range(width // 2)) | lanes_at(words, range(width // 2, width))
    return any_lane(words < 0)


def count_lanes(mask: Lanes) -> Lanes:
    """Return the number of lanes in which the mask holds."""
    return Lanes(backend().count_lanes(mask.value, mask.shape), WORD, UNIFORM)


def first_lane(mask: Lanes) -> Lanes:
    """Return the number of the lowest lane in which the mask holds."""
    return Lanes(backend().first_lane(mask.value, mask.shape), WORD, UNIFORM)


def lane_of(x: Real, lane: Lanes) -> Lanes:
    """Return the number in one lane, as a uniform one."""
    x = lift(x)
    return Lanes(backend().extract(x.value, x.shape, lane.value), x.kind, UNIFORM)
