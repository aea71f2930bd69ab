"""A state-space model: an SDE with its sensors, start and data; and that at given numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp

from ..estimators.problem.compiled import module_of
from ..evaluation.formulas import Formulas
from ..model.correlation import check_semidefinite
from ..model.errors import ModelError
from ..model.expressions import check_names
from ..model.functionals import Fixing
from ..model.laws import is_discrete, support
from ..model.marks import Mark, drawn, with_marks
from ..model.request import Request
from ..model.sde import SDE, check_model, layout_of
from ..runtime.data.arguments import by_name
from ..runtime.data.labels import labelled_items
from ..runtime.host.inputs import overshoots, read_parameters
from ..runtime.host.pricer import TWIN_TIMES
from ..runtime.solver.description import Setup
from ..structure.splitting import FOLLOWING, splitting_of
from ..structure.structure import structure_of
from ..symbolic.trees import natural_key, symbols_in
from .integrated import with_noise_integrated
from .rows import DataRows, read_rows
from .sensors import BEGIN, Sensor, read_formula_or_law, read_sensors

_INVERSE_ROUNDING = 1e-13  # relative: exp(log(a)) may miss a by so much, and is still on that end


@dataclass(frozen=True, eq=False)
class StateSpace:
    model: SDE  # the user's
    sde: SDE  # that, or what is left of it when the own noise of exact readings is integrated out
    sensors: tuple[Sensor, ...]
    start: Mapping[sp.Symbol, sp.Expr]  # what the user gave: formulas of parameters, and laws
    rows: DataRows
    parameters: tuple[sp.Symbol, ...]  # the model's, and then those of the sensors and the start
    given: Mapping[str, Any]  # values of some of them, and of tables

    @classmethod
    def of(
        cls, sde: SDE, frame: Any, observe: Any, x0: Any, params: Any, t0: Any, time_unit: Any
    ) -> "StateSpace":
        check_model(sde, "A filter")
        if any(with_marks(e).has(Mark) for e in sde.x0.values()):
            raise ModelError(
                "The model's own x0 holds a law. Give that in the x0 of filter or fit."
            )
        sensors, start = read_sensors(sde, observe), _read_start(sde, x0)
        formulas = [
            *(each.formula for each in sensors),
            *(e for each in sensors for e in each.shown),
            *start.values(),
        ]
        known = {*sde.state, *sde.parameters, *[sde.time] * bool(sde.time)}
        own = sorted(set().union(*map(symbols_in, formulas)) - known - {BEGIN}, key=natural_key)
        check_names([*known, *own])
        parameters = (*sde.parameters, *own)
        sampled, sensors = with_noise_integrated(sde, sensors)
        start |= dict.fromkeys(sampled.state[len(sde.state) :], sp.S.Zero)
        tables = _tables(sampled, parameters, sensors)
        names = dict.fromkeys([*(p.name for p in parameters), *tables])
        params = layout_of(sde).spelled_out(params, names) if params is not None else {}
        rows = read_rows(frame, observe, t0, time_unit)
        given = by_name("parameter", params, names)
        return cls(sde, sampled, sensors, start, rows, parameters, given)

    @cached_property
    def guides(self) -> list[Sensor]:
        """The sensors that guide particles, with the exact ones first."""
        return sorted((each for each in self.sensors if each.guide), key=lambda x: bool(x.law))

    @cached_property
    def pinned(self) -> list[Sensor]:
        """The exact readings on which particles must land."""
        return [each for each in self.guides if not each.law]

    @cached_property
    def integrated(self) -> list[Sensor]:
        """The exact readings that particles need not land on, as they carry their law."""
        return [each for each in self.sensors if each.integrated]

    @cached_property
    def misleads_guides(self) -> bool:
        """Whether a guide reads what it cannot foresee: events, or several variables' walls."""
        changed = {x for event in self.sde.events for x, _ in event.changes}
        read = [symbols_in(each.guide.formula) for each in self.sensors if each.guide]
        return any(x & changed or len(x & {*self.sde.boundary}) > 1 for x in read)

    @cached_property
    def noise_may_vanish(self) -> bool:
        """Whether a hidden variable that can reach an end sets the noise of a pinned reading."""
        structure = structure_of(self.sde)
        noise = [g for each in self.pinned for g in structure.rows[each.variable].values()]
        ending = {*structure.ruled, *structure.root_ends} & set(self.hidden)
        return not ending.isdisjoint(symbols_in(sp.Tuple(*noise)))

    @cached_property
    def hidden(self) -> list[sp.Symbol]:
        """The variables that no column reads exactly. Those that readings depend on come first.

        A change since the row before depends on what moves its variable, and not on the level.
        """
        read = set().union(*(symbols_in(each.formula) for each in self.sensors))
        changes = [e for each in self.sensors for e in each.formula.atoms(Fixing)]
        for x, drift in zip(self.sde.state, self.sde.drift, strict=True):
            if any(x in symbols_in(e) for e in changes):
                read = read - {x} | symbols_in(drift)
        exact = {each.variable for each in self.sensors}
        read |= symbols_in(self.sde.drift[len(self.model.state) :, :])  # the variances'
        return sorted((x for x in self.model.state if x not in exact), key=lambda x: x not in read)

    @cached_property
    def conditioned(self) -> list[Sensor]:
        """The sensors whose variables start at the first row's readings."""
        rows = self.rows
        seen = (each for each in self.sensors if not np.isnan(rows.values[0, each.column]))
        return [each for each in seen if each.variable and rows.times[0] == rows.start]

    @cached_property
    def starts(self) -> tuple[sp.Expr, ...]:
        """Each variable's start; or the variable itself, if the model or the first row gives it."""
        read = [each.variable for each in self.conditioned]
        return tuple(x if x in read else self.start.get(x, x) for x in self.sde.state)

    @cached_property
    def alike_rows(self) -> tuple[np.ndarray, ...]:
        """Each set of rows on which the same columns count."""
        is_missing = np.isnan(self.rows.values)
        is_missing[0, [each.column for each in self.conditioned]] = True
        kinds = np.unique(is_missing, axis=0, return_inverse=True)[1].ravel()
        return tuple(np.split(kinds.argsort(kind="stable"), np.bincount(kinds).cumsum()[:-1]))

    @property
    def usual_scheme(self) -> str:
        """The split scheme, if that is exact, and else NV."""
        parts = splitting_of(self.sde)
        return FOLLOWING if parts.is_linear and parts.has_rates else "nv"

    def module(self, scheme: str) -> ModuleType:
        """The module whose results are each sensor's log-weight, and then what each has shown."""
        return module_of(_request(self.sde, self.parameters, self.sensors), (scheme,))

    def at(self, values: Mapping[str, float], scheme: str | None = None) -> "Instance":
        """The model with these values of some parameters. It raises ValueError if they are bad."""
        module = self.module(scheme or self.usual_scheme)
        model, given = module.MODELS[0], {**self.given, **values}
        unread = dict.fromkeys([*model.defaults][len(self.parameters) :], 0.0)  # the kernel's own
        packed, _, setup, tables = read_parameters(model, given | unread, None)
        numbers = dict(zip(model.defaults, packed[: len(model.defaults)].tolist(), strict=True))
        return Instance(self, module, packed, setup, Formulas({**numbers, **tables}, {}))


