"""Samples of a model with arrays: on a grid, each path's payoffs and their derivatives."""

import math
from dataclasses import replace
from types import ModuleType

import numpy as np

from ...compiler.modules import array_estimator
from ...model.arrays.entries import Role
from ...native.modules import on_target
from ...program.tangent_rules import NoDerivative
from ...runtime.arrays.description import ArrayModel
from ...runtime.arrays.increments import NO_NOISE
from ...runtime.arrays.inputs import read_array_inputs
from ...runtime.arrays.launcher import ArrayRun, RunData
from ...runtime.arrays.probe import check_stability
from ...runtime.arrays.simulator import array_grid, joined_parts
from ...runtime.data.labels import is_sparse, labelled_items
from ...runtime.kernels.paths import NORMAL, NoiseSource
from ...runtime.solver.grid import time_grid
from .derivatives import allowed_errors, bump_failure, plan_derivatives, why_not_reversed
from .request import ArrayRequest

_REVERSE_COST = 4  # paths: out, each step again, and its adjoint
_INSTANT = 1e-9  # of the horizon: a step that moves nothing, after which a kernel gives the payoffs


def _compiled(request: ArrayRequest, scheme: str) -> tuple[ModuleType, dict[str, str | None]]:
    """The module, with a reverse pass where that is right; and for each derivative, why not."""
    obstacles = {x.name: why_not_reversed(request, x) for x in request.wrt.values()}
    if reversible := [x for x in request.wrt.values() if not obstacles[x.name]]:
        names = sorted({x.name for x in reversible if x.role is Role.PARAMETER})
        try:
            return array_estimator(request.system, scheme, names), obstacles
        except NoDerivative as reason:
            obstacles |= {x.name: str(reason) for x in reversible}
    return array_estimator(request.system, scheme, None), obstacles


def _with_named_start(request: ArrayRequest, model: ArrayModel) -> ArrayRequest:
    """The request with x0 by name, since a flat one knows nothing of the added variables."""
    own = model.state[: request.own_variables]
    if request.x0 is None or labelled_items(request.x0, [x.name for x in own]) is not None:
        return request
    inputs = read_array_inputs(model._replace(state=own, x0={}), request.x0, request.params, None)
    named, last = {}, 0
    for form in own:
        shape = inputs.shapes[form.name]
        reals = inputs.start[0, last : (last := last + form.parts * math.prod(shape))]
        named[form.name] = joined_parts([form], inputs.shapes, reals).reshape(shape)
    return replace(request, x0=named)


