"""The models, each written twice: as an SDE for nvsde, and as a process for the truth solvers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import nvsde
import sympy as sp
from nvsde import SDE, event
from scipy.special import ndtr
from sympy.stats import Exponential, Normal

from ..mesh import Array
from ..parts import Dice
from ..symbols import S, Values, beta, centre, force, mu, n, omega, rate, rho, sigma, t, v, x, z
from . import draws
from .claims import SCHEDULE
from .line import Line
from .planes import Heston, Pair

r, q, q2 = sp.symbols("r q q2", real=True)
S2, sigma2, lam, delta, D, well = sp.symbols("S2 sigma2 lam delta D well", positive=True)
_GROWTH = (r - q) * S
_STOCK = SDE(S, _GROWTH, sigma * S, time=t)
_PRICE = Line((r - q) * z, sigma * z, S, logarithmic=True)


@dataclass(frozen=True)
class Family:
    sde: SDE
    observed: sp.Expr  # what the truth solvers call z
    process: Line | Pair | Heston
    draw: Callable[[Dice, float], draws.Drawn]
    rewards: str  # the names of those that it is paired with
    wrt: str  # the names in which a derivative may be asked: none moves the mesh
    tables: Mapping[str, tuple[tuple[sp.Symbol, ...], ...]] = field(default_factory=dict)


def _diffusion(
    state: sp.Symbol, drift: sp.Expr, noise: sp.Expr, ends: str = "cut cut", **keywords: object
) -> tuple[SDE, sp.Symbol, Line]:
    """The first three fields of a family with one variable."""
    line = Line(drift.subs(state, z), noise.subs(state, z), state, ends=tuple(ends.split()))
    return SDE(state, drift, noise, time=t, **keywords), state, line


def _jumping(
    sizes: list[tuple[sp.Expr, sp.Expr]], tail: Callable[[Values, Array], Array]
) -> tuple[SDE, sp.Symbol, Line]:
    """The same for a stock whose logarithm jumps, from each jump's rate and size."""
    events = [event({S: S * sp.exp(size)}, rate=often) for often, size in sizes]
    sde = SDE(S, _GROWTH, sigma * S, time=t, events=events)
    return sde, S, replace(_PRICE, jump_rate=lam, jump_tail=tail)


def _merton_tail(p: Values, size: Array) -> Array:
    return ndtr(-(size + p["mu"]) / p["delta"])


def _kou_tail(p: Values, size: Array) -> Array:
    up, down = np.exp(-abs(size) / p["delta"]) / 3, 2 * np.exp(-abs(size) / p["mu"]) / 3
    return np.where(size > 0, up, 1 - down)


def _smile() -> Family:
    levels, vols = sp.symbols("level:5", positive=True), sp.symbols("vol:5", positive=True)
    ramps = zip(pairwise(levels), pairwise(vols), strict=True)
    vol = vols[0] + sum(
        (d - c) * (sp.Min(sp.Max(z, a), b) - a) / (b - a) for (a, b), (c, d) in ramps
    )
    sde = SDE(S, _GROWTH, nvsde.table("vol", "linear")(S) * S, time=t)
    line = replace(_PRICE, noise=vol * z)
    return Family(sde, S, line, draws.smile, "put butterfly", "S r", {"vol": (levels, vols)})


def _basket(size: int, rewards: str) -> Family:
    """Assets of unequal noise with one common driver. Their geometric mean is a stock."""
    assets = sp.symbols(f"S1:{size + 1}", positive=True)
    noises = [sigma * (1 - sp.Rational(i, 2 * size)) for i in range(size)]
    mixing = sp.Matrix.hstack(sp.sqrt(rho) * sp.ones(size, 1), sp.sqrt(1 - rho) * sp.eye(size))
    diffusion = sp.diag(*(s * a for s, a in zip(noises, assets, strict=True))) * mixing
    squares = sum(s**2 for s in noises)
    variance = (rho * sum(noises) ** 2 + (1 - rho) * squares) / size**2
    mean = sp.prod(assets) ** sp.Rational(1, size)
    line = Line((r - q + (variance - squares / size) / 2) * z, sp.sqrt(variance) * z, mean, True)
    sde = SDE(assets, [(r - q) * a for a in assets], diffusion, time=t)
    return Family(sde, mean, line, draws.basket, rewards, "S1 sigma")


