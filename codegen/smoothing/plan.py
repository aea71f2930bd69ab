"""The model that is sampled in place of the user's, when some noise is integrated out.

With DRIVERS, the Gaussian coordinates become their centres given the other drivers, and their
covariances are further coordinates. With DIRECTION they keep all their noise. One martingale M is
integrated out, and further coordinates carry it, its variance and each one's covariance with it.
If the payoffs read them on one date alone, all of that is read on that date.
If they stop early, M's increments are drawn given survival instead: see `stops.py`.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import sympy as sp

from ..model.fields import combine
from ..model.functionals import Fixing, Functional, functionals_in
from ..model.request import DIRECTION, DRIVERS
from ..model.sde import SDE, replace
from ..structure.drifts import ito_drift, noise_discontinuities
from ..structure.ends import noise_rows
from ..symbolic.budget import Budget, OutOfBudget, within_budget, work_to_rebuild
from ..symbolic.building import substituted
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.trees import symbols_in
from .cases import Case, Expander, NotIntegrable, Sum, is_affine_sum
from .gaussian import Equation, GaussianPart, Loads, gaussian_part
from .stops import Stops, stops_of

_MOST_JOINT = 3  # coordinates with a covariance matrix, whose flows are solved in symbols
_MOST_QUANTITIES = 64  # along a direction: each costs a few exponentials on every path


class Quantity(NamedTuple):
    """A Gaussian coordinate at T, or on a date."""

    coordinate: sp.Symbol
    date: sp.Expr | None
    is_lognormal: bool

    def read(self, e: sp.Expr) -> sp.Expr:
        """e, at its time."""
        return e if self.date is None else Fixing(e, self.date)


@dataclass(frozen=True)
class Smoothing:
    kind: str
    sde: SDE
    coordinates: int  # the user's, which come first in its state
    integrals: Mapping[Functional, sp.Symbol]  # that have become coordinates
    quantities: Mapping[sp.Symbol, Quantity]  # by the symbols that stand for them in `payoffs`
    payoffs: Sequence[sp.Expr]
    given_survival: bool = False  # whether M is conditioned on each date, and not integrated out

    @property
    def has_jump(self) -> bool:
        """Whether the payoffs jump, and smoothing leaves no jump."""
        return self.jumps(self.payoffs) and not (self.given_survival and self.jumps_on_survival)

    @property
    def jumps_on_survival(self) -> bool:
        return self.jumps([value for e in self.payoffs for value in self.stops(e).values])

    def jumps(self, payoffs: Sequence[sp.Expr]) -> bool:
        return any(find_discontinuity(payoff, self.quantities, {}) for payoff in payoffs)

    def stops(self, payoff: sp.Expr, budget: Budget | None = None) -> Stops:
        """The payoff's stops. Those of a finished plan were paid for, and need no budget."""
        dates = {s: sp.oo if q.date is None else q.date for s, q in self.quantities.items()}
        return stops_of(payoff, dates, budget or Budget(math.inf))

    def cases(self, payoff: sp.Expr, budget: Budget | None = None) -> list[Case]:
        """The payoff's cases. Those of a finished plan were paid for, and need no budget."""
        lognormal = [symbol for symbol, each in self.quantities.items() if each.is_lognormal]
        numbers = {symbol: i for i, symbol in enumerate(self.quantities)}
        return Expander(numbers, lognormal, budget or Budget(math.inf)).summands(payoff)


NOISE, VARIANCE = sp.Symbol("M ", real=True), sp.Symbol("var M ", real=True)
OWN_DRIVER = sp.Symbol("own driver ", real=True)  # what the other drivers leave of it


def covariance_of(x: sp.Symbol, y: sp.Symbol) -> sp.Symbol:
    """The coordinate that carries it."""
    return sp.Symbol(" ".join(["cov", *sorted([repr(x.name), repr(y.name)]), ""]), real=True)


def direction_of(excess: Sum) -> dict[int, sp.Expr] | None:
    """The linear form of the deviations that alone decides this sign, if there is one."""
    if is_affine_sum(excess):
        return {shape.factors[0]: c for shape, c in excess if shape.factors}
    if len(excess) > 2:
        return None
    first, last = (dict(shape.rates) for shape, _ in (excess[0], excess[-1]))
    form = {i: last.get(i, 0) - first.get(i, 0) for i in sorted({*first, *last})}
    return {i: c for i, c in form.items() if c != 0}


