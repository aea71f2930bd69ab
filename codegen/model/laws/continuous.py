"""The laws that have a density. An end at which that may be infinite counts as outside."""

from collections.abc import Mapping

import sympy as sp
from sympy.codegen.cfunctions import log1p

from .discrete import log_poisson, log_trials
from .functions import HALF_LOG_TWO_PI, IfNonnegative, IfPositive, StirlingRest
from .law import Law, half_line, real_line
from .quantiles import BetaQuantile, GammaQuantile, StudentQuantile


def _where_positive(value: sp.Expr, *those: sp.Expr) -> sp.Expr:
    for x in those:
        value = IfPositive(x, value)
    return value


def _log_normal(y: sp.Expr, m: sp.Expr, s: sp.Expr) -> sp.Expr:
    return IfPositive(s, -(((y - m) / s) ** 2) / 2 - sp.log(s) - HALF_LOG_TWO_PI)


def _log_uniform(y: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return IfNonnegative(y - a, IfNonnegative(b - y, IfPositive(b - a, -sp.log(b - a))))


def _laplace(u: sp.Expr, centre: sp.Expr, scale: sp.Expr) -> sp.Expr:
    standard = sp.Piecewise((sp.log(2 * u), 2 * u < 1), (-sp.log(2 - 2 * u), True))
    return centre + scale * standard


def _log_pareto(y: sp.Expr, least: sp.Expr, k: sp.Expr) -> sp.Expr:
    inside = sp.log(k / y) + k * sp.log(least / y)
    return IfNonnegative(y - least, _where_positive(inside, least, k))


def _log_weibull(y: sp.Expr, a: sp.Expr, k: sp.Expr) -> sp.Expr:
    return _where_positive(sp.log(k / y) + k * sp.log(y / a) - (y / a) ** k, y, a, k)


def _log_gamma(y: sp.Expr, k: sp.Expr, scale: sp.Expr) -> sp.Expr:
    return _where_positive(log_poisson(k, y / scale) + sp.log(k / y), y, k, scale)


def _log_beta(y: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr:
    inside = log_trials(a, b, y) + sp.log(a * b / (a + b)) - sp.log(y * (1 - y))
    return _where_positive(inside, y, 1 - y, a, b)


def _log_student(y: sp.Expr, nu: sp.Expr) -> sp.Expr:
    """Its constant, Γ((ν + 1)/2) / (Γ(ν/2) √(νπ)), has the large terms of both Γs cancelled."""
    rests = StirlingRest((nu + 1) / 2) - StirlingRest(nu / 2)
    constant = rests + ((nu - 1) * log1p(1 / nu) - 1) / 2 - HALF_LOG_TWO_PI
    return IfPositive(nu, constant - (nu + 1) / 2 * log1p(y**2 / nu))


CONTINUOUS: Mapping[str, Law] = {
    "Normal": Law(
        lambda z, m, s: m + s * z,
        _log_normal,
        real_line,
        nonnegative=lambda m, s: [s],
        from_normal=True,
    ),
    "LogNormal": Law(
        lambda z, m, s: sp.exp(m + s * z),
        lambda y, m, s: IfPositive(y, _log_normal(sp.log(y), m, s) - sp.log(y)),
        half_line,
        nonnegative=lambda m, s: [s],
        from_normal=True,
    ),
    "Exponential": Law(
        lambda u, rate: -sp.log(u) / rate,
        lambda y, rate: IfNonnegative(y, IfPositive(rate, sp.log(rate) - rate * y)),
        half_line,
        positive=lambda rate: [rate],
    ),
    "Uniform": Law(
        lambda u, a, b: a + (b - a) * u,
        _log_uniform,
        lambda a, b: (a, b),
        nonnegative=lambda a, b: [b - a],
    ),
    "Laplace": Law(
        _laplace,
        lambda y, centre, scale: IfPositive(scale, -abs(y - centre) / scale - sp.log(2 * scale)),
        real_line,
        nonnegative=lambda centre, scale: [scale],
    ),
    "Pareto": Law(
        lambda u, least, k: least * u ** (-1 / k),
        _log_pareto,
        lambda least, k: (least, sp.oo),
        positive=lambda least, k: [least, k],
    ),
    "Weibull": Law(
        lambda u, a, k: a * (-sp.log(u)) ** (1 / k),
        _log_weibull,
        half_line,
        positive=lambda a, k: [a, k],
    ),
    "Rayleigh": Law(
        lambda u, s: s * sp.sqrt(-2 * sp.log(u)),
        lambda y, s: _where_positive(sp.log(y / s**2) - (y / s) ** 2 / 2, y, s),
        half_line,
        nonnegative=lambda s: [s],
    ),
    "Gamma": Law(
        lambda u, k, scale: scale * GammaQuantile(u, k),
        _log_gamma,
        half_line,
        positive=lambda k, scale: [k],
        nonnegative=lambda k, scale: [scale],
    ),
    "ChiSquared": Law(
        lambda u, k: 2 * GammaQuantile(u, k / 2),
        lambda y, k: _log_gamma(y, k / 2, sp.Integer(2)),
        half_line,
        positive=lambda k: [k],
    ),
    "Beta": Law(
        BetaQuantile,
        _log_beta,
        lambda a, b: (sp.S.Zero, sp.S.One),
        positive=lambda a, b: [a, b],
    ),
    "StudentT": Law(StudentQuantile, _log_student, real_line, positive=lambda nu: [nu]),
    "Cauchy": Law(
        lambda u, centre, scale: centre - scale * sp.cos(sp.pi * u) / sp.sin(sp.pi * u),
        lambda y, centre, s: IfPositive(s, -sp.log(sp.pi * s) - log1p(((y - centre) / s) ** 2)),
        real_line,
        nonnegative=lambda centre, scale: [scale],
    ),
}
