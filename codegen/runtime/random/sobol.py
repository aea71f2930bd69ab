"""Sobol points, and their scrambling."""

from __future__ import annotations

from ..ir.lanes import Lanes, converted, fma, instruction, to_float
from ..ir.memory import Memory
from ..targets.backend import HALF_WORD, Shape

DIGIT_BITS, DIGITS = 5, 6  # a point's index has 30 bits, looked up five at a time
KEYS = 4  # random words that scramble one dimension of one replicate


def sobol_word(tables: Memory, dimension: Lanes, first: Lanes, shape: Shape) -> Lanes:
    """Points first, first + 1, ... of one dimension, with their binary digits in reverse order."""
    size = 1 << DIGIT_BITS
    row = dimension * (DIGITS * size)
    word = tables[row + size + ((first >> DIGIT_BITS) & (size - 1))]
    for digit in range(2, DIGITS):
        word = word ^ tables[row + digit * size + ((first >> (digit * DIGIT_BITS)) & (size - 1))]
    return word ^ tables.load(row + (first & (size - 1)), shape)


def scrambled(reversed_word: Lanes, keys: Memory, row: Lanes) -> Lanes:
    """Return a Sobol coordinate in (-1, 1), with Owen's nested scrambling of its 32 digits.

    The scrambling is by a hash, as Laine and Karras do it.

    Each operation is a bijection that flips a bit according to lower bits alone, which in the
    reversed word are the leading digits. So strata stay strata. The digits that follow are random
    and the same for all points, so each point is uniform.
    """
    a, b, c, d = (converted(keys[row * KEYS + k], HALF_WORD) for k in range(KEYS))
    word = (converted(reversed_word, HALF_WORD) ^ a) * (b | 1)
    word = (word ^ (word * (c << 1))) + d
    word = word ^ (word * (((b ^ d) | 1) << 1))
    further = fma(to_float(keys[row * KEYS] >> 44), 2.0**-51, 2.0**-52)
    return fma(to_float(instruction("bitreverse", word)), 2.0**-31, further)
