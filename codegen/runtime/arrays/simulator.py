"""What stands behind the functions of a module with arrays."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..data.arguments import (
    NOTHING,
    empty_output,
    one_of,
    real_array,
    real_number,
    seed_key,
    whole_number,
)
from ..data.labels import UserData
from ..host.simulator import DATED_AT_ZERO, Progress
from ..host.threads import thread_count
from ..kernels.paths import GIVEN, NORMAL, NoiseSource
from ..solver.grid import MOST_STEPS, Grid, Save, time_grid
from .description import ArrayForm, ArrayModel, ArraySetup
from .inputs import read_array_inputs
from .kernels import record_array_noise
from .launcher import ArrayLauncher, ArrayRun, RunData, no_output
from .probe import check_stability


class PackedParameters(NamedTuple):
    """What `pack` returns for a model with arrays."""

    params: UserData


def joined_parts(
    forms: Sequence[ArrayForm], shapes: Mapping[str, tuple[int, ...]], reals: np.ndarray
) -> np.ndarray:
    """Return a kernel's rows as complex numbers, if any of these arrays is complex."""
    if not any(form.is_complex for form in forms):
        return reals
    counts = [math.prod(shapes[form.name]) for form in forms]
    found, source, target = np.zeros((*reals.shape[:-1], sum(counts)), complex), 0, 0
    for form, count in zip(forms, counts, strict=True):
        for part in (found.real, found.imag)[: form.parts]:
            part[..., target : target + count] = reals[..., source : source + count]
            source += count
        target += count
    return found


def array_grid(
    setup: ArraySetup, T: UserData, steps: UserData, t0: UserData, save_at: UserData
) -> tuple[Grid, np.ndarray]:
    """Return the time grid, with the model's breakpoints and dates, and the calendar of those."""
    dates = [date for date, _ in setup.dated]
    grid = time_grid(T, steps, t0, save_at, setup.breakpoints, dates)
    if grid.segments[1] < 0:
        raise ValueError(
            f"T = {T} must be later than the starting time t0 = {t0}. A model with arrays or "
            "delays does not run backwards: write its equations in the time that is left"
        )
    due = sorted((float(date), event) for date, event in setup.dated if t0 < date <= T)
    ends = np.cumsum(grid.runs.steps)
    times = grid.runs.start + grid.runs.step * grid.runs.steps
    nodes = [round(np.interp(date, [t0, *times], [0, *ends])) for date, _ in due]
    calendar = [
        x for node, (_, event) in zip(nodes, due, strict=True) for x in (max(node, 1), event)
    ]
    return grid, np.array([*calendar, -1, 0])


