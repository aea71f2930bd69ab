"""A reward of exercise, taken apart into what its value of going on is fitted in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.errors import ModelError
from ...model.functionals import (
    ExitTime,
    Fixing,
    Functional,
    Survival,
    TimeIntegral,
    functionals_in,
)
from ...model.schedules import (
    AveragedDates,
    Dates,
    MaximumOverDates,
    OverDates,
    Previous,
    ProductOverDates,
    SumOverDates,
    lag_of,
)
from ...model.sde import SDE
from ...payoffs.fixings import with_sums
from ...runtime.host.pricer import TWIN_TIMES
from ...symbolic.building import replaced, substituted
from ...symbolic.trees import symbols_in

_MOST_BRANCHES = 8  # of a reward, that become features. The state tells the rest apart
_MOST_RANKINGS = 2  # of ranked features: a best and a worst


@dataclass(frozen=True)
class Reward:
    """whole = paid + scale · rest, where `paid` has accrued and `scale` is never negative.

    A discount or a knock-out multiplies all that is still to come, so the fit need not learn it.
    """

    whole: sp.Expr
    paid: sp.Expr
    scale: sp.Expr
    rest: sp.Expr
    branches: tuple[sp.Expr, ...]  # what its kinks and jumps lie along
    functionals: tuple[sp.Expr, ...]  # which make a Markov state with the model's variables
    groups: tuple[tuple[sp.Expr, ...], ...]  # the arguments of a maximum, which are ranked

    @property
    def outputs(self) -> tuple[sp.Expr, ...]:
        """The results of its module, as `position_of` reads them."""
        own = (self.whole, self.paid, self.scale, self.rest, *self.branches, *self.functionals)
        return (*own, *(e for group in self.groups for e in group))


@lru_cache(maxsize=32)
def reward_of(sde: SDE, given: sp.Expr) -> Reward:
    whole, moving = replaced(given, SumOverDates, _so_far), {*sde.state, sde.time}
    fixed, varying = sp.sift(sp.Mul.make_args(whole), lambda e: _is_fixed(e, moving), binary=True)
    terms = [sp.Mul(*fixed, term) for term in sp.Add.make_args(sp.Mul(*varying))]
    accrued, others = sp.sift(terms, lambda e: _has_accrued(e, moving), binary=True)
    paid = sp.Add(*accrued)
    shared = [
        factor
        for factor in sp.Mul.make_args(others[0] if others else sp.S.One)
        if _is_discount(factor, sde) or (isinstance(factor, Survival) and not accrued)
        if all(factor in sp.Mul.make_args(term) for term in others)
    ]
    rest = sp.Add(*(sp.Mul(*(x for x in sp.Mul.make_args(e) if x not in shared)) for e in others))
    read = [rest, *(shared if accrued else ()), *(f.argument for f in functionals_in([paid]))]
    followed = functionals_in([with_sums(e, sde) for e in read])
    followed += [Survival(f.argument) for f in followed if isinstance(f, ExitTime)]
    branches, groups = _branches(rest, sde)
    return Reward(whole, paid, sp.Mul(*shared), rest, branches, (*dict.fromkeys(followed),), groups)


def until(reward: sp.Expr, last: float) -> sp.Expr:
    """The reward without the fixings of a schedule that come after the last date of exercise."""

    end = last * (1 + TWIN_TIMES)

    def shortened(node: Fixing) -> sp.Expr:
        e, dates = node.operands
        if not isinstance(node, OverDates):
            if dates.is_number and dates > end:
                raise _reads_future(node, last, float(dates))
            return node
        kept = [date for date in dates.values if date <= end]
        count, whole = len(kept) - lag_of(e), len(dates.values) - lag_of(e)
        if count == whole:
            return node
        if count < 1 and _needs_a_fixing(node):
            raise _reads_future(node, last, dates.values[lag_of(e)])
        if count < 1:
            return sp.S(int(isinstance(node, ProductOverDates)))
        name = " ".join(map(repr, kept))
        e = replaced(e, Previous, lambda each: Previous(each.argument, Dates(name)))
        weight = sp.Rational(whole, count) if isinstance(dates, AveragedDates) else 1
        return weight * type(node)(e, type(dates)(name))

    return replaced(reward, Fixing, shortened)


@np.errstate(all="ignore")
def on_last_date(reward: sp.Expr, sde: SDE, at: Formulas) -> sp.Expr:
    """The reward with its switches in time as `at` has them, so that checks see what is left.

    If a factor such as T − t vanishes then, it is 0. The checks would take it for a rare event.
    """
    parts = list(_outer_parts(reward))
    hidden = {e: sp.Dummy(real=True) for e in parts if isinstance(e, Functional)}
    in_time = (e for e in sp.Mul.make_args(reward) if sde.time in symbols_in(e))
    if any(_is_fixed(e, {*sde.state}) and at(e) == 0 for e in in_time):
        return sp.S.Zero
    switches = (
        e for e in parts if isinstance(e, sp.Rel | sp.Heaviside) and sde.time in symbols_in(e)
    )
    thrown = {e: sp.S(at(e)) for e in switches if _is_fixed(e, {*sde.state})}
    shown = {dummy: e for e, dummy in hidden.items()}
    return substituted(substituted(reward, hidden | thrown), shown) if thrown else reward


def _needs_a_fixing(node: OverDates) -> bool:
    """Whether it has no value before its first date. A sum is then 0, and a product 1."""
    return isinstance(node, MaximumOverDates) or isinstance(node.args[1], AveragedDates)


def _so_far(node: SumOverDates) -> sp.Expr:
    """The sum in a mean, weighted so that the mean is over the dates that have passed."""
    e, dates = node.operands
    if not isinstance(dates, AveragedDates):
        return node
    plain, lag = Dates(dates.name), lag_of(e)
    count = SumOverDates(sp.S.One, plain) - lag
    return SumOverDates(e, plain) * (len(dates.values) - lag) / count


def _is_fixed(e: sp.Basic, moving: set[sp.Symbol | None]) -> bool:
    return symbols_in(e).isdisjoint(moving) and not e.has(Functional)


def _has_accrued(term: sp.Expr, moving: set[sp.Symbol | None]) -> bool:
    """Whether it is a constant times a sum or an integral along the path."""
    varying = [e for e in sp.Mul.make_args(term) if not _is_fixed(e, moving)]
    return len(varying) == 1 and isinstance(varying[0], TimeIntegral | SumOverDates)


def _is_discount(factor: sp.Expr, sde: SDE) -> bool:
    """Whether it is the exponential of some integrals, and perhaps of time."""
    read = {type(e) for e in _outer_parts(factor) if isinstance(e, Functional) or e in sde.state}
    return isinstance(factor, sp.exp) and read == {TimeIntegral}


def _outer_parts(e: sp.Basic) -> Iterator[sp.Basic]:
    """Its parts, without those inside a function of the path."""
    walk = sp.preorder_traversal(e)
    for part in walk:
        yield part
        if isinstance(part, Functional):
            walk.skip()


def _branches(
    rest: sp.Expr, sde: SDE
) -> tuple[tuple[sp.Expr, ...], tuple[tuple[sp.Expr, ...], ...]]:
    """What the reward switches on, and the groups of rivals in its maxima and minima."""

    def variables(e: sp.Basic) -> set[sp.Basic]:
        return {x for x in _outer_parts(e) if isinstance(x, Functional) or x in sde.state}

    branches, groups = list[sp.Expr](), list[tuple[sp.Expr, ...]]()
    for part in dict.fromkeys(_outer_parts(rest)):
        if isinstance(part, sp.Max | sp.Min):
            rivals = [e if isinstance(part, sp.Max) else -e for e in part.args if variables(e)]
            if len(rivals) > 1 and len(variables(part)) > 1:
                groups.append(tuple(rivals))
            else:
                branches += rivals
        elif isinstance(part, sp.Rel):
            branches.append(part.lhs - part.rhs)
        elif isinstance(part, sp.Abs | sp.Heaviside | sp.sign):
            branches.append(part.args[0])
    useful = [e for e in dict.fromkeys(branches) if len(variables(e)) > 1]
    return tuple(useful[:_MOST_BRANCHES]), tuple(groups[:_MOST_RANKINGS])


@np.errstate(all="ignore")
def check_adapted(reward: sp.Expr, sde: SDE, at: Formulas, times: Sequence[float]) -> None:
    """Raise if, at one of these times of exercise, the reward reads what is not yet known."""
    now, slack = np.asarray(times), TWIN_TIMES * times[-1]
    reads = _times_read(reward, sde, at.given({sde.time: now}), np.full(len(now), True))
    for node, is_read in reads.items():
        known = _known_from(node, at)
        if (early := now[is_read & (now < known - slack)]).size:
            raise _reads_future(node, early[0], known)


def _reads_future(node: Fixing, time: float, known: float) -> ModelError:
    advice = (
        "Let its dates begin no later than those of exercise"
        if isinstance(node, OverDates)
        else f"Exercise only from then on, or write Piecewise((..., t >= {known:g}), ...)"
    )
    return ModelError(
        f"The reward reads the future: it can be taken at t = {time:g}, but {node} is not known "
        f"before t = {known:g}. {advice}."
    )


def _known_from(node: Fixing, at: Formulas) -> float:
    """The first time at which it has a value."""
    if not isinstance(node, OverDates):
        return float(at(node.dates[0]))
    return float(node.args[1].values[lag_of(node.argument)]) if _needs_a_fixing(node) else 0.0


def _times_read(
    e: sp.Basic, sde: SDE, at: Formulas, reached: np.ndarray
) -> dict[Fixing, np.ndarray]:
    """Each fixing in e, with the times at which no switch in time alone hides it."""
    found: dict[Fixing, np.ndarray] = {}

    def by_time(part: sp.Basic) -> bool:
        return _is_fixed(part, {*sde.state})

    def visit(part: sp.Basic, when: np.ndarray) -> None:
        if isinstance(part, Fixing):
            found[part] = found.get(part, False) | when
        elif isinstance(part, sp.Piecewise):
            for value, condition in part.args:
                visit(condition, when)
                holds = at(condition) if by_time(condition) else None
                visit(value, when if holds is None else when & holds)
                when = when if holds is None else when & ~np.asarray(holds)
        elif part.has(Fixing) and not isinstance(part, Functional):
            for factor in filter(by_time, part.args if part.is_Mul else ()):
                when = when & (at(factor) != 0)
            for argument in part.args:
                visit(argument, when)

    visit(e, reached)
    return found