def _read_start(sde: SDE, x0: Any) -> dict[sp.Symbol, sp.Expr]:
    names = {x.name: x for x in sde.state}
    x0 = layout_of(sde).spelled_out(x0, list(names))
    if x0 is not None and labelled_items(x0, list(names)) is None:
        values = [x0] if isinstance(x0, sp.Expr) or not np.ndim(x0) else list(x0)
        if len(values) != len(names):
            raise ModelError(f"x0 has {len(values)} entries, but the state is {list(names)}.")
        x0 = dict(zip(names, values, strict=True))
    given = {} if x0 is None else by_name("state variable", x0, names)
    start = {names[x]: read_formula_or_law(sde, value, f"x0 for {x}") for x, value in given.items()}
    for x, value in start.items():
        if read := symbols_in(value) & {*sde.state, sde.time}:
            raise ModelError(
                f"x0 for {x} holds {min(map(str, read))}, but may hold only parameters and laws. "
                "To tie two starts together, use one law in both."
            )
    return start


@lru_cache(maxsize=16)
def _request(sde: SDE, parameters: tuple[sp.Symbol, ...], sensors: tuple[Sensor, ...]) -> Request:
    guided = sorted((each for each in sensors if each.guide), key=lambda x: bool(x.law))
    payoffs = [*(each.log_weight for each in sensors), *(e for each in sensors for e in each.shown)]
    return Request(
        sde,
        (*parameters, *(each.symbol for each in sensors), BEGIN),
        tuple(payoffs),
        columns=len(sensors),
        guides=tuple(each.guide for each in guided if each.guide),
        integrated=tuple(
            (each.column, *map(sde.state.index, each.shown)) for each in sensors if each.integrated
        ),
    )


