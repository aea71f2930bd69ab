"""A payoff as cases, on each of which it is a sum of polynomials times exponentials.

The variables are deviations δ: a normal quantity is its centre plus δ, and a lognormal one is its
centre times exp(δ). Whatever is free of them stays in the coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from ..symbolic.budget import NODE, Budget
from ..symbolic.trees import size, symbols_in

_MOST_CASES, _MOST_TERMS, _MOST_DEGREE = 128, 128, 8  # beyond these the formula is slow to compile


class NotIntegrable(Exception):
    """The payoff has no such form."""


class ExpMonomial(NamedTuple):
    """exp(Σ rate·δ) times a product of deviations, each named by its number."""

    rates: tuple[tuple[int, sp.Expr], ...] = ()
    factors: tuple[int, ...] = ()

    def times(self, other: ExpMonomial) -> ExpMonomial:
        rates = dict(self.rates)
        for i, rate in other.rates:
            rates[i] = rates.get(i, 0) + rate
        if len(factors := tuple(sorted(self.factors + other.factors))) > _MOST_DEGREE:
            raise NotIntegrable
        return ExpMonomial(tuple((i, rates[i]) for i in sorted(rates) if rates[i] != 0), factors)


Sum = tuple[tuple[ExpMonomial, sp.Expr], ...]
"""Shapes with their coefficients, in a fixed order."""

_ONE = ExpMonomial()


class Sign(NamedTuple):
    """The condition side·excess > 0, or ≥ 0 if not `strict`."""

    excess: Sum
    side: int
    strict: bool

    def negated(self) -> Sign:
        return Sign(self.excess, -self.side, not self.strict)


class Case(NamedTuple):
    value: Any  # a `Sum`, or the truth of a condition
    signs: tuple[Sign, ...] = ()
    given: Boolean = sp.true  # free of the deviations

    def within(self, other: Case, value: Any) -> list[Case]:
        """Where both hold, if they can."""
        signs, given = tuple(dict.fromkeys(self.signs + other.signs)), self.given & other.given
        clash = given is sp.false or any(sign.negated() in signs for sign in other.signs)
        return [] if clash else [Case(value, signs, given)]


def is_affine_sum(total: Sum) -> bool:
    return all(not shape.rates and len(shape.factors) <= 1 for shape, _ in total)


@dataclass(frozen=True)
class Expander:
    """Splits a payoff into cases whose means have closed forms.

    Each symbol of `numbers` is a random quantity. In a coefficient it means its centre. Raises
    OutOfBudget.
    """

    numbers: Mapping[sp.Symbol, int]
    lognormal: Collection[sp.Symbol]
    budget: Budget

    def summands(self, e: sp.Expr) -> list[Case]:
        """Cases whose values add up to e. Those of different terms may overlap."""
        free, random = e.as_independent(*self.numbers, as_Add=False)
        if random.is_Add:
            cases = [case for term in random.args for case in self.summands(term)]
        else:
            cases = self._cases(random)
        scaled = (case._replace(value=_product(case.value, _constant(free))) for case in cases)
        return _few([case for case in scaled if case.value])

    def _is_free(self, e: sp.Basic) -> bool:
        return symbols_in(e).isdisjoint(self.numbers)

    def _cases(self, e: sp.Expr) -> list[Case]:
        """The cases of e. They never overlap, and they cover everything."""
        return self._paid_for(self._split(e))

    def _paid_for(self, cases: list[Case]) -> list[Case]:
        """The cases, once their formulas are paid for. Each may be built again, and compiled."""
        sums = (total for case in cases for total in (case.value, *(s.excess for s in case.signs)))
        self.budget.spend(sum(NODE + size(c) for total in sums for _, c in total))
        return cases

    def _split(self, e: sp.Expr) -> list[Case]:
        if self._is_free(e):
            return [Case(_constant(e))]
        if e in self.numbers:
            i = self.numbers[e]
            if e in self.lognormal:
                return [Case(((ExpMonomial(rates=((i, sp.S.One),)), e),))]
            return [Case(((_ONE, e), (ExpMonomial(factors=(i,)), sp.S.One)))]
        if e.is_Add or e.is_Mul:
            join = _total if e.is_Add else _product
            return reduce(
                lambda a, b: self._paid_for(_joined(join, a, b)), map(self._cases, e.args)
            )
        if isinstance(e, sp.Piecewise):
            return self._pieces(e.args)
        if isinstance(e, sp.Max | sp.Min):
            return self._extremes(e)
        if isinstance(e, sp.Abs | sp.sign | sp.Heaviside):
            u, step = e.args[0], isinstance(e, sp.Heaviside)
            high, low = (u, -u) if isinstance(e, sp.Abs) else (sp.S.One, sp.S(0 if step else -1))
            tie = e.args[1] if step else sp.S.Zero
            tests = (sp.Gt(u, 0, evaluate=False), sp.Lt(u, 0, evaluate=False))
            return self._pieces([(high, tests[0]), (low, tests[1]), (tie, sp.true)])
        if e.is_Pow and self._is_free(e.exp):
            return self._mapped(partial(_power, e.exp), e.base)
        if e.is_Pow and e.base.is_positive and self._is_free(e.base):
            return self._mapped(_exponential, e.exp * sp.log(e.base))
        if isinstance(e, sp.exp | sp.log):
            return self._mapped(_exponential if isinstance(e, sp.exp) else _logarithm, e.args[0])
        raise NotIntegrable

    def _mapped(self, function: Callable[[Sum], Sum], e: sp.Expr) -> list[Case]:
        return [case._replace(value=function(case.value)) for case in self._cases(e)]

    def _pieces(self, pieces: Sequence[tuple[sp.Expr, Boolean]]) -> list[Case]:
        found, left = list[Case](), [Case(False)]
        for piece, condition in pieces:
            split = _joined(lambda _, holds: holds, left, self._truths(condition))
            taken, left = (
                [case for case in split if case.value is truth] for truth in (True, False)
            )
            found += _joined(lambda _, value: value, taken, self._cases(piece))
        if left:  # where it is undefined, which only sampling can report
            raise NotIntegrable
        return _few(found)

    def _extremes(self, e: sp.Expr) -> list[Case]:
        """The cases of a Max or a Min. A tie goes to the earlier argument."""
        side, found = 1 if isinstance(e, sp.Max) else -1, list[Case]()
        choices = reduce(
            partial(_joined, lambda a, b: (*a, b)), map(self._cases, e.args), [Case(())]
        )
        for choice, best in product(choices, range(len(e.args))):
            cases = [choice._replace(value=choice.value[best])]
            for k, other in enumerate(choice.value):
                if k != best:
                    lead = _total(choice.value[best], _product(other, _constant(-sp.S.One)))
                    wins = _holding(lead, side, strict=k < best)
                    cases = [each for case in cases for each in case.within(wins, case.value)]
            found += cases
        return _few(found)

    def _truths(self, condition: Boolean) -> list[Case]:
        if self._is_free(condition):
            both = [Case(True, given=condition), Case(False, given=~condition)]
            return [case for case in both if case.given is not sp.false]
        if isinstance(condition, sp.Not):
            return [case._replace(value=not case.value) for case in self._truths(condition.args[0])]
        if isinstance(condition, sp.And | sp.Or):
            decisive, found = isinstance(condition, sp.Or), list[Case]()
            left = [Case(not decisive)]
            for part in sp.ordered(condition.args):
                split = _joined(lambda _, holds: holds, left, self._truths(part))
                found += [case for case in split if case.value is decisive]
                left = [case for case in split if case.value is not decisive]
            return found + left
        if not isinstance(condition, sp.Gt | sp.Ge | sp.Lt | sp.Le):
            raise NotIntegrable
        strict, found = isinstance(condition, sp.Gt | sp.Lt), []
        for case in self._cases(condition.gts - condition.lts):
            found += case.within(_holding(case.value, 1, strict), True)
            found += case.within(_holding(case.value, -1, not strict), False)
        return _few(found)


def _holding(excess: Sum, side: int, strict: bool) -> Case:
    """The case in which side·excess is positive. An excess and its negative are one switch."""
    if all(shape == _ONE for shape, _ in excess):
        test = sp.Gt if strict else sp.Ge
        return Case(True, given=test(side * dict(excess).get(_ONE, sp.S.Zero), 0))
    if not is_affine_sum(excess) and any(shape.factors for shape, _ in excess):
        raise NotIntegrable  # its zeros could be many
    if excess[-1][1].could_extract_minus_sign():
        excess, side = _product(excess, _constant(-sp.S.One)), -side
    return Case(True, (Sign(excess, side, strict),))


def _few(cases: list[Case]) -> list[Case]:
    if len(cases) > _MOST_CASES:
        raise NotIntegrable
    return cases


def _joined(join: Callable[[Any, Any], Any], some: list[Case], others: list[Case]) -> list[Case]:
    return _few(
        [case for a in some for b in others for case in a.within(b, join(a.value, b.value))]
    )


def _constant(value: sp.Expr) -> Sum:
    return ((_ONE, value),) if value != 0 else ()


def _gathered(terms: Iterable[tuple[ExpMonomial, sp.Expr]]) -> Sum:
    totals: dict[ExpMonomial, sp.Expr] = {}
    for shape, coefficient in terms:
        totals[shape] = totals.get(shape, 0) + coefficient
    if len(totals) > _MOST_TERMS:
        raise NotIntegrable
    order = sorted(
        totals, key=lambda s: (s.factors, [(i, sp.default_sort_key(c)) for i, c in s.rates])
    )
    return tuple((shape, totals[shape]) for shape in order if totals[shape] != 0)


def _total(a: Sum, b: Sum) -> Sum:
    return _gathered((*a, *b))


def _product(a: Sum, b: Sum) -> Sum:
    return _gathered((s.times(t), c * d) for s, c in a for t, d in b)


def _power(exponent: sp.Expr, base: Sum) -> Sum:
    if len(base) == 1 and not base[0][0].factors:
        [(shape, coefficient)] = base
        return (
            (
                ExpMonomial(tuple((i, rate * exponent) for i, rate in shape.rates)),
                coefficient**exponent,
            ),
        )
    if not (exponent.is_Integer and 0 < exponent <= _MOST_DEGREE):
        raise NotIntegrable
    return reduce(_product, [base] * int(exponent))


def _exponential(exponent: Sum) -> Sum:
    if not is_affine_sum(exponent):
        raise NotIntegrable
    rates = tuple((shape.factors[0], c) for shape, c in exponent if shape.factors)
    return ((ExpMonomial(rates), sp.exp(dict(exponent).get(_ONE, sp.S.Zero))),)


def _logarithm(argument: Sum) -> Sum:
    if len(argument) != 1 or argument[0][0].factors:
        raise NotIntegrable
    [(shape, coefficient)] = argument
    linear = [(ExpMonomial(factors=(i,)), rate) for i, rate in shape.rates]
    return _gathered([(_ONE, sp.log(coefficient)), *linear])
