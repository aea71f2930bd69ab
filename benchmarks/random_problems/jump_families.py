"""The families with jumps and events, each after the draw of its parameters."""

from dataclasses import replace
from math import exp, pi, sqrt

import numpy as np
import sympy as sp
from nvsde import SDE, event
from scipy.special import gammaln, ive, roots_genlaguerre
from scipy.stats import poisson
from sympy.stats import Binomial, Gamma, Normal

from . import settings
from .closed_forms import quadrature
from .jump_oracles import Bates, HawkesCount, JumpLine, Master, NormalMixture
from .mesh import Array
from .parts import Dice, Family, Setting
from .settings import REACH, around, around_log, settled
from .symbols import (
    S,
    Values,
    centre,
    force,
    length,
    mu,
    mu2,
    omega,
    rate,
    rate2,
    rho,
    sigma,
    sigma2,
    switch,
    t,
    v,
    x,
    y,
    z,
)

_KIND = "events"
_SIZE = Normal("J", mu, sigma2)
_COMPENSATOR = rate2 * (sp.exp(mu + sigma2**2 / 2) - 1)


def _draw_merton(dice: Dice) -> Setting:
    """From one crash in 100,000 paths to hundreds of small jumps on each."""
    T, start, spread, jumps = (
        dice.unit(),
        dice.unit(),
        dice.decades(0.01, 0.6),
        dice.decades(1e-5, 200),
    )
    size = dice.decades(0.03, 0.8) / sqrt(1 + jumps)
    values = {"S": start, "sigma": spread / sqrt(T), "rate2": jumps / T, "T": T}
    values |= {"mu": size * dice.uniform(-3, 0.5), "sigma2": size * dice.decades(0.1, 1)}
    span = around_log(start, spread + 2 * size * sqrt(1 + jumps), 0)
    return Setting(values, start, span, start * spread, 1 + jumps / 10)


def _merton_law(p: Values, time: float, _: int) -> tuple[Array, Array, Array]:
    jumps = p["rate2"] * time
    counts = np.arange(int(jumps + 12 * sqrt(jumps) + 30))
    drift = -jumps * np.expm1(p["mu"] + p["sigma2"] ** 2 / 2) - p["sigma"] ** 2 * time / 2
    variances = p["sigma"] ** 2 * time + counts * p["sigma2"] ** 2
    return poisson.pmf(counts, jumps), np.log(p["S"]) + drift + counts * p["mu"], variances


def _draw_bates(dice: Dice) -> Setting:
    setting, jumps = settings.heston(dice), dice.decades(1e-3, 20)
    size = dice.decades(0.03, 0.4) / sqrt(1 + jumps)
    values = {
        "mu": size * dice.uniform(-2, 0.5),
        "sigma2": size,
        "rate2": jumps / setting.values["T"],
    }
    return replace(setting.having(**values), span=(setting.span[0] / 9, setting.span[1] * 3))


def _draw_regimes(dice: Dice) -> Setting:
    T, width, switches = dice.unit(), dice.unit(), dice.decades(1e-3, 300)
    start, other = dice.origin(width), dice.decades(0.1, 10)
    values = {
        "x": start,
        "y": 0,
        "rate": switches / T,
        "rate2": switches * dice.decades(0.1, 10) / T,
    }
    values |= {"sigma": width / sqrt(T), "sigma2": other * width / sqrt(T), "T": T}
    values |= {name: width * dice.uniform(-5, 5) / T for name in ("mu", "mu2")}
    return Setting(values, start, around(width * (1 + other), start), width, 1 + 3 * switches)


def _regime_law(p: Values, time: float, points: int) -> tuple[Array, Array, Array]:
    """Given the time spent in the first regime, whose law has an atom and a density."""
    a, b = p["rate"], p["rate2"]
    first, weights = quadrature(np.linspace(0, time, points * (2 + int(sqrt((a + b) * time) / 2))))
    second = time - first
    root = 2 * np.sqrt(a * b * first * second)
    density = a * ive(0, root) + np.sqrt(a * b * first / second) * ive(1, root)
    weights = np.append(weights * density * np.exp(root - a * first - b * second), exp(-a * time))
    first, second = np.append(first, time), np.append(second, 0)
    means = p["x"] + p["mu"] * first + p["mu2"] * second
    return weights, means, p["sigma"] ** 2 * first + p["sigma2"] ** 2 * second


def _draw_kicked(dice: Dice) -> Setting:
    """Ornstein-Uhlenbeck with kicks of one size, at a rate that rises or falls with the state."""
    T, width, pace, kicks = dice.unit(), dice.unit(), dice.decades(0.1, 50), dice.decades(0.01, 10)
    middle, size = dice.origin(width), dice.sign() * dice.decades(0.3, 6) / sqrt(1 + kicks)
    start = middle + width * dice.uniform(-2, 2)
    values = {
        "x": start,
        "centre": middle,
        "rate": pace / T,
        "rate2": kicks * max(pace, 1) / T,
        "T": T,
    }
    values |= {"force": size * width, "length": width * dice.decades(0.3, 3)}
    values["sigma"] = width / settled(1, pace / T, T)
    far = middle + size * width * (2 * kicks + REACH * sqrt(kicks) + 4)
    return Setting(
        values, start, around(width, start, middle, far), width, 3 * (1 + kicks) * (1 + pace)
    )


