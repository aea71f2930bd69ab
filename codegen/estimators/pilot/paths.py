"""A few paths with what they read on the way, for planning and checks. No estimate uses them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...evaluation.switches import ModelSwitch, Switch
from ...model.functionals import ExitTime, Fixing, Functional, TimeIntegral
from ...model.schedules import ProductOverDates, SumOverDates
from ...model.sde import SDE
from ...payoffs.fixings import FixingSum
from ...runtime.data.arguments import NOTHING
from ...runtime.solver.grid import Grid
from ..planning.run import Family, Run
from ..problem.compiled import CompiledProblem
from ..sampling.design import ONE_WALK, Design
from ..sampling.launcher import Launcher, nodes_at, reading_sizes
from ..sampling.numpy_payoff import payoff_values
from ..sampling.task import BLOCK, Forcing, Scenario
from .strip_readings import Traced, of_all_entries

_TRACE_SIZE = 2**19  # numbers in a pilot's trace, which keeps it to 4 MiB
# Each payoff's switches are read in Python on every portion of a pilot, so many get larger ones.
_PAYOFFS_PER_TRACE, _MOST_TRACES = 16, 16
_FEWEST_NODES = 16  # however large the model
FEW_PATHS = 2 * BLOCK  # of a pilot that is read all along: enough to tell what is common
USUAL_PATHS = 256  # of one that is read at the horizon: they give a spread to a tenth
STRETCH = 3  # takes a pilot's farthest path to 7 deviations or more, where no sample goes
COMMON = 0.9  # of the paths: what only rarer ones meet is left to the differences between grids
LATER = 4  # how long rare paths may outlive a pilot's, as a multiple of the time
_TRIAL_STEPS = 16  # a grid with more than these is coarsened for trials


class Stream(IntEnum):
    """The purposes for which NumPy draws noise."""

    ROTATION, MARTINGALE, RARE_BRANCHES, FAST_MODES, SMALL_TARGETS, MARKS = 1, 2, 3, 4, 5, 7


@dataclass(frozen=True)
class Pilot:
    """A few paths, read at some nodes. Arrays are (node, ..., path), and NaN where paths fail."""

    run: Run
    scenario: Scenario
    nodes: np.ndarray  # of the grid, at which the paths were read
    times: np.ndarray  # of all the grid's nodes
    values: np.ndarray  # the state, then each function of the path as if the horizon were now
    alive: np.ndarray  # for each barrier, the chance that it still holds
    running: np.ndarray  # whether the payoffs can still change
    jacobian: np.ndarray  # the values that `Stability` places
    results: np.ndarray  # (result, path): the payoffs, and then their pathwise derivatives

    @property
    def compiled(self) -> CompiledProblem:
        return self.run.compiled

    @property
    def sde(self) -> SDE:
        return self.compiled.sde

    @property
    def payoffs(self) -> np.ndarray:
        return self.results[: self.compiled.payoff_count]

    @cached_property
    def steps(self) -> np.ndarray:
        """The lengths of all the grid's steps."""
        return np.diff(self.times)

    @property
    def lifetime(self) -> float:
        """The time until which paths may run. Rare ones outlive all of the pilot's."""
        last = np.flatnonzero(self.running.any(1)).max(initial=0)
        return min(
            LATER * self.times[self.nodes[min(last + 1, len(self.nodes) - 1)]], self.times[-1]
        )

    def live_states(self, most: int) -> np.ndarray:
        """Up to so many states, (point, variable), from all over the paths before they stop."""
        rows, paths = np.nonzero(self.running)
        some = np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)
        states = self.values[rows[some], : len(self.sde.state), paths[some]]
        return np.asarray(states[np.isfinite(states).all(1)])

    def at(self, rows: Any) -> Formulas:
        """Formulas at one of the nodes that were read, or at a slice of them."""
        names, time = (*self.sde.state, *self.compiled.functionals), self.sde.time
        known = dict(zip(names, self.values[rows].swapaxes(0, -2), strict=True))
        if time is not None:
            known[time] = self.times[self.nodes[rows], None]
        return Formulas(self.scenario.params, known)

    @cached_property
    def end(self) -> Formulas:
        """Formulas at the horizon. All its readers share the parts that have been evaluated."""
        return self.at(-1)

    def rows_for(self, within: Sequence[Functional], first: int = 0) -> slice | np.ndarray:
        """The rows that the first of these nested functions reads. A fixing ends what it holds."""
        if not isinstance(outermost := within[-1], Fixing):
            return slice(first, None)
        dates = list(map(self.at(0), outermost.dates))
        times = self.times[self.nodes]
        rows = np.unique(np.searchsorted((times[:-1] + times[1:]) / 2, dates))
        return rows if len(within) == 1 else slice(min(first, rows[-1]), rows[-1] + 1)

    def rows_of(self, switch: Switch, first: int = 0) -> slice | np.ndarray:
        """The rows at which a switch along the path is met."""
        if not isinstance(switch, ModelSwitch):
            return self.rows_for(switch.within, first)
        if switch.event is None or switch.event.at is None:
            return slice(first, None)
        times, dates = self.times[self.nodes], np.array(list(map(self.at(0), switch.event.at)))
        dates = dates[(dates > 0) & (dates <= times[-1])]
        rows = np.searchsorted((times[:-1] + times[1:]) / 2, dates)
        # A node holds the state after its events, so one that they change is read a node earlier.
        return np.unique(rows - switch.condition.has(*dict(switch.event.changes))).clip(0)

    def survival(self, node: Functional) -> np.ndarray:
        return np.nan_to_num(self.alive[:, self.compiled.barriers.index(node)])

    def extent(self, node: Functional) -> Any:
        """The most that a function changes with a unit of its argument, or with its condition."""
        if isinstance(node, SumOverDates):
            return len(node.dates)
        if isinstance(node, ProductOverDates):
            return np.maximum(abs(self.end(node)), 1)
        if isinstance(node, FixingSum):
            return sum(abs(self.end(weight)) for weight in node.operands[2::2])
        return self.compiled.problem.T if isinstance(node, TimeIntegral | ExitTime) else 1.0

    def worth(self, node: Functional) -> float:
        """About what a hit on this barrier changes.

        The payoffs' spread stands in if another function of the path holds it.
        """
        held = self.end(node) if isinstance(node, ExitTime) else np.ones(self.payoffs.shape[-1])
        kept, lost = (self.payoffs_with({node: share * held}) for share in (1, 0))
        is_held = any(f != node and f.has(node) for f in self.compiled.functionals)
        spread = is_held * self.payoffs.std(-1)
        return float(np.fmax(np.nan_to_num(abs(kept - lost)).mean(-1), spread).max())

    def payoffs_with(self, changed: Mapping[sp.Basic, np.ndarray]) -> np.ndarray:
        """The payoffs, (payoff, ..., path), had these variables or functions ended otherwise."""
        problem, end = self.compiled.problem, self.end.given(changed)
        zeros = np.zeros(np.broadcast_shapes(*set(map(np.shape, changed.values()))))
        if problem.function is None:
            return np.array([zeros + end(payoff) for payoff in self.compiled.traced])
        states = np.nan_to_num([(zeros + end(x)).ravel() for x in problem.sde.state]).T
        try:
            values = payoff_values(problem.function, np.ascontiguousarray(states))
        except Exception:  # the user's function need not accept states that no path reached
            return np.array([zeros + payoff for payoff in self.payoffs])
        return values.reshape(zeros.size, -1).T.reshape(-1, *zeros.shape)


