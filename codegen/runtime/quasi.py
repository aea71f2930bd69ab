"""Scrambled Sobol points as normals."""

from __future__ import annotations

from .control import Memory, override
from .elementary import horner, log_of_normal, sqrt
from .lanes import FLOAT, INDEX, SINGLE, Lanes, call, cast, fma, to_float
from .short_normals import minus_two_log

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
SHORT_QUANTILE_CENTRE = (  # the first, within 2e-8
    9.87641593e-10,
    -6.51619624e-09,
    -3.62786457e-08,
    6.01978093e-07,
    -1.95157838e-06,
    -1.96392115e-05,
    0.00026411768,
    -0.00104750616,
    -0.00853291655,
    0.339634957,
    2.33862071,
)


def inverse_normal(x: Lanes) -> Lanes:
    """The normal quantile at (1 + x) / 2."""
    return x * _quantile_over_x(-log_of_normal(1.0 - x * x), QUANTILE_CENTRE)


def short_inverse_normal(x: Lanes) -> Lanes:
    """To a relative 3e-7. The last product is in double precision, and keeps all the bits of x."""
    w = minus_two_log(cast("fptrunc", 1.0 - x * x, SINGLE)) * 0.5
    return x * cast("fpext", _quantile_over_x(w, SHORT_QUANTILE_CENTRE), FLOAT)


def _quantile_over_x(w: Lanes, centre: tuple[float, ...]) -> Lanes:
    usual = horner(centre, w - 3.125)
    return override(w >= 6.25, lambda: [horner(QUANTILE_TAIL, sqrt(w) - 4.3)], [usual])[0]


def sobol_word(tables: Memory, dimension: Lanes, first: Lanes, width: int) -> Lanes:
    """Points first, first + 1, ... of one dimension, with their binary digits in reverse order."""
    size = 1 << DIGIT_BITS
    row = dimension * (DIGITS * size)
    word = tables[row + size + ((first >> DIGIT_BITS) & (size - 1))]
    for digit in range(2, DIGITS):
        word = word ^ tables[row + digit * size + ((first >> (digit * DIGIT_BITS)) & (size - 1))]
    return word ^ tables.load(row + (first & (size - 1)), width)


def scrambled(reversed_word: Lanes, keys: Memory, row: Lanes) -> Lanes:
    """In (-1, 1), with Owen's nested scrambling of 32 digits by a hash, as Laine and Karras do.

    Each operation is a bijection that flips a bit according to lower bits alone, which in the
    reversed word are the leading digits. So strata stay strata. The digits that follow are random
    and the same for all points, so each point is uniform.
    """
    a, b, c, d = (cast("trunc", keys[row * KEYS + k], INDEX) for k in range(KEYS))
    word = (cast("trunc", reversed_word, INDEX) ^ a) * (b | 1)
    word = (word ^ (word * (c << 1))) + d
    word = word ^ (word * (((b ^ d) | 1) << 1))
    name = f"llvm.bitreverse.{f'v{word.width}' * (word.width > 1)}i32"
    further = fma(to_float(keys[row * KEYS] >> 44), 2.0**-51, 2.0**-52)
    return fma(cast("sitofp", call(name, word.value.type, word.value), FLOAT), 2.0**-31, further)
