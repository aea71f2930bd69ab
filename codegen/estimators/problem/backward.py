"""Payoffs less a martingale that follows them, made of a table that is given at run time.

For any smooth u, Dynkin's formula gives the mean 0 to

    u(τ, X_τ) − u(0, X_0) − ∫ (∂/∂t + L) u dt,

where L is the generator, and τ is the payoffs' exit time or else T. If u nearly solves the backward
equation and ends as a payoff does, that is nearly the payoff less its mean. Here u reads one
variable or height x, and a clock: the time that is left, times any factor by which others scale the
variance of x, as the volatility does in SABR. Both are mapped smoothly into (−1, 1), so that no
path leaves the table.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from ...evaluation.switches import switches_in
from ...model.functionals import ExitTime, Functional, Stopped, TimeIntegral, functionals_in
from ...model.request import Request
from ...model.sde import SDE, replace
from ...model.tables import Table, TableValue
from ...payoffs.barriers import barriers
from ...structure.drifts import noise_discontinuities
from ...structure.generator import Generator
from ...symbolic.building import substituted
from ...symbolic.tidy import common_factors
from ...symbolic.trees import size, symbols_in

_MOST_PAYOFFS = 4  # each has a table, which costs more to read than most steps do
_LONGEST = 2000  # nodes in the coefficients of x, which every step then computes twice
CLOCK_OFFSET = sp.Rational(1, 256)  # of the horizon: it keeps the clock's root smooth at T

QUANTITY = sp.Symbol("x (of the control)", real=True)
_SIGNED = ("x0", "centre", "low", "high", "1/factor", "growth")
HORIZON, SPREAD, START, CENTRE, LOW, HIGH, PER_FACTOR, GROWTH = CONSTANTS = (  # no user has them
    *(sp.Symbol(f"{name} (of the control)", positive=True) for name in ("T", "spread")),
    *(sp.Symbol(f"{name} (of the control)", real=True) for name in _SIGNED),
)
"""Its parameters. With a growth of 1, u is the table times a weight that grows as |x| does."""


class _Watched(NamedTuple):
    """The one quantity that the payoffs read."""

    x: sp.Expr  # a variable, or a barrier's height
    exit: ExitTime | None = None  # at which they all end, if not at T
    inside: sp.Basic = sp.true  # its condition, in `QUANTITY`


@dataclass(frozen=True)
class BackwardForm:
    x: sp.Expr
    exit: ExitTime | None
    inside: sp.Basic
    drift: sp.Expr  # of x
    variance: sp.Expr
    factor: sp.Expr  # of that variance, which other variables make; or 1
    tables: tuple[Table, ...]  # one for each payoff
    request: Request  # of the payoffs less their martingales


def clock_place(share: sp.Expr) -> sp.Expr:
    """The table's first argument, for a clock that reads this share of the horizon."""
    return sp.sqrt(1 - 1 / (share + CLOCK_OFFSET + 1))


@lru_cache(maxsize=16)
def backward_form(
    sde: SDE, parameters: tuple[sp.Symbol, ...], payoffs: tuple[sp.Expr, ...]
) -> BackwardForm | None:
    """The control of payoffs of one variable at T, or of one exit time; or else None."""
    if sde.events or len(payoffs) > _MOST_PAYOFFS or noise_discontinuities(sde):
        return None
    if not (watched := _watched(sde, payoffs)):
        return None
    (x, exit, _), time = watched, sde.time or sp.Symbol("t (of the control)", real=True)
    generator = Generator(sde if sde.time else replace(sde, time=time))
    is_only_absorbed = sde.boundary.get(x) == "absorb" and not generator.may_have_pole(x)
    if not (is_only_absorbed or generator.applies_to(x)):
        return None
    drift, variance, factor = generator.drift(x), generator.covariance(x, x), sp.S.One
    if variance == 0 or size(drift) + size(variance) > _LONGEST:
        return None
    # The table's few times cannot follow a forcing. At a barrier its error would then be so sharp
    # that the grids understate the bias.
    if exit and time in symbols_in(sp.Tuple(drift, variance)):
        return None
    if not exit and (others := symbols_in(drift + variance) & set(sde.state) - {x}):
        factor = common_factors(variance).as_independent(*others, as_Add=False)[1]
        is_clock = generator.applies_to(factor) and symbols_in(factor).isdisjoint({x, time})
        if drift.has(*others) or not is_clock:
            return None
    tables = tuple(Table(f"u{k} (of the control)") for k in range(len(payoffs)))
    clock = (1 - time / HORIZON) * (factor * PER_FACTOR if factor != 1 else 1)
    growth = GROWTH if not exit or sp.Tuple(*payoffs).has(Stopped) else sp.S.Zero
    controlled = tuple(
        payoff - _martingale(generator, exit, _Function(table, x, clock, growth))
        for payoff, table in zip(payoffs, tables, strict=True)
    )
    request = Request(generator.sde, (*parameters, *CONSTANTS), controlled)
    return BackwardForm(*watched, drift, variance, factor, tables, request)


