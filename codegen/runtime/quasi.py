"""Scrambled Sobol points as normals."""

from __future__ import annotations

from .control import Memory, override
from .elementary import horner, log_of_normal, sqrt
from .lanes import Lanes, call
from .randomness import one_to_two

DIGIT_BITS, DIGITS = 5, 6  # a point's index has 30 bits, looked up five at a time
KEYS = 4  # random words that scramble one dimension of one replicate

# sqrt(2) erfinv(x) / x with w = -log(1 - x^2), interpolated at Chebyshev points within 4e-12:
# in w - 3.125 for w < 6.25, and in sqrt(w) - 4.3 beyond.
QUANTILE_CENTRE = (
    3.3063709463285557e-15,
    -4.465937359082972e-14,
    -2.0893021970505095e-14,
    3.455844374229206e-12,
    -1.9164233405585982e-11,
    -7.395425878184639e-11,
    1.4907248714722204e-09,
    -5.830252698394645e-09,
    -4.112346626546485e-08,
    5.989316382701294e-07,
    -1.9310470072456245e-06,
    -1.96329191883679e-05,
    0.0002640820370496496,
    -0.0010475115228974965,
    -0.00853289917473268,
    0.3396349586916338,
    2.338620710026593,
)
QUANTILE_TAIL = (
    2.1007242666800008e-13,
    -4.478492130910728e-12,
    1.623045153799485e-11,
    3.459786357159429e-11,
    -3.11841713870741e-10,
    5.52861469114762e-10,
    5.30907346059529e-10,
    -4.843348648958258e-09,
    1.4832904656798237e-08,
    -2.8528901732035025e-08,
    1.1999320773910664e-08,
    1.4509667631707626e-07,
    -6.451020332873626e-07,
    1.7310844421536826e-06,
    -3.5834475121908973e-06,
    6.3906868212502855e-06,
    -1.1515322874253372e-05,
    2.65672087881042e-05,
    -8.248094206377268e-05,
    0.00027839330456278064,
    -0.0008018822304152637,
    0.0008834167768669237,
    1.4284194748830095,
    5.858696529213064,
)


def inverse_normal(word: Lanes) -> Lanes:
    """The normal quantile at the middle of the interval that the top 52 bits pick."""
    x = (one_to_two(word) * 2.0 - 3.0) + 2.0**-52
    w = -log_of_normal(1.0 - x * x)
    centre = horner(QUANTILE_CENTRE, w - 3.125)
    return x * override(w >= 6.25, lambda: [horner(QUANTILE_TAIL, sqrt(w) - 4.3)], [centre])[0]


def sobol_word(tables: Memory, dimension: Lanes, first: Lanes, width: int) -> Lanes:
    """Points first, first + 1, ... of one dimension, with their binary digits in reverse order."""
    size = 1 << DIGIT_BITS
    row = dimension * (DIGITS * size)
    word = tables[row + size + ((first >> DIGIT_BITS) & (size - 1))]
    for digit in range(2, DIGITS):
        word = word ^ tables[row + digit * size + ((first >> (digit * DIGIT_BITS)) & (size - 1))]
    return word ^ tables.load(row + (first & (size - 1)), width)


def scrambled(reversed_word: Lanes, keys: Memory, row: Lanes) -> Lanes:
    """Owen's nested scrambling by a hash, in the manner of Laine and Karras.

    Each operation is a bijection that flips a bit according to lower bits alone, which in the
    reversed word are the leading digits. So strata stay strata, and each point is uniform.
    """
    a, b, c, d = (keys[row * KEYS + k] for k in range(KEYS))
    word = (reversed_word ^ a) * (b | 1)
    word = (word ^ (word * (c << 1))) + d
    word = word ^ (word * (((b ^ d) | 1) << 1))
    name = f"llvm.bitreverse.{f'v{word.width}' * (word.width > 1)}i64"
    return call(name, word.value.type, word.value)
