"""The laws of counts, and finite laws.

Chances are in Loader's saddle-point form, whose terms stay small where log-factorials would cancel.
"""

from collections.abc import Mapping
from itertools import accumulate

import sympy as sp

from .functions import IfNonnegative, IfPositive, PoissonDeviance, StirlingRest
from .law import Law, half_line
from .quantiles import BinomialQuantile, NegativeBinomialQuantile, PoissonQuantile

MOST_OUTCOMES = 256  # of a finite law: each costs a comparison at every jump
_ROUNDING = sp.Rational(1, 10**9)  # by which chances typed as floats may miss a total of 1


def log_poisson(y: sp.Expr, mean: sp.Expr) -> sp.Expr:
    """log(mean^y exp(−mean) / y!), for any real y ≥ 0."""
    return -StirlingRest(y) - PoissonDeviance(y, mean)


def log_trials(successes: sp.Expr, failures: sp.Expr, p: sp.Expr) -> sp.Expr:
    """The log of the binomial chance: that of two Poisson counts, given their total."""
    n = successes + failures
    return log_poisson(successes, n * p) + log_poisson(failures, n * (1 - p)) + StirlingRest(n)


def _at_counts(y: sp.Expr, value: sp.Expr) -> sp.Expr:
    return IfNonnegative(y, IfNonnegative(sp.floor(y) - y, value))


def _log_negative_binomial(y: sp.Expr, r: sp.Expr, p: sp.Expr) -> sp.Expr:
    return _at_counts(y, IfPositive(r, sp.log(r / (r + y)) + log_trials(r, y, p)))


def _log_geometric(y: sp.Expr, p: sp.Expr) -> sp.Expr:
    return _log_negative_binomial(y - 1, sp.S.One, p)


def _geometric(u: sp.Expr, p: sp.Expr) -> sp.Expr:
    return sp.Piecewise((1 + sp.floor(sp.log(u) / sp.log(1 - p)), p < 1), (1, True))


def _one_of(u: sp.Expr, *pairs: sp.Expr) -> sp.Expr:
    *others, last = pairs[::2]
    below = (u < total for total in accumulate(pairs[1::2]))
    return sp.Piecewise(*zip(others, below, strict=False), (last, True))


def _log_finite(y: sp.Expr, *pairs: sp.Expr) -> sp.Expr:
    outcomes = zip(pairs[::2], pairs[1::2], strict=True)
    chance = sp.Add(*(p * sp.Piecewise((1, sp.Eq(y, value)), (0, True)) for value, p in outcomes))
    return IfPositive(chance, sp.log(chance))


def _chances(*pairs: sp.Expr) -> list[sp.Expr]:
    return [*(p + _ROUNDING for p in pairs[1::2]), _ROUNDING - abs(1 - sp.Add(*pairs[1::2]))]


FINITE_LAW = Law(
    _one_of,
    _log_finite,
    lambda *pairs: (sp.Min(*pairs[::2]), sp.Max(*pairs[::2])),
    nonnegative=_chances,
    is_discrete=True,
)
"""Its parameters are each outcome and then its chance."""

COUNTS: Mapping[str, Law] = {
    "Geometric": Law(
        _geometric,
        _log_geometric,
        lambda p: (sp.S.One, sp.oo),
        positive=lambda p: [p],
        nonnegative=lambda p: [1 - p],
        is_discrete=True,
    ),
    "Poisson": Law(
        PoissonQuantile,
        lambda y, mean: _at_counts(y, log_poisson(y, mean)),
        half_line,
        nonnegative=lambda mean: [mean],
        is_discrete=True,
    ),
    "Binomial": Law(
        BinomialQuantile,
        lambda y, n, p: _at_counts(y, IfNonnegative(n - y, log_trials(y, n - y, p))),
        lambda n, p: (sp.S.Zero, n),
        nonnegative=lambda n, p: [n, sp.floor(n) - n, p, 1 - p],
        is_discrete=True,
    ),
    "NegativeBinomial": Law(
        NegativeBinomialQuantile,
        _log_negative_binomial,
        half_line,
        positive=lambda r, p: [r, p],
        nonnegative=lambda r, p: [1 - p],
        is_discrete=True,
    ),
}