def _watched(sde: SDE, payoffs: Sequence[sp.Expr]) -> _Watched | None:
    read, functionals = set(sde.state) & symbols_in(sp.Tuple(*payoffs)), functionals_in(payoffs)
    if not functionals:  # Sobol points do well enough on a smooth payoff
        is_rough = any(s.condition.has(*read) for s in switches_in(tuple(payoffs)))
        return _Watched(*read) if len(read) == 1 and is_rough else None
    exits = [f for f in functionals if not isinstance(f, Stopped)]
    if len(exits) != 1 or not isinstance(exit := exits[0], ExitTime):
        return None
    ended, condition = {f: sp.Dummy(real=True) for f in functionals}, exit.argument
    if not read or any(substituted(payoff, ended).has(*read) for payoff in payoffs):
        return None
    if sde.time in symbols_in(condition) or condition.has(Functional):
        return None
    if len(read) == 1:
        [x] = read
        return _Watched(x, exit, condition.xreplace({x: QUANTITY}))
    sides = barriers(condition, frozenset(sde.state))
    signs = [{sides[0].height: 1, -sides[0].height: -1}.get(side.height, 0) for side in sides]
    if signs not in ([1], [1, -1]) or len(functionals) > 1:
        return None
    inside = (sign * QUANTITY < side.level for sign, side in zip(signs, sides, strict=True))
    return _Watched(sides[0].height, exit, sp.And(*inside))


def _martingale(generator: Generator, exit: ExitTime | None, u: "_Function") -> sp.Expr:
    """The left side of Dynkin's formula."""
    sde, x, clock, covariance = generator.sde, u.x, u.clock, generator.covariance
    own = generator.drift(x) * u(0, 1) + covariance(x, x) * u(0, 2) / 2
    own += covariance(x, clock) * u(1, 1)
    if x in sde.boundary:  # once it is absorbed, its equation no longer moves it
        # The ends are parameters, since SymPy holds that a positive variable is never 0.
        sides = zip((x > LOW, x < HIGH), sde.domain[x], strict=True)
        is_free = sp.And(*(side for side, end in sides if not end.is_infinite))
        own = sp.Piecewise((own, is_free), (0, True), evaluate=False)
    residual = own + generator.drift(clock) * u(1, 0) + covariance(clock, clock) * u(2, 0) / 2
    if not exit:
        return u(0, 0) - u.first - TimeIntegral(residual)
    # The step that exits ends where u solves nothing, which would only add noise.
    within = sp.Piecewise((residual, exit.argument), (0, True), evaluate=False)
    last = u._replace(x=_at_exit(sde, x, exit), clock=1 - exit / HORIZON)
    return last(0, 0) - u.first - Stopped(TimeIntegral(within), exit)


def _at_exit(sde: SDE, x: sp.Expr, exit: ExitTime) -> sp.Expr:
    """The value of x there. A step places a path only near a curved barrier, so it is the level."""
    seen = Stopped(x, exit)
    if x in sde.state:
        return seen
    sides = barriers(exit.argument, frozenset(sde.state))
    [own, *other] = (side.level if side.height == x else -side.level for side in sides)
    # A Piecewise would rewrite the exit's condition, and so make a second exit time of it.
    level = own + sum((far - own) * sp.Heaviside((own + far) / 2 - seen) for far in other)
    return level + (seen - level) * sp.Heaviside(exit - HORIZON, 1)


class _Function(NamedTuple):
    """u = weight(x) · table(r(clock), z(x)). SymPy's own derivatives are twenty times as long."""

    table: Table
    x: sp.Expr
    clock: sp.Expr  # as a share of the horizon
    growth: sp.Expr

    @property
    def first(self) -> sp.Expr:
        """Its value at the start."""
        return self._replace(x=START, clock=sp.S.One)(0, 0)

    def __call__(self, in_clock: int, in_x: int) -> sp.Expr:
        """Its derivative of these orders, each at most 2."""
        gap, late = self.x - CENTRE, self.clock + CLOCK_OFFSET + 1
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
