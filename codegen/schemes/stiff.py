"""The stiff scheme: the trapezoid rule around the noise, and a linear block exactly. Weak order 2.

    x' = x + (h/2)·(b(x) + b(x')) + N

N is NV's step of the model without its drift, from about half a step on. A linear system keeps its
stationary covariance at any h. The runtime's `Ladder` supplies the decay that the rule lacks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from ..program.graph import Node, clamp, override, select, sqrt
from ..program.tangent import tangents
from ..structure.structure import Structure
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in
from . import nv
from .correlation import correlated, covariance, noise_by
from .implicit import implicit_matrix, solved
from .linear import linear_step
from .scheme import Accuracy, Scheme, Stepped
from .sparse import Factors, Vector
from .stage import LAYER, Stage, State

_ROUGH = 0.25  # the variance of the noise's relative change in a step, from which flows mislead
_SLIGHT = 0.01  # of the way to an end: an overshoot of second order, which is cut off
_MOST_LAWS = 6  # roots that are kept from going negative: each takes a solve for every driver


def step(stage: Stage, x: State) -> Stepped:
    structure, graph, half = stage.structure, stage.graph, 0.5 * stage.h
    exact = linear_step(stage, x)
    if not (names := [y for y in stage.sde.state if y not in exact]):
        return Stepped({**x, **exact})
    graph.section = "the explicit half of the drift"
    drift = stage.at(x).field({y: structure.drift_of(y) for y in stage.sde.state})
    pushes = {y: half * b for y, b in drift.items()}
    end = stage.timed({**x, **exact}, stage.t + stage.h)

    def landing(noise: Mapping[sp.Symbol, Node]) -> Vector:
        graph.section = "the implicit half of the drift"
        return solved(stage, names, {y: x[y] + pushes[y] + noise[y] for y in names}, end)

    if structure.is_additive:
        middle = stage.timed(x, stage.t + half)
        return Stepped({**x, **exact, **landing(_euler_noise(stage, middle, stage.dW))})

    graph.section = "where the noise is read: half a step on, but where a fast variable is now"
    matrix = implicit_matrix(structure, stage.at(x), half, stage.sde.state)
    ahead = {**x, **{y: x[y] + move for y, move in matrix.solve(matrix.solve(pushes)).items()}}
    flowed = nv.step(replace(stage, structure=structure.without_drift), ahead)
    usual = {y: flowed.state[y] - ahead[y] for y in names}

    graph.section = "whether the noise changes too much for its flows"
    is_near = graph.any_of(
        _is_near_root(stage, u, at) for u in structure.roots for at in (x, ahead)
    )
    is_rough = graph.any_of(change > _ROUGH * size for change, size in _changes(stage, x, names))
    plain = (
        _near_roots(stage, x, matrix, pushes)
        if structure.roots
        else _euler_noise(stage, x, stage.dW)
    )
    moved = landing(override(is_near | is_rough, plain, usual))
    for y in (y for y in names if any(y in symbols_in(u) for u in structure.roots)):
        # The law keeps it inside to first order. An overshoot beyond that fails the step.
        inside = clamp(moved[y], *stage.ends(y))
        is_slight = abs(inside - moved[y]) <= _SLIGHT * (abs(x[y] - inside) + abs(pushes[y]))
        moved[y] = select(is_near & is_slight, inside, moved[y])
    return Stepped({**x, **exact, **moved}, flowed.flows, is_near)


def _loads(stage: Stage, point: State, row: Mapping[int, sp.Expr]) -> dict[int, Node]:
    return {m: stage.at(point)(stage.structure.with_real_roots(c)) for m, c in row.items()}


def _euler_noise(stage: Stage, point: State, increments: Sequence[Node]) -> Vector:
    dB = correlated(stage, increments)
    return {
        y: noise_by(stage, _loads(stage, point, row), dB) for y, row in stage.structure.rows.items()
    }


def _variance(stage: Stage, point: State, row: Mapping[int, sp.Expr]) -> Node:
    loads = _loads(stage, point, row)
    return covariance(stage, loads, loads) * abs(stage.h)


def _is_near_root(stage: Stage, u: sp.Expr, point: State) -> Node:
    height = stage.at(point)(u)
    reach = LAYER**2 * _variance(stage, point, stage.structure.noise_of(u))
    return (height <= 0) | (height * height <= reach)


def _changes(stage: Stage, x: State, names: list[sp.Symbol]) -> list[tuple[Node, Node]]:
    """For each noisy coordinate: the variance of its noise's change in a step, and its own."""
    structure, value = stage.structure, stage.at(x)
    return [
        (
            stage.graph.total(_variance(stage, x, structure.noise_of(c)) for c in row.values()),
            stage.graph.total(value(c) * value(c) for c in row.values()),
        )
        for row in (structure.rows[y] for y in names)
        if any(map(structure.noise_of, row.values()))
    ]


def _near_roots(stage: Stage, x: State, matrix: Factors, pushes: Vector) -> Vector:
    """Euler's noise, on increments that keep each root's argument from going negative.

    The argument takes Andersen's law with the mean and variance that the linearised step gives it.
    """
    graph, structure = stage.graph, stage.structure
    graph.section = "the law near a root of the noise"
    travel = matrix.solve(pushes)  # half of the step's mean
    middle = stage.timed({y: x[y] + travel[y] for y in travel}, stage.t + 0.5 * stage.h)
    response = matrix.solve(_euler_noise(stage, middle, list(stage.dW)))
    increments, value, root_h = list(stage.dW), stage.at(x), sqrt(abs(stage.h))
    for u in structure.roots[:_MOST_LAWS]:
        partials = {y: value(derivative(u, y)) for y in travel if y in symbols_in(u)}
        mean = 2 * stage.at(middle)(u) - value(u)
        change = graph.total(each * response[y] for y, each in partials.items())
        weights = [tangents([change], {dW: graph.lift(1)})[0] for dW in stage.dW]
        size = sqrt(graph.total(w * w for w in weights))
        z = graph.total(w * dW for w, dW in zip(weights, increments, strict=True)) / (size * root_h)
        law = graph.apply("positive_law", mean, size * root_h, z)
        shift = select(
            (mean > 0) & (size > 0) & _is_near_root(stage, u, x), (law[1] - z) * root_h / size, 0
        )
        increments = [dW + shift * w for dW, w in zip(increments, weights, strict=True)]
    return _euler_noise(stage, middle, increments)


def _advice(structure: Structure) -> str:
    return (
        "Where a variable is NaN, the implicit solve did not converge or a coefficient is undefined"
    )


STIFF = Scheme(
    "stiff",
    "stiff trapezoid",
    step,
    Accuracy(weak=2, commuting=1),
    noise=nv.NV.noise,
    has_flows=False,
    calculus="ito",
    is_implicit=True,
    adapts=True,
    advice=_advice,
)
