"""The order in which a Brownian bridge fills in the nodes of a grid."""

from functools import lru_cache

import numpy as np

from ...runtime.kernels.brownian import BridgeRow
from ...runtime.solver.grid import Segment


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
    """How each of one driver's first normals moves its increments, as (step, rank)."""
    rows = BridgeRow(*bridge_rows(segments).reshape(-1, len(BridgeRow._fields))[:-1].T)
    steps = step_sizes(segments)
    moves = np.zeros((len(steps), ranks))
    for k in np.flatnonzero(rows.rank < ranks):
        node, left, right, rank = (int(x[k]) for x in (rows.node, rows.left, rows.right, rows.rank))
        for part, sign in ((slice(left, node), 1), (slice(node, right), -1)):
            moves[part, rank] = sign * rows.deviation[k] * steps[part] / steps[part].sum()
    return moves


def step_sizes(segments: tuple[float, ...]) -> np.ndarray:
    runs = Segment(*np.reshape(segments, (-1, len(Segment._fields))).T)
    return np.repeat(runs.step, runs.steps.astype(int))