class ArraySampler:
    """Walks the paths of one request. A sample has `width` real payoffs, and then derivatives."""

    def __init__(
        self, request: ArrayRequest, T: float, scheme: str, threads: int, target: str = "cpu"
    ) -> None:
        self.T, self.threads = T, threads
        module, obstacles = _compiled(request, scheme)
        self.module = on_target(module, target)
        simulator = self.module._SIMULATOR.with_defaults(*request.defaults)
        self.model, self.launcher = simulator.model, simulator.launcher
        self.request = request = _with_named_start(request, self.model)
        inputs = read_array_inputs(self.model, request.x0, request.params, None)
        self.data = RunData(self.model, inputs)
        for date, event in inputs.setup.dated:
            if event >= request.own_events and not 0 < date <= T:
                raise ValueError(f"a payoff's date is {date:g}, but must lie after 0 and by {T:g}")
        self.shapes = [inputs.shapes[x.declared.name] for x in request.system.payoffs]
        self.width = self.data.row_length(pays=True)
        if request.function:
            trial = np.asarray(request.function(self._joined(inputs.start.repeat(2, 0))))
            if trial.shape[:1] != (2,) or np.iscomplexobj(trial):
                raise ValueError("a NumPy payoff must give real numbers, with a row for each path")
            self.shapes, self.width = [trial.shape[1:]], trial[0].size
        self.derivatives = plan_derivatives(request, self.data, self.width, obstacles)
        self.columns = max([self.width, *(x.wider.stop for x in self.derivatives)])
        self.allowed = allowed_errors(request, self.derivatives)
        self.is_reversed = any(x.bumps is None for x in self.derivatives)
        bumped = sum(len(bump.inputs) for x in self.derivatives for bump in x.bumps or ())
        self.passes = bumped + (_REVERSE_COST * self.width if self.is_reversed else 1)

    def loses_order(self, steps: int) -> bool:
        """Whether delays leave order 1 on this grid.

        They do if the start leaves its history, if the steps are uneven, or if the noise would
        have to read a time after the start of its step.
        """
        if not (delays := self.data.delays):
            return False
        pairs, h = zip(delays.forms, delays.links, strict=True), self.T / steps
        reads_ahead = any((links.delays < form.lead * h).any() for form, links in pairs)
        is_uneven = bool(self.run(self.data, steps, 1).grid.runs.step.std() > 0)
        return self.data.inputs.leaves_history or is_uneven or reads_ahead

    @property
    def row_length(self) -> int:
        """The most numbers that are held for one path."""
        holds_state = self.is_reversed or self.request.function
        return int(self.columns + self.data.inputs.start.size * bool(holds_state))

    @property
    def formula_of(self) -> np.ndarray:
        """The number of the formula that each of the payoffs' columns belongs to."""
        counts = [len(x.parts) * math.prod(self.shapes[0]) for x in self.request.system.payoffs]
        return np.repeat(np.arange(len(counts)), counts) if counts else np.zeros(self.width, int)

    def _joined(self, states: np.ndarray) -> np.ndarray:
        """The user's own variables."""
        own, shapes = self.model.state[: self.request.own_variables], self.data.inputs.shapes
        return joined_parts(own, shapes, states[:, : self.data.state_columns(own[-1].name).stop])

    def run(self, data: RunData, steps: int, parts: int) -> ArrayRun:
        """One path on so many steps and the model's dates, with each step then cut into parts."""
        grid, calendar = array_grid(data.inputs.setup, self.T, steps, 0.0, None)
        whole = ArrayRun(1, data, grid, NoiseSource(NORMAL), self.threads, calendar)
        return whole.divided(0, np.array([grid.steps]), parts)

    def check_stable(self, steps: int, paths: int, seed: int) -> None:
        """Raise `DomainError` if so many steps are unstable, or lose a path."""
        run = self.run(self.data, steps, 1)._replace(paths=paths, source=NoiseSource(NORMAL, seed))
        check_stability(self.launcher, run, self.launcher.walk(run)[:, 0])

    def final_states(
        self, data: RunData, steps: int, parts: int, source: NoiseSource, paths: int
    ) -> np.ndarray:
        """The real numbers of the state at the horizon, on the first paths of the source."""
        run = self.run(data, steps, parts)._replace(paths=paths, source=source)
        return np.asarray(self.launcher.walk(run)[:, 0])

    def payoffs_at(self, states: np.ndarray) -> np.ndarray:
        """The payoffs of paths that end in these states, after any conditions that they meet."""
        if function := self.request.function:
            with np.errstate(all="ignore"):
                return np.reshape(function(self._joined(states)), (len(states), -1)).astype(float)
        grid = time_grid(self.T, 1, self.T * (1 - _INSTANT), None)
        run = ArrayRun(len(states), self.data.with_start(states), grid, NoiseSource(NO_NOISE))
        return np.asarray(self.launcher.walk(run._replace(pays=True, has_history=False))[:, 0])

    def sample(self, steps: int, parts: int, source: NoiseSource, paths: range) -> np.ndarray:
        """A row for each of these paths of the source."""
        function = self.request.function

        def run_of(data: RunData) -> ArrayRun:
            own = self.run(data, steps, parts)._replace(source=source, pays=not function)
            return own._replace(paths=len(paths), first_path=paths.start)

        def payoffs(data: RunData) -> np.ndarray:
            ends = self.launcher.walk(run_of(data))[:, 0]
            return np.reshape(function(self._joined(ends)), (len(ends), -1)) if function else ends

        rows = np.empty((len(paths), self.columns))
        if self.is_reversed:
            self._fill_in_reverse(rows, run_of(self.data))
        else:
            rows[:, : self.width] = payoffs(self.data)
        for each in (x for x in self.derivatives if x.bumps):
            try:
                both = np.stack([bump.differences(payoffs) for bump in each.bumps or ()], -1)
            except self.module.DomainError as error:
                raise self.module.DomainError(bump_failure(each.name, error)) from None
            rows[:, each.columns], rows[:, each.wider] = both.reshape(2, len(rows), -1)
        if not np.isfinite(rows).all():
            raise self.module.DomainError(
                "A payoff or one of its derivatives is not finite on some path. Look for a root or "
                "a logarithm of a negative number, or for an index outside its array"
            )
        return rows

    def _fill_in_reverse(self, rows: np.ndarray, run: ArrayRun) -> None:
        """Fill in the payoffs and the pathwise derivatives, by a reverse pass for each payoff."""
        inputs, places = self.data.inputs, {}
        for form in self.model.state:
            own = self.data.state_columns(form.name)
            places[form.name] = slice(self.width + own.start, self.width + own.stop)
        last = self.width + inputs.start.size
        for form in (x for x in self.model.parameters if x.name in self.model.differentiated):
            value = inputs.values[form.name]
            count = value.nnz if is_sparse(value) else value.size
            places[form.name] = slice(last, last := last + count)
        for k, weights in enumerate(np.eye(self.width)):
            found = self.module._REVERSE(run, weights)
            rows[:, : self.width] = found[:, : self.width]
            for each in (x for x in self.derivatives if x.bumps is None):
                first = each.columns.start + k * math.prod(each.shape)
                rows[:, first : first + math.prod(each.shape)] = found[:, places[each.name]]
