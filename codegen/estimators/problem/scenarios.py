"""A problem's parameters, start and dates, as the numbers that a kernel takes."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp

from ...runtime.data.arguments import by_name, number_or_sweep
from ...runtime.host.inputs import ASSUMPTIONS, check_assumptions, read_parameters, read_start
from ...runtime.host.pricer import TWIN_TIMES, check_fixing_dates
from ...runtime.solver.description import Model, Setup
from ..sampling.task import Pass, Scenario
from .arguments import Problem
from .strip import Strip


def parameter_values(problem: Problem, model: Model) -> dict[str, Any]:
    """The parameters by name. The model's last one is the horizon, which users do not set."""
    *_, horizon = model.defaults
    given = {} if problem.params is None else problem.params
    known = dict.fromkeys([*(p.name for p in problem.parameters), *model.tables])
    named = by_name("parameter", given, known)
    for name, form in model.tables.items():
        if (data := named.get(name, form.default)) is not None:
            named[name] = form.arrays(name, data)
    for p in problem.parameters:
        if p.name not in model.defaults:  # it is an entry of a strip, so no module checks it
            named[p.name] = _checked(p, named.get(p.name))
    return {**model.defaults, **named, horizon: problem.T}


def _checked(p: sp.Symbol, given: Any) -> float:
    if given is None:
        raise ValueError(f"no value for {[p.name]}: pass params={{{p.name!r}: ...}}")
    value = float(number_or_sweep(f"parameter {p.name!r}", given, None))
    check_assumptions(p.name, value, [a for a in ASSUMPTIONS if getattr(p, f"is_{a}")])
    return value


def scenario(
    module: ModuleType, strip: Strip | None, params: Mapping[str, Any], x0: Any
) -> tuple[Scenario, Setup]:
    model = module.MODELS[0]
    T = params[[*model.defaults][-1]]
    if strip:
        return _strip_scenario(module, strip, params, x0, T)
    packed, _, setup, _ = read_parameters(model, params, None)
    start, times = read_start(model, setup, x0, None), _breakpoints(setup, T)
    return Scenario(packed, start, _cut_times(T, times, module.DATES), params, module.DATES), setup


def _breakpoints(setup: Setup, T: float) -> list[float]:
    return list(setup.breakpoints(0.0, T)) if setup.breakpoints else []


def _strip_scenario(
    module: ModuleType, strip: Strip, params: Mapping[str, Any], x0: Any, T: float
) -> tuple[Scenario, Setup]:
    """The scenario with a pass for each value of what is followed, and all the passes' dates."""
    model, values = module.MODELS[0], strip.values(params)
    constants, dates = (_table(values, each, strip.size) for each in (strip.looped, strip.dates))
    fixings, others = dates.ravel().tolist(), list[float]()
    check_fixing_dates(T, fixings)
    own = {name: params[name] for name in (*model.defaults, *model.tables) if name in params}
    groups, scalars = strip.passes, []
    for entries in groups:
        own |= {x.name: T if x in strip.dates else float(values[x][entries[0]]) for x in values}
        packed, _, setup, _ = read_parameters(model, own, None)
        scalars.append(packed[: len(model.defaults)].copy())
        times = _breakpoints(setup, T)
        fixings += times[: module.DATES]
        others += times[module.DATES :]
    times = [*fixings, *others]
    cuts = _cut_times(T, times, len(fixings))
    nearest = np.rint(np.interp(dates, cuts, np.arange(len(cuts)))).astype(np.int64)
    forms, entry_of = np.array(strip.places).T
    passes = []
    for entries, numbers in zip(groups, scalars, strict=True):
        payoffs = np.flatnonzero(np.isin(entry_of, entries))
        rows = entries if strip.looped else entries[:1]  # without a loop they are all the same
        within = np.searchsorted(entries, entry_of[payoffs]) * bool(strip.looped)
        found = (constants[rows], nearest[rows], payoffs, forms[payoffs], within)
        passes.append(Pass(numbers, *found))
    start = read_start(model, setup, x0, None)
    setup = setup._replace(breakpoints=lambda t0, T: times)
    return Scenario(packed, start, cuts, params, len(fixings), passes), setup


def _table(
    values: Mapping[sp.Symbol, np.ndarray], symbols: Sequence[sp.Symbol], size: int
) -> np.ndarray:
    """Those symbols' values, as (entry, symbol)."""
    return np.array([values[x] for x in symbols]).reshape(len(symbols), size).T


def _cut_times(T: float, times: Sequence[float], dates: int) -> list[float]:
    """0, T, and the fixing dates and breakpoints between them. Near twins count once."""
    check_fixing_dates(T, times[:dates])
    cuts, slack = [0.0], TWIN_TIMES * T
    for time in sorted(map(float, times)):
        if cuts[-1] + slack < time < T - slack:
            cuts.append(time)
    return [*cuts, T]
