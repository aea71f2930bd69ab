"""The point at which a path meets a barrier within a step."""

from collections.abc import Mapping

import sympy as sp

from ..program.graph import Node, apply, clamp, select
from ..schemes.correlation import covariance
from ..schemes.stage import Stage, State
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in
from .barriers import Barrier
from .span import Span

_NEWTON_STEPS = 4  # from a gap of a few deviations of a step, on a curved surface
_PAST = 1e-13  # of the formula's terms: beyond rounding, so that the barrier counts as met


def between(span: Span, share: Node) -> dict[sp.Symbol, Node]:
    """The point at this share of the straight line from the start of the step to its end."""
    return {x: start + share * (span.after[x] - start) for x, start in span.before.items()}


def with_noise(stage: Stage, height: sp.Expr, point: State) -> State:
    """How each coordinate moves with the noise of a height: their covariance."""
    value, structure = stage.at(point), stage.structure
    loads = value.loads(structure.noise_of(height))
    return {
        x: covariance(stage, value.loads(row), loads)
        for x, row in structure.rows.items()
        if row and loads
    }


def onto(
    stage: Stage, barrier: Barrier, point: State, direction: Mapping[sp.Symbol, Node], most: Node
) -> State:
    """The point, moved until it is on the barrier by at `most` so many times the direction."""
    excess, graph = barrier.height - barrier.level, stage.graph
    partials = {x: derivative(excess, x) for x in direction if x in symbols_in(excess)}
    is_flat = all(symbols_in(partial).isdisjoint(direction) for partial in partials.values())
    found = dict(point)
    for _ in range(bool(partials) if is_flat else _NEWTON_STEPS):
        value = stage.at(found)
        past = _PAST * graph.total(abs(value(term)) for term in sp.Add.make_args(excess))
        speed = graph.total(value(partial) * direction[x] for x, partial in partials.items())
        move = (past - value(excess)) / speed
        move = select(apply("finite", move) & (abs(move) <= most), move, 0)
        found |= {x: found[x] + move * along for x, along in direction.items()}
    sign, x = barrier.height.as_coeff_Mul()
    if x in direction and abs(sign) == 1:  # exactly, so that a comparison with the level holds
        found[x] = stage.at(found)(sign * barrier.level)
    return found | {x: clamp(found[x], *stage.ends(x)) for x in direction if x in stage.sde.state}