def _tables(sde: SDE, parameters: tuple[sp.Symbol, ...], sensors: tuple[Sensor, ...]) -> list[str]:
    return list(_request(sde, parameters, sensors).tables)


@dataclass(frozen=True, eq=False)
class Instance:
    """A state-space model at given parameters."""

    space: StateSpace
    module: ModuleType
    packed: np.ndarray
    setup: Setup
    formulas: Formulas

    def by(self, scheme: str) -> "Instance":
        """The same under another scheme."""
        numbers = {p.name: self.formulas.params[p.name] for p in self.space.parameters}
        return self if self.module is self.space.module(scheme) else self.space.at(numbers, scheme)

    @property
    def warnings(self) -> list[str]:
        return overshoots(self.module.MODELS[0], self.formulas.params)

    @cached_property
    def cuts(self) -> np.ndarray:
        """The start, the rows' times, and the breakpoints between them."""
        rows, found = self.space.rows, self.setup.breakpoints
        times = np.union1d(rows.start, rows.times)
        others = np.unique(found(rows.start, times[-1])[self.module.DATES :] if found else [])
        others = others[(others > times[0]) & (others < times[-1])]
        slack, after = TWIN_TIMES * abs(times).max(), np.searchsorted(times, others)
        is_apart = np.minimum(times[after] - others, others - times[after - 1]) > slack
        return np.union1d(times, others[is_apart & (np.diff(others, prepend=-np.inf) > slack)])

    @cached_property
    @np.errstate(all="ignore")
    def readings(self) -> np.ndarray:
        """The data, with the value of its variable for each reading of an invertible function."""
        space, found = self.space, self.space.rows.values.copy()
        for sensor in space.sensors:
            column = found[:, sensor.column]
            if sensor.variable:
                at = self.formulas.given({space.sde.time: space.rows.times, sensor.symbol: column})
                values = at(sensor.inverse) + 0 * column
                for end in map(self.formulas, space.sde.domain[sensor.variable]):
                    values[np.isclose(values, end, _INVERSE_ROUNDING, 0)] = end
                self._check(sensor, np.isfinite(values), "is no value of", sensor.formula)
                self._check_domain(sensor, values)
                found[:, sensor.column] = values
            elif sensor.law and (sensor.shift, sensor.factor) == (0, 1):
                self._check_support(sensor, sensor.law, column)
        return found

    @cached_property
    def unabsorbed(self) -> np.ndarray:
        """The `readings`, with NaN for those on an absorbing end."""
        found = self.readings.copy()
        for sensor in self.space.pinned:
            ends = [self.formulas(end) for end in sensor.absorbing_ends]
            found[np.isin(found[:, sensor.column], ends), sensor.column] = math.nan
        return found

    def _check(self, sensor: Sensor, is_possible: Any, verb: str, what: Any) -> None:
        values = self.space.rows.values[:, sensor.column]
        for k in np.flatnonzero(~(is_possible | np.isnan(values)))[:1]:
            raise ValueError(
                f"The column {sensor.name!r} holds {values[k]:g} in {self.space.rows.row(k)}, "
                f"which {verb} {what}. Correct it, mark it as missing by NaN, or change the model."
            )

    def _check_domain(self, sensor: Sensor, values: np.ndarray) -> None:
        """Raise unless each value is inside the domain, or on an end where a path may stay."""
        x = sensor.variable
        low, high = map(self.formulas, self.space.sde.domain[x])
        may_touch = np.arange(len(values)) < (sensor in self.space.conditioned)
        may_touch |= sensor.is_count or x in self.space.sde.boundary
        is_inside = (low < values) & (values < high) | may_touch & np.isin(values, [low, high])
        self._check(
            sensor, is_inside, f"does not leave {x} inside its domain", f"({low:g}, {high:g})"
        )

    def _check_support(self, sensor: Sensor, law: Mark, values: np.ndarray) -> None:
        ends = zip(support(law), (-math.inf, math.inf), strict=True)
        low, high = (float(end) if end.is_number else widest for end, widest in ends)
        is_possible = (low <= values) & (values <= high)
        if is_discrete(law) and law.law != "finite":
            is_possible &= values % 1 == 0
        self._check(sensor, is_possible, "is no outcome of", law.description)

    @np.errstate(all="ignore")
    def check_limits(self) -> None:
        """Raise if a law's parameter or a correlation is outside its range, whatever the state."""
        space, model = self.space, self.space.model
        if space.integrated:  # the module no longer has all the drivers
            values = {p: self.formulas.params[p.name] for p in model.parameters}
            check_semidefinite(model.correlation.todok(), model.drivers, values)
        for formula in (*(each.formula for each in space.sensors), *space.start.values()):
            for limit, is_strict in _fixed_limits(formula, frozenset(space.parameters)):
                if not ((value := self.formulas(limit)) > 0 or value == 0 and not is_strict):
                    laws = ", ".join(sorted(mark.description for mark in formula.atoms(Mark)))
                    kind = "positive" if is_strict else "at least 0"
                    raise ValueError(f"For {laws}, {limit} must be {kind}, but it is {value:g}")

    @cached_property
    def at_start(self) -> Formulas:
        """The formulas, with a value for each variable that stands in the space's `starts`."""
        space = self.space
        values = dict(zip(space.sde.state, self.setup.x0, strict=True))
        values |= {each.variable: self.readings[0, each.column] for each in space.conditioned}
        if missing := [
            x.name for x, value in values.items() if value is None and x in space.starts
        ]:
            raise ValueError(f"no starting value for {missing}: pass x0={{{missing[0]!r}: ...}}")
        return self.formulas.given(values)

    @np.errstate(all="ignore")
    def starting_states(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """So many draws of the start, as (variable, draw). Each law's are stratified."""
        from scipy.special import ndtri

        draws, known = _draws_in(self.space.starts), {}
        for symbol in (*draws.normals, *draws.uniforms):
            uniform = (rng.permutation(count) + rng.random(count)) / count
            known[symbol] = ndtri(uniform) if symbol in draws.normals else uniform
        at = self.at_start.given(known)
        states = np.array(
            [at(e.xreplace(draws.values)) + np.zeros(count) for e in self.space.starts]
        )
        for i, (x, row) in enumerate(zip(self.space.sde.state, states, strict=True)):
            low, high = self.setup.domain.get(i, (-math.inf, math.inf))
            if not ((low <= row) & (row <= high) & np.isfinite(row)).all():
                raise ValueError(
                    f"x0 for {x} has values outside its domain [{low:g}, {high:g}]. Give a start "
                    "within it. A law can be truncated by sympy.stats.given"
                )
        return states


@lru_cache(maxsize=64)
def _fixed_limits(formula: sp.Expr, parameters: frozenset[sp.Symbol]) -> list[tuple[sp.Expr, bool]]:
    return [
        (e, is_strict) for e, is_strict in drawn([formula]).limits if symbols_in(e) <= parameters
    ]


_draws_in = lru_cache(maxsize=16)(drawn)
