"""What stands behind `simulate`, `integrate` and `noise`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .arguments import (
    by_name,
    empty_output,
    one_of,
    real_array,
    real_number,
    seed_key,
    whole_number,
)
from .description import Model
from .grid import Grid, Save, time_grid
from .inputs import NOTHING, Parameters, check_path_labels, overshoots, read_parameters, read_start
from .jit import Kernel
from .labels import labelled_items
from .paths import (
    GIVEN,
    NORMAL,
    NORMAL32,
    THREE_POINT,
    Inputs,
    NoiseJob,
    Output,
    PathJob,
    Share,
    Source,
    Tolerance,
    record_noise,
    walk,
)
from .target import best_width
from .threads import over_paths, thread_count
from .watch import NEAR_EDGE, OVERWORKED, DomainError, blank_report, failure, roughness

SOURCES = {"normal": NORMAL, "normal32": NORMAL32, "three_point": THREE_POINT}
_NEEDS_NORMALS = (
    "the law that steps this model at its boundary or threshold needs normal increments"
)
DATED_AT_ZERO = (
    "an event dated t = 0 does not happen, as x0 is the state after it. Put its effect in x0, and "
    "leave that date out"
)


def _is_three_point(dW: np.ndarray) -> bool:
    values = np.unique(dW[:1000])
    return dW.size >= 1000 and len(values) == 3 and values[1] == 0 == values[0] + values[2]


class Simulator:
    """Checks a call's arguments and runs the kernel that suits them, compiled on first use."""

    def __init__(self, model: Model, refiner: Any = None) -> None:
        self.model, self.refiner = model, refiner
        self.kernels: dict[tuple[Any, ...], Kernel] = {}

    @cached_property
    def width(self) -> int:
        return self.model.width

    @cached_property
    def defaults(self) -> Parameters:
        """Checked once: that is a quarter of a short call."""
        return read_parameters(self.model, None, None)

    def kernel(self, body: Callable[..., None], *options: Any) -> Kernel:
        key = (body.__name__, *(int(x) if isinstance(x, int) else int(bool(x)) for x in options))
        if key not in self.kernels:
            name = "_".join(map(str, (*key, self.model.digest)))
            self.kernels.setdefault(key, Kernel(name, partial(body, self.model, *options)))
        return self.kernels[key]

    def simulate(self, T: Any, steps: Any, paths: Any, increments: Any, **call: Any) -> np.ndarray:
        paths = whole_number("paths", paths, 1)
        parameters, grid = self._read(T, steps, paths, call)
        source = Source(SOURCES[one_of("increments", increments, SOURCES)], seed_key(call["seed"]))
        alternate = self._alternates(call["eta"]) and self.model.noise.signs
        if call["rtol"] is not None or call["atol"] is not None:
            call["tolerance"] = self._read_tolerance(call["rtol"], call["atol"], alternate)
        if source.kind == THREE_POINT and ("tolerance" in call or self.model.is_implicit):
            raise ValueError(
                "stiff and adaptive steps are cut by the Brownian bridge. Use normal increments"
            )
        return self._run(paths, parameters, grid, source, alternate, call)

    def _read_tolerance(self, rtol: Any, atol: Any, alternate: bool) -> Tolerance:
        state = self.model.state
        if self.refiner is None:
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

    def integrate(self, T: Any, dW: Any, eta: Any, **call: Any) -> np.ndarray:
        dW, d = real_array("dW", dW), self.model.noise.drivers
        if dW.ndim != 3 or dW.shape[2] != d or 0 in dW.shape[:2]:
            raise ValueError(f"dW has shape {dW.shape}, but must be (paths, steps, {d})")
        paths, steps, _ = dW.shape
        parameters, grid = self._read(T, steps, paths, call)
        if grid.inserted:
            raise ValueError(
                f"t = {grid.inserted[0]:.12g}, a saving time or a breakpoint of the model, lies "
                f"inside one of the {steps} steps, where dW does not give the Brownian path. "
                "Choose a number of steps that puts it on the grid, or use simulate"
            )
        source = Source(GIVEN, dW=dW.ravel(), eta=self._read_eta(eta, dW.shape).ravel())
        return self._run(paths, parameters, grid, source, False, call)

    def noise(
        self, T: Any, steps: Any, paths: Any, seed: Any, t0: Any, increments: Any, eta: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        model, paths = self.model, whole_number("paths", paths, 1)
        grid, alternate = time_grid(T, steps, t0, None), self._alternates(eta)
        kind, key = SOURCES[one_of("increments", increments, SOURCES)], seed_key(seed)
        dW = empty_output(paths, grid.steps, model.noise.drivers)
        second = empty_output(*self._eta_shape(dW.shape))
        kernel = self.kernel(record_noise, best_width(0), kind == NORMAL32)
        source, h = Source(kind, key, dW.ravel(), second.ravel()), float(grid.runs.step[0])

        def task(*share: Any) -> None:
            kernel(NoiseJob(Share(*share), source, grid.steps, h))

        over_paths(task, paths, 50 * (dW.size + second.size), thread_count(None))
        if alternate and not model.noise.paired:
            np.copysign(second, (-1.0) ** np.arange(grid.steps), out=second)
        return dW, second

    @staticmethod
    def _alternates(eta: Any) -> bool:
        return one_of("eta", eta, ("random", "alternate")) == "alternate"

    def _read(self, T: Any, steps: Any, paths: int, call: Any) -> tuple[Parameters, Grid]:
        params = call["params"]
        parameters = self.defaults if params is None else read_parameters(self.model, params, paths)
        for text in overshoots(self.model, parameters.tables) if parameters.tables else ():
            warnings.warn(text, stacklevel=4)
        if paths > 1:
            check_path_labels(self.model, call["x0"], params)
        breakpoints, dates = parameters.setup.breakpoints, [t for t, _ in parameters.setup.dated]
        grid = time_grid(T, steps, call["t0"], call["save_at"], breakpoints, dates)
        if grid.segments[1] < 0 and self.model.one_way:
            raise ValueError(
                f"T = {T} must be later than the starting time t0 = {call['t0']}. This model "
                f"cannot run backwards, as {self.model.one_way}"
            )
        if 0 in dates and call["t0"] == 0:
            warnings.warn(DATED_AT_ZERO, stacklevel=4)
        return parameters, grid

    def _eta_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """From that of dW."""
        return (*shape[:2], self.model.eta_size) if self.model.noise.paired else shape[:2]

    def _read_eta(self, given: Any, shape: tuple[int, ...]) -> np.ndarray:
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

    def _run(
        self, paths: int, given: Parameters, grid: Grid, source: Source, alternate: bool, call: Any
    ) -> np.ndarray:
        model, n, threads = self.model, len(self.model.state), thread_count(call["threads"])
        start, saves = read_start(model, given.setup, call["x0"], paths), grid.saves
        out = empty_output(paths, len(saves) // len(Save._fields) - 1, n)
        while saves[0] == 0:  # a `Save` before any step
            out[:, saves[1]], saves = start, saves[len(Save._fields) :]
        few = 8 * paths <= self.width and grid.steps >= 1000  # then a vector would be mostly idle
        swept, short = given.sweep.size > 0, source.kind == NORMAL32
        tolerance, width = call.get("tolerance"), self.width
        if tolerance:  # a vector takes the parts that any of its paths needs
            few, width = paths == 1, min(width, best_width(0) // 2)
        kernel = self.kernel(
            walk, tolerance and self.refiner, 1 if few else width, swept, alternate, short
        )
        inputs = Inputs(start.ravel(), n * (start.ndim - 1), given.packed, given.sweep)
        output = Output(saves, out.shape[1], out.ravel())

        def task(*share: Any) -> np.ndarray:
            report = blank_report(model, grid.steps)
            kernel(
                PathJob(
                    Share(*share),
                    source,
                    grid.timeline,
                    inputs,
                    output,
                    report,
                    tolerance or Tolerance(),
                )
            )
            if report[OVERWORKED] < math.inf or (
                model.events and model.events.has_exploded(model, report)
            ):
                Share(*share).stop[0] = 1
            return report

        work = max(paths, self.width) * grid.steps * model.work
        open_ended = bool(tolerance or model.ladder or (model.events and model.events.clocks))
        progress = call.get("progress")  # it counts path-steps
        done = progress and (lambda count: progress(count * grid.steps, paths * grid.steps))
        reports = over_paths(task, paths, work, threads, open_ended, done)
        near_edge = any(report[NEAR_EDGE] for report in reports)
        if near_edge and source.kind == GIVEN and _is_three_point(source.dW):
            raise ValueError(f"dW takes three values only, but {_NEEDS_NORMALS}")
        if near_edge and source.kind == THREE_POINT:
            text = f"{_NEEDS_NORMALS}, so they were used in place of three-point ones"
            warnings.warn(text, stacklevel=4)
            return self._run(paths, given, grid, source._replace(kind=NORMAL), alternate, call)
        stiff = model.stability and model.stability.stiffness(reports, grid)
        unstable = stiff if stiff and model.stability.degree else None
        if problem := unstable or failure(model, given.setup, reports, paths):
            raise DomainError(problem)
        if rough := roughness(reports):
            warnings.warn(rough, stacklevel=4)
        if stiff and source.kind != GIVEN and not near_edge:
            warnings.warn(f"the result is stable but inaccurate, as {stiff}", stacklevel=4)
        out = model.layout.joined(out, model.state) if model.layout else out
        return out[:, 0] if call["save_at"] is None else out