def read_paths(
    run: Run,
    paths: range,
    along: bool = True,
    scenario: Scenario | None = None,
    forcing: Forcing | None = None,
) -> Pilot:
    """A pilot on the mesh's first grid, read at many nodes or the last. A path keeps its noise."""
    per_cell = _steps_per_cell(run, along)
    walk = _Walked(per_cell, _nodes(run, per_cell, along), paths, forcing)
    return _read(run, walk, NOTHING, _rest(run, paths), scenario or run.compiled.base)


def finer_paths(run: Run, paths: range, times: int, along: bool = True) -> Pilot:
    """A pilot on a grid with so many times the steps of the mesh's first."""
    per_cell = times * _steps_per_cell(run, along=True)
    walk = _Walked(per_cell, _nodes(run, per_cell, along), paths)
    return _read(run, walk, NOTHING, _rest(run, paths), run.compiled.base)


def _rest(run: Run, paths: range) -> np.ndarray:
    if not completing(run):
        return NOTHING
    return generator(run, paths.start).standard_normal((len(paths), completing(run))).T


def few_paths(run: Run) -> Pilot:
    """The paths that the mesh is fitted to, read all along. The last mesh's are kept."""
    kept = run.store.last_pilot
    if run.mesh not in kept:
        kept.clear()
        kept[run.mesh] = read_paths(run, range(FEW_PATHS))
    return replace(cast(Pilot, kept[run.mesh]), run=run)


