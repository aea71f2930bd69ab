"""What an event does to the functions of the path."""

from collections.abc import Sequence

import sympy as sp

from ..program.graph import Node, select
from ..program.traversal import substitute
from ..steps.program import Program
from ..symbolic.trees import symbols_in
from .barriers import Barrier
from .monitor import barrier_holds
from .span import Span


def span_of_event(program: Program, step: Span) -> Span | None:
    """The span from just before an event to just after it, or None if there are no events.

    It shares the step's values before.
    """
    if program.landing is None:
        return None
    stage, landed = program.landing.stage, {s.now: s.after_event for s in program.slots}
    after = dict(zip(stage.sde.state, substitute(program.state, landed), strict=True))
    return Span(stage, step.before, dict(stage.timed(after, stage.t)), step.breakpoints)


def all_hold(barriers: Sequence[Barrier], event: Span) -> Node:
    """1 if all the barriers hold after the event, and else 0. So a barrier can be jumped over."""
    held = (barrier_holds(b, event.ends(b.height)[1], event.ends(b.level)[1]) for b in barriers)
    return select(event.stage.graph.all_of(held), 1, 0)


def is_moved(barrier: Barrier, event: Span) -> bool:
    changed = {x for each in event.stage.sde.events for x, _ in each.changes}
    return not symbols_in(barrier.height).isdisjoint(changed)


def change_in(e: sp.Expr, event: Span) -> Node:
    before, after = event.ends(e)
    return after - before
