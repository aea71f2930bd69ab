"""Steps near a time at which the drift has a pole.

A pole that pulls, as a bridge's does, is stiff at any step size, and brings every path to where its
terms vanish. Under any other pole the solution is infinite, and the path fails.
"""

import math
from collections.abc import Sequence

import sympy as sp

from ..model.fields import Field
from ..program.graph import Node, apply, clamp, override, select, sqrt
from ..program.translate import Translator
from ..schemes.correlation import correlated, noise_by
from ..schemes.stage import Stage, State
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import ON_GRID, TimePole, at_ends

_UNSTABLE = 2.001  # rate times step, for Euler's method; a Brownian bridge reaches just 2
_NEWTON_STEPS = 6  # from a distance of order √h they reach rounding
_CLOSER = 1e-3  # in steps: where a term is read again, to see whether it grows like a pole


def pinned(stage: Stage, poles: Sequence[TimePole], before: State, after: State) -> State:
    """The state after the step, given what the scheme made of it."""
    for pole in poles:
        stage.graph.section = "near a pole of the drift in time"
        for y, partial in _partials(pole).items():
            stiffness = -stage.h * _middle(stage, before)(partial)
            relaxed = _relaxed(stage, before, y, stiffness)
            after = override((stiffness > _UNSTABLE) & _is_free(stage, before, y), relaxed, after)
        middle = float(ON_GRID) * abs(_middle(stage, {})(pole.distance))
        starts, ends = (
            abs(stage.at({})(u)) < middle for u in at_ends(pole.distance, stage.sde.time)
        )
        after = override(starts | ends, _at_pole(stage, pole, after, ends), after)
    return after


def unpinned(field: Field, poles: Sequence[TimePole]) -> Field:
    """The field without the terms whose stiffness `pinned` takes care of."""
    handled: dict[sp.Symbol, set[sp.Expr]] = {y: set() for y in field}
    for pole in poles:
        for y in _partials(pole).keys() & field.keys():
            handled[y].update(sp.Add.make_args(pole.terms[y]))  # x/(t(1 − t)) is in two poles
    return {y: component - sp.Add(*handled[y]) for y, component in field.items()}


def _partials(pole: TimePole) -> Field:
    return {y: partial for y, term in pole.terms.items() if (partial := derivative(term, y)) != 0}


def _middle(stage: Stage, x: State) -> Translator:
    return stage.at(stage.timed(x, stage.constants[MIDSTEP]))


def _is_free(stage: Stage, x: State, y: sp.Symbol) -> Node:
    ends = stage.ends(y) if stage.sde.boundary.get(y) == "absorb" else ()
    return ~stage.graph.any_of(map(x[y].equals, ends))


def _relaxed(stage: Stage, x: State, y: sp.Symbol, stiffness: Node) -> State:
    """The exponential Euler step: an Ornstein–Uhlenbeck step with the coefficients frozen."""
    dB = correlated(stage, stage.dW)
    noise = noise_by(stage, _middle(stage, x).loads(stage.structure.rows[y]), dB)
    drift = stage.h * _middle(stage, x)(stage.structure.drift_of(y))
    once, twice = (-apply("expm1", -z) / z for z in (stiffness, 2 * stiffness))
    return {y: clamp(x[y] + once * drift + sqrt(twice) * noise, *stage.ends(y))}


def _at_pole(stage: Stage, pole: TimePole, x: State, ends: Node) -> State:
    partials, roots, result = _partials(pole), _roots(stage, pole, x), {}
    closer = stage.timed(x, stage.t + stage.h * select(ends, 1 - _CLOSER, _CLOSER))
    for y, term in pole.terms.items():
        if y not in partials and not symbols_in(term).isdisjoint(partials):
            continue  # it is finite because others are pinned
        push = _middle(stage, x)(term)
        value = select(push < 0, -math.inf, math.inf)
        if y in partials:
            value = select(_middle(stage, x)(partials[y]) < 0, select(ends, roots[y], x[y]), value)
        # Term times distance stays level at a pole, and falls in exp(−1/t)/t².
        grows = abs(stage.at(closer)(term)) * _CLOSER > 0.25 * abs(push)
        result[y] = select(grows & _is_free(stage, x, y), value, x[y])
    return result


def _roots(stage: Stage, pole: TimePole, x: State) -> State:
    """Where the pole's terms vanish, by Newton's method on each in turn; NaN if it diverges."""
    partials, x = _partials(pole), dict(x)
    moves: dict[sp.Symbol, list[Node]] = {y: [] for y in partials}
    for _ in range(_NEWTON_STEPS):
        for y, partial in partials.items():
            term = _middle(stage, x)(pole.terms[y])
            moves[y].append(select(term.equals(0), 0, term / _middle(stage, x)(partial)))
            x[y] = clamp(x[y] - moves[y][-1], *stage.ends(y))
    return {y: select(abs(each[-1]) <= abs(each[0]), x[y], math.nan) for y, each in moves.items()}
