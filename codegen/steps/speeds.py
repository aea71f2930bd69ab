"""The rates by which the runtime cuts a step of the stiff scheme into parts."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial, reduce

import sympy as sp

from ..model.events import Event
from ..model.fields import derivative, symbols_in
from ..program.graph import Node, apply, sqrt
from ..structure.structure import Structure
from ..symbolic.pieces import MIDSTEP
from ..symbolic.singular_times import STEP
from .program import Program


def with_speeds(program: Program) -> Program:
    """The values of the runtime's `Speeds`.

    A step must follow a growth, noise in proportion to its own variable, and the rates of whatever
    a Brownian bridge watches or an event displaces.
    """
    stage, graph = program.step.stage, program.valid.graph
    structure, sde = stage.structure, stage.sde
    if not program.step.scheme.is_implicit:
        return program
    graph.section = "the rates"
    state = dict(zip(sde.state, program.state, strict=True))
    value = stage.given({MIDSTEP: stage.t, STEP: graph.lift(0)}).at(stage.timed(state, stage.t))
    jacobian = structure.jacobian

    def own(x: sp.Symbol) -> Node:
        return value(jacobian[x].get(x, sp.S.Zero))

    def mutual(x: sp.Symbol) -> dict[sp.Symbol, Node]:
        others = (y for y in jacobian[x] if y != x and x in jacobian[y])
        return {y: value(jacobian[x][y]) * value(jacobian[y][x]) for y in others}

    def rate(x: sp.Symbol) -> Node:
        """Unlike a row's sum, it does not depend on the units of the variables."""
        return abs(own(x)) + graph.total(sqrt(abs(both)) for both in mutual(x).values())

    def saddle(x: sp.Symbol, y: sp.Symbol) -> Node:
        """The larger eigenvalue of the pair by itself, or NaN if they are complex."""
        gap = 0.5 * (own(x) - own(y))
        return 0.5 * (own(x) + own(y)) + sqrt(gap * gap + mutual(x)[y])

    implicit = [x for x in sde.state if x not in structure.linear_block]
    read = symbols_in(
        sp.Tuple(
            *(e for x in implicit for e in (structure.drift_of(x), *structure.rows[x].values()))
        )
    )
    damped = implicit if read.isdisjoint(structure.linear_block) else sde.state
    reset = _displaced(structure, (e for e in sde.events if e.at is None))
    jolted = _displaced(structure, (e for e in sde.events if e.rate is not None))
    bridged = symbols_in(
        sp.Tuple(*structure.ruled, *structure.noisy_edges, *program.pricing.observed.heights)
    )
    followed = [rate(x) for x in sde.state if x in reset or (x in bridged and structure.rows[x])]
    growing = [own(x) for x in implicit]
    growing += [saddle(x, y) for x in implicit for y in mutual(x) if x.name < y.name]
    for x in implicit:
        slopes = (derivative(c, x) for c in structure.rows[x].values() if not structure.has_root(c))
        followed.append(2 * graph.total(value(slope) * value(slope) for slope in slopes))
    rates = (map(rate, damped), followed, map(rate, jolted), growing)
    speeds = [_largest(graph.lift(0), each) for each in rates]
    entries = (e for x in implicit for e in jacobian[x].values())
    speeds += dict.fromkeys(value(e) for e in entries if not symbols_in(e).isdisjoint(state))
    return replace(program, speeds=speeds) if implicit or bridged or reset else program


def _displaced(structure: Structure, events: Iterable[Event]) -> list[sp.Symbol]:
    """The variables that these events change, and those whose drift they change."""
    moved = {x for event in events for x, _ in event.changes}
    return [x for x, row in structure.jacobian.items() if x in moved or moved & row.keys()]


def _largest(least: Node, nodes: Iterable[Node]) -> Node:
    """A NaN is passed over: the step itself will fail."""
    return reduce(partial(apply, "at_least"), dict.fromkeys(nodes), least)
