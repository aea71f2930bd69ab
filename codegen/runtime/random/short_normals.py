"""Normals from 32 random bits each: four from one counter, by Box-Muller in single precision."""

from __future__ import annotations

import math

from ..ir.lanes import Lanes, Real, converted, fma, lanes_at, reinterpreted, select
from ..math.elementary import horner, sqrt
from ..math.normal import SINGLE_ONE, minus_two_log
from ..targets.backend import FLOAT, HALF_WORD, SINGLE, varying
from .noise import NoiseStream

# The series of `two_normals`, cut to single precision.
SHORT_SINE_SERIES = (
    -0.000195039043,
    0.00833203579,
    -0.166666507,
    0.999999997,
)
SHORT_COSINE_SERIES = (
    -0.00135857793,
    0.0416550149,
    -0.499998564,
    0.999999972,
)


def _short_radius(bits: Lanes) -> Lanes:
    """sqrt(-2 log u), where u is the middle of one of 2^31 equal cells, by the top 31 bits."""
    return sqrt(minus_two_log(converted(bits >> 1, SINGLE) + 0.5, 31))


def _two_short_normals(first: Lanes, bits: Lanes) -> tuple[Lanes, Lanes]:
    """Return two normals from two 32-bit words.

    The lowest 2 `bits` pick the quadrant, and the top 23 the angle.

    The last product is exact, in double precision. So an increment takes some 2^50 values and not
    2^26, which the uniforms that are hashed from its bits need.
    """
    radius = _short_radius(first)
    centred = reinterpreted((bits >> 9) | SINGLE_ONE, SINGLE) - 1.5
    angle = fma(centred, math.pi / 2, math.pi / 2 * 2.0**-24)  # the middle of its cell
    sine = angle * horner(SHORT_SINE_SERIES, angle * angle)
    cosine, swap = horner(SHORT_COSINE_SERIES, angle * angle), (bits & 2).equals(0)
    along, across = select(swap, sine, cosine), select(swap, cosine, sine)
    signed = reinterpreted(reinterpreted(radius, HALF_WORD) ^ (bits << 31), SINGLE)
    radius, along, across = (converted(x, FLOAT) for x in (signed, along, across))
    return radius * along, radius * across


def _halves_of(word: Lanes) -> Lanes:
    """Return twice as many lanes of 32 bits: every low half, then every high one."""
    count = 2 * word.shape.width
    both = reinterpreted(word, HALF_WORD, varying(count))
    return lanes_at(both, [*range(0, count, 2), *range(1, count, 2)])


def four_normals(first: Lanes, second: Lanes) -> list[Lanes]:
    """Return two normals from the low halves of the words, and two from the high.

    They are drawn as one long vector, which is fastest.
    """
    pair, size = _two_short_normals(_halves_of(first), _halves_of(second)), first.shape.width
    return [lanes_at(z, range(start, start + size)) for start in (0, size) for z in pair]


class ShortNoiseStream(NoiseStream):
    """A stream in which a counter serves four steps, with signs in bits 2 to 5 of a word."""

    span = 4

    def _hold(self, places: list[Lanes], first: Lanes, second: Lanes, lattice: Real) -> None:
        for place, z in zip(places, four_normals(first, second), strict=True):
            self.numbers.memory[place] = z