def _draw_neuron(dice: Dice) -> Setting:
    """A leaky neuron that is reset from `length` to 0, driven above or below its threshold."""
    T, top, pace = dice.unit(), dice.unit(), dice.decades(0.5, 30)
    drive, noise, start = dice.decades(0.5, 4), dice.decades(0.05, 1), top * dice.uniform(0, 0.9)
    values = {"x": start, "rate": pace / T, "centre": drive * top, "length": top, "T": T}
    values["sigma"] = noise * top * sqrt(pace / T)
    span = (-REACH * noise * top, top)
    return Setting(
        values, start, span, noise * top / sqrt(drive), 20 * pace * drive, 3 * pace * drive
    )


def _draw_dividend(dice: Dice) -> Setting:
    T, start, spread = dice.unit(), dice.unit(), dice.decades(0.02, 0.6)
    values = {"S": start, "mu": dice.uniform(-0.1, 0.2) / T, "sigma": spread / sqrt(T), "T": T}
    values |= {"switch": T * dice.uniform(0.01, 0.99), "force": start * dice.decades(0.003, 0.3)}
    return Setting(
        values, start, (0, start * exp(0.2 + REACH * spread)), start * min(spread, 0.3), 10
    )


def _draw_population(dice: Dice) -> Setting:
    """Arrivals in pairs, and deaths that crowding speeds up."""
    T, level, pace = dice.unit(), dice.decades(0.3, 30), dice.decades(0.05, 300)
    start = round(level * dice.decades(0.1, 1.5))
    values = {"x": start, "rate": pace / T, "rate2": level * pace / T / 2, "T": T}
    values |= {"length": level * dice.decades(0.5, 30), "omega": 2 * pi * dice.decades(0.3, 8) / T}
    top = max(start, level) + 9 * sqrt(level) + 12
    return Setting(values, start, (-0.5, top), sqrt(level), 1 + pace * level / 3)


def _draw_seasons(dice: Dice) -> Setting:
    while (setting := _draw_population(dice)).pace > 30 or setting.span[1] > 50:
        pass  # its master equation is solved by steps, which must be few and small
    return replace(setting, span=(-0.5, 1.5 * setting.span[1]), pace=30 * setting.pace)


def _draw_hawkes(dice: Dice) -> Setting:
    T, pace, base = dice.unit(), dice.decades(0.1, 300), dice.decades(0.01, 100)
    values = {"x": 0, "S": base * dice.decades(0.3, 3) / T, "centre": base / T, "T": T}
    values |= {"rate": pace / T, "force": dice.uniform(0.05, 0.95) * pace / T}
    return Setting(values, 0, (0, 100 * base), 1, 1 + pace + base)


def _draw_gamma_shocks(dice: Dice) -> Setting:
    """Normal shocks whose variances are gamma, with the shape `force` and the scale `length`."""
    T, width, jumps = dice.unit(), dice.unit(), dice.decades(0.01, 3)
    start, shape, scale = dice.origin(width), dice.decades(0.05, 3), dice.decades(0.1, 1)
    values = {"x": start, "sigma": width / sqrt(T), "rate2": jumps / T, "T": T}
    values |= {"force": shape, "length": scale * width**2}
    spread = width * sqrt(1 + jumps * shape * scale)
    return Setting(values, start, around(3 * spread, start), spread, 1 + 30 * jumps)


def _gamma_shock_law(p: Values, time: float, points: int) -> tuple[Array, Array, Array]:
    """Given the sum of the shocks' variances, which is gamma given their number."""
    jumps = p["rate2"] * time
    weights, sums = [np.array([exp(-jumps)])], [np.zeros(1)]
    for count in range(1, int(jumps + 8 * sqrt(jumps) + 10)):
        shape = count * p["force"]
        nodes, masses = roots_genlaguerre(16 + 2 * points, shape - 1)
        weights.append(poisson.pmf(count, jumps) * masses * exp(-gammaln(shape)))
        sums.append(nodes * p["length"])
    variances = p["sigma"] ** 2 * time + np.concatenate(sums)
    return np.concatenate(weights), np.full(len(variances), p["x"]), variances


def _draw_dividing(dice: Dice) -> Setting:
    """Molecules that are made steadily, of which a division keeps each with the chance `force`."""
    T, made, pace = dice.unit(), dice.decades(0.3, 10), dice.decades(0.1, 6)
    start = round(dice.decades(1, 60))
    values = {"x": start, "rate": pace / T, "rate2": made * max(pace, 1) / T, "T": T}
    values["force"] = dice.uniform(0.2, 0.8)
    total = made * max(pace, 1)
    top = start + total + 9 * sqrt(total) + 12
    return Setting(values, start, (-0.5, top), sqrt(start + made), 1 + total + 10 * pace)


