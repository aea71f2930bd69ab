"""Payoffs less a martingale that follows them, made of a table that is given at run time.

For any smooth u, Dynkin's formula gives the mean 0 to

    u(τ, X_τ) − u(0, X_0) − ∫ (∂/∂t + L) u dt,

where L is the generator, and τ is the payoffs' exit time or else T. If u nearly solves the backward
equation and ends as a payoff does, that is nearly the payoff less its mean. Here u reads one
variable x, and a clock: the time that is left, times any factor by which others scale the variance
of x, as the volatility does in SABR. Both are mapped smoothly into (−1, 1), so that no path leaves
the table.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from ...evaluation.switches import switches_in
from ...model.fields import covariance_rate
from ...model.functionals import ExitTime, Functional, Stopped, TimeIntegral, functionals_in
from ...model.request import Request
from ...model.sde import SDE, replace
from ...model.tables import Table, TableValue
from ...structure.drifts import ito_drift, noise_discontinuities
from ...structure.ends import noise_rows
from ...symbolic.building import substituted
from ...symbolic.derivatives import derivative
from ...symbolic.tidy import common_factors
from ...symbolic.trees import size, symbols_in

_MOST_PAYOFFS = 4  # each has a table, which costs more to read than most steps do
_LONGEST = 2000  # nodes in the coefficients of x, which every step then computes twice
CLOCK_OFFSET = sp.Rational(1, 256)  # of the horizon: it keeps the clock's root smooth at T

_SIGNED = ("x0", "low", "high", "1/factor", "growth")
HORIZON, SPREAD, START, LOW, HIGH, PER_FACTOR, GROWTH = CONSTANTS = (  # with names that no user has
    *(sp.Symbol(f"{name} (of the control)", positive=True) for name in ("T", "spread")),
    *(sp.Symbol(f"{name} (of the control)", real=True) for name in _SIGNED),
)
"""Its parameters. With a growth of 1, u is the table times a weight that grows as |x| does."""


@dataclass(frozen=True)
class BackwardForm:
    x: sp.Symbol
    drift: sp.Expr  # of x
    variance: sp.Expr
    factor: sp.Expr  # of that variance, which other variables make; or 1
    exit: ExitTime | None
    tables: tuple[Table, ...]  # one for each payoff
    request: Request  # of the payoffs less their martingales


def clock_place(share: sp.Expr) -> sp.Expr:
    """The table's first argument, for a clock that reads this share of the horizon."""
    return sp.sqrt(1 - 1 / (share + CLOCK_OFFSET + 1))


@lru_cache(maxsize=16)
def backward_form(
    sde: SDE, parameters: tuple[sp.Symbol, ...], payoffs: tuple[sp.Expr, ...]
) -> BackwardForm | None:
    """The control of payoffs of one variable at T, or of its exit from an interval; or None."""
    if sde.events or len(payoffs) > _MOST_PAYOFFS or not (found := _watched(sde, payoffs)):
        return None
    x, exit = found
    if not _obeys_ito(sde, x):
        return None
    drift, variance = ito_drift(sde).get(x, sp.S.Zero), _covariance(sde, x, x)
    others, factor = set(sde.state) - {x}, sp.S.One
    if size(drift) + size(variance) > _LONGEST:
        return None
    if not exit:
        if not symbols_in(variance).isdisjoint(others):
            factor = common_factors(variance).as_independent(*others, as_Add=False)[1]
        if not (symbols_in(drift).isdisjoint(others) and _is_clock(sde, factor, others)):
            return None
    time = sde.time or sp.Symbol("t (of the control)", real=True)
    tables = tuple(Table(f"u{k} (of the control)") for k in range(len(payoffs)))
    clock = (1 - time / HORIZON) * (factor * PER_FACTOR if factor != 1 else 1)
    growth = GROWTH if not exit or sp.Tuple(*payoffs).has(Stopped) else sp.S.Zero
    controlled = tuple(
        payoff - _martingale(sde, time, x, factor, exit, _Function(table, x, clock, growth))
        for payoff, table in zip(payoffs, tables, strict=True)
    )
    timed = sde if sde.time else replace(sde, time=time)
    request = Request(timed, (*parameters, *CONSTANTS), controlled)
    return BackwardForm(x, drift, variance, factor, exit, tables, request)


def _watched(sde: SDE, payoffs: Sequence[sp.Expr]) -> tuple[sp.Symbol, ExitTime | None] | None:
    """The one variable that the payoffs read, with its exit time if they all end there."""
    read, functionals = symbols_in(sp.Tuple(*payoffs)) & set(sde.state), functionals_in(payoffs)
    if len(read) != 1:
        return None
    [x] = read
    if not functionals:  # Sobol points do well enough on a smooth payoff
        return (x, None) if any(s.condition.has(x) for s in switches_in(tuple(payoffs))) else None
    exits = [f for f in functionals if not isinstance(f, Stopped)]
    if len(exits) != 1 or not isinstance(exit := exits[0], ExitTime):
        return None
    ended = {f: sp.Dummy(real=True) for f in functionals}
    is_fixed = not any(substituted(payoff, ended).has(x) for payoff in payoffs)
    is_still = sde.time not in symbols_in(exit.argument) and not exit.argument.has(Functional)
    return (x, exit) if is_fixed and is_still else None


