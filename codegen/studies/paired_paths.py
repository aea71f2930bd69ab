"""Brownian paths that are walked twice: on a run's own steps, and on finer ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, cast

import numpy as np

from ..runtime.data.arguments import real_array
from ..runtime.host.inputs import read_parameters, with_defaults
from ..runtime.host.simulator import PathRun, Simulator, Walked
from ..runtime.kernels.paths import NORMAL, THREE_POINT
from ..runtime.solver.adaptive import Tolerance
from ..runtime.solver.description import Model
from ..runtime.solver.grid import Grid, Save, divided

_MOST_PARTS = 3  # of each of a path's own parts. With jumps, the work can grow far faster


class Stretch(NamedTuple):
    """Some steps of a run. A node is a point of its grid, counted from 0."""

    first: int  # the node at which it starts
    start: np.ndarray  # the state there, for all of the run's paths or for each
    nodes: np.ndarray  # at which the states are kept, in order


class Pair(NamedTuple):
    """States of shape (path, node, coordinate)."""

    coarse: np.ndarray
    fine: np.ndarray
    start: np.ndarray  # of both, with one node, and one path if they share it
    kept: float  # about the share of the coarse bias that the fine paths still have


@dataclass(frozen=True)
class Pairing:
    """A call of `simulate`, from which pairs are made by the kernel that it has compiled."""

    module: ModuleType
    run: PathRun
    params: Any  # as the user gave them
    progress: Callable[[float, float], None] | None = None
    like: int | None = None  # the path of a sweep whose start and parameters all pairs take

    @property
    def model(self) -> Model:
        return self.simulator.model

    @property
    def simulator(self) -> Simulator:
        return cast(Simulator, self.module._SIMULATOR)

    @property
    def order(self) -> float:
        """The order at which a bias is taken to fall. Long steps fall short of weak order 2."""
        return 1.5 if self.module.WEAK_ORDER >= 2 else 1.0

    @property
    def is_exact(self) -> bool:
        """Whether every grid gives the same law. The quadrature of a rate may miss a pulse."""
        is_timed = self.model.events and self.model.events.is_timed
        is_normal = self.run.source.kind != THREE_POINT
        orders = (self.module.STRONG_ORDER, self.module.WEAK_ORDER)
        return bool(math.inf in orders and is_normal and not is_timed)

    def walk(self, run: PathRun) -> Walked:
        """Take the user's own paths, with their progress shown."""
        return self.simulator.walk(run, self.progress)

    def on_two_grids(self, stretch: Stretch, paths: int, parts: int, seed: int) -> Pair:
        """Walk so many paths, and again with each step in so many parts."""
        run = self.over(stretch, paths, seed)
        source, grid = run.source, divided(self.run.grid, stretch.first, stretch.nodes, parts)
        normals = source._replace(kind=NORMAL) if source.kind == THREE_POINT else source
        coarse = run._replace(source=source._replace(merged=parts))
        fine = run._replace(grid=grid, source=normals, shortening=float(min(parts, _MOST_PARTS)))
        return self._pair(coarse, fine, parts**-self.order)

    def on_two_tolerances(
        self, stretch: Stretch, paths: int, parts: int, seed: int, halvings: float
    ) -> Pair:
        """Walk so many paths on adaptive steps, and again with tighter tolerances.

        Both walks keep their grid, and so all of their Brownian path. The second walk has shorter
        parts, whichever rule decides their length, and never fewer in a step than the first has on
        average: its `halvings`.
        """
        run, shortening = self.over(stretch, paths, seed), min(parts, _MOST_PARTS)
        assert run.tolerance is not None
        relative, absolute = (x / shortening**2 for x in run.tolerance[:2])
        least = 2 ** math.ceil(math.log2(max(parts, halvings)))
        tighter = Tolerance(relative, absolute, least, float(shortening))
        return self._pair(run, run._replace(tolerance=tighter), 1 / shortening)

    def over(self, stretch: Stretch, paths: int, seed: int) -> PathRun:
        """The run with so many paths of this seed, over the stretch alone."""
        run = self.sample(paths, stretch.start)
        source = run.source._replace(seed=seed, first_step=0)
        return run._replace(grid=divided(run.grid, stretch.first, stretch.nodes, 1), source=source)

    def _pair(self, coarse: PathRun, fine: PathRun, kept: float) -> Pair:
        first, second = (self.simulator.walk(each).states for each in (coarse, fine))
        return Pair(first, second, np.atleast_2d(coarse.start)[:, None], kept)

    def sample(self, paths: int, start: np.ndarray) -> PathRun:
        """The run with so many paths, spread evenly over any starts and parameters that differ."""
        run = self.run
        chosen = ((np.arange(paths) + 0.5) * (run.paths / paths)).astype(int)
        chosen = chosen if self.like is None else np.full(paths, self.like)
        if swept := {name: values[chosen] for name, values in self._swept.items()}:
            given = with_defaults(self.model, self.params) | swept
            run = run._replace(parameters=read_parameters(self.model, given, paths))
        return run._replace(paths=paths, start=start[chosen] if start.ndim == 2 else start)

    @cached_property
    def _swept(self) -> dict[str, np.ndarray]:
        if not self.run.parameters.sweep.size:
            return {}
        given = with_defaults(self.model, self.params)
        return {k: real_array(k, given[k]) for k in self.model.defaults if np.ndim(given[k])}

    @property
    def paths_differ(self) -> bool:
        is_swept = self.like is None and (self.run.start.ndim == 2 or bool(self._swept))
        return self.model.is_random or is_swept

    def extreme_paths(self) -> list[int]:
        """The paths at up to four corners of a sweep, whose bias would be lost among the others."""
        if not self._swept:
            return []
        ranks = np.array([np.unique(x, return_inverse=True)[1] for x in self._swept.values()])
        places = ranks / ranks.max(1, keepdims=True).clip(1)
        sums = places.sum(0), places[::2].sum(0) - places[1::2].sum(0)
        return list(dict.fromkeys(int(k) for each in sums for k in (each.argmax(), each.argmin())))

    @cached_property
    def saved_nodes(self) -> np.ndarray:
        """The nodes after the start at which the run keeps its state, in order."""
        taken = self.run.grid.saves[: -len(Save._fields) : len(Save._fields)]
        return taken[np.diff(taken, prepend=0) > 0]

    def time_of(self, node: int) -> float:
        runs = self.run.grid.runs
        before = np.cumsum(runs.steps) - runs.steps
        k = np.searchsorted(before, node, side="right") - 1
        return float(runs.start[k] + (node - before[k]) * runs.step[k])


def also_saving(grid: Grid, nodes: np.ndarray) -> Grid:
    """The grid, with the states at these nodes kept after those that it keeps already."""
    saves = grid.saves.reshape(-1, len(Save._fields))[:-1]
    more = np.column_stack([nodes, len(saves) + np.arange(len(nodes))])
    saves = np.insert(saves, np.searchsorted(saves[:, 0], nodes), more, axis=0)
    return grid._replace(saves=np.append(saves, [-1, 0]))