@lru_cache(maxsize=16)
def smoothing_of(sde: SDE, payoffs: tuple[sp.Expr, ...]) -> Smoothing | None:
    """DRIVERS where the formulas allow it, or else DIRECTION. None if that is too much work."""
    return within_budget(partial(_plan, sde, payoffs), None)


def _plan(sde: SDE, payoffs: tuple[sp.Expr, ...], budget: Budget) -> Smoothing | None:
    budget.spend(sum(map(work_to_rebuild, payoffs)))
    if (
        not sde.drivers
        or noise_discontinuities(sde)
        or not (part := gaussian_part(sde, payoffs, budget))
    ):
        return None
    quantities: dict[sp.Symbol, Quantity] = {}
    fixed = [f.argument for f in functionals_in(payoffs) if isinstance(f, Fixing)]
    payoffs = tuple(_in_quantities(payoff, sde, part, quantities) for payoff in payoffs)
    joint = part.feeding({each.coordinate for each in quantities.values()})
    dates = {each.date for each in quantities.values()}
    # On a date, a pilot completes the fixings themselves, so each must be of a bare coordinate.
    is_bare = all(e.is_Symbol or symbols_in(e).isdisjoint(joint) for e in fixed)
    at_once = len(joint) <= _MOST_JOINT and len(dates) <= 1 and is_bare
    if at_once and dates <= {None}:  # a pilot completes its paths from all of these
        for x in joint:
            _symbol_for(x, None, part, quantities)
    plan = Smoothing(DIRECTION, sde, len(sde.state), part.integrals, quantities, payoffs)
    if len(quantities) > _MOST_QUANTITIES:
        return None
    stopping = within_budget(partial(_given_survival, plan, part, joint), None)
    if stopping and not stopping.jumps_on_survival:
        return stopping
    try:
        cases = [plan.cases(payoff, budget) for payoff in payoffs]
    except (NotIntegrable, OutOfBudget, TypeError):  # SymPy refuses to compare what is not real
        return stopping
    if at_once and all(map(_has_one_direction, cases)):
        return dataclasses.replace(plan, kind=DRIVERS, sde=given_the_others(sde, part, joint))
    if not any(case.signs for each in cases for case in each):
        return None  # nothing is rough, and Sobol points do as well
    changed = _along_direction(sde, part, joint, _weights(plan, cases))
    return dataclasses.replace(plan, sde=_rewritten(sde, changed, range(len(sde.drivers))))


def _given_survival(
    plan: Smoothing, part: GaussianPart, joint: Sequence[sp.Symbol], budget: Budget
) -> Smoothing | None:
    """The plan for payoffs that stop early, if a move of their coordinates lasts as it is.

    The noise of a lone coordinate is normal given its variance. So the bare increment of its
    driver can stand for it, which is the same on every grid and leaves Sobol points less to do.
    """
    dates = [each.date for each in plan.quantities.values() if each.date is not None]
    if not dates or not all(date.is_number for date in dates) or any(map(part.partials, joint)):
        return None
    if not any(plan.stops(payoff, budget).are_early for payoff in plan.payoffs):
        return None
    sde, changed = plan.sde, _along_direction(plan.sde, part, joint, {})
    drivers, own = range(len(sde.drivers)), {part.own[0]: sp.S.One}
    if len(joint) == len(part.own) == 1 < len(drivers):
        left = combine([(1, own), (-1, part.explained(own))], drivers)
        changed[OWN_DRIVER] = Equation(sp.S.Zero, left)
        changed[covariance_of(OWN_DRIVER, OWN_DRIVER)] = Equation(part.covariance(own, own), {})
    sde = _rewritten(sde, changed, drivers)
    return dataclasses.replace(plan, sde=sde, given_survival=True)


def _symbol_for(
    x: sp.Symbol, date: sp.Expr | None, part: GaussianPart, found: dict[sp.Symbol, Quantity]
) -> sp.Symbol:
    quantity = Quantity(x, date, part.equations[x].is_lognormal)
    number = [*found.values(), quantity].index(quantity)
    positive = {"positive": True} if quantity.is_lognormal and x.is_positive else {"real": True}
    found[symbol := sp.Symbol(f"quantity {number} ", **positive)] = quantity
    return symbol


