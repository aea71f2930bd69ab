"""The pairings of a model and a way to read it. Each model is written for nvsde and for a truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import nvsde
import sympy as sp
from nvsde import SDE, event
from sympy import stats

from ..parts import Dice
from ..symbols import (
    S,
    Values,
    beta,
    centre,
    length,
    mix,
    mu,
    n,
    omega,
    rate,
    rate2,
    sigma,
    t,
    v,
    x,
    y,
    z,
)
from . import densities, draws
from .chains import Finite
from .densities import Closed
from .grids import Diffusion, Merton, Network, Rounded, Switching, Volatility
from .kalman import Linear, Z
from .records import Reading, Readings

noise, blur, gain, size, width, spread = sp.symbols(
    "noise blur gain size width spread", positive=True
)
lam, lam2, delta, gap = sp.symbols("lam lam2 delta gap", positive=True)
w, start, leap, area = sp.symbols("w start leap area", real=True)  # area: of x, since the last row
U, I, last_U, regime = sp.symbols("U I last_U regime", integer=True, nonnegative=True)
KNOTS, FORCES = sp.symbols("knot:4", real=True), sp.symbols("force:4", real=True)

Model = tuple[SDE, Linear | Closed | Finite]


@dataclass(frozen=True)
class Family:
    sde: SDE
    process: Linear | Closed | Finite
    draw: Callable[[Dice, Values], draws.Drawn]
    readings: Readings
    prior: Mapping[sp.Symbol, Any] = field(default_factory=dict)  # the starts that are laws
    most_rows: int = 200


def _diffusion(
    state: sp.Symbol,
    place: Any,
    drift: Any,
    diffusion: Any,
    *grid: Any,
    kind: type = Diffusion,
    **sde: Any,
) -> Model:
    return SDE(state, drift, diffusion, time=t, **sde), kind(
        state.name, place, drift, diffusion, *grid
    )


def _network(counts: tuple[sp.Symbol, ...], reactions: list, states: Callable) -> Model:
    events = [
        event({c: c + step for c, step in zip(counts, change, strict=True) if step}, rate=often)
        for change, often in reactions
    ]
    sde = SDE.from_equations(dict.fromkeys(counts, 0), events=events)
    return sde, Network(tuple(c.name for c in counts), reactions, states)


def _forced(force: sp.Expr, response: sp.Expr) -> Model:
    """An Ornstein-Uhlenbeck process with a force, to which response' = force - rate response."""
    process = Linear({x: _PLACE + response}, [[-rate]], [[sigma / length]])
    return SDE(x, _PULL + force, sigma, time=t), process


def _table_response() -> sp.Expr:
    """The response to a table of straight lines, as a sum of the responses to ramps."""

    def ramp(knot: sp.Symbol) -> sp.Expr:
        age = rate * (t - knot + abs(t - knot)) / 2
        return (age - 1 + sp.exp(-age)) / rate**2

    pieces = zip(pairwise(KNOTS), pairwise(FORCES), strict=True)
    return sum((g - f) / (b - a) * (ramp(a) - ramp(b)) for (a, b), (f, g) in pieces)


_PULL, _PLACE, _NODE = rate * (centre - x), centre + length * Z[0], centre + length * z
_U, _KICK = (x - centre) / length, sigma / length
_VAGUE = {x: stats.Normal("X0", centre + length * start, length * spread)}
_NOISY, _LOGGED = {"a": Reading("Normal", x, noise)}, {"a": Reading("LogNormal", sp.log(S), blur)}

