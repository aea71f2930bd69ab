"""Long sums over the same terms, as in a dense linear drift or a network, found as one matrix."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import sympy as sp

from ..symbolic.trees import symbols_in

_LONG = 16  # terms, and sums: fewer are as fast written out, and stay readable
_LEAST_ENTRIES = 1024  # below this a linear step compiles in a second or two anyway
_LEAST_LINKS = 256  # and below this a network does, with a function to call for each link
_MOST_GATHERED = 200_000  # entries of a matrix of parameters: it must fit on a thread's stack
_SPARSEST = 4  # entries of the matrix for each that is not 0: a product costs the same for both


class Weight(NamedTuple):
    """A number, times any parameter."""

    number: sp.Expr
    parameter: sp.Expr = sp.S.One


class Row(NamedTuple):
    """`own` times the weighted terms is a part of `total`."""

    total: sp.Expr
    own: sp.Expr


@dataclass(frozen=True)
class DenseSums:
    """Long sums as one matrix product. Each sum is its rows, plus its rest."""

    terms: Sequence[sp.Expr]
    rows: Sequence[Row]
    weights: tuple[float, ...]  # by rows
    parameters: tuple[str, ...]  # a factor of each weight, or ""
    rests: Mapping[sp.Expr, sp.Expr]  # by sum
    is_network: bool  # its sums had to be taken apart, so their Jacobian is no matrix of numbers


_Links = Mapping[Row, Sequence[tuple[sp.Expr, Weight]]]


@lru_cache(maxsize=16)
def dense_sums(
    field: tuple[tuple[sp.Symbol, sp.Expr], ...], parameters: frozenset[sp.Symbol]
) -> DenseSums | None:
    """The long sums in a field's components as one matrix, or None if that would not pay.

    A sum with a divisor is left alone: its terms may share a 0/0.
    """
    sums = {total: x for x, e in field for total in _long_sums(e) if not _divides(total)}
    plain = {
        Row(total, sp.S.One): [(e, Weight(c)) for e, c in total.as_coefficients_dict().items()]
        for total in sums
    }
    if found := _as_matrix(plain, is_network=False):
        return found
    factors = Counter(f for total in sums for term in total.args for f in sp.Mul.make_args(term))
    entries = {p for p in parameters if 0 < factors[p] < _LONG}  # unlike a factor that all share
    links = defaultdict[Row, list[tuple[sp.Expr, Weight]]](list)
    for total, x in sums.items():
        for own, other, weight in (part for e in total.args for part in _apart(e, x, entries)):
            links[Row(total, own)].append((other, weight))
    return _as_matrix(links, is_network=True)


def _apart(
    term: sp.Expr, x: sp.Symbol, entries: Collection[sp.Symbol]
) -> Iterator[tuple[sp.Expr, sp.Expr, Weight]]:
    """A term of the equation for x, as products of a function of x, one of others, and a weight."""
    number, factors = term.as_coeff_mul()
    entry = next((f for f in factors if f in entries), sp.S.One)
    for choice in product(*(_separated(f, x) for f in factors if f is not entry)):
        signs, owns, others = zip((number, sp.S.One, sp.S.One), *choice, strict=True)
        yield sp.Mul(*owns), sp.Mul(*others), Weight(sp.Mul(*signs), entry)


def _separated(factor: sp.Expr, x: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
    """The factor as a sum of number · own · other, with x only in `own`."""
    one = sp.S.One
    if x not in symbols_in(factor):
        return [(one, one, factor)]
    if factor.is_Add and len(factor.args) == 2:
        terms = (term.as_coeff_Mul() for term in factor.args)
        return [(c * k, own, other) for c, e in terms for k, own, other in _separated(e, x)]
    if isinstance(factor, sp.sin | sp.cos) and (angle := factor.args[0]).is_Add:
        a = sp.Add(*(term for term in angle.args if x in symbols_in(term)))
        b = sp.Add(*(term for term in angle.args if x not in symbols_in(term)))
        (sin_a, cos_a), (sin_b, cos_b) = _circular(a), _circular(b)
        if isinstance(factor, sp.sin):
            pairs = [(one, sin_a, cos_b), (one, cos_a, sin_b)]
        else:
            pairs = [(one, cos_a, cos_b), (-one, sin_a, sin_b)]
        return [(sign * u[0] * v[0], u[1], v[1]) for sign, u, v in pairs]
    return [(one, factor, one)]


@lru_cache(maxsize=1 << 12)
def _circular(angle: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """Its sine and cosine, each with the sign apart."""
    return [f(angle).as_coeff_Mul() for f in (sp.sin, sp.cos)]


def _as_matrix(links: _Links, is_network: bool) -> DenseSums | None:
    uses = Counter(term for each in links.values() for term in dict(each))
    terms = {term: None for term, count in uses.items() if count >= _LONG and term != 1}
    entries = sum(uses[term] for term in terms)
    if entries < (_LEAST_LINKS if is_network else _LEAST_ENTRIES):
        return None
    matrix, rests = dict[Row, dict[sp.Expr, Weight]](), {row.total: [sp.S.Zero] for row in links}
    for row, each in links.items():
        kept, left = dict[sp.Expr, Weight](), list[sp.Expr]()
        for term, weight in each:
            if term in terms and term not in kept and len(each) >= _LONG // 2:
                kept[term] = weight
            else:
                left.append(sp.Mul(*weight, term))
        matrix |= {row: kept} if kept else {}
        rests[row.total].append(row.own * sp.Add(*left))
    if _SPARSEST * entries < len(matrix) * len(terms):
        return None
    weights = [row.get(term, Weight(sp.S.Zero)) for row in matrix.values() for term in terms]
    numbers = tuple(_as_float(weight.number) for weight in weights)
    names = tuple(getattr(weight.parameter, "name", "") for weight in weights)
    if not all(map(math.isfinite, numbers)) or (any(names) and len(names) > _MOST_GATHERED):
        return None
    totals = {total: sp.Add(*parts) for total, parts in rests.items()}
    return DenseSums(list(terms), list(matrix), numbers, names, totals, is_network)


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
