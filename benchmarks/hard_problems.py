"""Six problems of a desk or a laboratory, on which plain sampling is slow.

Each is built when it is asked for, since the first release has no tables or events.
"""

from collections.abc import Callable

import numpy as np
import nvsde
import sympy as sp
from nvsde import SDE, at, dt, exit_time, models, survives

from .accuracy_problems import Problem

S = models.heston.state[0]
x, t = sp.symbols("x t", real=True)


def up_and_out_put() -> Problem:
    return Problem(models.heston, sp.Max(100 - S, 0) * survives(S < 120), 1, 0.003)


def local_volatility_call() -> Problem:
    """A skew that steepens with time, on 20 × 20 knots."""
    times, prices = np.linspace(0, 1, 20), np.geomspace(30, 250, 20)
    skew = np.clip((1 + times[:, None]) * (100 / prices - 1), -0.5, 1)
    vol = nvsde.table("vol", interpolation="monotone")
    sde = SDE(S, 0, vol(t, S) * S, time=t, x0=100, params={vol: (times, prices, 0.2 + skew / 10)})
    return Problem(sde, sp.Max(S - 90, 0), 1, 0.003)


def puts_on_five_dates() -> Problem:
    """Seven strikes on each, within 1.5 deviations, under a Heston variance that reaches 0."""
    strike, date = sp.symbols("K D", real=True)
    dates = np.array([1 / 12, 1 / 4, 1 / 2, 1, 2])[:, None]
    strikes = 100 * np.exp(0.2 * np.sqrt(dates) * np.linspace(-1.5, 1.5, 7))
    params = {strike: strikes, date: dates, "kappa": 1.5, "xi": 0.9}
    return Problem(models.heston, sp.Max(strike - at(S, date), 0), 2, 0.01, params)


def escape_from_a_well() -> Problem:
    return Problem(SDE(x, x - x**3, 0.35, x0=-1), exit_time(x < 0), 3000, 2)


def worst_of_note() -> Problem:
    """On three assets for three years, with events that keep its books.

    Each half year it pays 4 and any missed coupons if all are above 70, and is called if all are
    above 100. If it is never called and the worst ends below 60, the holder gets that price.
    """
    prices = sp.symbols("S1:4", positive=True)
    paid, missed, alive = sp.symbols("paid missed alive", real=True)
    worst = sp.Min(*prices) / 100
    coupon = sp.Piecewise((4 * (missed + 1), worst >= 0.7), (0, True))
    books = {
        paid: paid + alive * (coupon + sp.Piecewise((100, worst >= 1), (0, True))),
        missed: sp.Piecewise((missed + 1, worst < 0.7), (0, True)),
        alive: sp.Piecewise((alive, worst < 1), (0, True)),
    }
    noises = zip(prices, (0.25, 0.3, 0.2), nvsde.wiener("dW1 dW2 dW3"), strict=True)
    sde = SDE.from_equations(
        {price: vol * price * dW for price, vol, dW in noises} | dict.fromkeys(books, 0),
        correlation=[[1, 0.6, 0.5], [0.6, 1, 0.4], [0.5, 0.4, 1]],
        events=[nvsde.event(books, at=[0.5, 1, 1.5, 2, 2.5, 3])],
        x0=[100, 100, 100, 0, 0, 1],
    )
    loss = sp.Piecewise((1 - worst, worst < 0.6), (0, True))
    return Problem(sde, paid + alive * 100 * (1 - loss), 3, 0.005)


def rough_put(factors: int = 10) -> Problem:
    """Rough Bergomi with H = 0.1, η = 1.9 and ρ = −0.9, lifted to Ornstein–Uhlenbeck factors.

    The kernel √(2H) t^(H − ½) is a mixture of exponentials, whose rates have a density in
    proportion to rate^(−H − ½). Each factor takes the mass and the mean of one band of rates.
    """
    hurst, eta = 0.1, 1.9
    power = 0.5 - hurst
    density = np.sqrt(2 * hurst) / float(sp.gamma(power))
    bands = np.append(0, np.geomspace(0.3, 3e4, factors))
    masses = density * np.diff(bands**power) / power
    rates = density * np.diff(bands ** (power + 1)) / (power + 1) / masses
    lifted, (dW, dZ) = sp.symbols(f"Y0:{factors}", real=True), nvsde.wiener("dW dZ")
    terms = list(zip(masses, rates, lifted, strict=True))
    variance = sum(
        a * b / (p + q) * (1 - sp.exp(-(p + q) * t)) for a, p, _ in terms for b, q, _ in terms
    )
    vol = 0.235 * sp.exp(eta / 2 * sum(a * y for a, _, y in terms) - eta**2 / 4 * variance)
    sde = SDE.from_equations(
        {S: vol * S * dW} | {y: dZ - rate * y * dt for _, rate, y in terms},
        correlation={(dW, dZ): -0.9},
        x0=[100, *[0] * factors],
        time=t,
    )
    return Problem(sde, sp.Max(100 - S, 0), 1, 0.03)


HARD: dict[str, Callable[[], Problem]] = {
    "up-and-out put": up_and_out_put,
    "local-volatility call": local_volatility_call,
    "35 puts on five dates": puts_on_five_dates,
    "escape from a well": escape_from_a_well,
    "worst-of note": worst_of_note,
    "rough put": rough_put,
}
