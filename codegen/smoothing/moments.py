"""Polynomials of what the payoffs read, whose means the generator gives in closed form.

If the generator maps some monomials into their own span, their means solve a linear equation. That
needs Itô's local martingale to be a true one, so only three classes are trusted: polynomial
diffusions, a lognormal coordinate whose variance is linear in square-root factors, and a coordinate
whose noise grows more slowly than itself.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import sympy as sp

from ..model.fields import covariance_rate
from ..model.functionals import Fixing, Functional, TimeIntegral, functionals_in
from ..model.sde import SDE
from ..model.tables import TableValue
from ..structure.drifts import ito_drift, noise_discontinuities
from ..structure.ends import noise_rows, square_root_factors
from ..symbolic.budget import NODE, WORK, Budget, OutOfBudget, work_to_expand, work_to_rebuild
from ..symbolic.building import substituted
from ..symbolic.tidy import multiplied_out
from ..symbolic.trees import symbols_in
from .affine import AffinePowers, affine_powers
from .martingales import ExponentialMartingales, exponential_martingales

_DEGREES = {1: 3, 2: 2, 3: 2}  # of the controls, by the number of quantities read; else 1
_MOST_CONTROLS, _MOST_MONOMIALS = 10, 128
_POLY = 4 * NODE  # the work of making a `Poly`, beside that of expanding it


class Summand(NamedTuple):
    coefficient: sp.Expr
    monomial: int  # in the basis
    date: sp.Expr | None  # None is the horizon


@dataclass(frozen=True)
class KnownMoments:
    controls: tuple[sp.Expr, ...] = ()
    terms: Sequence[Sequence[Summand]] = ()  # of each control that is a polynomial
    starts: Sequence[sp.Expr] = ()  # each monomial of the basis at time 0, in the state's symbols
    generator: Mapping[tuple[int, int], sp.Expr] = field(default_factory=dict)
    powers: AffinePowers | ExponentialMartingales | None = None  # whose controls come last


class _Open(Exception):
    """Raised if the generator leaves every small span of monomials, or is not to be trusted."""


@lru_cache(maxsize=16)
def moments_for(sde: SDE, payoffs: tuple[sp.Expr, ...]) -> KnownMoments:
    """The controls that are found before the budget runs out."""
    functionals = functionals_in(payoffs)
    if sde.events:  # the generator below has no terms for them
        return KnownMoments()
    if noise_discontinuities(sde) or any(
        type(f) not in (TimeIntegral, Fixing) for f in functionals
    ):
        return KnownMoments()  # where paths can stop, a control would keep them going
    integrals = {f: sp.Dummy(real=True) for f in functionals if type(f) is TimeIntegral}
    basis = _Basis(sde, {x: f.argument for f, x in integrals.items()})
    found: dict[sp.Expr, list[Summand]] = {}
    read, sums = _quantities(sde, payoffs)
    for candidate in _candidates(read, sums):
        with suppress(_Open, OutOfBudget):
            if len(found) < _MOST_CONTROLS:
                found[candidate] = basis.terms(substituted(candidate, integrals))
    starts = [m.xreplace(dict.fromkeys(integrals.values(), sp.S.Zero)) for m in basis.places]
    powers: AffinePowers | ExponentialMartingales | None = None
    if len(read) == 1:
        with suppress(OutOfBudget):
            powers = affine_powers(sde, read[0], payoffs, basis.budget)
        with suppress(OutOfBudget):
            powers = powers or exponential_martingales(sde, read[0], Budget(WORK))
    controls = (*found, *(powers.controls if powers else ()))
    return KnownMoments(controls, list(found.values()), starts, basis.generator, powers)


def _quantities(sde: SDE, payoffs: Sequence[sp.Expr]) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The variables and functions of the path that the payoffs read, and their long sums."""
    read, sums = dict[sp.Expr, None](), dict[sp.Expr, None]()
    for payoff in payoffs:
        for node in (walk := sp.preorder_traversal(payoff)):
            if isinstance(node, Functional) or node in sde.state:
                read[node] = None
                walk.skip()
            elif node.is_Add and len(node.args) > 2:
                sums[node] = None
    return list(read), list(sums)