class ArraySimulator:
    """Checks a call's arguments, and has the launcher run it."""

    def __init__(self, model: ArrayModel, launcher: ArrayLauncher) -> None:
        self.model, self.launcher = model, launcher

    def with_defaults(self, params: Mapping[str, UserData], x0: UserData) -> ArraySimulator:
        """Return a simulator that has these defaults, and shares the kernels."""
        return ArraySimulator(self.model._replace(params=params, x0=x0), self.launcher)

    def simulate(self, **call: UserData) -> np.ndarray:
        """Return what a module's `simulate` does."""
        return self._results(self.read_run(**call), call["save_at"])

    def read_run(self, T: UserData, steps: UserData, paths: UserData, **call: UserData) -> ArrayRun:
        """Check the arguments of `simulate`."""
        if call.get("rtol") is not None or call.get("atol") is not None:
            raise ValueError(
                "rtol and atol halve the steps of a whole path, which one fast entry of an array "
                "would force on all; and a delay reads the past on an even grid. Give a number of "
                'steps, or steps="auto" in nvsde.simulate'
            )
        if call["increments"] != "normal":
            raise ValueError(
                f'increments must be "normal" for a model with arrays or delays, not '
                f"{call['increments']!r}: its steps may hash further random numbers from the "
                "digits of an increment"
            )
        run = self._read(T, steps, whole_number("paths", paths, 1), call)
        first = whole_number("first_step", call["first_step"], 0, MOST_STEPS - run.grid.steps)
        if first and (past := run.data.delays) and (lost := past.reaches.keys() - past.histories):
            raise ValueError(
                f"first_step continues a run, but the past of {min(lost)!r} would be lost. Give "
                "the model a table as its history, and pass the earlier path as that table"
            )
        return run._replace(
            source=NoiseSource(NORMAL, seed_key(call["seed"]), first_step=first),
            alternates=one_of("eta", call["eta"], ("random", "alternate")) == "alternate",
        )

    def _read(
        self, T: UserData, steps: UserData, paths: int, call: Mapping[str, UserData]
    ) -> ArrayRun:
        """Check the arguments that the functions share."""
        needs_start = call.get("needs_start", True)
        given, t0 = (call.get("x0"), call["params"]), real_number("t0", call["t0"])
        inputs = read_array_inputs(self.model, *given, paths, needs_start, t0)
        if not needs_start:
            counts = (form.parts * math.prod(inputs.shapes[form.name]) for form in self.model.state)
            inputs = inputs._replace(start=np.zeros((1, sum(counts))))
        grid, calendar = array_grid(inputs.setup, T, steps, call["t0"], call.get("save_at"))
        data, threads = RunData(self.model, inputs), thread_count(call.get("threads"))
        return ArrayRun(paths, data, grid, NoiseSource(GIVEN), threads, calendar)

    def notes(self, run: ArrayRun) -> list[str]:
        """Return the warnings about a run's arguments."""
        inputs = run.data.inputs
        found = [form.overshoot(k, inputs.tables[k]) for k, form in self.model.tables.items()]
        if run.grid.segments[0] == 0 and any(date == 0 for date, _ in inputs.setup.dated):
            found.append(DATED_AT_ZERO)
        return list(filter(None, found))

    def _draws(self, run: ArrayRun) -> int:
        """Return the increments in one step of one path."""
        return sum(math.prod(run.data.inputs.shapes[form.name]) for form in self.model.drivers)

    def integrate(self, T: UserData, dW: UserData, eta: UserData, **call: UserData) -> np.ndarray:
        """Return what a module's `integrate` does."""
        return self._results(self._on_noise(T, dW, eta, call), call["save_at"])

    def _on_noise(
        self, T: UserData, dW: UserData, eta: UserData, call: Mapping[str, UserData]
    ) -> ArrayRun:
        """Check the arguments of `integrate`."""
        dW = real_array("dW", dW)
        if dW.ndim != 3 or 0 in dW.shape[:2]:
            raise ValueError(f"dW has shape {dW.shape}, but must be (paths, steps, drivers)")
        paths, steps, count = dW.shape
        run, is_seeded = self._read(T, steps, paths, call), self.model.has_random_jumps
        if count != self._draws(run):
            raise ValueError(
                f"dW has shape {dW.shape}, but must be (paths, steps, {self._draws(run)})"
            )
        if inserted := run.grid.inserted:
            raise ValueError(
                f"t = {inserted[0]:.12g}, a saving time or a breakpoint of the model, lies "
                f"inside one of the {steps} steps, where dW does not give the Brownian path. "
                "Choose a number of steps that puts it on the grid, or use simulate"
            )
        signs = NOTHING if eta is None else real_array("eta", eta)
        if self.model.signs or is_seeded:
            is_valid = (signs[..., :1] % 1 != 0) if is_seeded else abs(signs) == 1
            if signs.shape != (paths, steps) or not is_valid.all():
                meaning = "random numbers, whose digits seed the jumps" if is_seeded else "+1 or -1"
                raise ValueError(f"eta must hold {meaning}, in shape {(paths, steps)}")
        return run._replace(source=NoiseSource(GIVEN, dW=dW.ravel(), eta=signs.ravel()))

    def noise(self, **call: UserData) -> tuple[np.ndarray, np.ndarray]:
        """Return what a module's `noise` does."""
        run, steps = (
            self.read_run(**call, needs_start=False),
            whole_number("steps", call["steps"], 1),
        )
        dW, eta = empty_output(run.paths, steps, self._draws(run)), empty_output(run.paths, steps)
        source = run.source._replace(dW=dW.ravel(), eta=eta.ravel())
        run = run._replace(source=source, grid=time_grid(call["T"], steps, call["t0"], None))
        kernel = self.launcher.kernel(record_array_noise, 1, run.data.held)
        self.launcher.launch(kernel, run, run.data.plan(1), 1, no_output(), spare=1)
        return dW, eta

    def step(
        self, x: np.ndarray, t: float, h: float, dW: UserData, eta: UserData, p: UserData
    ) -> np.ndarray:
        """Return what a module's `step` does."""
        if self.model.delays:
            raise ValueError(
                "step has only the present state, and a delay needs the past. Use integrate"
            )
        is_state = isinstance(x, np.ndarray) and x.ndim == 1 and x.dtype.kind in "fc"
        if not (isinstance(p, PackedParameters) and is_state):
            raise ValueError("step needs a flat array x of floats, and p = pack(params)")
        call = {"x0": x, "params": p.params, "t0": t, "threads": 1}
        run = self._on_noise(t + h, np.reshape(dW, (1, 1, -1)), np.reshape(eta, (1, 1)), call)
        np.copyto(x, self.joined(run, self.launcher.walk(run))[0, 0])
        return x

    def _results(self, run: ArrayRun, save_at: UserData) -> np.ndarray:
        """Return the paths as a module does, and give any warnings."""
        for text in self.notes(run):
            warnings.warn(text, stacklevel=4)
        out = self.joined(run, self.walk(run))
        return out[:, 0] if save_at is None else out

    def joined(self, run: ArrayRun, states: np.ndarray) -> np.ndarray:
        """Return the real numbers along the last axis as the user's variables."""
        return joined_parts(self.model.state, run.data.inputs.shapes, states)

    def walk(self, run: ArrayRun, progress: Progress | None = None) -> np.ndarray:
        """Step the paths. It raises `DomainError` if one fails, or the steps are unstable."""
        states = self.launcher.walk(run, progress)
        if run.source.kind != GIVEN:
            check_stability(
                self.launcher, run, states[:, run.grid.saves[1 - 2 * len(Save._fields)]]
            )
        return states
