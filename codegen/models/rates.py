"""Mean-reverting models, as used for short rates."""

import sympy as sp

from ..model.equations import dt, wiener
from ..model.sde import SDE

kappa, theta, sigma = sp.symbols("kappa theta sigma", real=True)
dW = wiener("dW")


def ornstein_uhlenbeck() -> SDE:
    x = sp.Symbol("x", real=True)
    return SDE.from_equations(
        {x: kappa * (theta - x) * dt + sigma * dW},
        x0={x: 1},
        params={kappa: 1, theta: 0, sigma: 0.5},
        name="ornstein_uhlenbeck",
    )


def cir() -> SDE:
    """Cox, Ingersoll and Ross."""
    x = sp.Symbol("x", positive=True)
    return SDE.from_equations(
        {x: kappa * (theta - x) * dt + sigma * sp.sqrt(x) * dW},
        x0={x: 0.03},
        params={kappa: 0.5, theta: 0.04, sigma: 0.1},
        name="cir",
    )


def hull_white() -> SDE:
    """Fitted to today's forward curve f(t), which goes from f_short to f_long in a time tau."""
    r, t, f_short, f_long = sp.symbols("r t f_short f_long", real=True)
    a, tau = sp.symbols("a tau", positive=True)
    forward = f_long + (f_short - f_long) * sp.exp(-t / tau)
    level = forward.diff(t) + a * forward + sigma**2 / (2 * a) * (1 - sp.exp(-2 * a * t))
    return SDE.from_equations(
        {r: (level - a * r) * dt + sigma * dW},
        time=t,
        x0={r: f_short},
        params={a: 0.1, sigma: 0.01, f_short: 0.02, f_long: 0.04, tau: 2},
        name="hull_white",
    )