def _in_quantities(
    payoff: sp.Expr, sde: SDE, part: GaussianPart, found: dict[sp.Symbol, Quantity]
) -> sp.Expr:
    """The payoff with a symbol for each quantity.

    A fixing of a formula becomes that formula of fixings.
    """
    named: dict[sp.Basic, sp.Expr] = {}
    for node in functionals_in([payoff]):
        read = symbols_in(node.argument)
        if node in part.integrals:
            named[node] = _symbol_for(part.integrals[node], None, part, found)
        elif read & part.equations.keys():
            date = node.operands[1]
            fixed = {x: Fixing(x, date) for x in sde.state if x in read} | {sde.time: date}
            fixed |= {x: _symbol_for(x, date, part, found) for x in part.equations if x in read}
            named[node] = substituted(node.argument, fixed)
    rest = symbols_in(substituted(payoff, named))
    named |= {x: _symbol_for(x, None, part, found) for x in part.equations if x in rest}
    return substituted(payoff, named)


def _has_one_direction(cases: Sequence[Case]) -> bool:
    """Whether, in each case, all the signs turn on one linear form."""
    for case in cases:
        forms = set()
        for sign in case.signs:
            if (form := direction_of(sign.excess)) is None:
                return False
            scale = next(iter(form.values()), 1)
            forms.add(tuple((i, c / scale) for i, c in form.items()))
        if len(forms) > 1:
            return False
    return True


def _weights(plan: Smoothing, cases: Sequence[Sequence[Case]]) -> dict[sp.Symbol, int]:
    """The sign of each coordinate in M: that of its term in the widest switch."""
    quantities, signs = list(plan.quantities.values()), dict[sp.Symbol, int]()
    switches = [sign.excess for each in cases for case in each for sign in case.signs]
    widest = max(switches, key=len)
    for shape, c in widest if len(widest) > 2 else ():
        for i, rate in (*shape.rates, *((i, sp.S.One) for i in shape.factors)):
            signs.setdefault(
                quantities[i].coordinate, -1 if (c * rate).could_extract_minus_sign() else 1
            )
    return signs


def given_the_others(sde: SDE, part: GaussianPart, joint: Sequence[sp.Symbol]) -> SDE:
    """The model of the part's centres given the other drivers, and of the `joint` covariances."""
    changed = {}
    for x, (rate, loads, is_lognormal) in part.equations.items():
        rate -= part.covariance(loads, loads) / 2 if is_lognormal else 0
        changed[x] = Equation(rate, part.explained(loads), is_lognormal)
    for i, x in enumerate(joint):
        for y in joint[: i + 1]:
            moved = (
                a * covariance_of(z, v)
                for u, v in ((x, y), (y, x))
                for z, a in part.partials(u).items()
            )
            fresh = part.covariance(part.equations[x].loads, part.equations[y].loads)
            changed[covariance_of(x, y)] = Equation(sp.Add(fresh, *moved), {})
    return _rewritten(sde, changed, [j for j in range(len(sde.drivers)) if j not in part.own])


def _along_direction(
    sde: SDE, part: GaussianPart, joint: Sequence[sp.Symbol], signs: Mapping[sp.Symbol, int]
) -> dict[sp.Symbol, Equation]:
    """The equations of M, its variance and its covariances."""
    loads: Loads = combine(((signs.get(x, 1), part.equations[x].loads) for x in joint), part.own)
    drivers = range(len(sde.drivers))
    changed = {x: part.equations[x] for x in part.integrals.values()}
    changed[NOISE] = Equation(
        sp.S.Zero, combine([(1, loads), (-1, part.explained(loads))], drivers)
    )
    changed[VARIANCE] = Equation(part.covariance(loads, loads), {})
    for x in joint:
        moved = (a * covariance_of(z, NOISE) for z, a in part.partials(x).items())
        fresh = part.covariance(part.equations[x].loads, loads)
        changed[covariance_of(x, NOISE)] = Equation(sp.Add(fresh, *moved), {})
    return changed


def _rewritten(sde: SDE, changed: Mapping[sp.Symbol, Equation], drivers: Sequence[int]) -> SDE:
    """The model with these equations in place of the old or after them, on these drivers alone."""
    state = list(dict.fromkeys([*sde.state, *changed]))
    drift, rows = dict(ito_drift(sde)), dict(noise_rows(sde))
    for x, equation in changed.items():
        scale = x if equation.is_lognormal else sp.S.One
        drift[x], rows[x] = scale * equation.rate, {j: scale * c for j, c in equation.loads.items()}
    column = {j: k for k, j in enumerate(drivers)}
    noise = {(i, column[j]): c for i, x in enumerate(state) for j, c in rows[x].items()}
    return replace(
        sde,
        state=state,
        drift=[drift.get(x, 0) for x in state],
        diffusion=sp.ImmutableMatrix.from_dok(len(state), len(drivers), noise),
        correlation=sde.correlation.extract(list(drivers), list(drivers)) if drivers else None,
        calculus="ito",
    )
