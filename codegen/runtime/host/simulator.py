"""What stands behind `simulate`, `integrate` and `noise`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..data.arguments import (
    NOTHING,
    by_name,
    empty_output,
    one_of,
    real_array,
    real_number,
    seed_key,
    whole_number,
)
from ..data.labels import UserData, labelled_items
from ..kernels.paths import (
    GIVEN,
    NORMAL,
    NORMAL32,
    THREE_POINT,
    Inputs,
    NoiseJob,
    NoiseSource,
    Output,
    PathJob,
    PathRange,
    record_noise,
    walk,
)
from ..solver.adaptive import AdaptiveStepper, Tolerance
from ..solver.description import Model, Setup
from ..solver.failures import blank_report, failure, unresolved_motion
from ..solver.grid import MOST_STEPS, Grid, Save, saved_at_start, time_grid
from ..solver.monitor import EXTRA_STEPS, NEAR_EDGE, SEARCH_STEPS, TOO_MANY_PARTS, DomainError
from ..targets.target import Target
from .inputs import Parameters, check_path_labels, overshoots, read_parameters, read_start
from .jit import Job
from .machine import Machine
from .threads import thread_count

Progress = Callable[[float, float], None]  # is told the path-steps done, and those in all
SOURCES = {"normal": NORMAL, "normal32": NORMAL32, "three_point": THREE_POINT}
SLOW_TO_COMPILE = 1000  # operations of a step, from which each kernel takes seconds
# After so many steps of few paths, such a model has lost as much time in its full vector as a
# kernel of one path takes to compile. Both times grow with the step. The bits are the same.
_STEPS_TO_REPAY = 2_000_000
_NEEDS_NORMALS = (
    "the law that steps this model at its boundary or threshold needs normal increments"
)
DATED_AT_ZERO = (
    "an event dated t = 0 does not happen, as x0 is the state after it. Put its effect in x0, and "
    "leave that date out"
)


def _is_three_point(dW: np.ndarray) -> bool:
    """Whether given increments look like three-point ones."""
    values = np.unique(dW[:1000])
    return dW.size >= 1000 and len(values) == 3 and values[1] == 0 == values[0] + values[2]


def _seeded_source(
    increments: UserData, seed: UserData, first_step: UserData, grid: Grid
) -> NoiseSource:
    """Check the arguments that choose a seed's noise."""
    first = whole_number("first_step", first_step, 0, max(MOST_STEPS - grid.steps, 0))
    kind = SOURCES[one_of("increments", increments, SOURCES)]
    return NoiseSource(kind, seed_key(seed), first_step=first)


class PathRun(NamedTuple):
    """The arguments of one call, checked and in the form that a kernel reads."""

    paths: int
    parameters: Parameters
    start: np.ndarray  # (n,) or (paths, n)
    grid: Grid
    threads: int
    warnings: Sequence[str]  # about the arguments
    source: NoiseSource = NoiseSource(GIVEN)
    alternate: bool = False
    tolerance: Tolerance | None = None  # if the steps adapt
    shortening: float = 1.0  # of the parts that the stiff scheme takes to follow a rate


class Walked(NamedTuple):
    """What a run gave."""

    states: np.ndarray  # (path, time, real coordinate)
    cost: float  # of a path, in steps, with its jumps and the parts of its steps
    searched: float  # those parts of a step, on average, that were taken in search of a condition
    inaccuracy: str | None  # why the drift's rates make these steps inaccurate, if they do
    took_normals: bool = False  # in place of three-point increments

    @property
    def warnings(self) -> list[str]:
        """What the caller should be told."""
        replaced = f"{_NEEDS_NORMALS}, so they were used in place of three-point ones"
        return [text for text in (self.took_normals and replaced, self.inaccuracy) if text]