def _candidates(read: Sequence[sp.Expr], sums: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The monomials in a few quantities; with many, the long sums in which they come."""
    if len(read) not in _DEGREES:
        return [*sums, *read]
    degrees = range(1, _DEGREES[len(read)] + 1)
    return [sp.Mul(*each) for n in degrees for each in combinations_with_replacement(read, n)]


class _Basis:
    """Monomials in the state and in integrals along it, closed under the generator."""

    def __init__(self, sde: SDE, integrands: Mapping[sp.Symbol, sp.Expr]) -> None:
        self.sde, self.rows, self.correlations = sde, noise_rows(sde), sde.correlation.todok()
        self.drift = {**dict.fromkeys(sde.state, sp.S.Zero), **ito_drift(sde), **integrands}
        self.places: dict[sp.Expr, int] = {}
        self.generator: dict[tuple[int, int], sp.Expr] = {}
        self.doubtful: set[sp.Expr] = set()  # known only at some values of the parameters
        self.budget = Budget(WORK)

    def terms(self, e: sp.Expr) -> list[Summand]:
        """The terms of a candidate. The basis gains their monomials."""
        self.budget.spend(work_to_rebuild(e))
        return [self._term(term) for term in sp.Add.make_args(multiplied_out(e))]

    def _term(self, e: sp.Expr) -> Summand:
        date = None
        if fixings := e.atoms(Fixing):
            coefficient, fixing = e.as_independent(*fixings, as_Add=False)
            if type(fixing) is not Fixing or not symbols_in(coefficient).isdisjoint(self.drift):
                raise _Open
            e, date = coefficient * fixing.argument, fixing.operands[1]
        [(monomial, coefficient), *others] = self._polynomial(e).items() or [(sp.S.One, sp.S.Zero)]
        if others:
            raise _Open
        try:
            self._close(monomial)
        except _Open:
            coefficient *= sp.Piecewise((1, self._close_sublinear(monomial)), (sp.nan, True))
        return Summand(coefficient, self.places[monomial], date)

    def _close_sublinear(self, x: sp.Expr) -> sp.Basic:
        """Add x, with a drift a·x and a variance x^p·g, and return the condition on p.

        That condition may hold parameters. If p < 2 and g has every moment, then x has a second
        one, by Young's inequality.
        """
        if x not in self.sde.state or self.sde.domain[x] != (0, sp.oo):
            raise _Open
        g, own = self._covariance(x, x).as_independent(x, as_Add=False)
        base, p = sp.powsimp(own).as_base_exp()
        drift, is_held = self._polynomial(self.drift[x]), self.sde.boundary.get(x, "absorb")
        varies = not symbols_in(p).isdisjoint({*self.drift, self.sde.time})
        if base != x or varies or not drift.keys() <= {x} or is_held != "absorb":
            raise _Open
        for monomial in self._polynomial(g):
            self._check_every_moment(monomial)
        if (holds := (p > 0) & (p < 2)) == sp.false:
            raise _Open
        self.doubtful.add(x)
        place = self.places.setdefault(x, len(self.places))
        self.generator[place, place] = drift.get(x, sp.S.Zero)
        return holds

    def _polynomial(self, e: sp.Expr, degree: float = math.inf) -> dict[sp.Expr, sp.Expr]:
        """Its coefficients by monomial, if they are constant."""
        variables = [x for x in self.drift if x in symbols_in(e)]
        if e.has(Functional, TableValue) or self.sde.time in symbols_in(e):
            raise _Open
        if not variables:
            return {sp.S.One: e} if e != 0 else {}
        if not e.is_polynomial(*variables):
            raise _Open
        self.budget.spend(_POLY * len(variables) + work_to_expand(e))
        if (polynomial := sp.Poly(e, *variables)).total_degree() > degree:
            raise _Open
        return {sp.Mul(*map(sp.Pow, variables, powers)): c for powers, c in polynomial.terms()}

    def _covariance(self, x: sp.Symbol, y: sp.Symbol) -> sp.Expr:
        return covariance_rate(self.rows.get(x, {}), self.rows.get(y, {}), self.correlations)

    def _close(self, monomial: sp.Expr) -> None:
        images, waiting = {}, [monomial]
        while waiting:
            if (each := waiting.pop()) in self.doubtful:
                raise _Open
            if each not in self.places and each not in images:
                if not (each in self.sde.state and self._is_exponential_affine(each)):
                    self._check_every_moment(each)
                images[each] = self._polynomial(self._applied(each))
                waiting += images[each]
            if len(self.places) + len(images) > _MOST_MONOMIALS:
                raise _Open
        for each in images:
            self.places[each] = len(self.places)
        for each, image in images.items():
            self.generator |= {(self.places[each], self.places[m]): c for m, c in image.items()}

    def _applied(self, f: sp.Expr) -> sp.Expr:
        read = [x for x in self.drift if x in symbols_in(f)]
        self.budget.spend(len(read) ** 2 * work_to_rebuild(f))
        bends = (self._covariance(x, y) * f.diff(x, y) / 2 for x in read for y in read)
        return sp.Add(*(self.drift[x] * f.diff(x) for x in read), *bends)

    def _check_every_moment(self, monomial: sp.Expr) -> None:
        """Raise `_Open` unless its variables have every moment.

        A linear drift and a quadratic variance give them.
        """
        seen, waiting = set(), list(symbols_in(monomial))
        while waiting:
            if (x := waiting.pop()) in self.drift and x not in seen:
                seen.add(x)
                if x in self.sde.boundary:
                    raise _Open
                parts = [
                    *self._polynomial(self.drift[x], 1),
                    *self._polynomial(self._covariance(x, x), 2),
                ]
                waiting += symbols_in(sp.Tuple(*parts))

    def _is_exponential_affine(self, x: sp.Symbol) -> bool:
        """Whether x is the exponential of an affine process.

        Then a change of measure keeps the factors affine, so that none of them explodes.
        """
        factors = {factor.coordinate for factor in square_root_factors(self.sde)}
        with suppress(_Open):
            variance = self._polynomial(multiplied_out(self._covariance(x, x) / x**2), 1)
            grows = self._polynomial(self.drift[x]).keys() <= {x}
            return grows and x not in self.sde.boundary and variance.keys() <= {sp.S.One, *factors}
        return False
