"""What the kernel needs to make scrambled Sobol points and a Brownian bridge of them."""

import os
import threading
from functools import lru_cache

import numpy as np

from ..runtime.brownian import BridgeRow
from ..runtime.grid import Segment
from ..runtime.quasi import DIGIT_BITS, DIGITS, KEYS

MOST_DIMENSIONS = 1024  # later ones gain nothing over random numbers, which fill in for them
MOST_POINTS = 2 ** (DIGIT_BITS * DIGITS)

# SciPy before 1.15 fills its direction numbers on first use, and lets other threads read them
# half filled. A fork waits too, so that no child inherits them in that state.
_SCIPY_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_SCIPY_LOCK.acquire,
        after_in_parent=_SCIPY_LOCK.release,
        after_in_child=_SCIPY_LOCK.release,
    )


@lru_cache(maxsize=8)
def digit_tables(dimensions: int) -> np.ndarray:
    """For each dimension, digit of the index and value of that digit: the xor of its directions."""
    bits = DIGIT_BITS * DIGITS
    with _SCIPY_LOCK:
        from scipy.stats import qmc  # slow to import

        # SciPy has no public view of its direction numbers; a test holds these to its points.
        directions = qmc.Sobol(dimensions, scramble=False, bits=bits)._sv.astype(np.int64)
    mirrored = sum(((directions >> k) & 1) << (bits - 1 - k) for k in range(bits))
    mirrored = np.reshape(mirrored, (dimensions, DIGITS, DIGIT_BITS))
    tables = np.zeros((dimensions, DIGITS, 1), np.int64)
    for bit in range(DIGIT_BITS):
        tables = np.concatenate([tables, tables ^ mirrored[:, :, bit, None]], axis=2)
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