class Simulator:
    """Checks a call's arguments and runs the kernel that suits them, compiled on first use."""

    def __init__(
        self, model: Model, machine: Machine, adaptive: type[AdaptiveStepper] | None = None
    ) -> None:
        self.model, self.machine, self.adaptive = model, machine, adaptive
        self.kernels: dict[str, Callable[[Job], None]] = {}
        self.idle_steps = 0.0  # that runs of few paths have taken, or are about to

    @cached_property
    def target(self) -> Target:
        """The processor that its kernels are laid out for."""
        return self.machine.target

    @cached_property
    def width(self) -> int:
        """The paths in a full vector."""
        return self.model.width_on(self.target)

    @cached_property
    def defaults(self) -> Parameters:
        """The default parameters. They are checked once, as that is a quarter of a short call."""
        return read_parameters(self.model, None, None)

    def kernel(
        self, body: Callable[..., None], width: int, *options: object
    ) -> Callable[[Job], None]:
        """Return the kernel of `body` for the model, so many paths at once and these options."""
        numbers = [self.model.payoffs, width, *(int(bool(x)) for x in options)]
        key = "_".join(map(str, [body.__name__, *numbers, self.model.digest]))
        if key not in self.kernels:
            write = partial(body, self.model, width, *options)
            self.kernels.setdefault(key, self.machine.kernel(key, write, width, [self.model]))
        return self.kernels[key]

    def simulate(self, **call: UserData) -> np.ndarray:
        """Return what a module's `simulate` does."""
        return self._results(self.read_run(**call), call["save_at"])

    def read_run(
        self, T: UserData, steps: UserData, paths: UserData, increments: UserData, **call: UserData
    ) -> PathRun:
        """Check the arguments of `simulate`."""
        run = self._read(T, steps, whole_number("paths", paths, 1), call)
        source = _seeded_source(increments, call["seed"], call["first_step"], run.grid)
        alternate, tolerance = self._alternates(call["eta"]) and self.model.noise.signs, None
        if call["rtol"] is not None or call["atol"] is not None:
            tolerance = self._read_tolerance(call["rtol"], call["atol"], alternate)
        if source.kind == THREE_POINT and (tolerance or self.model.is_implicit):
            raise ValueError(
                "stiff and adaptive steps are cut by the Brownian bridge. Use normal increments"
            )
        if source.kind == THREE_POINT and self.model.noise.hashed:
            raise ValueError(
                "this model's exact step draws more normals from the digits of the increments. "
                "Use normal increments"
            )
        return run._replace(source=source, alternate=alternate, tolerance=tolerance)

    def _read_tolerance(self, rtol: UserData, atol: UserData, alternate: bool) -> Tolerance:
        """Check rtol and atol."""
        state = self.model.state
        if self.adaptive is None:
            raise ValueError(
                'rtol and atol need scheme="nv" or "stiff": other schemes would be biased'
            )
        if alternate:
            raise ValueError('rtol and atol need eta="random": steps that adapt would be biased')
        atol = self.model.layout.for_both_parts(atol, state) if self.model.layout else atol
        if labelled_items(atol, state) is not None:
            named = by_name("state variable", atol, state)
            atol = [named.get(name, 0.0) for name in state]
        relative = 0.0 if rtol is None else real_number("rtol", rtol)
        absolute = real_array("atol", 0.0 if atol is None else atol)
        if absolute.shape not in ((), (len(state),)):
            raise ValueError(f"atol must be one number, or one for each of {list(state)}")
        if relative < 0 or absolute.min() < 0 or not (relative or absolute.all()):
            raise ValueError(
                "rtol and atol must not be negative, and one must be positive for each variable"
            )
        return Tolerance(relative, absolute + np.zeros(len(state)))

    def integrate(self, T: UserData, dW: UserData, eta: UserData, **call: UserData) -> np.ndarray:
        """Return what a module's `integrate` does."""
        dW, d = real_array("dW", dW), self.model.noise.drivers
        if dW.ndim != 3 or dW.shape[2] != d or 0 in dW.shape[:2]:
            raise ValueError(f"dW has shape {dW.shape}, but must be (paths, steps, {d})")
        paths, steps, _ = dW.shape
        run = self._read(T, steps, paths, call)
        if inserted := run.grid.inserted:
            raise ValueError(
                f"t = {inserted[0]:.12g}, a saving time or a breakpoint of the model, lies "
                f"inside one of the {steps} steps, where dW does not give the Brownian path. "
                "Choose a number of steps that puts it on the grid, or use simulate"
            )
        source = NoiseSource(GIVEN, dW=dW.ravel(), eta=self._read_eta(eta, dW.shape).ravel())
        return self._results(run._replace(source=source), call["save_at"])

    def noise(
        self, T: UserData, steps: UserData, paths: UserData, **call: UserData
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what a module's `noise` does."""
        model, paths = self.model, whole_number("paths", paths, 1)
        grid, alternate = time_grid(T, steps, call["t0"], None), self._alternates(call["eta"])
        source = _seeded_source(call["increments"], call["seed"], call["first_step"], grid)
        dW = empty_output(paths, grid.steps, model.noise.drivers)
        second = empty_output(*self._eta_shape(dW.shape))
        kernel = self.kernel(record_noise, self.target.best_width(), source.kind == NORMAL32)
        source, h = source._replace(dW=dW.ravel(), eta=second.ravel()), float(grid.runs.step[0])

        def task(first: int, last: int, stop: np.ndarray) -> None:
            own = source.between(first, last, paths)
            kernel(NoiseJob(PathRange(first, last, stop), own, grid.steps, h))

        work = 50 * (dW.size + second.size)
        self.machine.over_paths(task, paths, work, thread_count(None), arrays=(dW, second))
        if alternate and not model.noise.paired:
            np.copysign(second, (-1.0) ** (source.first_step + np.arange(grid.steps)), out=second)
        return dW, second

    @staticmethod
    def _alternates(eta: UserData) -> bool:
        """Check the option `eta`, and return whether the signs alternate."""
        return one_of("eta", eta, ("random", "alternate")) == "alternate"

    def _read(
        self, T: UserData, steps: UserData, paths: int, call: Mapping[str, UserData]
    ) -> PathRun:
        """Check the arguments that `simulate` and `integrate` share."""
        model, params = self.model, call["params"]
        parameters = self.defaults if params is None else read_parameters(model, params, paths)
        notes = overshoots(model, parameters.tables) if parameters.tables else []
        if paths > 1:
            check_path_labels(model, call["x0"], params)
        grid = self.grid(parameters.setup, T, steps, call["t0"], call["save_at"])
        if call["t0"] == 0 and any(date == 0 for date, _ in parameters.setup.dated):
            notes.append(DATED_AT_ZERO)
        start = read_start(model, parameters.setup, call["x0"], paths)
        return PathRun(paths, parameters, start, grid, thread_count(call["threads"]), notes)

    def grid(
        self, setup: Setup, T: UserData, steps: UserData, t0: UserData, save_at: UserData
    ) -> Grid:
        """The time grid, with the model's breakpoints and dates."""
        grid = time_grid(T, steps, t0, save_at, setup.breakpoints, [t for t, _ in setup.dated])
        if grid.segments[1] < 0 and self.model.one_way:
            raise ValueError(
                f"T = {T} must be later than the starting time t0 = {t0}. This model "
                f"cannot run backwards, as {self.model.one_way}"
            )
        return grid

    def _eta_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of eta, given that of dW."""
        return (*shape[:2], self.model.eta_size) if self.model.noise.paired else shape[:2]

    def _read_eta(self, given: UserData, shape: tuple[int, ...]) -> np.ndarray:
        """Check the eta that `integrate` is given, for a dW of this shape."""
        noise, is_seeded = self.model.noise, self.model.has_random_jumps
        if given is None and not (noise.signs or noise.paired or is_seeded):
            return NOTHING
        expected = self._eta_shape(shape)
        needs = f"eta must hold {self.model.eta_meaning}, in shape {expected}"
        if given is None:
            raise ValueError(f"{needs}: this module's step depends on it")
        second = real_array("eta", given)
        if second.shape != expected:
            raise ValueError(f"{needs}, not {second.shape}")
        if is_seeded and (second.reshape(*shape[:2], -1)[:, 0, -1] % 1 == 0).any():
            raise ValueError(f"{needs}, but holds whole numbers. Take it from noise")
        if not (noise.paired or is_seeded) and not ((second == 1) | (second == -1)).all():
            raise ValueError(f"{needs}, but holds other values")
        return second

    def _results(self, run: PathRun, save_at: UserData) -> np.ndarray:
        """Return the paths as a module does, and give any warnings."""
        for text in run.warnings:  # first, as they may be why it fails
            warnings.warn(text, stacklevel=4)
        walked = self.walk(run)
        for text in walked.warnings:
            warnings.warn(text, stacklevel=4)
        out = self.joined(walked.states)
        return out[:, 0] if save_at is None else out

    def joined(self, states: np.ndarray) -> np.ndarray:
        """The real coordinates along the last axis, as the user's variables."""
        layout = self.model.layout
        return np.asarray(layout.joined(states, self.model.state)) if layout else states

    def walk(self, run: PathRun, progress: Progress | None = None) -> Walked:
        """Step the paths, or raise `DomainError`. `progress` gets the path-steps done and due."""
        model, grid, source = self.model, run.grid, run.source
        states, reports = self._launch(run, progress)
        near_edge = any(report[NEAR_EDGE] for report in reports)
        if near_edge and source.kind == GIVEN and _is_three_point(source.dW):
            raise ValueError(f"dW takes three values only, but {_NEEDS_NORMALS}")
        if near_edge and source.kind == THREE_POINT:
            walked = self.walk(run._replace(source=source._replace(kind=NORMAL)), progress)
            return walked._replace(took_normals=True)
        stability, setup = model.stability, run.parameters.setup
        too_fast = stability and not run.tolerance and stability.stiffness(reports, grid)
        unstable = too_fast if stability and stability.degree else None
        is_stiff = bool(run.tolerance and stability and stability.is_stiff(reports, grid))
        if problem := unstable or failure(model, setup, reports, run.paths, is_stiff):
            raise DomainError(problem)
        inaccuracy = unresolved_motion(reports)
        # A law near an end follows its variable's drift, but a bridge to a condition does not.
        is_followed = near_edge and not (model.events and model.events.edges)
        if too_fast and source.kind != GIVEN and not is_followed:
            inaccuracy = f"the result is stable but inaccurate, as {too_fast}"
        extra, searched = (
            sum(r[k] for r in reports) / run.paths for k in (EXTRA_STEPS, SEARCH_STEPS)
        )
        self.idle_steps += run.paths * extra if self._has_few_paths(run) else 0
        return Walked(states, grid.steps + extra, searched / grid.steps, inaccuracy)

    def _has_few_paths(self, run: PathRun) -> bool:
        """Whether a vector would be mostly idle, so that a kernel of one path is faster."""
        if run.tolerance:
            return run.paths == 1
        if (events := self.model.events) and events.clocks and not self.model.noise.draws:
            return 4 * run.paths <= self.width  # its work lies in the jumps, however few the steps
        return 8 * run.paths <= self.width and run.grid.steps >= 1000

    def _launch(
        self, run: PathRun, progress: Progress | None
    ) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        """Run the kernel that suits the run. It gives the states, and each task's report."""
        model, n, paths, grid = self.model, len(self.model.state), run.paths, run.grid
        given, start, saves, tolerance = run.parameters, run.start, grid.saves, run.tolerance
        out = empty_output(paths, len(saves) // len(Save._fields) - 1, model.payoffs or n)
        at_start, saves = saved_at_start(saves)
        swept, short, width = given.sweep.size > 0, run.source.kind == NORMAL32, self.width
        if tolerance:  # a vector takes the parts that any of its paths needs
            width = min(width, max(self.target.best_width() // 2, 1))
        if swept:  # each parameter is a vector, which lies on the stack
            width = min(width, self.target.widest_holding(len(model.defaults)))
        if self._has_few_paths(run):
            self.idle_steps += paths * grid.steps
            if model.operations < SLOW_TO_COMPILE or self.idle_steps >= _STEPS_TO_REPAY:
                width = 1
        # A vector shares the choice between kinds of noise, but each thread of a grid pays for it.
        plain = self.target.has_grid and (run.source.kind, run.source.merged) == (NORMAL, 1)
        options = (tolerance and self.adaptive, swept, run.alternate, short, plain)
        kernel = self.kernel(walk, width, *options)

        def task(first: int, last: int, stop: np.ndarray) -> np.ndarray:
            share, report = PathRange(first, last, stop), blank_report(model, grid.steps)
            limits = tolerance or Tolerance(shortening=run.shortening)
            x0, stride = (start[first:last].ravel(), n) if start.ndim > 1 else (start, 0)
            source = run.source.between(first, last, paths)
            inputs = Inputs(x0, stride, given.packed, given.sweep)
            output = Output(saves, out.shape[1], out[first:last].ravel())
            kernel(PathJob(share, source, grid.timeline, inputs, output, report, limits))
            if report[TOO_MANY_PARTS] < math.inf or (
                model.events and model.events.has_exploded(model, report)
            ):
                share.stop[0] = 1
            return report

        work = max(paths, self.width) * grid.steps * model.work
        open_ended = bool(tolerance or model.ladder or (model.events and model.events.clocks))
        total = paths * grid.steps
        done = (lambda count: progress(count * grid.steps, total)) if progress else None
        arrays = (out, start, run.source.dW, run.source.eta)
        reports = self.machine.over_paths(task, paths, work, run.threads, open_ended, done, arrays)
        for slot in at_start:
            out[:, slot] = start
        return out, reports
