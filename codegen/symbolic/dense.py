"""Long sums over the same terms, as in a dense linear drift, found as one matrix of numbers."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

_LONG = 16  # terms, and sums: fewer are as fast written out, and stay readable
_LEAST_ENTRIES = 1024  # below this a step compiles in a second or two anyway
_SPARSEST = 4  # entries of the matrix for each that is not 0: a product costs the same for both


@dataclass(frozen=True)
class DenseSums:
    """Sum i is row i of the weights times the terms, plus its rest."""

    terms: Sequence[sp.Expr]
    weights: tuple[float, ...]  # by rows
    rests: Mapping[sp.Expr, sp.Expr]  # by sum


@lru_cache(maxsize=16)
def dense_sums(exprs: tuple[sp.Expr, ...]) -> DenseSums | None:
    """A sum with a divisor is left alone, since its terms may share a 0/0."""
    sums = dict.fromkeys(total for e in exprs for total in _long_sums(e))
    rows = {total: total.as_coefficients_dict() for total in sums if not _divides(total)}
    uses = Counter(term for row in rows.values() for term in row)
    terms = [term for term, count in uses.items() if count >= _LONG and term != 1]
    entries, shared = sum(uses[term] for term in terms), set(terms)
    if entries < _LEAST_ENTRIES or _SPARSEST * entries < len(rows) * len(terms):
        return None
    weights = tuple(_as_float(row.get(term, sp.S.Zero)) for row in rows.values() for term in terms)
    rests = {
        total: sp.Add(*(weight * term for term, weight in row.items() if term not in shared))
        for total, row in rows.items()
    }
    return DenseSums(terms, weights, rests) if all(map(math.isfinite, weights)) else None


def _long_sums(e: sp.Expr) -> Iterator[sp.Expr]:
    if e.is_Add and len(e.args) >= _LONG:
        yield e
    elif isinstance(e, sp.Add | sp.Mul | sp.Pow | sp.Function) and not isinstance(e, sp.Piecewise):
        for arg in e.args:
            yield from _long_sums(arg)


def _divides(total: sp.Expr) -> bool:
    factors = (factor for term in total.args for factor in sp.Mul.make_args(term))
    return any(factor.is_Pow and not factor.exp.is_positive for factor in factors)


def _as_float(number: sp.Expr) -> float:
    try:
        return float(number.p / number.q if number.is_Rational else number)
    except OverflowError:
        return math.inf
