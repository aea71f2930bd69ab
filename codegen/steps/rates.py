"""The drift's Jacobian, by which a kernel tells whether its steps are stable and short enough."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from ..boundaries.pinning import unpinned
from ..boundaries.poles import is_tame
from ..model.fields import Field
from ..model.sde import SDE
from ..program.dense import dense_sums
from ..program.graph import LoopLevel, Node, select, sqrt
from ..program.tangent import tangents
from ..program.tangent_rules import NoDerivative
from ..program.translate import as_double
from ..program.traversal import reachable
from ..runtime.solver.stability import Stability
from ..schemes.flow import FieldPart
from ..symbolic.dependence import links_on_cycles
from ..symbolic.derivatives import derivative
from ..symbolic.long_sums import long_sums_in
from ..symbolic.singularities import is_singular
from ..symbolic.tidy import multiplied_out
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .runaways import runaways
from .step import Step

_FEW_ENTRIES = 1024  # with more, those that differ only by a number are computed once
_FEW_PRODUCTS = 400  # entries of long formulas, which take a second or two to compile


@dataclass(frozen=True)
class Rates:
    stability: Stability
    jacobian: Sequence[Node]  # read with t at mid-step


def drift_rates(step: Step, is_exact: bool) -> Rates | None:
    """The drift's Jacobian, and how the runtime judges a step by it.

    It is None if the drift has no rate, or if the step `is_exact` for all that is read of it.
    """
    stage, structure, has_flows = step.stage, step.stage.structure, step.scheme.has_flows
    degrees = [flow.integrator.degree for flow in step.flows if FieldPart.DRIFT in flow.part]
    degree = max(degrees, default=1)  # a scheme without flows takes an Euler step
    if (is_exact and not degree) or step.scheme.is_implicit:
        return None
    drift = structure.stratonovich_drift if has_flows else structure.ito_drift
    drift = drift if step.scheme.rated_drift is None else step.scheme.rated_drift
    instant = stage.given({MIDSTEP: stage.t, STEP: stage.graph.lift(0)})
    there = stage.timed(step.reported, stage.t)
    value, multiples = instant.at(there), list[tuple[int, float]]()
    drift, substeps = unpinned(drift, structure.time_poles), step.scheme.substeps if degree else 2
    dense = dense_sums(tuple(drift.items()), value.parameters)
    if (dense and dense.is_network) or _has_curved_mean_field(drift):
        with suppress(NoDerivative):
            rate = _fastest_rate(value.field(_without_runaways(stage.sde, drift)), there)
            return Rates(Stability(degree, substeps, [(0, 0)], False, is_costly=True), [-rate])
    entries = drift_jacobian(stage.sde, drift)
    if has_flows and structure.poles:  # steep as they are, they have their law
        rest = unpinned(structure.without_poles.stratonovich_drift, structure.time_poles)
        mild, tame = drift_jacobian(stage.sde, rest), is_tame(instant, there)
        jacobian = [
            select(tame, value(mild.get(k, sp.S.Zero)), value(e)) for k, e in entries.items()
        ]
    elif len(entries) > _FEW_ENTRIES:
        shapes, multiples = _as_multiples(entries.values())
        jacobian = list(map(value, shapes))
    else:
        jacobian = list(map(value, entries.values()))
    constant = all(node.loop_level < LoopLevel.TIME for node in jacobian)
    reads = any(n.op == "lookup" and n.loop_level == LoopLevel.STATE for n in reachable(jacobian))
    stability = Stability(degree, substeps, list(entries), constant, multiples, reads_tables=reads)
    return Rates(stability, jacobian) if entries else None


def _has_curved_mean_field(drift: Field) -> bool:
    """Whether many equations read one long sum that is not linear.

    Each entry of the Jacobian is then a product of its own, far more work than the drift itself.
    """
    readers = Counter(total for b in drift.values() for total in long_sums_in(b))
    return any(
        count * len(read := symbols_in(total) & drift.keys()) > _FEW_PRODUCTS
        and any(not symbols_in(derivative(total, x)).isdisjoint(read) for x in read)
        for total, count in readers.items()
    )


def _without_runaways(sde: SDE, drift: Field) -> Field:
    """The drift without the terms by which a variable runs away on its own."""
    rest = {x: sp.expand_mul(drift[x], deep=False) for x in runaways(sde) if x in drift}
    return {**drift, **{x: b.as_independent(x, as_Add=True)[0] for x, b in rest.items()}}


def _fastest_rate(field: Mapping[sp.Symbol, Node], state: Mapping[sp.Symbol, Node]) -> Node:
    """The spectral radius of a Jacobian with too many entries, by the power method.

    It is taken to be a decay. The growth over two products is little changed by the units of
    positions and velocities.
    """
    graph, sizes = next(iter(field.values())).graph, []
    vector = [graph.lift(math.sin(k * k)) for k in range(1, len(field) + 1)]  # of no pattern
    for _ in range(3):
        seeds = {state[x]: move for x, move in zip(field, vector, strict=True)}
        vector = tangents(list(field.values()), seeds)
        sizes.append(graph.total(move * move for move in vector))
    return select(sizes[0] > 0, sqrt(sqrt(sizes[2] / sizes[0])), 0)


def _as_multiples(entries: Iterable[sp.Expr]) -> tuple[list[sp.Expr], list[tuple[int, float]]]:
    """The distinct shapes; and for each entry, which it has and the number before it."""
    shapes: dict[sp.Expr, int] = {}
    pairs = (entry.primitive() if entry.is_Add else entry.as_coeff_Mul() for entry in entries)
    multiples = [(shapes.setdefault(shape, len(shapes)), as_double(k)) for k, shape in pairs]
    return list(shapes), multiples


def drift_jacobian(sde: SDE, field: Field) -> dict[tuple[int, int], sp.Expr]:
    """The entries that bear on its eigenvalues: those on a cycle of dependence.

    Terms that blow up at an end are left out, since no step size would cure them. So is the rate
    of a runaway, which halves its own steps.
    """
    index, entries = {x: i for i, x in enumerate(sde.state)}, {}
    edges = {y: {sp.S.Zero, *(e for e in sde.domain[y] if not e.is_infinite)} for y in sde.state}
    for x, component in field.items():
        for y in sorted(symbols_in(component) & index.keys(), key=index.__getitem__):
            ends, entry = edges[y], derivative(component, y)
            if any(is_singular(entry, y, end) for end in ends):
                terms = sp.Add.make_args(multiplied_out(entry))
                entry = sp.Add(*(e for e in terms if not any(is_singular(e, y, at) for at in ends)))
            if entry != 0 and not (x == y and x in runaways(sde)):
                entries[index[x], index[y]] = entry
    cyclic = links_on_cycles(entries)
    return {place: entry for place, entry in entries.items() if place in cyclic}
