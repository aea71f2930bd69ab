"""What the kernel needs to make scrambled Sobol points and a Brownian bridge of them."""

from functools import cache, lru_cache
from importlib import resources

import numpy as np

from ..runtime.brownian import BridgeRow
from ..runtime.grid import Segment
from ..runtime.quasi import DIGIT_BITS, DIGITS, KEYS

MOST_DIMENSIONS = 1024  # later ones gain nothing over random numbers, which fill in for them
_BITS = DIGIT_BITS * DIGITS
MOST_POINTS = 2**_BITS


@cache
def _directions() -> np.ndarray:
    """(dimension, bit): Joe and Kuo's direction numbers, with their binary digits reversed.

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
def bridge_rows(segments: tuple[float, ...]) -> np.ndarray:
    """`BridgeRow`s for the end and then for halves, and a last row that stops the kernel.

    They are sorted by left end, so that the start of a path can be drawn without the rest.
    """
    steps = step_sizes(segments)
    times, n = np.append(0, np.cumsum(steps)), len(steps)
    cell = n & -n  # spans are cut between such cells first, so that halved grids agree on ranks
    left, right, spans = np.array([0]), np.array([n]), [np.empty((3, 0), int)]
    while (longest := (right - left).max()) > 1:
        unit = cell if longest > cell else 1
        split = right - left > unit
        node = (left + right) // (2 * unit) * unit
        spans.append(np.array([node, left, right])[:, split])
        ends = np.sort(np.concatenate([left, node[split], [n]]))
        left, right = ends[:-1], ends[1:]
    node, left, right = np.concatenate(spans, axis=1)
    a, b = times[node] - times[left], times[right] - times[node]
    halves = BridgeRow(
        node, left, right, b / (a + b), a / (a + b), np.sqrt(a * b / (a + b)), np.arange(1, n)
    )
    end, stop = BridgeRow(n, 0, 0, 0, 0, times[-1] ** 0.5, 0), BridgeRow(n, n, n, 0, 0, 0, n)
    return np.vstack([end, np.column_stack(halves)[np.argsort(left, kind="stable")], stop]).ravel()


def bridge_increments(segments: tuple[float, ...], ranks: int) -> np.ndarray:
    """(step, rank): how each of the first normals of one driver moves its increments."""
    rows = BridgeRow(*bridge_rows(segments).reshape(-1, len(BridgeRow._fields))[:-1].T)
    steps, moves = step_sizes(segments), np.zeros((len(step_sizes(segments)), ranks))
    for k in np.flatnonzero(rows.rank < ranks):
        node, left, right, rank = (int(x[k]) for x in (rows.node, rows.left, rows.right, rows.rank))
        for part, sign in ((slice(left, node), 1), (slice(node, right), -1)):
            moves[part, rank] = sign * rows.deviation[k] * steps[part] / steps[part].sum()
    return moves


def step_sizes(segments: tuple[float, ...]) -> np.ndarray:
    runs = Segment(*np.reshape(segments, (-1, len(Segment._fields))).T)
    return np.repeat(runs.step, runs.steps.astype(int))
