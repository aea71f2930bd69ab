"""What an event makes of the carried numbers, as more of a program."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from ..model.events import Event, clocks_first
from ..model.marks import drawn
from ..payoffs.barriers import Barrier
from ..payoffs.span import Span
from ..payoffs.surface import onto, with_noise
from ..program.graph import LoopLevel, Node, apply, clamp, override, select
from ..program.translate import Translator
from ..program.traversal import substitute
from ..schemes.stage import Stage, State
from ..steps.carried import LOG_OF_LARGEST
from ..steps.program import Landing, Program, Slot
from ..steps.runaways import runaways
from ..symbolic.building import substituted
from ..symbolic.derivatives import multiply
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .crossing import first_crossing
from .edges import edges_of, holds
from .rounding import clock_rates


def with_events(program: Program) -> Program:
    stage, graph = program.step.stage, program.valid.graph
    structure, given = stage.structure, stage.sde.events
    if not given:
        return program
    order = clocks_first(given)
    events, conditions = [given[k] for k in order], [e.when for e in given if e.when is not None]
    edges, draws = edges_of(structure, conditions), [drawn(e.new_values) for e in events]

    def inputs(label: str, count: int, truth: bool = False) -> list[Node]:
        return [graph.input(f"{label}{k + 1}", LoopLevel.STATE, truth) for k in range(count)]

    midstep, lag = graph.input("midstep", LoopLevel.TIME), graph.input("lag", LoopLevel.TIME)
    instant = replace(stage.given({MIDSTEP: midstep, STEP: graph.lift(0)}), h=graph.lift(0))
    landing = Landing(
        stage=instant,
        order=order,
        lag=lag,
        chosen=inputs("is event ", len(events), True) + inputs("at edge ", len(edges), True),
        normals=inputs("normal", max(len(each.normals) for each in draws)),
        uniforms=inputs("uniform", max(len(each.uniforms) for each in draws)),
        jumped=graph.input("jumped", LoopLevel.STATE, truth=True),
        touched=inputs("touched", len(edges), True),
    )
    state = dict(zip(stage.sde.state, program.state, strict=True))
    now = stage.timed(state, stage.t)

    graph.section = "the clocks' rates"
    rates = stage.given({MIDSTEP: midstep}).at(now)
    landing = replace(
        landing,
        rates=clock_rates(rates, stage.sde, events),
        conditions=_conditions(landing, conditions, edges, now),
        crossing=_crossing(program, conditions, edges, now) if edges else (),
    )
    outcomes, lawful = _outcomes(landing, events, edges, now)
    slots, checks = _landed(program, landing, events, outcomes)
    step = (
        replace(program.step, near_edge=graph.lift(True)) if structure.noisy_edges else program.step
    )
    landing = replace(landing, checks=[lawful, *checks])
    return replace(program, step=step, slots=slots, landing=landing)


def _conditions(
    landing: Landing, conditions: Sequence[sp.Basic], edges: Sequence[Barrier], now: State
) -> list[Node]:
    value = landing.stage.at(now)

    def is_past(edge: Barrier, closed: bool) -> Node:
        height, level = value(edge.height), value(edge.level)
        is_on = landing.jumped & height.equals(level) & closed
        return (height > level) | is_on | landing.touched[edges.index(edge)]

    return [holds(landing.stage.structure, each, value, is_past) for each in conditions]


def _crossing(
    program: Program, conditions: Sequence[sp.Basic], edges: Sequence[Barrier], now: State
) -> list[Node]:
    stage, following = program.step.stage, {slot.now: slot.next for slot in program.slots}
    stepped = dict(zip(stage.sde.state, substitute(program.state, following), strict=True))
    after = dict(stage.timed(stepped, stage.t + stage.h))
    span = Span(stage, dict(now), after, [], holds=program.step.holds)
    for x in stage.sde.state:
        if growth := program.growths.get(now[x]):
            span.growths.update(
                {now[x]: growth, stepped[x]: growth._replace(log=following[growth.log])}
            )
    return first_crossing(span, edges, conditions)


def _at_marks(landing: Landing, event: Event, now: State) -> Stage:
    """A stage that knows the state, and the standard draws behind this event's marks."""
    draws = drawn(event.new_values)
    symbols, nodes = (draws.normals, draws.uniforms), (landing.normals, landing.uniforms)
    known = {
        z: node for pair in zip(symbols, nodes, strict=True) for z, node in zip(*pair, strict=False)
    }
    return landing.stage.given({**now, **known})


def _reader(landing: Landing, event: Event, now: State, x: sp.Symbol) -> Translator:
    """The translator for the new value of x.

    The flows see a jump at a node, so a timer is set from there.
    """
    stage = _at_marks(landing, event, now)
    return stage.at(stage.timed({}, stage.t + landing.lag) if x in stage.structure.timers else {})


