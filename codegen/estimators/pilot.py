"""A few paths with what they read on the way, for planning and checks. No estimate uses them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from ..model.functionals import ExitTime, Functional, Survival
from ..runtime.walks import Walk
from .formulas import Formulas
from .sampler import Sampler
from .task import BLOCK, Design, Launcher, Scenario

_ONE_WALK = Design((Walk(),), ((1,),), alternate=True)
_TRACE = 2**19  # numbers in a pilot's trace, which keeps it to 4 MiB
_FEWEST_NODES = 16  # however large the model
_PATHS_ALONG = 2 * BLOCK  # that a trace of the whole path must have room for


@dataclass(frozen=True)
class Pilot:
    """Arrays have the shape (node, ..., path). Paths that fail read NaN."""

    sampler: Sampler
    nodes: np.ndarray  # of the grid, at which the paths were read
    times: np.ndarray  # of all the grid's nodes
    values: np.ndarray  # the state, then each function of the path as if the horizon were now
    alive: np.ndarray  # for each barrier, the chance that it still holds
    running: np.ndarray  # whether the payoffs can still change
    jacobian: np.ndarray  # the values that `Stability` places
    payoffs: np.ndarray  # (payoff, path)

    def at(self, rows: Any) -> Formulas:
        """Formulas at one of the nodes that were read, or at a slice of them."""
        sampler, time = self.sampler, self.sampler.problem.sde.time
        names = (*sampler.problem.sde.state, *sampler.functionals)
        known = dict(zip(names, np.moveaxis(self.values[rows], -2, 0), strict=True))
        if time is not None:
            known[time] = self.times[self.nodes[rows], None]
        return Formulas(sampler.params, known)

    def row_of(self, date: sp.Expr) -> int:
        return int(abs(self.times[self.nodes] - self.at(0)(date)).argmin())

    def survival(self, node: Functional) -> np.ndarray:
        watched = [f for f in self.sampler.functionals if isinstance(f, Survival | ExitTime)]
        return np.nan_to_num(self.alive[:, watched.index(node)])


def read_paths(
    sampler: Sampler, paths: range, along: bool = True, scenario: Scenario | None = None
) -> Pilot:
    """On the mesh's first grid, at many nodes or at the last. A path keeps its noise."""
    mesh, sizes, nodes = sampler.mesh, _sizes(sampler), _nodes(sampler, along)
    grid = mesh.grid(_steps_per_cell(sampler, along))
    launcher = Launcher(sampler.task(_ONE_WALK, grid, "pilot", paths), sampler.module)
    with np.errstate(all="ignore"):
        trace, payoffs = launcher.traced(scenario or sampler.base, nodes, sum(sizes))
    sampler.cost += launcher.steps
    values, alive, running, jacobian = np.split(trace, np.cumsum(sizes[:-1]), axis=1)
    return Pilot(
        sampler=sampler,
        nodes=nodes,
        times=mesh.times(_steps_per_cell(sampler, along)),
        values=values,
        alive=alive,
        running=running[:, 0] > 0,
        jacobian=jacobian,
        payoffs=payoffs[: sampler.payoffs],
    )


def pilots(sampler: Sampler, paths: int, along: bool) -> Iterator[Pilot]:
    """So many paths, in portions that keep the memory flat."""
    room = _TRACE // (len(_nodes(sampler, along)) * sum(_sizes(sampler)))
    portion = BLOCK * max(room // BLOCK, 1)
    for first in range(0, paths, portion):
        yield read_paths(sampler, range(first, min(first + portion, paths)), along)


def _steps_per_cell(sampler: Sampler, along: bool) -> int:
    return 1 if sampler.exact and not along else int(2**sampler.mesh.first_level)


def _sizes(sampler: Sampler) -> list[int]:
    readings, stability = sampler.module.READINGS, sampler.model.stability
    return [readings.values, readings.barriers, 1, stability.size if stability else 0]


def _nodes(sampler: Sampler, along: bool) -> np.ndarray:
    last = sampler.mesh.cells * _steps_per_cell(sampler, along)
    if not along:
        return np.array([last])
    room = max(_TRACE // (_PATHS_ALONG * sum(_sizes(sampler))), _FEWEST_NODES)
    return np.linspace(0, last, min(last + 1, room)).round().astype(np.int64)
