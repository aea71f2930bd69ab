"""The results of Al Gerbi, Jourdain and Clément on the Ninomiya–Victoir scheme, measured.

tests/examples/test_theory.py asserts what these experiments return, and figures.py draws it.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import nvsde
import sympy as sp
from nvsde import SDE, strong_convergence, weak_convergence
from nvsde.models import black_scholes, clark_cameron, ornstein_uhlenbeck
from scipy.stats import norm

x, y = sp.symbols("x y", real=True)
SIGMA = sp.Rational(1, 2)

# Two drivers, whose fields commute with each other but not with the drift.
commuting = SDE([x, y], [y - x, -y], sp.diag(SIGMA * x, SIGMA * y), x0=[1, 1], name="commuting")
# Smooth bounded fields that do not commute.
swirl = SDE([x, y], [-x, -y], sp.diag(sp.cos(y), sp.sin(x)), x0=[1, 0.5], name="swirl")
sine = SDE(x, -x, sp.sin(x), calculus="stratonovich", x0=1, name="sine")
geometric = SDE(x, 0, SIGMA * x, calculus="stratonovich", x0=1, name="geometric")
two_noises = SDE(x, 0, [[SIGMA * x, 1]], calculus="stratonovich", x0=1, name="two_noises")
pushed = SDE(x, 1, SIGMA * x, calculus="stratonovich", x0=1, name="pushed")


@dataclass(frozen=True)
class Order:
    theory: float
    study: Any  # from strong_convergence or weak_convergence
    predicted: Any = None  # the error at each step count, where a formula gives it


@dataclass(frozen=True)
class LimitLaw:
    """Variances of the normalised error. Those measured come with their standard errors."""

    theory: float
    limit: tuple[float, float]  # by simulating error_sde
    steps: np.ndarray
    scheme: tuple[np.ndarray, np.ndarray]


def on_same_grid(sde, **options):
    module = nvsde.compile(sde, **options)
    return lambda dW, eta: module.integrate(1, dW, eta)


def black_scholes_solution(dW, eta):
    return 100 * np.exp(0.05 - 0.2**2 / 2 + 0.2 * dW.sum(axis=1))


@cache
def strong_orders():
    options = {"steps": [8, 16, 32, 64], "paths": 4000, "refine": 16, "seed": 1}
    levy = strong_convergence(clark_cameron, 1, params={"mu": 0}, **options)
    exact = strong_convergence(black_scholes, 1, against=black_scholes_solution, **options)
    return {
        "Clark–Cameron": Order(0.5, levy, np.sqrt(0.5 / levy.steps)),
        "commuting noise": Order(1, strong_convergence(commuting, 1, **options)),
        "Black–Scholes": Order(math.inf, exact),
    }


def _limit_law(sde, T, order, theory, params=None):
    error = nvsde.compile(nvsde.analyze(sde).error_sde(T))
    limit = error.simulate(T, 64, 100_000, params=params, seed=2)[:, len(sde.state) :]
    squares = np.sum((limit - limit.mean(axis=0)) ** 2, axis=1)
    steps = np.array([2, 4, 8, 16, 32, 64])
    study = strong_convergence(sde, T, steps=steps, paths=12_000, refine=16, params=params, seed=3)
    scale = steps ** (2.0 * order)  # the limit is centred, so its mean square is its variance
    return LimitLaw(
        theory,
        (squares.mean(), squares.std() / math.sqrt(len(squares))),
        steps,
        (scale * study.errors**2, scale * 2 * study.errors * study.stderrs),
    )


@cache
def limit_laws():
    T, s = 2, float(SIGMA)
    # In both multiplicative models the bracket is ±σ, and the error's square grows at rate 2σ².
    grown = s**2 * math.expm1(2 * s**2 * T) / (2 * s**2)
    decayed = s**2 * -math.expm1(-2 * T) / 2  # κ²σ² (1 − exp(−2κT)) / (2κ), with κ = 1
    return {
        "V, Clark–Cameron": _limit_law(clark_cameron, T, 0.5, T**2 / 2, {"mu": 0}),
        "V, multiplicative": _limit_law(two_noises, T, 0.5, T / 2 * grown),
        "U, Ornstein–Uhlenbeck": _limit_law(ornstein_uhlenbeck, T, 1, T**2 / 12 * decayed),
        "U, multiplicative": _limit_law(pushed, T, 1, T**2 / 12 * grown),
    }


@cache
def distance_to_giles_szpruch():
    nv = on_same_grid(swirl)
    options = {"scheme": "gs", "steps": [32, 64, 128, 256], "paths": 2000, "seed": 4}

    def mean(dW, eta):
        return (nv(dW, eta) + nv(dW, -eta)) / 2

    return {
        "NV with one η": Order(0.5, strong_convergence(swirl, 1, against=nv, **options)),
        "mean of NV over ±η": Order(1, strong_convergence(swirl, 1, against=mean, **options)),
    }


def sine_with_exact_flows(dW, eta):
    """NV by hand: the flow of sin x multiplies tan(x/2) by exp(θ), and paths stay in (0, π)."""
    state, decay = np.ones(len(dW)), math.exp(-0.5 / dW.shape[1])
    for theta in dW[:, :, 0].T:
        state = 2 * decay * np.arctan(np.tan(decay * state / 2) * np.exp(theta))
    return state[:, None]


def _added_by(flows, sde, exact, paths):
    steps = [16, 32, 64, 128, 256]
    return strong_convergence(sde, 1, flows=flows, against=exact, steps=steps, paths=paths, seed=5)


@cache
def runge_kutta_flows():
    orders = {"RK3": 1, "RK4": 2, "RK5": 2}
    return {
        name: Order(p, _added_by(name.lower(), sine, sine_with_exact_flows, 4000))
        for name, p in orders.items()
    }


def taylor_error(degree, steps):
    """‖Π exp(θₖ) − Π P(θₖ)‖₂, with θₖ normal of variance v = σ²/steps and P exp's Taylor sum.

    On a linear field RK4 is P of degree 4, and h_V adds the term of degree 5.
    """
    v, P = SIGMA**2 / int(steps), sp.Poly(sum(x**k / sp.factorial(k) for k in range(degree + 1)))

    def mean(poly):
        even = [(k, c) for (k,), c in poly.terms() if k % 2 == 0]
        return sum(c * sp.factorial2(k - 1) * v ** (k // 2) for k, c in even)

    # E[exp(θ) P(θ)] = exp(v/2) E[P(θ + v)]
    factors = [sp.exp(2 * v), sp.exp(v / 2) * mean(P.shift(v)), mean(P**2)]
    exact, mixed, numeric = (factor.evalf(60) ** int(steps) for factor in factors)
    return math.sqrt(exact - 2 * mixed + numeric)


@cache
def correction():
    results, exact = {}, on_same_grid(geometric, flows="exact")
    for name, flows, degree in [("RK4", "rk4", 4), ("RK4 + h_V", "rk4h", 5)]:
        study = _added_by(flows, geometric, exact, 20_000)
        results[name] = Order(2, study, np.array([taylor_error(degree, n) for n in study.steps]))
    return results


def cosine_by_nv(steps):
    """NV's own E cos U on Clark–Cameron with μ = 1.

    U = Σ Yₖ ΔW¹ₖ, where Yₖ is S after half a drift step, with or without ΔW²ₖ as η says. Given η,
    Y is normal, and E cos U = E exp(−h |Y|²/2) is a Gaussian integral.
    """
    h, values = 1 / steps, []
    mean = (np.arange(steps) + 0.5) * h
    for included in itertools.product([0, 1], repeat=steps):
        times = (np.arange(steps) + included) * h
        matrix = np.eye(steps) + h * np.minimum.outer(times, times)
        exponent = -h / 2 * mean @ np.linalg.solve(matrix, mean)
        values.append(math.exp(exponent) / math.sqrt(np.linalg.det(matrix)))
    return np.mean(values)


@cache
def weak_orders():
    U, _ = clark_cameron.state
    exact = math.exp((math.tanh(1) - 1) / 2) / math.sqrt(math.cosh(1))  # by Cameron–Martin

    def study(steps=(2, 4, 8), paths=2**22, **options):
        options |= {"exact": exact, "steps": steps, "paths": paths, "seed": 6}
        return weak_convergence(clark_cameron, sp.cos(U), 1, **options)

    normal = study()
    return {
        "NV, normal": Order(2, normal, np.array([cosine_by_nv(n) - exact for n in normal.steps])),
        "NV, three-point": Order(2, study(increments="three_point")),
        "Euler": Order(1, study((4, 8, 16), 2**20, scheme="euler")),
    }


@cache
def indicator():
    """P(X₁ > 0.3) for dX = −4X dt + dW from 0, where X₁ and its NV approximation are normal."""
    kappa, level, steps = 4, 0.3, np.array([3, 6, 12])
    variance = -math.expm1(-2 * kappa) / (2 * kappa)
    exact = norm.sf(level / math.sqrt(variance))
    study = weak_convergence(
        ornstein_uhlenbeck,
        lambda state: state[:, 0] > level,
        1,
        exact=exact,
        steps=steps,
        paths=2**22,
        x0=[0],
        params={"kappa": kappa, "sigma": 1},
        seed=7,
    )
    of_scheme = variance * (kappa / steps) / np.sinh(kappa / steps)
    return {"NV, indicator": Order(2, study, norm.sf(level / np.sqrt(of_scheme)) - exact)}
