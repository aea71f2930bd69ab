"""Bounded symbolic work: a budget of operations, and the prices of SymPy's algorithms.

SymPy has no limit of its own, so a call is paid for before it is made, at a price that follows from
the shape of its argument alone. No clock is read and no cache lowers a price, so an analysis stops
at the same place on every machine and in every process. A unit is one product of two terms of our
own polynomials, which takes about 4 µs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeVar

import sympy as sp

from .trees import size

WORK = 500_000
"""The budget of one analysis: about 2 s."""

REWRITING = WORK // 10
"""The most that is spent on rewriting one formula, since a model has many."""

NODE = 25
"""The price of one node that SymPy builds and evaluates."""

_Found = TypeVar("_Found")
_Safe = TypeVar("_Safe")
_LONG_EXPONENT = 10**4  # above or below the line: an exact power then has about so many digits
_ENDLESS = 1e18  # beyond any budget: counts stop here, so that they stay finite


class OutOfBudget(Exception):
    """The work allowed for a question is spent."""


@dataclass
class Budget:
    """The work that is left."""

    left: float

    def spend(self, work: float) -> None:
        self.left -= work
        if self.left < 0:
            raise OutOfBudget


def within_budget(
    analysis: Callable[[Budget], _Found], otherwise: _Safe, work: float = WORK
) -> _Found | _Safe:
    """What the analysis finds with a budget of its own, or else its safe answer.

    >>> within_budget(lambda budget: budget.spend(WORK + 1) or "proved", "undecided")
    'undecided'
    """
    try:
        return analysis(Budget(work))
    except OutOfBudget:
        return otherwise


def work_to_rebuild(expr: sp.Basic) -> float:
    """The price of a pass in which SymPy builds each node again, as `factor_terms` does."""
    return _ENDLESS if _hides_exact_power(expr) else NODE * size(expr)


@lru_cache(maxsize=1 << 16)
def has_long_number(expr: sp.Basic) -> bool:
    """Whether it holds a number that is too long to be the exponent of an exact power."""
    if expr.is_Rational:
        return bool(max(abs(expr.p), expr.q) > _LONG_EXPONENT)
    return any(map(has_long_number, expr.args))


@lru_cache(maxsize=1 << 16)
def _hides_exact_power(expr: sp.Basic) -> bool:
    """Whether SymPy may raise one of its numbers to a long exponent, once it has factored that out.

    It does so in exact integers, and reads c·log(u) in an exponential as log(u^c).
    """
    if isinstance(expr, sp.exp) and has_long_number(expr) and expr.has(sp.log):
        return True
    if expr.is_Pow and has_long_number(expr.exp) and expr.base.atoms(sp.Rational) - {1, -1}:
        return bool(expr.base.args)
    return any(map(_hides_exact_power, expr.args))


def work_to_expand(expr: sp.Basic, *, powers: bool = True) -> float:
    """The price of `expand` or `Poly`. Without `powers` of sums, it is that of `expand_mul`."""
    return NODE * (size(expr) + _expansion(expr, powers).nodes)


def work_to_factor(*exprs: sp.Basic) -> float:
    """The price of `factor`, `cancel` or `groebner`.

    They expand, and then work on dense polynomials, one level deep for each variable.
    """
    forms = [_expansion(expr, True) for expr in exprs]
    variables = frozenset().union(*(form.variables for form in forms))
    degree = max(form.degree for form in forms)
    expanding = sum(map(work_to_expand, exprs))
    dense = expanding * (1.5 + degree * len(variables) / 8) + NODE * degree**2
    return sum(map(work_to_rebuild, exprs)) + dense


class _Expansion(NamedTuple):
    """Bounds on an expression once it is multiplied out. A divisor counts as a factor."""

    terms: float
    nodes: float
    degree: float
    variables: frozenset[sp.Basic]  # its symbols, functions and roots


@lru_cache(maxsize=1 << 16)
def _expansion(expr: sp.Basic, powers: bool) -> _Expansion:
    if expr.is_Number:
        return _Expansion(1, 1, 0, frozenset())
    parts = [_expansion(arg, powers) for arg in expr.args]
    if expr.is_Add:
        terms, nodes, degrees, variables = zip(*parts, strict=True)
        return _Expansion(sum(terms), sum(nodes), max(degrees), frozenset().union(*variables))
    if expr.is_Mul:
        terms, _, degrees, variables = zip(*parts, strict=True)
        length = 1 + sum(part.nodes / part.terms for part in parts)
        return _collected(math.prod(terms), length, sum(degrees), frozenset().union(*variables))
    if expr.is_Pow and (power := expr.exp.as_coeff_Add(rational=True)[0]) and abs(power) >= 1:
        base, k = parts[0], min(int(abs(power)), 10**6)
        if powers or base.terms == 1:
            length = min(k, base.terms) * (1 + base.nodes / base.terms + parts[1].nodes)
            variables = base.variables
            if not expr.exp.is_Integer:  # what is left of the power is a factor of each term
                length, variables = length + base.nodes, variables | {expr}
            return _collected(_monomials(k, base.terms - 1), length, k * base.degree, variables)
    return _Expansion(1, 1 + sum(part.nodes for part in parts), 1, frozenset([expr]))


def _collected(
    terms: float, length: float, degree: float, variables: frozenset[sp.Basic]
) -> _Expansion:
    """So many terms of this length, unless there are fewer monomials of their degree."""
    terms = min(terms, _monomials(degree, len(variables)))
    return _Expansion(terms, min(terms * length, _ENDLESS), min(degree, _ENDLESS), variables)


def _monomials(degree: float, variables: float) -> float:
    """How many there are, up to this degree."""
    few, many = sorted((int(degree), int(variables)))
    return float(min(math.comb(many + few, few), _ENDLESS)) if few < 32 else _ENDLESS