_OU = _forced(sp.S.Zero, sp.S.Zero)
_WAVE = (rate * sp.sin(omega * t) - omega * sp.cos(omega * t)) / (rate**2 + omega**2)
_SINE = _forced(FORCES[1] * sp.sin(omega * t), FORCES[1] * _WAVE)
_TABLE = _forced(nvsde.table("force", "linear")(t), _table_response())
_AREA = (
    _OU[0],
    Linear(
        {x: _PLACE, area: centre * gap + length * Z[1] / rate},
        [[-rate, 0], [rate, 0]],
        [[_KICK], [0]],
        True,
    ),
)
_SPRING = (
    SDE([x, y], [omega * y, omega * (centre - x) - rate * y], [[0], [sigma]], time=t),
    Linear({x: _PLACE, y: length * Z[1]}, [[0, omega], [-omega, -rate]], [[0], [_KICK]]),
)
_CASCADE = (
    SDE(
        [x, y, w],
        [_PULL, rate2 * (x - centre - y), omega * (y - w)],
        [[sigma, 0], [mix * sigma, sigma / 2], [0, 0]],
        time=t,
    ),
    Linear(
        {x: _PLACE, y: length * Z[1], w: length * Z[2]},
        [[-rate, 0, 0], [rate2, -rate2, 0], [0, omega, -omega]],
        [[_KICK, 0], [mix * _KICK, _KICK / 2], [0, 0]],
    ),
)
_EXP = (
    SDE(S, (sigma**2 / 2 - rate * sp.log(S / length)) * S, sigma * S, time=t),
    Linear({S: length * sp.exp(width * Z[0])}, [[-rate]], [[sigma / width]]),
)
_ROOT = sp.sqrt(1 + _U**2)
_SINH = (
    SDE(
        x,
        length * (sigma**2 * _U / 2 - rate * sp.asinh(_U) * _ROOT),
        length * sigma * _ROOT,
        time=t,
    ),
    Linear({x: centre + length * sp.sinh(width * Z[0])}, [[-rate]], [[sigma / width]]),
)
_TREND = (  # a price whose growth is hidden
    SDE([S, y], [(y + sigma**2 / 2) * S, -rate * y], sp.diag(sigma * S, rate * sigma), time=t),
    Linear(
        {S: length * sp.exp(width * Z[0]), y: rate * width * Z[1]},
        [[0, rate], [0, -rate]],
        [[sigma / width, 0], [0, sigma / width]],
    ),
)

_WELL = x, _NODE, 2 * rate * length * (_U - _U**3), sigma * mix, (-3, 3)
_CUBIC = _diffusion(x, _NODE, _PULL * (1 + _U**2), sigma, (-3.5, 3.5))
_LOGISTIC = _diffusion(
    S, length * sp.exp(width * z), rate * S * (1 - S / length), sigma * S, (-12, 5)
)
_CIR = _diffusion(v, length * z**2, rate * (length - v), sigma * sp.sqrt(v), (0, 6), (True, False))
_REFLECTED = _diffusion(
    x,
    length * z,
    -rate * (x + mix * length),
    sigma,
    (0, 6),
    (True, False),
    domain={x: (0, sp.oo)},
    boundary={x: "reflect"},
)
_HIDDEN = _diffusion(x, _NODE, _PULL, sigma, (-6.5, 6.5))
_VOLATILITY = (
    SDE([x, y], [_PULL, 0], sp.diag(sigma, sp.exp(x / 2)), time=t),
    Volatility("x", _NODE, _PULL, sigma, (-6, 6), cells=8),
)
_SWITCH, _SHIFTED = (
    event({regime: 1 - regime}, rate=lam + (lam2 - lam) * regime),
    _PULL + rate * leap * regime,
)
_REGIMES = (
    SDE([x, regime], [_SHIFTED, 0], [[sigma], [0]], time=t, events=[_SWITCH]),
    Switching("x", _NODE, _SHIFTED, sigma, (-6, 9), cells=20),
)

_CRASH = event({S: S * sp.exp(stats.Normal("J", leap, delta))}, rate=lam)
_GBM, _MERTON = (SDE(S, mu * S, sigma * S, time=t, events=events) for events in ([], [_CRASH]))
_PRICE = Closed("S", densities.merton, densities.merton_step)
_LOG_PRICE = Closed("S", densities.merton, densities.merton_step, logged=True)
_CEV = (
    SDE(S, mu * S, sigma * S**beta, boundary={S: "absorb"}),
    Closed("S", densities.cev, densities.cev_step),
)
_CIR_EXACT = _CIR[0], Closed("v", densities.cir, densities.cir_step)
_WALL = (
    SDE(v, mu, sigma, boundary={v: "reflect"}),
    Closed("v", densities.reflected, densities.reflected_step),
)
_TRAP = (
    SDE(v, mu, sigma, boundary={v: "absorb"}),
    Closed("v", densities.absorbed, densities.absorbed_step),
)