def _drawn_by_inversion() -> list[Family]:
    shock = sp.sqrt(Gamma("G", force, length)) * Normal("Z", 0, 1)
    shocked = SDE(x, 0, sigma, events=[event({x: x + shock}, rate=rate2)])
    cycle = [event({x: x + 1}, rate=rate2), event({x: Binomial("kept", x, force)}, rate=rate)]
    return [
        Family(
            "gamma-shocks",
            _KIND,
            shocked,
            x,
            _draw_gamma_shocks,
            (NormalMixture(_gamma_shock_law),),
            ("call force length", "digital"),
        ),
        Family(
            "dividing",
            _KIND,
            SDE(x, 0, [], events=cycle),
            x,
            _draw_dividing,
            (Master(x, ((1, rate2),), divisions=rate, kept=force),),
            ("mean force", "call", "exit"),
        ),
    ]


def _priced() -> list[Family]:
    crash = [event({S: S * sp.exp(_SIZE)}, rate=rate2)]
    noises = sp.diag(sp.sqrt(v) * S, sigma * sp.sqrt(v))
    drifts, correlation = [-_COMPENSATOR * S, rate * (centre - v)], [[1, rho], [rho, 1]]
    paid = sp.Max(z - force, z / 2)
    calm = sp.Eq(y, 0)
    regimes = SDE(
        [x, y],
        [mu + (mu2 - mu) * y, 0],
        [[sp.Piecewise((sigma, calm), (sigma2, True))], [0]],
        events=[event({y: 1 - y}, rate=sp.Piecewise((rate, calm), (rate2, True)))],
    )
    return [
        Family(
            "merton",
            _KIND,
            SDE(S, -_COMPENSATOR * S, sigma * S, events=crash),
            S,
            _draw_merton,
            (NormalMixture(_merton_law, exponential=True),),
            ("call S rate2", "digital", "early-call sigma2", "rare", "fine-call", "square")
            + ("call S,S T",),
        ),
        Family(
            "bates",
            _KIND,
            SDE([S, v], drifts, noises, correlation=correlation, events=crash),
            S,
            _draw_bates,
            (Bates(),),
            ("call mu", "fine-digital"),
        ),
        Family(
            "regimes",
            _KIND,
            regimes,
            x,
            _draw_regimes,
            (NormalMixture(_regime_law),),
            ("call sigma2 rate", "window"),
        ),
        Family(
            "dividend",
            _KIND,
            SDE(S, mu * S, sigma * S, events=[event({S: paid.subs(z, S)}, at=switch)]),
            S,
            _draw_dividend,
            (
                JumpLine(
                    mu * z,
                    sigma * z,
                    S,
                    (sp.S.Zero, None),
                    breaks=(switch,),
                    target=paid,
                    is_dated=True,
                ),
            ),
            ("call force", "knock-out", "early-call"),
        ),
    ]


def _physical() -> list[Family]:
    kicks = rate2 * (1 + sp.tanh((z - centre) / length))
    pull, resets = rate * (centre - z), {"target": sp.S.Zero, "is_reset": True}
    kicked = SDE(x, pull.subs(z, x), sigma, events=[event({x: x + force}, rate=kicks.subs(z, x))])
    neuron = SDE(x, pull.subs(z, x), sigma, events=[event({x: 0}, when=x > length)])
    hawkes = SDE(
        [S, x], [rate * (centre - S), 0], [], events=[event({S: S + force, x: x + 1}, rate=S)]
    )

    def counted(name: str, draw: object, arrivals: sp.Expr, *questions: str) -> Family:
        reactions = ((2, arrivals), (-1, rate * z * (1 + z / length)))
        events = [event({x: x + change}, rate=speed.subs(z, x)) for change, speed in reactions]
        sde = SDE(x, 0, [], time=t, events=events)
        return Family(name, _KIND, sde, x, draw, (Master(x, reactions),), questions)

    return [
        Family(
            "kicked",
            _KIND,
            kicked,
            x,
            _draw_kicked,
            (JumpLine(pull, sigma, x, target=z + force, rate=kicks),),
            ("square rate2", "digital", "occupation", "knock-out", "exit", "stopped"),
        ),
        Family(
            "neuron",
            _KIND,
            neuron,
            x,
            _draw_neuron,
            (
                JumpLine(
                    pull, sigma, x, (None, length), features=((sp.S.Zero, length / 30),), **resets
                ),
            ),
            ("mean centre", "square-integral", "stays-above"),
        ),
        counted(
            "population",
            _draw_population,
            rate2,
            "mean rate",
            "call",
            "occupation",
            "exit",
            "stopped",
        ),
        counted("seasons", _draw_seasons, rate2 * (1 + sp.sin(omega * t)), "square", "stays-below"),
        Family("hawkes", _KIND, hawkes, x, _draw_hawkes, (HawkesCount(),), ("mean force",)),
    ]


def with_events() -> list[Family]:
    return [*_priced(), *_physical(), *_drawn_by_inversion()]
