"""Counter-based noise: a path's numbers depend on the seed and its own index alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ..ir.control import repeat, when
from ..ir.lanes import Lanes, Real, as_float, as_word, fma, lane_numbers, lift, select, tiled
from ..ir.memory import Rows
from ..math.elementary import LN2, horner, split_log, sqrt
from ..targets.backend import UNIFORM, WORD, Shape, backend, varying

LOW_HALF = 0xFFFFFFFF
_SEXTILE = 0.9674215661017010  # a standard normal is beyond it one time in six

# Shorter series than `log`, `sin` and `cos` use: a normal is within a relative 1e-11 of its exact
# value, which no feasible sample can see. Each interpolates at Chebyshev points, in the square.
RADIUS_SERIES = (  # -4 atanh(s) / s
    -0.47233008639437746,
    -0.5707008712626472,
    -0.8000076958022958,
    -1.3333333049382161,
    -4.000000000016727,
)
SINE_SERIES = (  # sin(r) / r
    2.717341870116158e-06,
    -0.00019839201800436314,
    0.008333328781097757,
    -0.16666666631577168,
    0.9999999999956709,
)
COSINE_SERIES = (
    -2.717339169572195e-07,
    2.4798928225823623e-05,
    -0.00138888803912356,
    0.0416666665438622,
    -0.4999999999935079,
    0.9999999999999444,
)


def philox(counter_low: Lanes, counter_high: Lanes, key: Lanes) -> tuple[Lanes, Lanes]:
    """Philox4x32-10. Each argument and result holds two 32-bit words, the first in its low half."""
    a, b, c, d = counter_low, counter_low >> 32, counter_high, counter_high >> 32
    k0, k1 = key, key >> 32
    for _ in range(10):  # high halves hold junk, which the masks drop
        p, q = (a & LOW_HALF) * 0xD2511F53, (c & LOW_HALF) * 0xCD9E8D57
        a, b, c, d = (q >> 32) ^ b ^ k0, q, (p >> 32) ^ d ^ k1, p
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return (b << 32) | (a & LOW_HALF), (d << 32) | (c & LOW_HALF)


def one_to_two(word: Lanes) -> Lanes:
    """Return a uniform on [1, 2), from the top 52 bits."""
    return as_float((word >> 12) | 0x3FF0000000000000)


def two_normals(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    """Return two standard normals from two random words, by Box-Muller.

    The angle is drawn in one quadrant, and bits 0 and 1 of `second` pick which. The sine fills the
    wait for the logarithm's division, and the cosine that for the root.
    """
    k, f = split_log(2.0 - one_to_two(first))
    s = f / (f + 2.0)
    angle = fma(one_to_two(second), math.pi / 2, -0.75 * math.pi)
    sine = angle * horner(SINE_SERIES, angle * angle)
    radius = sqrt(fma(k, -2 * LN2, s * horner(RADIUS_SERIES, s * s)))
    cosine, swap = horner(COSINE_SERIES, angle * angle), (second & 2).equals(0)
    along, across = select(swap, sine, cosine), select(swap, cosine, sine)
    radius = as_float(as_word(radius) ^ (second << 63))
    return radius * along, radius * across


def three_point(word: Lanes) -> Lanes:
    """-sqrt(3), 0 and sqrt(3) with chances 1/6, 2/3 and 1/6: five moments of a normal."""
    u = one_to_two(word)
    return select(u < 7 / 6, -math.sqrt(3), select(u >= 11 / 6, math.sqrt(3), 0.0))


def three_point_near(z: Lanes) -> Lanes:
    """Return the law of `three_point`, as a rising function of a standard normal."""
    return select(z < -_SEXTILE, -math.sqrt(3), select(z > _SEXTILE, math.sqrt(3), 0.0))


@contextmanager
def in_parts(path: Lanes) -> Iterator[tuple[Lanes, Lanes | int]]:
    """Loop over parts of a vector in which Philox stays in registers, each with its first lane."""
    size = backend().target.best_width()
    if path.shape.width <= size:
        yield path, 0
        return
    whole = Rows(1, path.shape, WORD)
    whole[0] = path
    with repeat(whole.width // size) as part:
        yield whole.memory.load(part * size, varying(size)), part * size


class NoiseStream:
    """The standardised noise of the steps ahead: `draws` numbers and a sign for each.

    The seed is the key, and (path, m, draw) the counter, which serves steps 2m and 2m + 1. Drawing
    is fastest in full vectors. A large model has few paths in one, so it takes a `group` of draws
    at once; a lone path takes successive values of m.
    """

    span = 2  # the steps that a counter serves

    def __init__(self, draws: int, shape: Shape) -> None:
        target, width = backend().target, shape.width
        self.draws, self.shape = draws, shape
        self.counters = target.counters_ahead if width == 1 else 1
        self.group = max(1, target.best_width() // width) if width > 1 and draws > 3 else 1
        self.rows = -(-draws // self.group) * self.group  # for each step of the span
        self.numbers = Rows(self.span * self.rows, varying(width * self.counters))
        self.spare = Rows(self.group, varying(width * self.counters), WORD)

    def is_due(self, k: Lanes, first: Lanes | int) -> Lanes:
        """Whether step k has yet to be drawn."""
        return (k & (self.span * self.counters - 1)).equals(0) | k.equals(first)

    def draw_to(
        self, k: Lanes, seed: Lanes, path: Lanes, lattice: Real = False, first: Lanes | int = 0
    ) -> None:
        """Draw if step k is not yet held. Steps must come in order, from the `first`."""
        size, held_from = self.numbers.width, k & -(self.span * self.counters)
        with (
            when(self.is_due(k, first)),
            repeat(self.rows // self.group) as g,
            in_parts(path) as (part, lane),
        ):
            j = g * self.group
            draw = j + lane_numbers(varying(size * self.group)) / size if self.group > 1 else j
            ahead = lane_numbers(varying(self.counters) if self.counters > 1 else UNIFORM)
            counter = (self._counter(held_from) + ahead) | (draw << 32)
            first, second = philox(tiled(part, self.group), counter, seed)
            self.spare.memory[lane] = second
            places = [(j + step * self.rows) * size + lane for step in range(self.span)]
            self._hold(places, first, second, lattice)

    def _hold(self, places: list[Lanes], first: Lanes, second: Lanes, lattice: Real) -> None:
        """Turn two random words into a number for each step of the span, at these places."""
        memory, (even, odd) = self.numbers.memory, places
        with when(~lift(lattice)):
            memory[even], memory[odd] = two_normals(first, second)
        with when(lift(lattice)):
            memory[even], memory[odd] = three_point(first), three_point(second)

    def _counter(self, k: Lanes) -> Lanes:
        """Return the m that serves step k."""
        return k >> int(math.log2(self.span))

    def _place(self, k: Lanes, row: Lanes | int) -> Lanes:
        """Return where step k's lanes begin in this row."""
        return (self._counter(k) & (self.counters - 1)) + row * self.numbers.width

    def _number_place(self, k: Lanes, j: Lanes | int) -> Lanes:
        return self._place(k, (k & (self.span - 1)) * self.rows + j)

    def _sign_place(self, k: Lanes) -> Lanes:
        return self._place(k, (self.draws - 1) % self.group)  # the last draw's spare bits

    def standard(self, k: Lanes, j: Lanes | int) -> Lanes:
        """Return draw j of step k."""
        return self.numbers.memory.load(self._number_place(k, j), self.shape)

    def forward(self, k: Lanes) -> Lanes:
        """Whether eta is +1."""
        spare = self.spare.memory.load(self._sign_place(k), self.shape)
        return (spare & (lift(4, WORD) << (k & (self.span - 1)))).equals(0)

    def give(self, k: Lanes, j: Lanes, value: Lanes) -> None:
        """Hold the caller's number in place of a drawn one."""
        self.numbers.memory[self._number_place(k, j)] = value

    def give_sign(self, k: Lanes, eta: Lanes) -> None:
        """Hold the caller's eta in place of a drawn one."""
        self.spare.memory[self._sign_place(k)] = select(eta > 0.0, lift(0, WORD), -1)


def normals_from(increment: Lanes, place: Lanes | int, salt: Lanes | int) -> list[Lanes]:
    """Return two normals hashed from an increment and independent of it, or 0 if it is 0."""
    words = philox(as_word(increment), lift(place, WORD), lift(salt, WORD))
    return [select(increment.equals(0.0), 0.0, z) for z in two_normals(*words)]


def uniform_from(increment: Real, salt: Lanes | int) -> Lanes:
    """A uniform on (0, 1], hashed from the bits of a normal increment.

    It decides what the Brownian path did between grid points, so that a step stays a function of
    its increments. An increment of exactly zero gives 1.
    """
    word, _ = philox(as_word(increment), lift(salt, WORD), lift(0x243F6A8885A308D3, WORD))
    return select(lift(increment).equals(0.0), 1.0, 2.0 - one_to_two(word))
