"""The table of models. To add one, write its draw in settings.py and its row here."""

from collections.abc import Callable
from dataclasses import replace
from math import log
from typing import Any

import sympy as sp
from nvsde import SDE

from . import settings
from .backward import Line
from .closed_families import closed
from .closed_forms import Basket, Heston, Moments, Normal, Phase, Wedge, linear_law
from .jump_families import with_events
from .notation_families import rewritten
from .parts import Dice, Family, Oracle, Setting
from .split_families import split
from .stiff_families import stiff
from .symbols import (
    C,
    S,
    Values,
    beta,
    centre,
    duration,
    force,
    length,
    low,
    mix,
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
from .table_families import tabulated

_ZERO, _ONE = sp.S.Zero, sp.S.One


def _line(sde: SDE, **layout: Any) -> Line:
    (state,) = sde.state
    return Line(sde.drift[0].subs(state, z), sde.diffusion[0, 0].subs(state, z), state, **layout)


def _scalar(
    kind: str,
    draw: Callable[[Dice], Setting],
    sde: SDE,
    *questions: str,
    formula: Oracle | None = None,
    **layout: Any,
) -> Family:
    """A model of one variable, named after its draw. `layout` is for its `Line`."""
    oracles = (*([formula] if formula else []), _line(sde, **layout))
    name = draw.__name__.replace("_", "-")
    return Family(name, kind, sde, sde.state[0], draw, oracles, questions)


def _positive(finest: float, absorbing: bool = False) -> dict[str, Any]:
    """The layout of a half-line, with cells that shrink to this share of the start."""
    return {"ends": (_ZERO, None), "features": ((_ZERO, finest * S),), "absorbing": absorbing}


def _log_price(values: Values, time: float, averaged: bool) -> Moments:
    variance = values["sigma"] ** 2 * time
    return log(values["S"]) + values["mu"] * time - variance / 2, variance


def _until_switch(before: sp.Expr, after: sp.Expr) -> sp.Expr:
    return sp.Piecewise((before, t < switch), (after, True))


def _linear() -> list[Family]:
    reverting = SDE(x, rate * (centre - x), sigma)
    mixed = [[sigma, 0], [rho * sigma2, sp.sqrt(1 - rho**2) * sigma2]]
    factors = SDE([x, y], [-rate * x, -rate2 * y], mixed)
    spring = SDE([x, y], [y, -(omega**2) * x - rate * y], [[0], [sigma]])
    drifts, noises = [sigma**2 * S / 2, sigma2**2 * C / 2], sp.diag(sigma * S, sigma2 * C)
    assets = SDE([S, C], drifts, noises, correlation=[[1, rho], [rho, 1]])
    return [
        _scalar(
            "linear",
            settings.ornstein_uhlenbeck,
            reverting,
            *("square x rate", "digital", "square-integral", "knock-out", "exit", "rare"),
            *("far-ceiling", "call x,x x,rate T", "knock-out x,x"),
            *("fine-no-touch", "fine-autocall", "fine-escape"),
            formula=Normal(linear_law(reverting, x)),
        ),
        _scalar(
            "linear",
            settings.geometric,
            SDE(S, mu * S, sigma * S),
            *("call S sigma", "window S", "rare", "knock-out S low", "exit"),
            *("far-call S", "far-ceiling", "fine-early-call sigma", "fine-knock-out"),
            *("digital S,S S,sigma T", "knock-out S,S sigma,sigma T", "early-call date"),
            *(
                "fine-reverse-knock-out S",
                "fine-autocall S",
                "fine-autocall-events",
                "knock-out-events",
            ),
            formula=Normal(_log_price, exponential=True),
            **_positive(1e-3),
        ),
        _scalar(
            "linear",
            settings.brownian,
            SDE(x, mu, sigma),
            "exit mu",
            "stopped",
            "fine-no-touch-events mu",
            "fine-autocall-events x",
        ),
        Family(
            "two-factor",
            "linear",
            factors,
            sp.exp(x + y),
            settings.two_factor,
            (Normal(linear_law(factors, x + y), exponential=True),),
            ("early-call", "digital y sigma"),
        ),
        Family(
            "oscillator",
            "linear",
            spring,
            x,
            settings.oscillator,
            (Normal(linear_law(spring, x)),),
            ("square omega", "digital", "asian", "far-digital"),
        ),
        Family(
            "two-assets",
            "linear",
            assets,
            sp.Min(S, C),
            settings.two_assets,
            (Wedge(),),
            ("stays-above",),
        ),
        Family(
            "basket",
            "linear",
            assets,
            S + mix * C,
            settings.basket,
            (Basket(),),
            ("fine-call S", "fine-digital rho", "far-digital"),
        ),
    ]


def _bistable() -> list[Family]:
    well = SDE(x, rate * x * (1 - (x / length) ** 2) + force, sigma)
    # x - mix y moves in the well, whatever the Ornstein-Uhlenbeck variable y does.
    hidden = x - mix * y
    drifts = [well.drift[0].subs(x, hidden) - mix * rate2 * y, -rate2 * y]
    sheared = SDE([x, y], drifts, [[sigma, mix * sigma2], [0, sigma2]])
    return [
        _scalar(
            "bistable",
            settings.double_well,
            well,
            *("square x", "digital", "occupation", "exit", "stopped", "stays-below sigma"),
            *("fine-square", "fine-digital", "far-digital", "far-ceiling", "fine-knock-out"),
            *("digital x,x T", "call x,x x rate length force sigma K"),
            *("escape", "fine-exit", "fine-stopped"),
        ),
        Family(
            "sheared-well",
            "bistable",
            sheared,
            hidden,
            settings.sheared_well,
            (replace(_line(well), start=hidden),),
            ("call x", "stays-above", "fine-knock-out", "fine-exit"),
        ),
        _scalar(
            "bistable",
            settings.logistic,
            SDE(S, rate * S * (1 - S / length), sigma * S),
            *("square", "call rate", "early-call", "exit"),
            *("fine-call S", "fine-early-call", "far-call", "fine-reverse-knock-out"),
            **_positive(1e-2),
        ),
    ]


def _periodic() -> list[Family]:
    # The squared radius of a Stuart-Landau oscillator is a diffusion of its own.
    radial = x**2 + y**2
    pull = rate * (1 - radial / length**2)
    cycle = SDE([x, y], [pull * x - omega * y, pull * y + omega * x], sigma * sp.eye(2))
    growth = 2 * rate * z * (1 - z / length**2) + 2 * sigma**2
    centre_cells = ((_ZERO, sigma**2 / rate),)
    radius = Line(growth, 2 * sigma * sp.sqrt(z), radial, (_ZERO, None), features=centre_cells)
    turning = SDE(x, mu, sigma)
    return [
        Family("phase", "periodic", turning, x, settings.phase, (Phase(),), ("wave-integral",)),
        _scalar(
            "periodic",
            settings.washboard,
            SDE(x, mu - force * sp.sin(x / length), sigma),
            *("wave", "call mu", "wave-integral"),
        ),
        _scalar(
            "periodic",
            settings.seasonal,
            SDE(x, force * sp.sin(omega * t) - rate * x, sigma, time=t),
            *("call", "occupation", "stays-below"),
        ),
        Family(
            "limit-cycle",
            "periodic",
            cycle,
            radial,
            settings.limit_cycle,
            (radius,),
            ("square sigma", "digital", "exit", "fine-escape"),
        ),
    ]


def _switching() -> list[Family]:
    pulse = sp.exp(-(((t - switch) / duration) ** 2))
    slab = sp.Piecewise((force, abs(x - centre) < length), (0, True))
    ridge = force * sp.exp(-(((x - centre) / length) ** 2))
    faces = ((centre - length, length / 2), (centre + length, length / 2))
    thin = _scalar("state switch", settings.layer, SDE(x, slab, sigma), "digital", features=faces)
    smooth = SDE(x, ridge, sigma)
    return [
        _scalar(
            "time switch",
            settings.trap,
            SDE(x, -_until_switch(rate, rate2) * x, _until_switch(sigma, sigma2), time=t),
            *("square", "digital sigma2", "square-integral", "stays-below"),
            *("call switch T", "fine-no-touch"),
            breaks=(switch,),
        ),
        _scalar(
            "time switch",
            settings.ramp,
            SDE(x, -rate * sp.exp(t / duration) * x, sigma, time=t),
            *("square", "call rate"),
        ),
        _scalar(
            "time switch",
            settings.burst,
            SDE(x, 0, sigma + sigma2 * pulse, time=t),
            *("call", "stays-above"),
            breaks=(switch - 4 * duration, switch + 4 * duration),
        ),
        _scalar(
            "state switch",
            settings.threshold,
            SDE(x, sp.Piecewise((mu, x < centre), (mu2, True)), sigma),
            *("mean", "call x", "occupation", "exit"),
            features=((centre, sigma**2 / mu / 4),),
        ),
        thin,
        replace(
            thin,
            name="smooth-layer",
            sde=smooth,
            oracles=(_line(smooth, features=faces),),
            questions=("mean force", "stays-below"),
        ),
    ]


def _singular() -> list[Family]:
    noises = sp.diag(sp.sqrt(v) * S, sigma * sp.sqrt(v))
    heston = SDE([S, v], [0, rate * (centre - v)], noises, correlation=[[1, rho], [rho, 1]])
    return [
        _scalar(
            "singular",
            settings.square_root,
            SDE(S, rate * (centre - S), sigma * sp.sqrt(S)),
            *("call S sigma", "digital", "square-integral", "stays-below"),
            *(
                "fine-call",
                "fine-square-integral rate",
                "far-digital",
                "fine-band",
                "fine-stays-below",
            ),
            "call S,S S rate centre sigma K T",
            **_positive(1e-5),
        ),
        _scalar(
            "singular",
            settings.absorbed_root,
            SDE(S, mu, sigma * sp.sqrt(S), boundary={S: "absorb"}),
            *("alive", "put"),
            **_positive(1e-22, absorbing=True),
        ),
        _scalar(
            "singular",
            settings.elastic,
            SDE(S, 0, sigma * S**beta, boundary={S: "absorb"}),
            *("put S", "fine-put", "remnant"),
            **_positive(1e-6, absorbing=True),
        ),
        _scalar(
            "singular",
            settings.bessel,
            SDE(S, force / S, sigma),
            *("call", "exit"),
            **_positive(0.1),
        ),
        _scalar(
            "singular",
            settings.colatitude,
            SDE(x, force * sp.cot(x / length), sigma),
            "wave",
            ends=(_ZERO, sp.pi * length),
        ),
        Family(
            "heston",
            "singular",
            heston,
            S,
            settings.heston,
            (Heston(),),
            ("call v", "digital", "fine-call S", "fine-digital", "far-digital")
            + ("digital S v sigma rate centre rho", "call S,S S,v sigma T"),
        ),
    ]


def _layered() -> list[Family]:
    """The payoff depends on distances from an end or a target that long steps do not resolve."""
    factor = SDE(S, rate * (centre - S), sigma * sp.sqrt(S))
    plane, distance = SDE([x, y], [0, 0], sigma * sp.eye(2)), sp.sqrt(x**2 + y**2)
    layout = {"ends": (_ZERO, None), "features": ((low, low),)}
    root = Line((rate * (centre - z**2) - sigma**2 / 4) / (2 * z), sigma / 2, sp.sqrt(S), **layout)
    radius = Line(sigma**2 / (2 * z), sigma, distance, **layout)
    clear = ("stays-clear",)
    return [
        _scalar(
            "singular",
            settings.near_zero,
            factor,
            *("fine-power", "power-integral"),
            **_positive(1e-12),
        ),
        Family("volatility", "singular", factor, sp.sqrt(S), settings.volatility, (root,), clear),
        Family("target", "singular", plane, distance, settings.target, (radius,), clear),
    ]


def _bounded() -> list[Family]:
    unit, sampling = {x: (0, 1)}, sigma * sp.sqrt(x * (1 - x))
    corners = {"ends": (_ZERO, _ONE), "features": ((_ZERO, 1e-5), (_ONE, 1e-5))}
    return [
        _scalar(
            "bounded",
            settings.mutation,
            SDE(x, rate * (1 - x) - rate2 * x, sampling, domain=unit),
            *("square rate", "digital", "fine-band"),
            **corners,
        ),
        _scalar(
            "bounded",
            settings.selection,
            SDE(x, mu * x * (1 - x), sampling, domain=unit, boundary={x: "absorb"}),
            *("mean x", "put"),
            absorbing=True,
            **corners,
        ),
        _scalar(
            "bounded",
            settings.box,
            SDE(x, mu, sigma, domain=unit, boundary={x: "reflect"}),
            *("call mu", "occupation"),
            ends=(_ZERO, _ONE),
        ),
    ]


_GROUPS = (
    _linear,
    _bistable,
    _periodic,
    _switching,
    _singular,
    _layered,
    _bounded,
    with_events,
    stiff,
    split,
    closed,
)
_ORIGINALS = {family.name: family for group in _GROUPS for family in group()}
_DERIVED = [*tabulated(_ORIGINALS), *rewritten(_ORIGINALS)]
FAMILIES = _ORIGINALS | {family.name: family for family in _DERIVED}
