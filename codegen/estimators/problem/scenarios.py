"""A problem's parameters, start and dates, as the numbers that a kernel takes."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

from ...runtime.data.arguments import by_name
from ...runtime.host.inputs import read_parameters, read_start
from ...runtime.solver.description import Model, Setup
from ..sampling.task import Scenario
from .arguments import Problem


def parameter_values(problem: Problem, model: Model) -> dict[str, Any]:
    """The parameters by name. The model's last one is the horizon, which users do not set."""
    *names, horizon = model.defaults
    given = {} if problem.params is None else problem.params
    named = by_name("parameter", given, dict.fromkeys([*names, *model.tables]))
    for name, form in model.tables.items():
        if (data := named.get(name, form.default)) is not None:
            named[name] = form.arrays(name, data)
    return {**model.defaults, **named, horizon: problem.T}


def scenario(module: ModuleType, params: Mapping[str, Any], x0: Any) -> tuple[Scenario, Setup]:
    model = module.MODELS[0]
    (packed, _, setup, _), T = read_parameters(model, params, None), params[[*model.defaults][-1]]
    start, times = (
        read_start(model, setup, x0, None),
        setup.breakpoints and setup.breakpoints(0.0, T),
    )
    return Scenario(packed, start, _cut_times(T, times or [], module.DATES), params), setup


def _cut_times(T: float, times: Sequence[float], dates: int) -> list[float]:
    """0, T, and the fixing dates and breakpoints between them. Near twins count once."""
    slack = 1e-12 * T
    if late := [date for date in times[:dates] if not -slack <= date <= T + slack]:
        raise ValueError(f"the date {late[0]} of a fixing must lie between 0 and T = {T}")
    cuts = [0.0]
    for time in sorted(map(float, times)):
        if cuts[-1] + slack < time < T - slack:
            cuts.append(time)
    return [*cuts, T]
