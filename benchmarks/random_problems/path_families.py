"""The models that `simulate` is tried on. Each knows the law of every one of its variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import exp, sqrt

import sympy as sp
from nvsde import SDE, event

from . import settings
from .backward import Line
from .families import FAMILIES
from .moment_equations import Jump, MomentEquations
from .parts import Dice, Family, Setting
from .path_oracles import FORGOTTEN, Ageing, Firing, Gibbs, Laws, by_oracle, normal
from .settings import REACH, around
from .symbols import (
    S,
    centre,
    duration,
    force,
    high,
    length,
    low,
    mix,
    mu,
    n,
    omega,
    rate,
    rate2,
    sigma,
    x,
    y,
    z,
)

STEPPINGS = ("fixed", "auto", "adaptive", "stiff", "split")
_EXPLICIT, _ON_A_GRID = STEPPINGS[:3], STEPPINGS[:2]


@dataclass(frozen=True)
class PathFamily:
    name: str
    sde: SDE
    draw: Callable[[Dice], Setting]  # its pace is about the fewest steps that give the right law
    laws: Laws
    cost: float  # of a path's step, in nanoseconds, roughly
    steppings: tuple[str, ...] = STEPPINGS  # the last three each compile a kernel more
    local_order: float = 1.5  # of the error of one step: 1 if the noise does not commute


def _draw_pendulum(dice: Dice) -> Setting:
    """With a weak spring that leaves one well. The less friction, the more a step heats it."""
    T, unit, quality = dice.unit(), dice.unit(), dice.decades(1, 1000)
    friction, heat = FORGOTTEN * dice.decades(1.5, 6) / T, dice.decades(0.01, 1)
    turning, spring = quality * friction, dice.decades(0.3, 1)
    values = {"x": 0, "y": 0, "omega": turning, "rate": friction, "length": unit, "mix": spring}
    values |= {"sigma": turning * unit * sqrt(2 * friction * heat), "T": T}
    span = around(unit * sqrt(heat / spring), 0)
    return Setting(values, 0, span, unit, turning * T * quality ** (1 / 3))


def _draw_shots(dice: Dice) -> Setting:
    T, size, decays, often = dice.unit(), dice.unit(), dice.decades(3, 1e4), dice.decades(0.05, 10)
    values = {"x": 0, "rate": decays / T, "rate2": often * decays / T, "length": size, "T": T}
    return Setting(values, 0, (0, size), size, decays * max(1, often))


def _draw_band(dice: Dice) -> Setting:
    """The noise alone would cross it up to thousands of times."""
    T, width, crossings = dice.unit(), dice.unit(), dice.decades(0.05, 3000)
    bottom, peclet = dice.origin(width), dice.uniform(-5, 5) * dice.chance(0.7)
    start = bottom + width * dice.uniform(0.05, 0.95)
    values = {"x": start, "low": bottom, "high": bottom + width, "T": T}
    values |= {"sigma": width * sqrt(crossings / T), "mu": peclet * width * crossings / T / 2}
    return Setting(values, start, (bottom, bottom + width), width / 5, 5 * crossings)


def _draw_ageing(dice: Dice) -> Setting:
    T, lives, steep = dice.unit(), FORGOTTEN * dice.decades(1.5, 30), dice.chance(0.5)
    values = {"x": 0, "n": 0, "duration": T / lives, "T": T}
    values |= {"mix": 0.0 if steep else dice.decades(0.03, 1), "force": dice.decades(0.01, 1)}
    return Setting(values, 0, (0, 6 * T / lives), T / lives, 10 * lives)


def _draw_neuron(dice: Dice, drive: float, reset: float, peak: float, pace: float) -> Setting:
    """The levels are in units of `length`, from `centre`. Time is in units of 1 / rate."""
    T, unit, relaxations = dice.unit(), dice.unit(), FORGOTTEN * dice.decades(2, 100)
    origin, noise = dice.origin(unit), dice.decades(0.15, 1.5)
    start, top = origin + reset * unit, origin + peak * unit
    values = {"x": start, "n": 0, "low": start, "high": top, "centre": origin, "length": unit}
    values |= {"force": drive, "rate": relaxations / T, "T": T}
    values["sigma"] = noise * unit * sqrt(relaxations / T)
    bottom = origin + unit * (min(reset, drive) - REACH * noise)
    return Setting(values, start, (bottom, top), unit, pace * relaxations)


def _draw_leaky(dice: Dice) -> Setting:
    drive = dice.decades(0.6, 3)
    return _draw_neuron(dice, drive, 0, 1, 5 * drive)


def _draw_quadratic(dice: Dice) -> Setting:
    peak = dice.decades(3, 100)
    return _draw_neuron(dice, dice.uniform(-0.3, 2), -dice.decades(0.3, peak), peak, 5 + peak)


def _draw_exponential(dice: Dice) -> Setting:
    peak = dice.uniform(3, 25)
    pace = 5 + min(exp(peak / 2), 30)  # the rest of the upswing takes no time that matters
    return _draw_neuron(dice, dice.uniform(-1.3, 1), -dice.decades(1, 10), peak, pace)


def _neuron(name: str, draw: Callable[[Dice], Setting], shape: sp.Expr) -> PathFamily:
    drift = rate * length * (force + shape.subs(z, (z - centre) / length))
    spike = event({x: low, n: n + 1}, when=x > high)
    sde = SDE([x, n], [drift.subs(z, x), 0], [[sigma], [0]], events=[spike])
    return PathFamily(name, sde, draw, Firing(drift, sigma), 20, (*_EXPLICIT, "split"))


def _band(rule: str) -> PathFamily:
    sde = SDE(x, mu, sigma, domain={x: (low, high)}, boundary={x: rule})
    line = Line(mu, sigma, x, (low, high), absorbing=rule == "absorb")
    family = Family(f"{rule}ing-band", "bounded", sde, x, _draw_band, (line,), ())
    return PathFamily(family.name, sde, family.draw, by_oracle(family), 10, _EXPLICIT)


def _own() -> list[PathFamily]:
    well = omega**2 * (mix * z**2 / 2 - length**2 * sp.cos(z / length))
    pendulum = SDE([x, y], [y, -well.diff(z).subs(z, x) - rate * y], [[0], [sigma]])
    shot = Jump(rate2, {x: length})
    shots = SDE(x, -rate * x, [], events=[shot.event()])
    age = z / duration
    hazard = (mix + 3 * age**2 + force * age**6) / duration
    ageing = SDE([x, n], [1, 0], [], events=[event({x: 0, n: n + 1}, rate=hazard.subs(z, x))])
    campbell = MomentEquations(shots, [length], [shot]).laws
    return [
        PathFamily("pendulum", pendulum, _draw_pendulum, Gibbs(well, rate, sigma), 10),
        PathFamily("shot-noise", shots, _draw_shots, campbell, 10, _EXPLICIT),
        PathFamily("ageing", ageing, _draw_ageing, Ageing(hazard), 10, _EXPLICIT),
        _band("absorb"),
        _band("reflect"),
        _neuron("leaky-neuron", _draw_leaky, -z),
        _neuron("quadratic-neuron", _draw_quadratic, z**2),
        _neuron("exponential-neuron", _draw_exponential, sp.exp(z) - z),
    ]


def _shared(
    name: str, cost: float, steppings: tuple[str, ...], laws: Laws | None = None
) -> PathFamily:
    family = FAMILIES[name]
    return PathFamily(name, family.sde, family.draw, laws or by_oracle(family), cost, steppings)


def _borrowed() -> list[PathFamily]:
    """Families that `expectation` is tried on too."""

    def linear(name: str, steppings: tuple[str, ...]) -> PathFamily:
        return _shared(name, 4, steppings, normal(FAMILIES[name].sde))

    def closed(name: str, cost: float, steppings: tuple[str, ...]) -> PathFamily:
        return _shared(name, cost, steppings, FAMILIES[name].oracles[0].laws)

    def polynomial(name: str, units: list[sp.Expr], *jumps: Jump) -> PathFamily:
        return _shared(name, 12, _EXPLICIT, MomentEquations(FAMILIES[name].sde, units, jumps).laws)

    def long_run(dice: Dice) -> Setting:
        setting, times = settings.square_root(dice), dice.decades(1, 30)
        return replace(setting.having(T=times * setting.values["T"]), pace=times * setting.pace)

    return [
        linear("ornstein-uhlenbeck", STEPPINGS),
        linear("oscillator", STEPPINGS),
        linear("fast pair", ("stiff", "split")),
        linear("coloured noise", ("split",)),
        replace(polynomial("square-root", [centre]), draw=long_run, steppings=STEPPINGS[:4]),
        polynomial("hawkes", [centre, 1], Jump(S, {S: force, x: 1})),
        _shared("double-well", 6, STEPPINGS),
        _shared("logistic", 8, (*_ON_A_GRID, "stiff")),
        _shared("trap", 4, _ON_A_GRID),
        _shared("threshold", 6, _EXPLICIT),
        _shared("selection", 20, _ON_A_GRID),
        closed("linear-drive", 10, (*_ON_A_GRID, "stiff", "split")),
        closed("square-drive", 10, STEPPINGS),
        replace(closed("root-drive", 20, STEPPINGS), local_order=1),
        closed("shot-drive", 20, STEPPINGS),
        closed("switched-drive", 25, _ON_A_GRID),
        closed("gene", 20, _ON_A_GRID),
        closed("network", 40, (*_ON_A_GRID, "stiff")),
    ]


PATH_FAMILIES = {family.name: family for family in [*_borrowed(), *_own()]}