def _outcomes(
    landing: Landing, events: Sequence[Event], edges: Sequence[Barrier], now: State
) -> tuple[list[State], Node]:
    """What each choice changes; and whether the laws of the chosen one's marks are valid."""
    stage, graph = landing.stage, landing.stage.graph
    outcomes, lawful = list[State](), graph.lift(True)
    for event, chosen in zip(events, landing.chosen, strict=False):
        graph.section = "the new values"
        value, draws = _at_marks(landing, event, now).at({}), drawn(event.new_values)
        outcomes.append(
            {
                x: _ruled(
                    stage, x, now[x], _reader(landing, event, now, x)(substituted(e, draws.values))
                )
                for x, e in event.changes
            }
        )
        limits = (value(e) > 0 if strict else value(e) >= 0 for e, strict in draws.limits)
        lawful &= ~chosen | graph.all_of(limits)
    for edge in edges:
        graph.section = "onto the edge, which the step to it missed by a little"
        drift = stage.at(now).field(stage.structure.ito_drift)
        direction = with_noise(stage, edge.height, now)
        # Along the drift, a path that only grazes the edge would move far: a step is the limit.
        most = graph.lift(math.inf) if direction else 4 * abs(stage.t - stage.constants[MIDSTEP])
        for x, runaway in () if direction else runaways(stage.sde).items():
            if x in symbols_in(edge.height):  # whose speed holds for no longer than this
                most = apply("at_most", most, 1 / abs(stage.at(now)(runaway.rate)))
        found = onto(stage, edge, now, direction or drift, most)
        outcomes.append({x: found[x] for x in direction or drift})
    return outcomes, lawful


def _ruled(stage: Stage, x: sp.Symbol, before: Node, after: Node) -> Node:
    """The value of x after a jump, under its boundary rule.

    A jump past an end that has a rule stops at it, and an absorbed variable stays.
    """
    if (rule := stage.sde.boundary.get(x)) is None:
        return after
    low, high = stage.ends(x)
    is_held = (before <= low) | (before >= high) if rule == "absorb" else stage.graph.lift(False)
    return select(is_held, before, clamp(after, low, high))


def _landed(
    program: Program, landing: Landing, events: Sequence[Event], outcomes: Sequence[State]
) -> tuple[list[Slot], list[Node]]:
    """The slots with their values after an event; and a stray coordinate, or -1, with its value."""
    stage, graph = landing.stage, landing.stage.graph
    now = stage.timed(dict(zip(stage.sde.state, program.state, strict=True)), stage.t)
    landed, strays = {slot.now: slot.now for slot in program.slots}, []
    for i, x in enumerate(stage.sde.state):
        graph.section, growth = "the event that each path has chosen", program.growths.get(now[x])
        value, is_inside = now[x], graph.lift(True)
        for k, (chosen, outcome) in enumerate(zip(landing.chosen, outcomes, strict=True)):
            if x not in outcome:
                continue
            value, is_sound = select(chosen, outcome[x], value), stage.inside(x, outcome[x])
            changes = {program.step.before[x]: outcome[x]}
            if growth and k < len(events) and (rise := _exponent(events[k], x)) is not None:
                log = growth.log + _reader(landing, events[k], now, x)(rise)
                changes, is_sound = {growth.log: log}, log < LOG_OF_LARGEST
            elif growth:
                changes = {growth.start: outcome[x], growth.log: graph.lift(0)}
            landed |= {slot: select(chosen, new, landed[slot]) for slot, new in changes.items()}
            is_inside &= ~chosen | is_sound
        if not growth and value is not now[x]:  # one test serves every event
            is_inside = stage.inside(x, value)
        strays.append((~is_inside, {0: graph.lift(i), 1: value}))
    slots = [replace(slot, landed=landed[slot.now]) for slot in program.slots]
    return slots, _first_stray(strays)


def _first_stray(strays: Sequence[tuple[Node, Mapping[int, Node]]]) -> list[Node]:
    graph = strays[0][0].graph
    found = usual = {0: graph.lift(-1), 1: graph.lift(0)}
    for has_strayed, record in reversed(strays):
        found = {key: select(has_strayed, record[key], found[key]) for key in found}
    return list(override(graph.any_of(has for has, _ in strays), found, usual).values())


def _exponent(event: Event, x: sp.Symbol) -> sp.Expr | None:
    """y, if the new value is x·exp(y). A variable that is carried as a growth then takes no exp."""
    ratio = multiply(dict(event.changes)[x], 1 / x)
    if not isinstance(ratio, sp.exp) or x in symbols_in(ratio):
        return None
    return ratio.args[0].xreplace(drawn(event.new_values).values)
