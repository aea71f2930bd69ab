"""The closed-form flow of a vector field, found by families and checked against the field."""

from collections.abc import Iterable, Mapping
from functools import lru_cache

import sympy as sp

from ..symbolic.budget import REWRITING, OutOfBudget, work_to_expand
from ..symbolic.trees import symbols_in
from .blocks import Blocks
from .check import is_flow
from .families import coordinate_flow
from .observables import Observables
from .roots import Interval
from .solution import THETA, FlowFamily, Limit, NoClosedForm, Solution, Unsolved
from .template import Renaming, Template
from .terms import normal_form

Dependencies = dict[sp.Symbol, list[sp.Symbol]]

# Beyond this the flow is a dense function of many coordinates, and Runge–Kutta is cheaper.
LONGEST_CHAIN = 8
_TOO_COUPLED = f"it is coupled to a chain of more than {LONGEST_CHAIN} coordinates"


def solve_flow(
    field: Mapping[sp.Symbol, sp.Expr],
    domain: Mapping[sp.Symbol, Interval],
    *,
    forward: bool = False,
) -> Solution | Unsolved:
    """Solve x' = field[x] for every key x, from the keys themselves, for the time THETA.

    Whatever is free of the keys is constant. A symbol missing from `domain` is any real number.
    `forward` promises that THETA ≥ 0 and is the same on all sample paths, as in a drift.

    >>> v, xi = sp.symbols("v xi")
    >>> solve_flow({v: xi * sp.sqrt(v)}, {v: (0, sp.oo)}).values
    {v: (sqrt(v) + xi*θ/2)**2}
    """
    components = tuple((x, sp.sympify(e, strict=True)) for x, e in field.items())
    intervals = tuple(
        (x, (sp.sympify(low, strict=True), sp.sympify(high, strict=True)))
        for x, (low, high) in domain.items()
    )
    flow = _solve(components, intervals, forward)
    return _join([flow]) if isinstance(flow, Solution) else flow  # a copy: `values` is mutable


@lru_cache(maxsize=512)
def _solve(
    components: tuple[tuple[sp.Symbol, sp.Expr], ...],
    intervals: tuple[tuple[sp.Symbol, Interval], ...],
    forward: bool,
) -> Solution | Unsolved:
    field, domain = dict(components), dict(intervals)
    graph = _dependencies(field)
    blocks = Blocks(graph.__getitem__, LONGEST_CHAIN, _TOO_COUPLED)
    for x in field:
        try:
            blocks[x]
        except NoClosedForm as failure:
            return Unsolved(f"the equation of {x} is not solved: {failure}")
    flows = []
    for group in _independent_groups(graph):
        own = {x: field[x] for x in group}
        flow = _solve_group(own, domain, forward)
        if isinstance(flow, Unsolved) and (joined := _multiplied_out(own)) != own:
            again = _solve_group(joined, domain, forward)
            flow = again if isinstance(again, Solution) else flow
        if isinstance(flow, Unsolved):
            return flow
        flows.append(flow)
    whole = _join(flows)
    return Solution({x: whole.values[x] for x in field}, whole.families, whole.limits)


def _multiplied_out(field: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The field with its products multiplied out, if that and a second search are little work.

    A template names each number, and so hides terms that cancel only for these numbers.
    """
    if sum(work_to_expand(e, powers=False) for e in field.values()) > REWRITING // 4:
        return field
    return {x: sp.expand_mul(component) for x, component in field.items()}


def _dependencies(field: Mapping[sp.Symbol, sp.Expr]) -> Dependencies:
    position = {x: i for i, x in enumerate(field)}
    return {
        x: sorted(symbols_in(component) & position.keys(), key=position.__getitem__)
        for x, component in field.items()
    }


def _independent_groups(graph: Dependencies) -> list[list[sp.Symbol]]:
    neighbours = {x: list(drivers) for x, drivers in graph.items()}
    for x, drivers in graph.items():
        for y in drivers:
            neighbours[y].append(x)
    groups = []
    for start in graph:
        if start in neighbours:
            group, waiting = [], [start]
            while waiting:
                if (x := waiting.pop()) in neighbours:
                    group.append(x)
                    waiting += neighbours.pop(x)
            groups.append(group)
    return groups


def _solve_group(
    field: dict[sp.Symbol, sp.Expr], domain: dict[sp.Symbol, Interval], forward: bool
) -> Solution | Unsolved:
    renaming = Renaming(field, domain)
    try:
        flow = _solve_template(renaming.template(), forward)
    except (NoClosedForm, OutOfBudget) as failure:
        reason, *culprit = failure.args or ["the search ran out of its budget of work"]
        names = [str(renaming.restore(x)) for x in culprit] or list(map(str, field))
        listed = ", ".join(names[:4]) + (", …" if len(names) > 4 else "")
        return Unsolved(f"the equation of {listed} is not solved: {reason}")
    renaming.originals[Observables.time(forward)] = THETA
    back = renaming.restore
    limits = tuple(
        Limit(back(limit.coordinate), back(limit.margin), back(limit.explodes), back(limit.end))
        for limit in flow.limits
    )
    return Solution(
        {back(x): back(value) for x, value in flow.values.items()}, flow.families, limits
    )


@lru_cache(maxsize=512)
def _solve_template(template: Template, forward: bool) -> Solution:
    field, keys = dict(zip(template.keys, template.components, strict=True)), set(template.keys)
    system = Observables({x: normal_form(e, keys) for x, e in field.items()}, forward)
    blocks = Blocks(_dependencies(field).__getitem__, LONGEST_CHAIN, _TOO_COUPLED)
    flows = []
    for x, domain in zip(template.keys, template.domains, strict=True):
        try:
            flows.append(coordinate_flow(x, blocks[x], domain, system))
        except NoClosedForm as failure:
            raise NoClosedForm(str(failure), x) from None
    flow = _join(flows)
    if not is_flow(flow, template, system.theta):
        raise NoClosedForm("a closed form was found, but could not be confirmed numerically")
    return flow


def _join(flows: Iterable[Solution]) -> Solution:
    values, families, limits = {}, list[FlowFamily](), list[Limit]()
    for flow in flows:
        values.update(flow.values)
        families += flow.families
        limits += flow.limits
    return Solution(values, tuple(dict.fromkeys(families)), tuple(limits))