def usual_ends(run: Run) -> Pilot:
    """A few paths at the horizon, which several checks read. They are drawn once for a mesh."""
    kept = run.store.final_pilots
    if run.mesh not in kept:
        kept[run.mesh] = read_paths(run, range(USUAL_PATHS), along=False)
    found: Pilot = kept[run.mesh]
    return found


def read_given(
    run: Run, level: int, increments: np.ndarray, rest: np.ndarray, along: bool
) -> Pilot:
    """The paths with these increments, (step, draw, path), and these normals for completion."""
    steps, _, count = increments.shape
    walk = _Walked(2**level, np.arange(steps + 1) if along else np.array([steps]), range(count))
    return _read(run, walk, np.ascontiguousarray(increments), rest, run.compiled.base)


def payoffs_given(run: Run, design: Design, grid: Grid, increments: np.ndarray) -> np.ndarray:
    """The payoffs, (payoff, path), that a design of one walk would sample on these increments."""
    return end_results(run, design, grid, increments.shape[-1], increments)[
        : run.compiled.payoff_count
    ]


def end_results(
    run: Run, design: Design, grid: Grid, paths: int, increments: np.ndarray = NOTHING
) -> np.ndarray:
    """The results, (result, path), of a design of one walk: payoffs first, any controls last."""
    task = run.task(replace(design, importance=None), grid, Family.PILOT, range(paths))
    launcher = Launcher(task, run.compiled.module_for(design))
    with np.errstate(all="ignore"):
        _, results = launcher.traced(task.scenarios[0], np.empty(0, np.int64), 0, increments)
    run.spend(launcher.steps)
    return results


def generator(run: Run, *purpose: int) -> np.random.Generator:
    """NumPy's noise for one purpose, which has a stream of its own."""
    return np.random.default_rng([run.call.seed % 2**64, Family.PILOT, *purpose])


def completing(run: Run) -> int:
    """The normals that stand for the drivers which the module has integrated out."""
    return len(run.compiled.module.READINGS.gaussian)


class _Walked(NamedTuple):
    per_cell: int  # steps
    nodes: np.ndarray
    paths: range
    forcing: Forcing | None = None


