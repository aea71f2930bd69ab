"""The step next to a simple pole that repels, where the denominator u is nearly a Bessel process.

A Runge–Kutta stage that lands by the pole throws the path far, and the noise can carry it across.
So the poles are split from the rest of the drift: u² grows linearly along their flow, and a path
that the noise takes across is mirrored back. For a Bessel process this is NV for u².
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..model.fields import along
from ..program.graph import Node, override, select, sqrt
from ..schemes.correlation import covariance
from ..schemes.flow import FieldPart
from ..schemes.scheme import Scheme, Stepped
from ..schemes.stage import LAYER, Stage, State
from ..structure.poles import Pole
from ..symbolic.trees import symbols_in
from .square_root import with_factors

_MIRROR_SLACK = 0.5  # of u: a curved pole's mirror image may miss by this, or the step is too long


@dataclass(frozen=True)
class _Reading:
    """A pole as seen from one state."""

    u: Node
    residues: State
    repulsion: Node  # u moves at the rate repulsion / u
    variance: Node  # of u


def _read(stage: Stage, pole: Pole, x: State) -> _Reading:
    value, u = stage.at(x), pole.denominator
    loads = value.loads(stage.structure.noise_of(u))
    repulsion = along(pole.residues, u)
    residues = {y: value(residue) for y, residue in pole.residues.items()}
    return _Reading(value(u), residues, value(repulsion), covariance(stage, loads, loads))


def with_poles(scheme: Scheme, stage: Stage, x: State) -> Stepped:
    usual, graph = with_factors(scheme, stage, x), stage.graph
    if not (scheme.has_flows and (poles := stage.structure.poles)):
        return usual
    graph.section = "whether a path is near a pole of the drift"
    after, needed = stage.timed(usual.state, stage.t + stage.h), []
    for pole in poles:
        start = _read(stage, pole, x)
        near = ~(start.u * stage.at(after)(pole.denominator) > 0)
        if not all(flow.is_exact for flow in usual.flows if FieldPart.DRIFT in flow.part):
            near |= start.u * start.u < LAYER**2 * start.variance * stage.h
        needed.append(near & (start.repulsion > 0))
    special, (split, mirrored) = graph.any_of(needed), _split_step(scheme, stage, poles, x)
    rare = {**split, "mirrored": select(mirrored, 1, 0)}
    chosen = override(special, rare, {**usual.state, "mirrored": graph.lift(0)})
    mirrored = chosen.pop("mirrored") > 0
    return Stepped(chosen, usual.flows, mirrored | usual.near_edge)


def _split_step(
    scheme: Scheme, stage: Stage, poles: Sequence[Pole], x: State
) -> tuple[State, Node]:
    """The state after it, and whether it was mirrored.

    A path that no mirror brings back, as by a curved pole on a coarse grid, stays put.
    """
    sde, graph, moved = stage.sde, stage.graph, x
    graph.section = "the flow away from the poles"
    for pole in poles:
        moved = _repelled(stage, pole, moved)
    rest = replace(stage, structure=stage.structure.without_poles)
    moved = stage.timed(with_factors(scheme, rest, moved).state, stage.t + stage.h)
    graph.section = "the flow away from the poles, and the mirror at them"
    for pole in reversed(poles):
        moved = _repelled(stage, pole, moved)
    mirrored = graph.any_of(_has_passed(stage, pole, x, moved) for pole in poles)
    for pole in [*poles, *reversed(poles[:-1])]:  # one mirror can undo another
        moved = _mirrored(stage, pole, x, moved)
    stray = graph.any_of(_has_passed(stage, pole, x, moved) for pole in poles)
    involved = {y for pole in poles for y in (*pole.residues, *symbols_in(pole.denominator))}
    state = {y: select(stray, x[y], moved[y]) if y in involved else moved[y] for y in sde.state}
    return state, mirrored


def _repelled(stage: Stage, pole: Pole, x: State) -> State:
    """The pole's flow for half a step, with its residues read midway."""
    first = _read(stage, pole, x)

    def moved(reading: _Reading, time: Node) -> State:
        size = abs(first.u) + sqrt(first.u * first.u + 2 * reading.repulsion * time)
        integral = select(first.u < 0, -2, 2) * time / size  # of dt / u
        return {**x, **{y: x[y] + residue * integral for y, residue in reading.residues.items()}}

    return moved(_read(stage, pole, moved(first, 0.25 * stage.h)), 0.5 * stage.h)


def _has_passed(stage: Stage, pole: Pole, start: State, x: State) -> Node:
    """Whether the path is across a pole that repels. Across one that attracts, it has failed."""
    there = _read(stage, pole, x)
    return (stage.at(start)(pole.denominator) * there.u < 0) & (there.repulsion > 0)


def _mirrored(stage: Stage, pole: Pole, start: State, x: State) -> State:
    """The state, reflected in a repelling pole if it has passed one.

    It moves along the residues, so that whatever the pole's flow conserves is kept.
    """
    there = _read(stage, pole, x)
    length = 2 * there.u / there.repulsion
    image = {**x, **{y: x[y] - residue * length for y, residue in there.residues.items()}}
    miss = abs(stage.at(image)(pole.denominator) + there.u)
    taken = _has_passed(stage, pole, start, x) & (miss < _MIRROR_SLACK * abs(there.u))
    return {**x, **{y: select(taken, image[y], x[y]) for y in there.residues}}


def stays_on_its_side(stage: Stage, before: State, after: State) -> Node:
    """Whether the step has crossed no simple pole that is there at these parameters."""
    graph, crossed = stage.graph, []
    for pole in stage.structure.poles:
        start = _read(stage, pole, stage.timed(before, stage.t))
        end = stage.at(stage.timed(after, stage.t + stage.h))(pole.denominator)
        absent = graph.all_of(residue.equals(0) for residue in start.residues.values())
        crossed.append((start.u * end < 0) & ~absent)
    return ~graph.any_of(crossed)


def is_tame(stage: Stage, x: State) -> Node:
    """Whether every pole repels so mildly that Runge–Kutta is stable outside its layer."""
    readings = [_read(stage, pole, x) for pole in stage.structure.poles]
    return stage.graph.all_of(
        (each.repulsion >= 0) & (each.repulsion < LAYER**2 * each.variance) for each in readings
    )


def keeps_clear(stage: Stage, before: State, after: State) -> Node:
    """Whether the step has crossed no linear pole of any order."""
    start, end = (
        stage.at(stage.timed(x, t)) for x, t in ((before, stage.t), (after, stage.t + stage.h))
    )
    return stage.graph.all_of(~(start(u) * end(u) < 0) for u in stage.structure.linear_poles)
