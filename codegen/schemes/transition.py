"""The exact step of a model's linear part, given the step's increments.

It is the mean that those increments give, and noise that they leave open. Coefficients that change
smoothly in time are read at mid-step.
"""

from collections.abc import Collection, Sequence

import sympy as sp

from ..flows.solution import Solution
from ..flows.solve import solve_flow
from ..model.fields import Field, with_readers
from ..program.graph import Node, exp, sqrt
from ..structure.splitting import Splitting
from ..symbolic.special import Exprel
from ..symbolic.trees import symbols_in
from ..time_dependence.singular_times import STEP
from .correlation import correlated, covariance, noise_by
from .integrators import ClosedForm
from .sparse import Vector
from .stage import Stage, State

_Z = sp.Dummy("z", real=True)


def linear_flow(stage: Stage, parts: Splitting, x: State) -> State:
    """The state after the linear part has acted for a step. That moves time too."""
    moved = dict(x)
    for group in parts.groups:
        moved |= _group_step(stage, parts, group, x)
    for y in parts.matrix:
        moved[y].label = moved[y].label or y.name
    return stage.timed(moved, stage.t + stage.h)


def is_exact(parts: Splitting) -> bool:
    """Whether the linear part's step has its exact law, with all that depends on time."""
    if not parts.is_autonomous or STEP in symbols_in(sp.Tuple(*parts.forcing.values())):
        return False
    return all(_mean_flow(parts, group) or not _is_forced(parts, group) for group in parts.groups)


def _is_forced(parts: Splitting, group: Collection[sp.Symbol]) -> bool:
    """Whether its forcing changes within a step."""
    return any(parts.sde.time in symbols_in(c) for y, c in parts.forcing.items() if y in group)


def _drift(parts: Splitting, group: Sequence[sp.Symbol]) -> Field:
    """The group's drift, with time as one more coordinate."""
    terms = {y: (a * z for z, a in parts.matrix[y].items()) for y in group}
    drift = {y: sp.Add(*terms[y], parts.forcing.get(y, 0)) for y in group}
    return {**{y: b for y, b in drift.items() if b != 0}, parts.sde.time: sp.S.One}


def _mean_flow(parts: Splitting, group: Sequence[sp.Symbol]) -> Solution | None:
    """The closed form of the group's mean, if a forcing changes in time and one is found."""
    if not (parts.is_autonomous and _is_forced(parts, group)):
        return None
    found = solve_flow(_drift(parts, group), parts.sde.domain, forward=True)
    return found if isinstance(found, Solution) else None


def _mean_of_exp(stage: Stage, z: Node) -> Node:
    return stage.graph.lift(1) if z.is_constant(0) else stage.at({_Z: z})(Exprel(_Z))


def _group_step(stage: Stage, parts: Splitting, group: Sequence[sp.Symbol], x: State) -> Vector:
    graph, h, n, dB = stage.graph, stage.h, len(group), correlated(stage, stage.dW)
    graph.section, zero = "the linear part, exactly", graph.lift(0)
    value, rows = stage.at(stage.timed({}, stage.t + 0.5 * h)), parts.rows
    loads = {y: value.loads(rows[y]) for y in group}
    noise = {y: noise_by(stage, loads[y], dB) for y in group}
    if solved := _mean_flow(parts, group):
        method = ClosedForm(solved, is_brownian=False)
        means = method.moved(stage, _drift(parts, group), stage.timed(x, stage.t), h)
        moved = {y: means.get(y, x[y]) for y in group}
        starts, forces = dict.fromkeys(group, zero), dict.fromkeys(group, zero)
    else:
        moved, starts = dict.fromkeys(group, zero), {y: x[y] for y in group}
        forces = {y: value(parts.forcing.get(y, sp.S.Zero)) * h for y in group}

    def entry(y: sp.Symbol, z: sp.Symbol) -> Node:
        return value(parts.matrix[y].get(z, sp.S.Zero))

    is_diagonal, is_open = (
        all(parts.matrix[y].keys() <= {y} for y in group),
        parts.is_left_open(group),
    )
    matrix = [entry(y, z) for y in group for z in ([y] if is_diagonal else group)]
    if is_open or not is_diagonal:
        rates = (covariance(stage, loads[y], loads[z]) for y in group for z in group)
        law = graph.apply("transition", h, *matrix, *rates, value=n)
    for i, y in enumerate(group):
        if is_diagonal:
            z = matrix[i] * h
            decay, mean = 1 if z.is_constant(0) else exp(z), _mean_of_exp(stage, z)
            spread = mean if is_open else sqrt(_mean_of_exp(stage, 2 * z))
            moved[y] += graph.total([mean * forces[y], decay * starts[y], spread * noise[y]])
            continue
        sources = with_readers([y], {z: [w for w in group if z in parts.matrix[w]] for z in group})
        places = {z: 1 + n * n + i * n + j for j, z in enumerate(group) if z in sources}
        moved[y] += graph.total(
            term
            for z, k in places.items()
            for term in (law[k] * starts[z], law[k + n * n] * (forces[z] + noise[z]))
        )
    if is_open:
        first = parts.sde.state.index(group[0]) * len(parts.sde.state)
        rest = graph.apply("unexplained_noise", law, stage.dW[0], value=(n, first))
        moved = {y: moved[y] + rest[i] for i, y in enumerate(group)}
    return moved