def _read(
    run: Run, walk: _Walked, given: np.ndarray, rest: np.ndarray, scenario: Scenario
) -> Pilot:
    sizes, grid = reading_sizes(run.compiled.module), run.mesh.grid(walk.per_cell)
    task = run.task(ONE_WALK, grid, Family.PILOT, walk.paths)
    task = replace(task, forcing=walk.forcing) if walk.forcing else task
    compiled, launcher = run.compiled, Launcher(task, run.compiled.module)
    is_dated = compiled.strip and compiled.strip.dates
    on_cuts = nodes_at(grid, compiled.cuts) if is_dated else walk.nodes[:0]
    nodes = np.union1d(walk.nodes, on_cuts) if is_dated else walk.nodes
    with np.errstate(all="ignore"):
        trace, results = launcher.traced(scenario, nodes, sum(sizes), given)
        kinds = (trace[:, :, a:b] for a, b in pairwise(accumulate(sizes, initial=0)))
        values, alive, covariances, running, jacobian = kinds
        for pair in zip(values, covariances, strict=True):
            _complete(pair[0], compiled.module.READINGS.gaussian, pair[1], rest)
    found = Traced(values, alive, running[:, :, 0] > 0, jacobian)
    if compiled.strip:
        rows = np.searchsorted(nodes, walk.nodes), np.searchsorted(nodes, on_cuts)
        read = of_all_entries(compiled.strip, scenario, found, *rows)
    else:
        read = Traced(*(each[0] for each in found))
    run.spend(launcher.steps)
    return Pilot(
        run=run,
        scenario=scenario,
        nodes=walk.nodes,
        times=run.mesh.times(walk.per_cell),
        results=results,
        **read._asdict(),
    )


def _complete(
    values: np.ndarray, gaussian: Sequence[tuple[int, bool]], covariances: np.ndarray, z: np.ndarray
) -> None:
    """Turn the centres among the values into draws, so that checks see paths of the whole model."""
    entries, factor = iter(covariances.swapaxes(0, 1)), list[list[np.ndarray]]()
    for i, (which, is_lognormal) in enumerate(gaussian):
        factor.append(row := list[np.ndarray]())
        for j in range(i + 1):
            left = next(entries) - sum(a * b for a, b in zip(row, factor[j], strict=False))
            row.append(
                np.sqrt(left.clip(0))
                if i == j
                else np.nan_to_num(left / factor[j][j], posinf=0, neginf=0)
            )
        move = sum(weight * normal for weight, normal in zip(row, z, strict=False))
        values[:, which] = (
            values[:, which] * np.exp(move) if is_lognormal else values[:, which] + move
        )


def pilots(run: Run, paths: int, along: bool) -> Iterator[Pilot]:
    """Pilots of so many paths at least, in portions that keep the memory flat."""
    if paths <= USUAL_PATHS and not along:
        yield usual_ends(run)
        return
    nodes = _nodes(run, _steps_per_cell(run, along), along)
    results = run.compiled.payoff_count * (1 + len(run.compiled.pathwise))
    size = _TRACE_SIZE * min(1 + results // _PAYOFFS_PER_TRACE, _MOST_TRACES)
    room = size // (len(nodes) * _node_size(run) + results)
    portion = BLOCK * max(room // BLOCK, 1)
    for first in range(0, paths, portion):
        some = range(first, min(first + portion, paths))
        yield few_paths(run) if along and some == range(FEW_PATHS) else read_paths(run, some, along)


def _steps_per_cell(run: Run, along: bool) -> int:
    return 1 if run.compiled.is_exact and not along else int(2**run.mesh.first_level)


def _node_size(run: Run) -> int:
    """The numbers that a pilot holds for one node of one path."""
    copies = len(run.compiled.functionals) if run.compiled.has_own_readings else 0
    return sum(reading_sizes(run.compiled.module)) * run.compiled.passes + copies


def _nodes(run: Run, per_cell: int, along: bool) -> np.ndarray:
    last = run.mesh.cells * per_cell
    if not along:
        return np.array([last])
    room = max(_TRACE_SIZE // (FEW_PATHS * _node_size(run)), _FEWEST_NODES)
    if last < room:
        return np.arange(last + 1, dtype=np.int64)
    return np.linspace(0, last, room).round().astype(np.int64)


def pilot_level(run: Run) -> int:
    """The coarsest level on which the payoffs at T are near their limit."""
    return 0 if run.compiled.is_exact else run.mesh.first_level


def trial_level(run: Run) -> int:
    """The level on which trials compare designs. The first sample has walked it too."""
    level = pilot_level(run)
    short = (_TRIAL_STEPS // run.mesh.cells).bit_length() - 1
    return min(level, max(level - 2, short, run.failed_level + 1))
