"""One step of a model by a named scheme, with its boundaries, as a graph."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from ..analysis.boundaries import bounded, cusps, is_singular, poles
from ..analysis.calculus import stratonovich_drift
from ..analysis.pieces import MIDSTEP
from ..analysis.poles import split_drift, without_poles
from ..analysis.prepared import prepared
from ..analysis.singular_times import STEP, softened
from ..model.errors import ModelError
from ..model.fields import Field, derivative, symbols_in
from ..model.sde import SDE
from ..program.graph import Graph, Level, Node, select
from ..runtime.arguments import one_of
from ..runtime.description import Stability
from .boundary import with_boundaries
from .euler import EULER, truncated, truncation_holds
from .flow import FLOW_CHOICES
from .gs import GS
from .nn import NN
from .nv import NV
from .pinning import pinned, unpinned
from .poles import is_tame, stays_on_its_side
from .stage import Scheme, Stage, State
from .strang32 import STRANG32

SCHEMES = {scheme.name: scheme for scheme in (NV, GS, EULER, NN, STRANG32)}


@dataclass(frozen=True)
class Step:
    scheme: Scheme
    stage: Stage
    before: State  # inputs
    after: State
    reported: State  # in terms of `before`: what the user sees of the carried state
    sound: Node  # what must hold beyond the reported state being in the domain
    near_edge: Node
    stability: Stability | None
    jacobian: Sequence[Node]  # read with t at mid-step
    breakpoints: Sequence[sp.Expr]
    strong_order: float
    weak_order: float


def build_step(
    sde: SDE, scheme: str, flows: str, parameters: Sequence[sp.Symbol], followed: bool = False
) -> Step:
    """`parameters` are the model's, and those of whatever else will share the graph.

    If the path is `followed` between grid points, even an exact step must keep up with the drift.
    """
    chosen, graph = SCHEMES[one_of("scheme", scheme, SCHEMES)], Graph()
    if one_of("flows", flows, FLOW_CHOICES) != "auto" and not chosen.has_flows:
        raise ModelError(f"The {chosen.title} scheme has no flows. Leave flows={flows!r} out.")
    sde, breakpoints = prepared(sde)
    sde, poles_in_time = softened(sde)
    constants = {p: graph.input(p.name, Level.PARAMETER) for p in parameters}
    t, h = graph.input("t", Level.TIME), graph.input("h", Level.STEP_SIZE)
    drivers = range(1, len(sde.drivers) + 1)
    dW, second = ([graph.input(f"{s}{j}", Level.STATE) for j in drivers] for s in ("dW", "extra"))
    forward = graph.input("forward", Level.STATE)
    constants |= {MIDSTEP: t + 0.5 * h, STEP: h}
    stage = Stage(sde, flows, constants, t, h, dW, forward, second)
    before = {x: graph.input(x.name, Level.STATE) for x in sde.state}
    stepped = with_boundaries(chosen, stage, stage.timed(before, t))
    after = pinned(stage, poles_in_time, before, {x: stepped.state[x] for x in sde.state})
    graph.section = "checks"
    reported, sound = dict(before), graph.lift(True)
    if chosen is EULER:
        reported = dict(truncated(stage, before))
        sound = truncation_holds(stage, stage.timed(after, t + h))
    for u in poles(sde):
        sides = [stage.at(stage.timed(x, time))(u) for x, time in ((before, t), (after, t + h))]
        sound = sound & ~(sides[0] * sides[1] < 0)
    sound = sound & stays_on_its_side(stage, reported, after)
    strong, weak = chosen.orders(stage)
    if bounded(sde) or cusps(sde):
        strong, weak = min(strong, 0.5), 1
    stability, jacobian = None, []
    explicit = chosen.explicit_drift(stage)
    if not explicit and (strong < math.inf or followed):
        explicit = stratonovich_drift(sde), 0, 2
    if explicit:
        field, order, substeps = explicit
        entries = drift_jacobian(sde, unpinned(field, poles_in_time))
        instant, there = stage.given({MIDSTEP: t, STEP: graph.lift(0)}), stage.timed(reported, t)
        value = instant.at(there)
        jacobian = [value(entry) for entry in entries.values()]
        if chosen.has_flows and split_drift(sde).poles:  # steep as they are, they have their law
            rest = unpinned(stratonovich_drift(without_poles(sde)), poles_in_time)
            mild, tame = drift_jacobian(sde, rest), is_tame(instant, there)
            rests = (value(mild.get(place, sp.S.Zero)) for place in entries)
            jacobian = [select(tame, a, b) for a, b in zip(rests, jacobian, strict=True)]
        constant = all(node.level < Level.TIME for node in jacobian)
        stability = Stability(order, substeps, list(entries), constant) if entries else None
    return Step(
        chosen,
        stage,
        before,
        after,
        reported,
        sound,
        stepped.near_edge,
        stability,
        jacobian,
        breakpoints,
        strong,
        weak,
    )


def drift_jacobian(sde: SDE, field: Field) -> dict[tuple[int, int], sp.Expr]:
    """The entries that bear on its eigenvalues: those on a cycle of dependence.

    Terms that blow up at an end are left out, since no step size would cure them.
    """
    index, entries = {x: i for i, x in enumerate(sde.state)}, {}
    for x, component in field.items():
        for y in sorted(symbols_in(component) & index.keys(), key=index.__getitem__):
            ends = {sp.S.Zero, *(end for end in sde.domain[y] if not end.is_infinite)}
            slope = derivative(component, y)
            if any(is_singular(slope, y, end) for end in ends):
                terms = sp.Add.make_args(sp.expand_mul(slope))
                slope = sp.Add(*(e for e in terms if not any(is_singular(e, y, at) for at in ends)))
            if slope != 0:
                entries[index[x], index[y]] = slope
    groups = sp.utilities.iterables.strongly_connected_components((range(len(index)), entries))
    group_of = {i: k for k, group in enumerate(groups) for i in group}
    return {(i, j): slope for (i, j), slope in entries.items() if group_of[i] == group_of[j]}
