"""Where the paper's Lipschitz fields break down: square-root factors and the domain's ends."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from ..model.fields import covariance_rate
from ..model.sde import SDE
from ..symbolic.building import substituted
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.removable import is_removed
from ..symbolic.signs import is_positive
from ..symbolic.singularities import is_singular, over_root, value_at, vanishing_power
from ..symbolic.trees import symbols_in
from .drifts import ito_drift, loadings


@dataclass(frozen=True)
class SquareRootFactor:
    """dv = (level − rate·v) dt + √v Σ_m loads[m] dB_m, with coefficients free of the state."""

    coordinate: sp.Symbol
    level: sp.Expr
    rate: sp.Expr
    loads: Mapping[int, sp.Expr]

    def variance(self, sde: SDE) -> sp.Expr:
        """ξ², the variance of the noise over v."""
        return covariance_rate(self.loads, self.loads, sde.correlation.todok())


@dataclass(frozen=True)
class End:
    """A finite end of a coordinate's domain."""

    at: sp.Expr
    inward: int  # +1 at the low end
    singular: bool  # some coefficient is not smooth there
    power: sp.Expr  # the coordinate's volatility vanishes like this power of the distance

    @property
    def is_bridged(self) -> bool:
        """Whether paths meet it as a Brownian motion meets a level."""
        return not self.singular and self.power == 0


@lru_cache(maxsize=16)
def noise_rows(sde: SDE) -> Mapping[sp.Symbol, Mapping[int, sp.Expr]]:
    """Each coordinate's non-zero loadings, by driver."""
    rows: dict[sp.Symbol, dict[int, sp.Expr]] = {x: {} for x in sde.state}
    for m, column in enumerate(loadings(sde)):
        for x, value in column.items():
            rows[x][m] = value
    return rows


@lru_cache(maxsize=16)
def square_root_factors(sde: SDE) -> tuple[SquareRootFactor, ...]:
    found, positive = [], sp.Dummy(positive=True)
    for v, row in noise_rows(sde).items():
        low, high = sde.domain[v]
        rule = sde.boundary.get(v)
        if not row or rule == "absorb" or low not in (0, -sp.oo) or high != sp.oo:
            continue
        loads = {m: over_root(value, v) for m, value in row.items()}
        if any(c is None or not symbols_in(c).isdisjoint(sde.state) for c in loads.values()):
            continue
        drift = substituted(ito_drift(sde).get(v, sp.S.Zero), {v: positive})
        rate = -derivative(drift, positive)
        if positive in symbols_in(rate):
            continue
        level = substituted(drift, {positive: sp.S.Zero})
        if symbols_in(sp.Tuple(level, rate)).isdisjoint(sde.state):
            found.append(SquareRootFactor(v, level, rate, loads))
    return tuple(found)


@lru_cache(maxsize=1024)
def finite_ends(sde: SDE, x: sp.Symbol) -> tuple[End, ...]:
    rows, ends = noise_rows(sde), []
    coefficients = [*sde.drift, *(value for row in rows.values() for value in row.values())]
    for at, inward in zip(sde.domain[x], (1, -1), strict=True):
        if not at.is_infinite:
            powers = [vanishing_power(value, x, at) for value in rows[x].values()]
            singular = any(is_singular(value, x, at) for value in coefficients)
            ends.append(End(at, inward, singular, sp.Min(*powers) if powers else sp.S.One))
    return tuple(ends)


def may_repel(sde: SDE, x: sp.Symbol, end: End) -> bool:
    """Whether the drift may be as large as variance / distance at this singular end."""
    drift = ito_drift(sde).get(x, sp.S.Zero)
    pushes = value_at(drift, x, end.at) != 0 or is_singular(drift, x, end.at)
    return bool(pushes and noise_rows(sde)[x])


def repulsion_powers(sde: SDE, x: sp.Symbol, end: End) -> list[sp.Expr]:
    """For each term of the drift, the q with distance · term / variance ~ distance^q at the end."""
    terms = sp.Add.make_args(sp.expand_mul(ito_drift(sde).get(x, sp.S.Zero), deep=False))
    return [1 + vanishing_power(term, x, end.at) - 2 * end.power for term in terms]