def _obeys_ito(sde: SDE, x: sp.Symbol) -> bool:
    """Whether x has noise, and only its equation moves it: no mirror at an end or a pole."""
    if not noise_rows(sde)[x] or sde.boundary.get(x) == "reflect" or noise_discontinuities(sde):
        return False
    drift = ito_drift(sde).get(x, sp.S.Zero)
    denominators = (p.base for p in drift.atoms(sp.Pow) if not p.exp.is_nonnegative)
    has_pole = any(symbols_in(e) & set(sde.state) and not e.is_positive for e in denominators)
    return not (has_pole or drift.has(sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch))


def _is_clock(sde: SDE, factor: sp.Expr, others: set[sp.Symbol]) -> bool:
    """Whether it is a smooth function of other variables alone, which follow Itô's rule."""
    read = symbols_in(factor) & {*sde.state, sde.time}
    if not (read <= others and all(_obeys_ito(sde, y) and y not in sde.boundary for y in read)):
        return False
    exponentials = factor.atoms(sp.exp)
    parts = [factor.xreplace({e: sp.Dummy() for e in exponentials}), *(e.exp for e in exponentials)]
    return not read or all(part.is_polynomial(*read) for part in parts)


def _covariance(sde: SDE, x: sp.Symbol, y: sp.Symbol) -> sp.Expr:
    return covariance_rate(noise_rows(sde)[x], noise_rows(sde)[y], sde.correlation.todok())


def _martingale(
    sde: SDE, time: sp.Symbol, x: sp.Symbol, factor: sp.Expr, exit: ExitTime | None, u: "_Function"
) -> sp.Expr:
    """The left side of Dynkin's formula."""
    others, drift = [y for y in sde.state if y in symbols_in(factor)], ito_drift(sde)
    slopes = {y: derivative(u.clock, y) for y in others}
    ageing = derivative(u.clock, time) + sp.Add(
        *(slopes[y] * drift.get(y, 0) for y in others),
        *(_covariance(sde, y, z) * derivative(slopes[y], z) / 2 for y in others for z in others),
    )
    jitter = sp.Add(
        *(slopes[y] * slopes[z] * _covariance(sde, y, z) for y in others for z in others)
    )
    shared = sp.Add(*(slopes[y] * _covariance(sde, x, y) for y in others))
    own = drift.get(x, 0) * u(0, 1) + _covariance(sde, x, x) * u(0, 2) / 2 + shared * u(1, 1)
    if x in sde.boundary:  # once it is absorbed, its equation no longer moves it
        # The ends are parameters, since SymPy holds that a positive variable is never 0.
        sides = zip((x > LOW, x < HIGH), sde.domain[x], strict=True)
        is_free = sp.And(*(side for side, end in sides if not end.is_infinite))
        own = sp.Piecewise((own, is_free), (0, True), evaluate=False)
    residual = own + ageing * u(1, 0) + jitter * u(2, 0) / 2
    if not exit:
        return u(0, 0) - u.first - TimeIntegral(residual)
    # The step that exits ends where u solves nothing, which would only add noise.
    within = sp.Piecewise((residual, exit.argument), (0, True), evaluate=False)
    return Stopped(u(0, 0) - TimeIntegral(within), exit) - u.first


class _Function(NamedTuple):
    """u = weight(x) · table(r(clock), z(x)). SymPy's own derivatives are twenty times as long."""

    table: Table
    x: sp.Symbol
    clock: sp.Expr  # as a share of the horizon
    growth: sp.Expr

    @property
    def first(self) -> sp.Expr:
        """Its value at the start."""
        return (1 + self.growth) * self.table(clock_place(sp.S.One), 0)

    def __call__(self, in_clock: int, in_x: int) -> sp.Expr:
        """Its derivative of these orders, each at most 2."""
        gap, late = self.x - START, self.clock + CLOCK_OFFSET + 1
        radius, r = sp.sqrt(SPREAD**2 + gap**2), clock_place(self.clock)
        z = gap / (SPREAD + radius)
        r1, z1 = 1 / (2 * r * late**2), SPREAD / (radius * (SPREAD + radius))
        r2, z2 = -r1 * (r1 / r + 2 / late), -z1 * (gap / radius + z) / radius
        # Each maps the orders of the table's derivatives to their coefficients, by the chain rule.
        by_clock = [{0: 1}, {1: r1}, {1: r2, 2: r1**2}][in_clock]
        by_x = [{0: 1}, {1: z1}, {1: z2, 2: z1**2}]
        weight = [radius / SPREAD, gap / (radius * SPREAD), SPREAD / radius**3]
        weight = [int(n == 0) + self.growth * each for n, each in enumerate(weight)]
        head = self.table(r, z).args[0]
        return sp.Add(
            *(
                math.comb(in_x, n)
                * weight[in_x - n]
                * a
                * b
                * TableValue(head, sp.Tuple(i, j), r, z)
                for n in range(in_x + 1)
                for i, a in by_clock.items()
                for j, b in by_x[n].items()
            )
        )
