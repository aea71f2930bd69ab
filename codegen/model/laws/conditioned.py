"""Reads the law and the bounds of a variable that `sympy.stats.given` has conditioned.

SymPy keeps only a formula for the density, so the law is recognised by its score, (log density)′.
"""

from collections.abc import Iterator
from typing import Any

import sympy as sp

from ..errors import ModelError
from .truncated import ABOVE, BELOW, BETWEEN, FAMILIES


def truncation_of(name: str, space: Any) -> tuple[str, tuple[sp.Expr, ...]]:
    """The name in the table, and the parameters, of the law of a conditioned probability space."""
    found = None
    if type(space).__name__ == "ContinuousPSpace" and len(space.domain.symbols) == 1:
        whole, (symbol,) = space.domain.fulldomain, space.domain.symbols
        x = sp.Dummy(real=True) if whole.set.inf == -sp.oo else sp.Dummy(positive=True)
        factors = sp.Mul.make_args(space.pdf)
        density = sp.Mul(*(f for f in factors if symbol in f.free_symbols)).xreplace({symbol: x})
        found, bounds = _recognised(density, x, whole.set), _bounds(space.domain.condition, symbol)
    if not (found and bounds):
        raise ModelError(
            f"{name} has no law of its own that can be drawn: it is conditioned on something, or "
            "was given none. A condition may put bounds on one variable, as in given(X, X > 0), "
            f"whose law is one of {', '.join(FAMILIES)}. Write anything else as an expression of "
            "plain random variables, such as Abs(Normal('Z', 0, 1))."
        )
    return found[0] + bounds[0], (*found[1], *bounds[1])


def _bounds(condition: sp.Basic, x: sp.Symbol) -> tuple[str, list[sp.Expr]] | None:
    """The sides on which the condition bounds x, and the bounds; None if it does anything else."""
    lows, highs = list[sp.Expr](), list[sp.Expr]()
    for part in sp.And.make_args(condition):
        if not isinstance(part, sp.Lt | sp.Le | sp.Gt | sp.Ge):
            return None
        margin = part.gts - part.lts
        if not (slope := margin.diff(x)).is_comparable or slope == 0:
            return None
        (lows if slope > 0 else highs).append(-margin.xreplace({x: sp.S.Zero}) / slope)
    if lows and highs:
        return BETWEEN, [sp.Max(*lows), sp.Min(*highs)]
    return (ABOVE, [sp.Max(*lows)]) if lows else (BELOW, [sp.Min(*highs)])


def _recognised(
    density: sp.Expr, x: sp.Symbol, support: sp.Interval
) -> tuple[str, tuple[sp.Expr, ...]] | None:
    """The law that has this density, up to a constant factor, on this support."""
    score = sp.Add(*(_score(factor, x) for factor in sp.Mul.make_args(density)))
    if support.end == sp.oo:
        for name, parameters in _candidates(density, score, x, support.start):
            if not any(e.has(x, sp.nan, sp.zoo, sp.I) for e in parameters):
                return name, parameters
    return None


def _score(factor: sp.Expr, x: sp.Symbol) -> sp.Expr:
    base, exponent = factor.as_base_exp()
    return exponent.diff(x) if base is sp.E else exponent * base.diff(x) / base


def _candidates(
    density: sp.Expr, score: sp.Expr, x: sp.Symbol, start: sp.Expr
) -> Iterator[tuple[str, tuple[sp.Expr, ...]]]:
    """Laws, with their parameters in terms of the score. Only the right law's are free of x."""
    if start == -sp.oo:
        yield "Normal", _normal(score, x)
        if (1 / density).is_polynomial(x) and sp.degree(1 / density, x) == 2:
            a, b, c = sp.Poly(1 / density, x).all_coeffs()
            yield "Cauchy", (sp.factor(-b / (2 * a)), _root(c / a - (b / (2 * a)) ** 2))
        return
    in_log = sp.expand(x * score + 1)  # the score of log X
    if start != 0:
        yield "Pareto", (start, -in_log)
        return
    yield "Exponential", (-score,)
    z = sp.Dummy(real=True)
    if in_log.has(sp.log(x)) and not (of_z := in_log.xreplace({sp.log(x): z})).has(x):
        yield "LogNormal", tuple(e.xreplace({z: x}) for e in _normal(of_z, z))
    k, rest = in_log.as_independent(x, as_Add=True)  # Weibull's, and Rayleigh's, is k − k (x/a)^k
    if k != 0 and not (rate := sp.powsimp(sp.expand(-rest / k / x**k))).has(x):
        yield "Weibull", (sp.powdenest(rate ** (-1 / k), force=True), k)


def _normal(score: sp.Expr, x: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """The mean and deviation of the normal law, whose score is (mean − x) / variance."""
    variance = -1 / sp.factor(score.diff(x))
    return sp.factor(score.xreplace({x: sp.S.Zero}) * variance), _root(variance)


def _root(square: sp.Expr) -> sp.Expr:
    return sp.sqrt(sp.factor(square))
