"""Models of three to six variables whose moments close. In each, a fast variable feeds a slow one.

The fast variables relax at `rate2` and have the unit `length`. The slow ones relax at about `rate`
and have the unit `height`. A payoff reads the last variable.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import sqrt

import sympy as sp
from nvsde import SDE

from .moment_equations import Jump, MomentEquations
from .parts import Dice, Family, Setting
from .symbols import force, height, length, mix, n, omega, rate, rate2, sigma, sigma2, v, x, y

u, w, tally = sp.symbols("u w tally", real=True)
gene, transcripts = sp.symbols("gene transcripts", integer=True, nonnegative=True)
arrivals, bursts = sp.symbols("arrivals bursts", positive=True)


def _draw_scales(dice: Dice, fastest: float) -> Setting:
    """What all share. `mix` and `force` weigh the fast variable and its square in the drift."""
    T, unit, slow_unit = dice.unit(), dice.unit(), dice.unit()
    slow = dice.decades(0.3, 30)
    fast = dice.decades(10 * slow, fastest)
    values = {"T": T, "length": unit, "height": slow_unit, "rate": slow / T, "rate2": fast / T}
    values |= {"mix": dice.decades(0.3, 3), "force": dice.decades(0.3, 3)}
    if dice.chance(0.6):
        values["mix" if dice.chance(0.6) else "force"] = 0.0
    values |= {"u": unit * dice.uniform(-5, 5), "v": unit * dice.decades(0.1, 5)}
    values |= {name: slow_unit * dice.decades(0.01, 3) for name in ("x", "y", "w")}
    values["sigma"] = unit * sqrt(2 * fast / T)
    values["sigma2"] = slow_unit * dice.decades(1e-3, 1) * sqrt(slow / T)
    values["omega"] = slow * dice.decades(0.3, 10) / T
    return Setting(values, values["w"], (-slow_unit, slow_unit), slow_unit, fast)


def _draw_additive(dice: Dice) -> Setting:
    return _draw_scales(dice, 1e5)


def _with_root(dice: Dice, setting: Setting) -> Setting:
    """v rests at `length`. Below a Feller ratio of 1 it reaches 0."""
    p = setting.values
    return setting.having(sigma=sqrt(2 * p["rate2"] * p["length"] / dice.decades(0.5, 100)))


def _draw_root(dice: Dice) -> Setting:
    return _with_root(dice, _draw_scales(dice, 1e5))


def _draw_jumping(dice: Dice) -> Setting:
    """`arrivals` is the rate of fast jumps, and `bursts` that of slow ones."""
    setting = _with_root(dice, _draw_scales(dice, 2e3))
    p, often = setting.values, dice.decades(0.1, 3)
    setting = setting.having(arrivals=often * p["rate2"], bursts=dice.decades(0.3, 10) * p["rate"])
    setting = setting.having(u=abs(p["u"]), n=0, tally=0, gene=0, transcripts=0)
    return replace(setting, pace=setting.pace * max(often, 1))


def _family(
    name: str,
    draw: Callable[[Dice], Setting],
    equations: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr, sp.Expr]],
    jumps: Sequence[Jump] = (),
    *,
    questions: tuple[str, ...],
) -> Family:
    """From each variable's unit, drift, and noise on a driver of its own."""
    units, drifts, noises = zip(*equations.values(), strict=True)
    loadings = sp.diag(*noises)[:, [i for i, noise in enumerate(noises) if noise != 0]]
    sde = SDE([*equations], drifts, loadings or [], events=[jump.event() for jump in jumps])
    oracle = MomentEquations(sde, units, jumps)
    return Family(name, "closed", sde, sde.state[-1], draw, (oracle,), questions)


def _fed_by(fast: sp.Symbol) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """The equation of y, which follows the fast variable and its square."""
    return height, rate * (height * (mix * fast / length + force * (fast / length) ** 2) - y), 0


def closed() -> list[Family]:
    additive = (length, -rate2 * u, sigma)
    root = (length, rate2 * (length - v), sigma * sp.sqrt(v))
    follower = (height, rate * (y - w), sigma2)
    shaken = {
        u: additive,
        y: (height, omega * (height * u / length - x) - rate * y, 0),
        x: (height, omega * y, 0),
        w: (height, rate * (x - w), sigma2),
    }
    volatile = (height, rate * (y - w), sigma2 * sp.sqrt(v / length))
    shots = Jump(arrivals, {u: length}, exponential=True)
    decaying = (length, -rate2 * u, 0)
    on, off = Jump(arrivals * (1 - gene), {gene: 1}), Jump(rate2 * gene, {gene: -1})
    count = (1, 0, 0)
    reactions = [
        *(on, off, Jump(10 * bursts * gene, {transcripts: 1})),
        *(Jump(3 * rate * transcripts, {transcripts: -1}), Jump(bursts * transcripts, {n: 1})),
        Jump(rate * n, {n: -1}),
    ]
    switched = (length, rate2 * (length * (1 + gene) - v), root[2])
    network = {
        u: decaying,
        v: root,
        x: (height, rate * (height * u / length - x), sigma2),
        y: _fed_by(v),
        tally: count,
        w: (height, rate * (x + y - w), 0),
    }
    counted = Jump(bursts * v / length, {tally: 1})
    return [
        _family("linear-drive", _draw_additive, shaken, questions=("spread",)),
        _family(
            "square-drive",
            _draw_additive,
            {u: additive, y: _fed_by(u), w: follower},
            questions=("mean", "spread"),
        ),
        _family(
            "root-drive",
            _draw_root,
            {v: root, y: _fed_by(v), w: volatile},
            questions=("mean", "spread"),
        ),
        _family(
            "shot-drive",
            _draw_jumping,
            {u: decaying, y: _fed_by(u), w: follower},
            [shots],
            questions=("spread",),
        ),
        _family(
            "switched-drive",
            _draw_jumping,
            {gene: count, v: switched, y: _fed_by(v)},
            [on, off],
            questions=("mean",),
        ),
        _family(
            "gene",
            _draw_jumping,
            dict.fromkeys([gene, transcripts, n], count),
            reactions,
            questions=("spread",),
        ),
        _family("network", _draw_jumping, network, [shots, counted], questions=("mean",)),
    ]