_BIRTHS = _network((n,), [((1,), lam), ((-1,), rate * n)], lambda p: [(k,) for k in range(90)])
_SIR = _network(
    (U, I),
    [((-1, 1), lam * U * I), ((0, -1), rate * I)],
    lambda p: [(u, i) for u in range(p["U"] + 1) for i in range(p["U"] + p["I"] - u + 1)],
)


def _exact(formula: sp.Expr) -> Readings:
    return {"a": Reading("exact", formula)}


FAMILIES = {
    "ou": Family(*_OU, draws.linear, _NOISY, _VAGUE),
    "ou-sine": Family(*_SINE, draws.forced, _NOISY),
    "ou-table": Family(*_TABLE, draws.forced, _NOISY, _VAGUE),
    "ou-integral": Family(*_AREA, draws.plain, {"a": Reading("Normal", rate2 * area, noise)}),
    "spring-exact": Family(*_SPRING, draws.plain, _exact(x)),
    "cascade": Family(
        *_CASCADE,
        draws.linear,
        {"a": Reading("Normal", w, noise), "b": Reading("Normal", x - mix * y, length)},
        _VAGUE,
    ),
    "exp-lognormal": Family(
        *_EXP,
        draws.relative,
        _LOGGED,
        {S: stats.LogNormal("S0", sp.log(length) + width * start, width * spread)},
    ),
    "sinh": Family(*_SINH, draws.relative, {"a": Reading("Normal", sp.asinh(_U), blur)}),
    "trend-exact": Family(*_TREND, draws.price, _exact(S)),
    "well": Family(*_diffusion(*_WELL), draws.plain, _NOISY),
    "well-sharp": Family(*_diffusion(*_WELL), draws.sharp, _NOISY, most_rows=60),
    "well-exact": Family(*_diffusion(*_WELL, kind=Rounded), draws.sharp, _exact(x), most_rows=100),
    "ou-student": Family(*_HIDDEN, draws.plain, {"a": Reading("StudentT", x, noise, size)}, _VAGUE),
    "stiff": Family(*_CUBIC, draws.stiff, _NOISY, most_rows=40),
    "logistic": Family(
        *_LOGISTIC,
        draws.relative,
        {"a": Reading("Gamma", size, S / size), "b": Reading("Poisson", gain * S / length)},
    ),
    "cir": Family(*_CIR, draws.feller, {"a": Reading("Normal", v, noise)}),
    "cir-broken": Family(*_CIR, draws.broken_feller, {"a": Reading("Normal", v, noise)}),
    "cir-exact": Family(*_CIR_EXACT, draws.feller, _exact(v)),
    "cir-broken-exact": Family(*_CIR_EXACT, draws.broken_feller, _exact(v)),
    "reflected": Family(*_REFLECTED, draws.plain, _NOISY),
    "reflected-exact": Family(*_WALL, draws.walled, _exact(v), most_rows=60),
    "absorbed-exact": Family(*_TRAP, draws.walled, _exact(v), most_rows=40),
    "gbm-exact": Family(_GBM, _LOG_PRICE, draws.price, _exact(sp.log(S))),
    "cev-exact": Family(*_CEV, draws.elastic, _exact(S)),
    "merton-exact": Family(_MERTON, _PRICE, draws.jumping, _exact(S)),
    "merton": Family(_MERTON, Merton(), draws.jumping, _LOGGED, most_rows=50),
    "returns": Family(
        *_HIDDEN, draws.volatility, {"a": Reading("Normal", 0, sp.exp(x / 2))}, _VAGUE
    ),
    "volatility-exact": Family(
        *_VOLATILITY, draws.mild_volatility, {"y": Reading("exact", y)}, most_rows=80
    ),
    "regimes": Family(*_REGIMES, draws.regimes, _NOISY, most_rows=100),
    "births-exact": Family(*_BIRTHS, draws.births, _exact(n), most_rows=60),
    "births": Family(
        *_BIRTHS,
        draws.births,
        {
            "a": Reading("NegativeBinomial", size, size / (size + n + mix)),
            "b": Reading("Binomial", n, mix),
        },
    ),
    "sir-reports": Family(
        *_SIR, draws.epidemic, {"a": Reading("Binomial", last_U - U, mix)}, most_rows=25
    ),
    "sir-exact": Family(
        *_SIR,
        draws.epidemic,
        _exact(last_U - U) | {"b": Reading("Poisson", gain * I + mix)},
        most_rows=25,
    ),
}
