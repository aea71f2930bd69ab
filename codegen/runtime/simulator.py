"""What stands behind `simulate`, `integrate` and `noise`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .arguments import empty_output, one_of, real_array, seed_key, whole_number
from .description import Model
from .grid import Grid, time_grid
from .inputs import NOTHING, Parameters, check_path_labels, read_parameters, read_start
from .jit import Kernel
from .paths import GIVEN, NORMAL, THREE_POINT, record_noise, walk
from .target import best_width
from .threads import over_paths, thread_count
from .watch import NEAR_EDGE, DomainError, blank_report, failure, stiffness

SOURCES = {"normal": NORMAL, "three_point": THREE_POINT}


def _is_three_point(dW: np.ndarray) -> bool:
    values = np.unique(dW[:1000])
    return dW.size >= 1000 and len(values) == 3 and values[1] == 0 == values[0] + values[2]


class Simulator:
    """Checks a call's arguments and runs the kernel that suits them, compiled on first use."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.kernels: dict[tuple[Any, ...], Kernel] = {}

    @cached_property
    def width(self) -> int:
        return best_width(self.model.operations)

    def kernel(self, body: Callable[..., None], *options: int) -> Kernel:
        key = (body.__name__, *map(int, options))
        if key not in self.kernels:
            name = "_".join(map(str, (*key, self.model.digest)))
            self.kernels.setdefault(key, Kernel(name, partial(body, self.model, *options)))
        return self.kernels[key]

    def simulate(
        self,
        T: Any,
        steps: Any,
        paths: Any,
        x0: Any,
        params: Any,
        seed: Any,
        save_at: Any,
        t0: Any,
        threads: Any,
        increments: Any,
        eta: Any,
    ) -> np.ndarray:
        paths = whole_number("paths", paths, 1)
        parameters = read_parameters(self.model, params, paths)
        check_path_labels(self.model, x0, params)
        grid = time_grid(T, steps, t0, save_at, parameters.setup.breakpoints)
        noise = (
            SOURCES[one_of("increments", increments, SOURCES)],
            seed_key(seed),
            NOTHING,
            NOTHING,
        )
        alternate = self._alternates(eta) and self.model.second_noise == "signs"
        out = self._run(paths, x0, parameters, grid, noise, alternate, thread_count(threads))
        return out[:, 0] if save_at is None else out

    def integrate(
        self,
        T: Any,
        dW: Any,
        second: Any,
        x0: Any,
        params: Any,
        save_at: Any,
        t0: Any,
        threads: Any,
    ) -> np.ndarray:
        dW, d = real_array("dW", dW), self.model.drivers
        if dW.ndim != 3 or dW.shape[2] != d or 0 in dW.shape[:2]:
            raise ValueError(f"dW has shape {dW.shape}, but must be (paths, steps, {d})")
        paths, steps, _ = dW.shape
        parameters = read_parameters(self.model, params, paths)
        check_path_labels(self.model, x0, params)
        grid = time_grid(T, steps, t0, save_at, parameters.setup.breakpoints)
        if grid.inserted:
            raise ValueError(
                f"t = {grid.inserted[0]:.12g}, a saving time or a breakpoint of the model, lies "
                f"inside one of the {steps} steps, where dW does not give the Brownian path. "
                "Choose a number of steps that puts it on the grid, or use simulate"
            )
        noise = (GIVEN, 0, dW.ravel(), self._second_noise(second, dW.shape).ravel())
        out = self._run(paths, x0, parameters, grid, noise, False, thread_count(threads))
        return out[:, 0] if save_at is None else out

    def noise(
        self, T: Any, steps: Any, paths: Any, seed: Any, t0: Any, increments: Any, eta: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        model, paths = self.model, whole_number("paths", paths, 1)
        grid, alternate = time_grid(T, steps, t0, None, ()), self._alternates(eta)
        source, key = SOURCES[one_of("increments", increments, SOURCES)], seed_key(seed)
        dW = empty_output(paths, grid.steps, model.drivers)
        second = empty_output(*dW.shape[: 2 if model.has_signs else 3])
        kernel = self.kernel(record_noise, best_width(0))
        rest = (source, key, grid.steps, float(grid.segments[1]), dW.ravel(), second.ravel())
        work = 50 * (dW.size + second.size)
        over_paths(lambda *part: kernel((*part, *rest)), paths, work, thread_count(None))
        if alternate and model.has_signs:
            second[:, ::2], second[:, 1::2] = 1.0, -1.0
        return dW, second

    @staticmethod
    def _alternates(eta: Any) -> bool:
        return one_of("eta", eta, ("random", "alternate")) == "alternate"

    def _second_noise(self, given: Any, shape: tuple[int, ...]) -> np.ndarray:
        kind, signs = self.model.second_noise, self.model.has_signs
        if given is None and kind == "unused signs":
            return NOTHING
        expected = shape[:2] if signs else shape
        needs = f"eta must hold {'+1 or -1' if signs else 'the ' + kind}, in shape {expected}"
        if given is None:
            raise ValueError(f"{needs}: this module's step depends on it")
        second = real_array("eta", given)
        if second.shape != expected:
            raise ValueError(f"{needs}, not {second.shape}")
        if signs and not ((second == 1) | (second == -1)).all():
            raise ValueError(f"{needs}, but holds other values")
        return second

    def _run(
        self,
        paths: int,
        x0: Any,
        parameters: Parameters,
        grid: Grid,
        noise: tuple[Any, ...],
        alternate: bool,
        threads: int,
    ) -> np.ndarray:
        model, n, saves = self.model, len(self.model.state), grid.saves
        start = read_start(model, parameters.setup, x0, paths)
        out = empty_output(paths, len(saves) // 2, n)
        while saves[0] == 0:
            out[:, saves[1]], saves = start, saves[2:]
        few = 8 * paths <= self.width and grid.steps >= 1000  # then a vector would be mostly idle
        kernel = self.kernel(walk, 1 if few else self.width, parameters.sweep.size > 0, alternate)
        times = (grid.steps, grid.segments, len(grid.segments) // 3, saves, out.shape[1])
        values = (start.ravel(), n * (start.ndim - 1), parameters.packed, parameters.sweep)

        def task(first: int, last: int, stop: np.ndarray) -> np.ndarray:
            report = blank_report(model, grid.steps)
            kernel((first, last, stop, report, *noise, *times, *values, out.ravel()))  # a PathJob
            return report

        work = max(paths, self.width) * grid.steps * (model.operations + 50 * model.draws + 10)
        reports = over_paths(task, paths, work, threads)
        near_edge = any(report[NEAR_EDGE] for report in reports)
        if near_edge and noise[0] == GIVEN and _is_three_point(noise[2]):
            raise ValueError(
                "dW takes three values only, but the law that steps this model at its boundary "
                "needs normal increments"
            )
        if near_edge and noise[0] == THREE_POINT:
            warnings.warn(
                "the law that steps this model at its boundary needs normal increments, so they "
                "were used in place of three-point ones",
                stacklevel=4,
            )
            return self._run(paths, x0, parameters, grid, (NORMAL, *noise[1:]), alternate, threads)
        stiff = stiffness(model, reports, grid)
        unstable = stiff if model.stability and model.stability.order else None
        if problem := unstable or failure(model, parameters.setup, reports, paths):
            raise DomainError(problem)
        if stiff and noise[0] != GIVEN and not near_edge:
            warnings.warn(f"the result is stable but inaccurate, as {stiff}", stacklevel=4)
        return out
