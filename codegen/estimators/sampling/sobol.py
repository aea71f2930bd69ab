"""What the kernel needs to make scrambled Sobol points."""

from functools import cache, lru_cache
from importlib import resources

import numpy as np

from ...runtime.random.sobol import DIGIT_BITS, DIGITS, KEYS

MOST_DIMENSIONS = 1024  # later ones gain nothing over random numbers, which fill in for them
_BITS = DIGIT_BITS * DIGITS
MOST_POINTS = 2**_BITS  # in one replicate, since an index has no more bits


@cache
def _directions() -> np.ndarray:
    """Joe and Kuo's direction numbers, as (dimension, bit), with their binary digits reversed.

    SciPy has no public view of them, and `scipy.stats` takes most of a second to import. So they
    are continued from the first ones in its data file. A test holds them to its points.
    """
    data = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with data.open("rb") as file, np.load(file) as found:
        polynomials, first = (found[key][:MOST_DIMENSIONS] for key in ("poly", "vinit"))
    degrees, rows = np.frexp(polynomials)[1] - 1, np.arange(MOST_DIMENSIONS)
    odd = np.zeros((MOST_DIMENSIONS, _BITS), np.int64)  # column k over 2^(k + 1) is a direction
    odd[:, : first.shape[1]] = first
    for k in range(1, _BITS):
        following = odd[rows, k - degrees]
        for lag in range(1, k + 1):
            coefficient = (polynomials << lag >> degrees) & 1
            following ^= coefficient * odd[:, k - lag] << lag
        odd[:, k] = np.where(k < degrees, odd[:, k], following)
    odd[0] = 1  # van der Corput's sequence has no polynomial
    directions = odd << np.arange(_BITS)[::-1]
    return np.asarray(sum(((directions >> k) & 1) << (_BITS - 1 - k) for k in range(_BITS)))


@lru_cache(maxsize=8)
def digit_tables(dimensions: int) -> np.ndarray:
    """For each dimension, digit of the index and value of that digit: the xor of its directions."""
    directions = _directions()[:dimensions].reshape(dimensions, DIGITS, DIGIT_BITS)
    tables = np.zeros((dimensions, DIGITS, 1), np.int64)
    for bit in range(DIGIT_BITS):
        tables = np.concatenate([tables, tables ^ directions[:, :, bit, None]], axis=2)
    return tables.ravel()


@lru_cache(maxsize=8)
def scrambling_keys(seed: int, stream: int, replicates: int, dimensions: int) -> np.ndarray:
    words = np.random.PCG64([seed % 2**64, stream]).random_raw(replicates * dimensions * KEYS)
    return words.view(np.int64)


@lru_cache(maxsize=8)
def first_points(count: int, dimensions: int) -> np.ndarray:
    """The first points, unscrambled, as words of 64 digits: (point, dimension), flattened."""
    tables, index = digit_tables(dimensions).reshape(dimensions, DIGITS, -1), np.arange(count)
    digits = (index >> (DIGIT_BITS * k) & (2**DIGIT_BITS - 1) for k in range(DIGITS))
    backwards = np.bitwise_xor.reduce([tables[:, k, digit] for k, digit in enumerate(digits)])
    words = sum((backwards.T >> k & 1) << (63 - k) for k in range(count.bit_length()))
    return np.ravel(words)
