"""An oracle for models whose generator maps polynomials to polynomials, so that moments close.

The generator is its Kramers–Moyal series, which ends on a monomial: L xᵐ = Σ C(m, k) xᵐ⁻ᵏ Mₖ(x),
where Mₖ is the rate of E[(ΔX)ᵏ]. The monomials that it reaches obey a linear system of equations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import comb, factorial, prod

import numpy as np
import nvsde
import sympy as sp
from scipy.linalg import expm
from sympy.stats import Exponential

from .closed_forms import Formula, Moments
from .mesh import Array
from .parts import Claim, Law, Setting
from .symbols import Values, number, numeric, z

Powers = tuple[int, ...]  # a monomial in the state

_ORDERS = range(5)  # the fourth moment gives the standard error of a variance
_NARROW = 1e-4  # of the squared mean: below this variance, rounding swamps the fourth moment


@dataclass(frozen=True)
class Jump:
    rate: sp.Expr
    changes: Mapping[sp.Symbol, sp.Expr]
    exponential: bool = False  # the changes are multiplied by one exponential variable of mean 1

    def event(self) -> object:
        size = Exponential("E", 1) if self.exponential else 1
        return nvsde.event({s: s + size * by for s, by in self.changes.items()}, rate=self.rate)

    def moment_rate(self, state: Sequence[sp.Symbol], powers: Powers) -> sp.Expr:
        moved = prod(self.changes.get(s, 0) ** k for s, k in zip(state, powers, strict=True))
        return self.rate * moved * (factorial(sum(powers)) if self.exponential else 1)


class MomentEquations:
    """Of a model with uncorrelated drivers. `units` has the usual size of each variable, which
    keeps the matrix well scaled. A claim's z is the last variable."""

    def __init__(
        self, sde: nvsde.SDE, units: Sequence[sp.Expr], jumps: Sequence[Jump] = ()
    ) -> None:
        self.sde, self.units, self.jumps = sde, units, jumps
        self._moment_rate = cache(self._moment_rate)

    def _moment_rate(self, powers: Powers) -> list[tuple[Powers, sp.Expr]]:
        """The terms of Mₖ."""
        state, noise = self.sde.state, self.sde.diffusion
        rate = sum(jump.moment_rate(state, powers) for jump in self.jumps)
        match [i for i, k in enumerate(powers) for _ in range(k)]:
            case [i]:
                rate += self.sde.drift[i]
            case [i, j]:
                rate += sum(noise[i, k] * noise[j, k] for k in range(noise.shape[1]))
        return sp.Poly(sp.expand(rate), *state).terms() if rate != 0 else []

    @cached_property
    def _pure(self) -> list[Powers]:
        """The powers 0 to 4 of each variable."""
        rows = np.eye(len(self.sde.state), dtype=int)
        return [tuple((k * row).tolist()) for row in rows for k in _ORDERS]

    @cached_property
    def _system(self) -> tuple[list[Powers], Array, sp.Tuple]:
        """The monomials; rows of (row, column, binomial, coefficient's index); the coefficients."""
        monomials, entries, coefficients = list(dict.fromkeys(self._pure)), [], {}
        for row, m in enumerate(monomials):  # the list grows until it is closed
            for k in list(product(*(range(power + 1) for power in m)))[1:]:
                for term, coefficient in self._moment_rate(k):
                    reached = tuple(a - b + c for a, b, c in zip(m, k, term, strict=True))
                    if reached not in monomials:
                        monomials.append(reached)
                    index = coefficients.setdefault(coefficient, len(coefficients))
                    entries.append((row, monomials.index(reached), prod(map(comb, m, k)), index))
        return monomials, np.array(entries), sp.Tuple(*coefficients)

    def raw_moments(self, values: Values) -> Array:
        """E xᵏ at T, with a row for each variable and a column for each k from 0 to 4."""
        monomials, entries, coefficients = self._system
        rows, columns, binomials, indices = entries.T
        powers, units = np.array(monomials), np.array([number(u, values) for u in self.units])
        rates = binomials * np.array(numeric(coefficients)(values), dtype=float)[indices]
        rates *= np.prod(units ** (powers[columns] - powers[rows]), axis=1)
        generator = np.zeros((len(powers),) * 2)
        np.add.at(generator, (rows, columns), rates)
        start = np.array([values[symbol.name] for symbol in self.sde.state]) / units
        means = expm(generator * values["T"]) @ np.prod(start**powers, axis=1)
        pure = means[[monomials.index(m) for m in self._pure]].reshape(len(units), -1)
        return pure * units[:, None] ** _ORDERS

    def laws(self, setting: Setting) -> list[Law]:
        """Of each variable at T."""
        laws = []
        for _, mean, second, third, fourth in self.raw_moments(setting.values):
            variance = second - mean**2
            central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
            kurtosis = central / variance**2 if variance > _NARROW * mean**2 else 3
            laws.append(Law(mean, variance, kurtosis))
        return laws

    def covers(self, claim: Claim) -> bool:
        paid = claim.terminal
        return claim == Claim(paid) and bool(paid.is_polynomial(z)) and sp.degree(paid, z) <= 2

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        paid = sp.Tuple(*reversed(sp.Poly(claim.terminal, z).all_coeffs()))

        def moments(values: Values, *_: float) -> Moments:
            raw, once = self.raw_moments(values)[-1], np.array(numeric(paid)(values), dtype=float)
            mean, square = (c @ raw[: len(c)] for c in (once, np.convolve(once, once)))
            return mean, square - mean**2

        return Formula(moments, setting.values)
