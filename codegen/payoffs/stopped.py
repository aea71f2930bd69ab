"""The value at the time when a condition first fails."""

import math
from collections.abc import Sequence

import sympy as sp

from ..model.errors import ModelError
from ..model.functionals import Functional, Stopped, TimeIntegral
from ..program.graph import Node, select
from ..symbolic.trees import symbols_in
from .barriers import Barrier
from .monitor import Passage
from .span import Span
from .surface import between, onto, with_noise


def at_exit(e: sp.Expr, barriers: Sequence[Barrier], passage: Passage, span: Span) -> Node:
    """The value of e where a path that fails within the step meets its first barrier."""
    stage, point = span.stage, between(span, passage.share)
    found = stage.at(point)(e)
    still = set(stage.sde.state) - set(stage.structure.flowing)
    chord = {x: span.after[x] - start for x, start in span.before.items() if x not in still}
    for barrier, share in zip(barriers, passage.shares, strict=True):
        direction = with_noise(stage, barrier.height, point)
        most = stage.graph.lift(math.inf if direction else 1)
        if not symbols_in(barrier.height).isdisjoint(chord):
            there = onto(stage, barrier, point, direction or chord, most)
            found = select(share.equals(passage.share), stage.at(there)(e), found)
    return found


def check_stopped(node: Stopped) -> None:
    if any(not isinstance(inner, TimeIntegral) for inner in node.argument.atoms(Functional)):
        raise ModelError(
            f"{node} may hold the state, time and integrals, but no other function of the path: "
            "one Brownian bridge cannot stop both. Keep the quantity in a state variable."
        )
