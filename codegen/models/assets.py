"""Models of an asset's price."""

import sympy as sp

from ..model.equations import dt, wiener
from ..model.events import poisson
from ..model.sde import SDE

S, v = sp.symbols("S v", positive=True)
r, sigma, beta, kappa, theta, xi, rho = sp.symbols("r sigma beta kappa theta xi rho", real=True)
lam, mu, delta = sp.symbols("lam mu delta", real=True)
dW, dZ = wiener("dW dZ")

_HESTON = {
    S: r * S * dt + sp.sqrt(v) * S * dW,
    v: kappa * (theta - v) * dt + xi * sp.sqrt(v) * dZ,
}


def black_scholes() -> SDE:
    return SDE.from_equations(
        {S: r * S * dt + sigma * S * dW},
        x0={S: 100},
        params={r: 0.05, sigma: 0.2},
        name="black_scholes",
    )


def cev() -> SDE:
    """Constant elasticity of variance. With β < 1 the price can reach 0, where it stays."""
    return SDE.from_equations(
        {S: r * S * dt + sigma * S**beta * dW},
        boundary={S: "absorb"},
        x0={S: 100},
        params={r: 0.05, sigma: 2, beta: 0.5},
        name="cev",
    )


def heston() -> SDE:
    return SDE.from_equations(
        _HESTON,
        correlation={(dW, dZ): rho},
        x0={S: 100, v: 0.04},
        params={r: 0.02, kappa: 2, theta: 0.04, xi: 0.3, rho: -0.7},
        name="heston",
    )


def _with_jumps(
    equations: dict[sp.Symbol, sp.Expr], size: sp.Expr, mean: sp.Expr
) -> dict[sp.Symbol, sp.Expr]:
    """S is multiplied by exp(size), whose `mean` is given. The drift keeps E S growing at r."""
    jumps = (sp.exp(size) - 1) * S * poisson("dN", rate=lam)
    return equations | {S: equations[S] - lam * (mean - 1) * S * dt + jumps}


def _with_normal_jumps(equations: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    from sympy.stats import Normal  # slow to import

    return _with_jumps(equations, Normal("J", mu, delta), sp.exp(mu + delta**2 / 2))


def merton() -> SDE:
    """Black–Scholes with normal jumps in log S."""
    return SDE.from_equations(
        _with_normal_jumps({S: r * S * dt + sigma * S * dW}),
        x0={S: 100},
        params={r: 0.05, sigma: 0.2, lam: 1, mu: -0.1, delta: 0.15},
        name="merton",
    )


def kou() -> SDE:
    """Black–Scholes with exponential jumps in log S: upwards with the chance p, else downwards."""
    from sympy.stats import Bernoulli, Exponential

    p, eta1, eta2 = sp.symbols("p eta1 eta2", real=True)
    up, rise, fall = Bernoulli("up", p), Exponential("rise", eta1), Exponential("fall", eta2)
    mean = p * eta1 / (eta1 - 1) + (1 - p) * eta2 / (eta2 + 1)
    return SDE.from_equations(
        _with_jumps({S: r * S * dt + sigma * S * dW}, up * rise - (1 - up) * fall, mean),
        x0={S: 100},
        params={r: 0.05, sigma: 0.16, lam: 1, p: 0.4, eta1: 10, eta2: 5},
        name="kou",
    )


def bates() -> SDE:
    """Heston with Merton's jumps."""
    return SDE.from_equations(
        _with_normal_jumps(_HESTON),
        correlation={(dW, dZ): rho},
        x0={S: 100, v: 0.04},
        params={r: 0.02, kappa: 2, theta: 0.04, xi: 0.3, rho: -0.7, lam: 1, mu: -0.1, delta: 0.15},
        name="bates",
    )


def double_heston() -> SDE:
    """Two independent variances, a fast and a slow one."""
    v1, v2 = sp.symbols("v1 v2", positive=True)
    kappa1, theta1, xi1, rho1 = sp.symbols("kappa1 theta1 xi1 rho1", real=True)
    kappa2, theta2, xi2, rho2 = sp.symbols("kappa2 theta2 xi2 rho2", real=True)
    dW1, dW2, dZ1, dZ2 = wiener("dW1 dW2 dZ1 dZ2")
    return SDE.from_equations(
        {
            S: r * S * dt + sp.sqrt(v1) * S * dW1 + sp.sqrt(v2) * S * dW2,
            v1: kappa1 * (theta1 - v1) * dt + xi1 * sp.sqrt(v1) * dZ1,
            v2: kappa2 * (theta2 - v2) * dt + xi2 * sp.sqrt(v2) * dZ2,
        },
        correlation={(dW1, dZ1): rho1, (dW2, dZ2): rho2},
        x0={S: 100, v1: 0.02, v2: 0.03},
        params={r: 0.02}
        | {kappa1: 3, theta1: 0.025, xi1: 0.4, rho1: -0.7}
        | {kappa2: 0.5, theta2: 0.04, xi2: 0.2, rho2: -0.4},
        name="double_heston",
    )


def three_halves() -> SDE:
    """The 3/2 model: 1/v is a square-root process."""
    return SDE.from_equations(
        {
            S: r * S * dt + sp.sqrt(v) * S * dW,
            v: kappa * v * (theta - v) * dt + xi * v ** sp.Rational(3, 2) * dZ,
        },
        correlation={(dW, dZ): rho},
        x0={S: 100, v: 0.04},
        params={r: 0.02, kappa: 20, theta: 0.05, xi: 2, rho: -0.7},
        name="three_halves",
    )


def sabr() -> SDE:
    """A forward, absorbed at 0, with lognormal volatility. The defaults are BENCHOP's case I."""
    F, alpha = sp.symbols("F alpha", positive=True)
    nu = sp.Symbol("nu", real=True)
    return SDE.from_equations(
        {F: alpha * F**beta * dW, alpha: nu * alpha * dZ},
        correlation={(dW, dZ): rho},
        boundary={F: "absorb"},
        x0={F: 0.5, alpha: 0.5},
        params={beta: 0.5, nu: 0.4, rho: 0},
        name="sabr",
    )