def _correlated(other: sp.Symbol, drift: sp.Expr, own: sp.Expr, noise: sp.Expr) -> SDE:
    """A stock with the noise `own`, and a second variable whose driver has the correlation rho."""
    diffusion = [[own * S, 0], [rho * noise, sp.sqrt(1 - rho**2) * noise]]
    return SDE([S, other], [_GROWTH, drift], diffusion, time=t)


_REVERTING = _diffusion(x, rate * (centre - x), sigma)
_SEASONAL = _diffusion(
    x, rate * (centre + force * sp.sin(omega * t) - x), sigma * (1 + sp.cos(omega * t) / 2)
)
_ROOT = _diffusion(v, rate * (centre - v), sigma * sp.sqrt(v), "natural cut")
_CEV = _diffusion(S, _GROWTH, sigma * S**beta, "natural cut", boundary={S: "absorb"})
_WELL = _diffusion(x, rate * x * (1 - (x / well) ** 2), sigma)
_BOXED = _diffusion(x, mu, sigma, "reflect reflect", domain={x: (0, 1)}, boundary={x: "reflect"})
_MERTON = _jumping([(lam, Normal("J", -mu, delta))], _merton_tail)
_KOU = _jumping(
    [(lam / 3, delta * Exponential("rise", 1)), (2 * lam / 3, -mu * Exponential("fall", 1))],
    _kou_tail,
)
_PAYING = (
    SDE(S, _GROWTH, sigma * S, time=t, events=[event({S: sp.Max(S - D, S / 2)}, at=SCHEDULE)]),
    S,
    replace(_PRICE, reset=sp.Max(z - D, z / 2)),
)
_CHAIN = (
    SDE(
        [n], [0], [], time=t, events=[event({n: n + 1}, rate=lam), event({n: n - 1}, rate=rate * n)]
    ),
    n,
    Line(lam - rate * z, sp.sqrt(lam + rate * z), n, ends=("natural", "cut"), lattice=True),
)
# With the stock as numeraire, any constant over S is a geometric Brownian motion. The maximum over
# S is one that is reflected at 1, and the sum of the fixings over S gains 1 on each date.
_RATIO = Line((q - r) * z, sigma * z, sp.S.One, logarithmic=True)
_LOOKBACK = _STOCK, S, replace(_RATIO, ends=("reflect", "cut"))
_AVERAGE = _STOCK, S, replace(_RATIO, reset=z + 1)
_PAIR = _correlated(S2, (r - q2) * S2, sigma, sigma2 * S2), S, Pair()
_HESTON = _correlated(v, rate * (centre - v), sp.sqrt(v), sigma * sp.sqrt(v)), S, Heston()
_ON_A_STOCK = "put call strangle butterfly bands forward knock-out knock-in callable"

FAMILIES = {
    "stock": Family(_STOCK, S, _PRICE, draws.stock, _ON_A_STOCK, "S sigma r"),
    "lookback": Family(*_LOOKBACK, draws.lookback, "lookback", "S sigma"),
    "average": Family(*_AVERAGE, draws.ratio, "average", "S sigma"),
    "dividends": Family(*_PAYING, draws.dividends, "call straddle", "S D"),
    "cev": Family(*_CEV, draws.elastic, "put capped", "S sigma"),
    "smile": _smile(),
    "merton": Family(*_MERTON, draws.jumping, "put butterfly", "S sigma lam"),
    "kou": Family(*_KOU, draws.jumping, "strangle", "S sigma"),
    "reverting": Family(*_REVERTING, draws.reverting, "straddle humps sine costly", "x rate"),
    "seasonal": Family(*_SEASONAL, draws.seasonal, "call coupons", "x force"),
    "square-root": Family(*_ROOT, draws.square_root, "put humps", "v sigma"),
    "double-well": Family(*_WELL, draws.double_well, "call bands", "x sigma"),
    "reflected": Family(*_BOXED, draws.boxed, "straddle sine", "x mu"),
    "birth-death": Family(*_CHAIN, draws.chain, "strangle costly", "lam"),
    "short-rate": Family(*_REVERTING, draws.short_rate, "swaption", "x sigma"),
    "basket-3": _basket(3, "straddle"),
    "basket-6": _basket(6, "put"),
    "pair": Family(*_PAIR, draws.pair, "max-call min-put spread", "S sigma"),
    "heston": Family(*_HESTON, draws.heston, "put", "S v"),
}
