"""Proofs that fields commute. Deterministic and bounded in work, since code is built on them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from ..flows.brackets import bracket_field
from ..model.errors import ModelError
from ..model.fields import Field, combine
from ..model.sde import SDE, is_still, replace
from ..symbolic.budget import NODE, WORK, Budget, OutOfBudget
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.enclosure import Enclosure, Undefined
from ..symbolic.proof import find_gap
from ..symbolic.trees import size, symbols_in
from .drifts import loadings, noise_discontinuities, stratonovich_drift
from .mixing import is_invertible
from .points import coordinates, points, region, without_atoms


@dataclass(frozen=True)
class Obstacle:
    """Why a proof failed, and the expression that it could not show to vanish."""

    reason: str
    expression: sp.Expr | None = None


def proved_to_commute(fields: Sequence[Field], sde: SDE) -> bool:
    """Whether every bracket of the fields is proved to vanish on the model's domain.

    False means only that there is no proof.

    >>> x, y = sp.symbols("x y")
    >>> sde = SDE([x, y], [0, 0], [])
    >>> proved_to_commute([{x: x, y: y}, {x: -y, y: x}], sde)
    True
    """
    if _within_budget(lambda budget: _obstacle(fields, sde, budget)) is None:
        return True
    if not sde._slips:
        return False
    typed = [{x: _retyped(value, sde) for x, value in field.items()} for field in fields]
    return _within_budget(lambda budget: _obstacle(typed, sde, budget)) is None


def strong_order(sde: SDE) -> float:
    """The order proved for NV with exact flows: 0.5, 1 if the noise commutes, inf if all does.

    >>> x = sp.Symbol("x")
    >>> strong_order(SDE(x, x, x)), strong_order(SDE(x, -x, 1))
    (inf, 1.0)
    """
    if not noise_commutes(sde):
        return 0.5
    return 1.0 if exactness_obstacle(sde) and exactness_obstacle(readings(sde)[-1]) else math.inf


def noise_commutes(sde: SDE) -> bool:
    """Whether the noise is proved to commute, as the model stands or as it was meant."""
    return not (noise_obstacle(sde) and noise_obstacle(readings(sde)[-1]))


@lru_cache(maxsize=16)
def readings(sde: SDE) -> tuple[SDE, ...]:
    """The model, then the model with floats such as 0.1 * 3 read as the 0.3 that was meant."""
    if not sde._slips:
        return (sde,)
    drift, noise = (m.applyfunc(lambda e: _retyped(e, sde)) for m in (sde.drift, sde.diffusion))
    return sde, replace(sde, drift=drift, diffusion=noise)


def _retyped(expr: sp.Expr, sde: SDE) -> sp.Expr:
    numbers = (q for q in expr.atoms(sp.Rational) if abs(q) in sde._slips)
    return expr.xreplace({q: sp.sign(q) * sde._slips[abs(q)] for q in numbers})


def drift_field(sde: SDE) -> Field:
    """σ⁰, which also moves time at unit speed."""
    drift = stratonovich_drift(sde)
    return drift if sde.time is None else {**drift, sde.time: sp.S.One}


@lru_cache(maxsize=16)
def noise_obstacle(sde: SDE) -> Obstacle | None:
    """What stops the proof that the fields of the independent drivers commute, or None."""
    return _within_budget(lambda budget: find_noise_obstacle(sde, budget))


def find_noise_obstacle(sde: SDE, budget: Budget) -> Obstacle | None:
    if jumps := noise_discontinuities(sde):
        return Obstacle(jumps[0])
    # Mixing is linear with constant weights, so it keeps commuting fields commuting.
    obstacle = _obstacle(loadings(sde), sde, budget)
    if obstacle is None or not may_be_singular(sde):
        return obstacle
    # With C = L Lᵀ, the columns of σC span the same space as those of σL, and need no roots.
    return _obstacle(spanning_fields(sde, budget), sde, budget)


@lru_cache(maxsize=16)
def exactness_obstacle(sde: SDE) -> Obstacle | None:
    """What stops the proof that the drift and the Brownian fields all commute, or None."""
    if obstacle := noise_obstacle(sde):
        return obstacle
    try:
        drift = drift_field(sde)
    except ModelError as error:
        return Obstacle(str(error))

    def against_drift(budget: Budget) -> Obstacle | None:
        obstacle = _first_obstacle(((drift, v) for v in loadings(sde)), sde, budget)
        if obstacle is None or not may_be_singular(sde):
            return obstacle
        return _first_obstacle(((drift, v) for v in spanning_fields(sde, budget)), sde, budget)

    if (obstacle := _within_budget(against_drift)) or not sde.boundary or is_still(sde):
        return obstacle
    return Obstacle("the fields commute, but a step does not see when a path meets the boundary")


def spanning_fields(sde: SDE, budget: Budget) -> list[Field]:
    """The columns of σC."""
    terms: list[list[tuple[sp.Expr, Field]]] = [[] for _ in sde.drivers]
    for (j, k), rho in sorted(sde.correlation.todok().items()):
        budget.spend(NODE * len(loadings(sde)[j]))
        terms[k].append((rho, loadings(sde)[j]))
    return [combine(column, sde.state) for column in terms]


def may_be_singular(sde: SDE) -> bool:
    """Whether the correlation may be singular.

    It is not if it is invertible somewhere, and so almost everywhere.
    """
    return not any(is_invertible(sde, point) for point in points(sde, 2))


def _within_budget(search: Callable[[Budget], Obstacle | None]) -> Obstacle | None:
    try:
        return search(Budget(WORK))
    except (OutOfBudget, RecursionError):
        return Obstacle("the proof ran out of its budget of work")


def interacting_pairs(fields: Sequence[Field]) -> Iterator[tuple[int, int]]:
    """The pairs j < m in which one field moves a coordinate that the other depends on."""
    reads = [frozenset().union(*map(symbols_in, field.values())) for field in fields]
    for m, v in enumerate(fields):
        for j, u in enumerate(fields[:m]):
            if not (reads[m].isdisjoint(u) and reads[j].isdisjoint(v)):
                yield j, m


def _obstacle(fields: Sequence[Field], sde: SDE, budget: Budget) -> Obstacle | None:
    # A dense basket is constant multiples of a few one-component fields, which commute.
    moving = frozenset().union(*fields)
    shapes = dict.fromkeys(
        (x, sp.Mul(*(f for f in sp.Mul.make_args(value) if not moving.isdisjoint(symbols_in(f)))))
        for field in fields
        for x, value in field.items()
    )
    parts = [{x: shape} for x, shape in shapes]
    is_separable = len(parts) <= 2 * len(sde.state) and not any(interacting_pairs(parts))
    if is_separable and not any(
        find_discontinuity(shape, moving, region(sde)) for _, shape in shapes
    ):
        return None
    pairs = ((fields[j], fields[m]) for j, m in interacting_pairs(fields))
    return _first_obstacle(pairs, sde, budget)


def _first_obstacle(
    pairs: Iterable[tuple[Field, Field]], sde: SDE, budget: Budget
) -> Obstacle | None:
    domain, moving = region(sde), frozenset(coordinates(sde))
    probe = None
    for u, v in pairs:
        # Only the components that the other field can change take part.
        active = [
            (value, other)
            for field, other in ((u, v), (v, u))
            for value in field.values()
            if not symbols_in(value).isdisjoint(other)
        ]
        budget.spend(
            sum(NODE + size(value) * len(symbols_in(value) & moving) for value, _ in active)
        )
        for component in bracket_field(u, v).values():
            probe = probe or Enclosure(next(points(sde, 4), {}))
            if _is_nonzero(component, probe) or find_gap(
                component, domain, without_atoms(sde), budget
            ):
                return Obstacle("a bracket could not be shown to vanish", component)
        for value, other in active:
            if where := find_discontinuity(value, other, domain):
                return Obstacle(f"{value} may jump {where}, which puts a Dirac delta in a bracket")
    return None


def _is_nonzero(expr: sp.Expr, probe: Enclosure) -> bool:
    try:
        return symbols_in(expr) <= probe.point.keys() and probe.sign(expr) != 0
    except Undefined:
        return False