def cusps(sde: SDE) -> list[tuple[sp.Expr, sp.Expr]]:
    """Each (u, β) for which the noise holds |u|^β, Max(u, 0)^β or a piece u^β, for β < 1."""
    found = set()
    for loading in sde.diffusion.values():
        for root in loading.atoms(sp.Pow):
            if (root.exp - 1).is_nonnegative or root.exp.is_negative:
                continue
            for guard in root.base.atoms(sp.Abs, sp.Max, sp.Min):
                inner = [arg for arg in guard.args if arg != 0]
                if len(inner) == 1 and value_at(root.base, guard, sp.S.Zero) == 0:
                    found.add((inner[0], root.exp))
            if any(p.has(root) for p in loading.atoms(sp.Piecewise)) and not is_positive(root.base):
                found.add(root.args)
    moving = (pair for pair in found if not symbols_in(pair[0]).isdisjoint(sde.state))
    return sorted(moving, key=sp.default_sort_key)


def linear_poles(sde: SDE) -> list[sp.Expr]:
    """Each u, linear in the state, at whose zero the drift is infinite, as in 1/(x − y).

    A step that takes u through 0 has failed, though its result may be finite.
    """
    found, state = set(), set(sde.state)
    for b in sde.drift:
        for power in b.atoms(sp.Pow):
            u, moving = power.base, symbols_in(power.base) & state
            if not (moving and power.exp.is_Integer and power.exp < 0) or b.has(sp.Piecewise):
                continue
            x = min(moving, key=sde.state.index)
            partials = {y: derivative(u, y) for y in moving}
            if all(partial.is_number for partial in partials.values()) and partials[x] != 0:
                residue = sp.Add(*(multiply(term, 1 / power) for term in sp.Add.make_args(b)))
                if value_at(residue, x, x - u / partials[x]) not in (0, sp.nan) and not is_removed(
                    u, b
                ):
                    found.add(u)
    return sorted(found - {x for x in state if 0 in sde.domain[x]}, key=sp.default_sort_key)


def bounded(sde: SDE) -> list[sp.Symbol]:
    """The coordinates with a boundary rule, but for square-root factors, which reflect unaided."""
    factors = {factor.coordinate for factor in square_root_factors(sde)}
    return [x for x in sde.state if x in sde.boundary and x not in factors]


@lru_cache(maxsize=16)
def fed_ends(sde: SDE) -> Mapping[sp.Symbol, tuple[End, ...]]:
    """Ends without a rule where the noise dies like a root and the drift need not vanish.

    While that drift points inwards the solution stays in the domain unaided, as a square-root
    factor does, though the Stratonovich drift may point out.
    """
    others, found = {*sde.boundary, *(f.coordinate for f in square_root_factors(sde))}, {}
    for x in (x for x in sde.state if x not in others and sde.domain[x] != (-sp.oo, sp.oo)):
        if not any(x in symbols_in(g) and g.atoms(sp.Pow) for g in noise_rows(sde)[x].values()):
            continue
        ends = []
        for end in finite_ends(sde, x):
            inflow = value_at(ito_drift(sde).get(x, sp.S.Zero), x, end.at)
            rooted = not end.power.is_number or sp.S.Half <= end.power < 1
            if end.singular and rooted and inflow != 0 and not inflow.has(sp.nan, sp.zoo):
                ends.append(end)
        if ends:
            found[x] = tuple(ends)
    return found


def root_ends(sde: SDE) -> dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
    """The ends at which a root makes the noise vanish."""
    ends = {factor.coordinate: (sp.S.Zero, sp.oo) for factor in square_root_factors(sde)}
    for x in sde.state:
        if x not in ends and x not in bounded(sde):
            roots = {e.inward: e.at for e in finite_ends(sde, x) if e.singular and e.power != 0}
            if roots and noise_rows(sde)[x]:
                ends[x] = (roots.get(1, -sp.oo), roots.get(-1, sp.oo))
    return ends
