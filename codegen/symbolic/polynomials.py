"""Sparse polynomials with rational exponents, whose arithmetic is paid for from a budget."""

from collections.abc import Iterable
from fractions import Fraction
from typing import TypeAlias

from .budget import Budget

Number: TypeAlias = int | Fraction
Monomial: TypeAlias = tuple[tuple[int, Number], ...]
"""Pairs of a generator's index and its non-zero exponent, by rising index."""
Polynomial: TypeAlias = dict[Monomial, Number]

ONE: Polynomial = {(): 1}


def number(numerator: Number, denominator: Number = 1) -> Number:
    """A quotient, as an int where possible: ints are many times faster than Fractions."""
    value = Fraction(numerator, denominator)
    return value.numerator if value.denominator == 1 else value


def constant(value: Number) -> Polynomial:
    return {(): value} if value else {}


def add(parts: Iterable[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for part in parts:
        for monomial, coefficient in part.items():
            total[monomial] = total.get(monomial, 0) + coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def scale(p: Polynomial, factor: Number) -> Polynomial:
    return {monomial: number(c * factor) for monomial, c in p.items()} if factor else {}


def join(a: Monomial, b: Monomial) -> Monomial:
    if not a or not b:
        return a or b
    exponents = dict(a)
    for index, exponent in b:
        exponents[index] = exponents.get(index, 0) + exponent
    return tuple(sorted(item for item in exponents.items() if item[1]))


def times(p: Polynomial, q: Polynomial, budget: Budget) -> Polynomial:
    budget.spend(len(p) * len(q) * (1 + (_bits(p) + _bits(q)) // 512))
    total: Polynomial = {}
    for a, c in p.items():
        for b, d in q.items():
            monomial = join(a, b)
            total[monomial] = total.get(monomial, 0) + c * d
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def raised(p: Polynomial, exponent: int, budget: Budget) -> Polynomial:
    result = ONE
    for _ in range(exponent):
        budget.spend(1)
        result = times(result, p, budget)
    return result


def _bits(p: Polynomial) -> int:
    return max(
        (c.numerator.bit_length() + c.denominator.bit_length() for c in p.values()), default=0
    )
