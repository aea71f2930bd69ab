"""Models with delays: their equations, how their numbers are drawn, and their laws."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import nvsde
import scipy.sparse
import sympy as sp
from nvsde import SDE, delayed, dt

from ..mesh import Array
from ..parts import Dice
from .oracles import Curve, Link, Process, logistic, primitive, solve

Values = dict[str, Any]  # by name; "rate" is the fastest, and "size" the scale of the state

t, x, y, a, b, c, s, s2 = sp.symbols("t x y a b c s s2", real=True)
tau, tau2, centre, level, swing, omega = sp.symbols("tau tau2 centre level swing omega", real=True)
size, speed, S = sp.symbols("size speed S", positive=True)
count, z = sp.Symbol("count", integer=True), sp.Symbol("z", complex=True)
n, i, j = sp.symbols("n i j", integer=True)
u, A, length = (
    sp.IndexedBase(name, shape=shape)
    for name, shape in (("u", (n,)), ("A", (n, n)), ("length", (n, n)))
)
dW, dZ = nvsde.wiener("dW dZ")
WAVE = level + swing * sp.sin(omega * t)


@dataclass(frozen=True)
class Family:
    kind: str
    sde: SDE
    draw: Callable[[Dice], Values]
    process: Callable[[Values, Array], Process]
    terms: str  # of its payoff
    wrt: str  # the candidates
    observable: sp.Expr = x
    variables: tuple[str, ...] = ("x",)  # of which the last has the law of `process`
    start: Any = None  # the variable that takes values["start"], and not the history's end
    warp: Callable[[Values, Array], Array] = lambda _, y: y  # from `process` to the model
    counts: bool = False


def draw_delay(dice: Dice, T: float, rate: float) -> float:
    """0, far below a step, near T, beyond T, a share of T, or near the model's own time scale."""
    choices = [0.0, dice.decades(1e-6, 1e-2) / rate, T * dice.uniform(0.97, 1.03)]
    choices += [T * dice.decades(1.03, 5), T * dice.uniform(0.05, 0.9)]
    choices += [dice.decades(0.03, 2) / rate] * 3
    return choices[int(dice.uniform(0, 7.99))]


def _feedback(dice: Dice, most: float = 200, unit: float | None = None) -> Values:
    T, unit, pace = dice.unit(), unit or dice.unit(), dice.decades(0.5, min(most, 30))
    decay, gain = dice.uniform(0, 1), dice.sign() * dice.uniform(0.2, 1)
    delay = draw_delay(dice, T, pace / T)
    if dice.chance(0.25):  # x' = −x(t − τ) oscillates from τ = 1/e, and is unstable from π/2
        pace, decay, gain = dice.decades(5, most / 2), 0, -1
        delay = math.pi / 2 * dice.uniform(0.7, 1.02) * T / pace
    elif dice.chance(0.25):  # fast relaxation onto an echo, or a long horizon
        pace, decay, gain = dice.decades(most / 5, most), 1, dice.sign() * dice.uniform(0.3, 0.98)
        delay = draw_delay(dice, T, pace / T)
    rate, height = pace / T, unit * dice.uniform(-1, 1)
    values = {"T": T, "rate": rate, "size": unit, "a": decay * rate, "b": gain * rate, "c": 0.0}
    values |= {"tau": delay, "tau2": 0.0, "centre": 0.0, "level": height}
    values |= {"swing": unit * dice.uniform(0, 1), "omega": rate * dice.decades(0.1, 2)}
    values["start"] = height + dice.chance(0.6) * unit * dice.uniform(-2, 2)
    return values | {"s": unit * math.sqrt(rate) * dice.decades(0.03, 1)}


def _continuous(dice: Dice) -> Values:
    v = _feedback(dice)
    return v | {"start": v["level"], "centre": dice.origin(v["size"])}


def _two_terms(dice: Dice, most: float = 200) -> Values:
    v = _feedback(dice, most)
    gain = v["rate"] * dice.uniform(-0.5, 0.5)
    return v | {"c": gain, "tau2": draw_delay(dice, v["T"], v["rate"])}


def _tabled(dice: Dice) -> Values:
    v = _feedback(dice)
    reach = 1.05 * max(v["tau"], 0.01 / v["rate"])  # a derivative reads 4% beyond the delay
    shares = sorted({dice.uniform(0.01, 0.99) for _ in range(int(dice.uniform(0, 12)))})
    knots = [reach * (share - 1) for share in (0, *shares, 1)]
    return v | {
        "past": (knots, [v["size"] * dice.uniform(-1, 1) for _ in knots[1:]] + [v["level"]])
    }


def _disguised(dice: Dice) -> Values:
    v = _feedback(dice, 40, unit=0.5)
    noise = min(v["s"], 0.6 / math.sqrt(v["T"])) if v["a"] < abs(v["b"]) else v["s"]
    return v | {"s": noise, "start": v["level"], "size": dice.unit()}


def _noisy(dice: Dice) -> Values:
    v = _feedback(dice, 10)
    total, share = dice.uniform(0.1, 0.5) / math.sqrt(v["T"]), dice.uniform(0.2, 1)
    noise = {"s": total * (1 - share) * dice.sign(), "s2": total * share}
    return v | noise | {"a": dice.uniform(-1, 3) / v["T"]}


def _births(dice: Dice) -> Values:
    v = _feedback(dice, 10)
    past = round(dice.decades(1, 30))
    rates = {"b": abs(v["b"]), "c": v["rate"] * dice.decades(0.1, 10)}
    return v | rates | {"level": past, "swing": 0.0, "start": past + 5 * dice.chance(0.5)}


def _network(dice: Dice, nodes: int, filled: float) -> Values:
    v = _feedback(dice, 30)
    gains, delays = np.zeros((2, nodes, nodes))
    for place in np.ndindex(nodes, nodes):
        if dice.chance(filled) or place == (0, 1):
            gains[place] = v["b"] * dice.uniform(-0.5, 1.5) / (nodes * filled)
        delays[place] = draw_delay(dice, v["T"], v["rate"])
    v |= {"speed": dice.unit(), "A": gains if filled == 1 else scipy.sparse.csr_array(gains)}
    return v | {"length": delays * v["speed"]}


def _hutchinson(dice: Dice) -> Values:
    v = _feedback(dice, 40)
    wave = {"level": v["size"] * dice.uniform(0.4, 1.5), "swing": v["size"] * dice.uniform(0, 0.3)}
    noise = v["size"] * dice.decades(0.03, 0.5) / math.sqrt(v["T"])
    return v | wave | {"b": v["rate"], "tau": dice.uniform(0.1, 1.9) / v["rate"], "s": noise}


def _history(v: Values) -> Curve:
    if "past" in v:
        return lambda r: np.interp(r, *v["past"])
    return lambda r: v["level"] + v["swing"] * np.sin(v["omega"] * r)


def _link(v: Values, target: int, source: int, gain: float, delay: float) -> Link:
    return Link(target, source, gain, delay, lambda r: gain * _history(v)(r))


def _linear(v: Values, times: Array, links: list[Link], start: Any, force: float = 0) -> Process:
    """With decay at the rate `a`, and additive noise."""
    decay = [Link(k, k, -v["a"], 0) for k in range(len(start))]
    found = solve(decay + links, np.array(start), times, force)
    return Process(times, found[..., 0], found[..., 1:], v["s"] ** 2 * times, _history(v))


def _scalar(v: Values, times: Array) -> Process:
    links = [_link(v, 0, 0, v["b"], v["tau"]), _link(v, 0, 0, v["c"], v["tau2"])]
    return _linear(v, times, links, [v["start"]])


def _rotating(v: Values, times: Array) -> Process:
    """The real and imaginary parts. The history is real, and c is the gain's imaginary part."""
    links = [_link(v, 0, 0, v["b"], v["tau"]), _link(v, 1, 0, v["c"], v["tau"])]
    links += [Link(1, 1, v["b"], v["tau"]), Link(0, 1, -v["c"], v["tau"])]
    return _linear(v, times, links, [v["level"], 0])


def _linked(v: Values, times: Array) -> Process:
    gains, delays = scipy.sparse.coo_array(v["A"]), v["length"] / v["speed"]
    entries = zip(gains.row, gains.col, gains.data, strict=True)
    links = [_link(v, row, column, gain, delays[row, column]) for row, column, gain in entries]
    return _linear(v, times, links, [v["start"]] * len(delays))


def _injected(v: Values, times: Array, m: Array) -> Array:
    """∫ q, where m' = q − 2a·m."""
    return m - m[0] + 2 * v["a"] * primitive(m, times)


def _multiplicative(v: Values, times: Array) -> Process:
    """The mean square has m' = −2a·m + E(s·x + s2·x(t − τ))². That closes, as x has the conditional
    mean exp(−aτ)·x(t − τ) once τ has passed, and until then x(t − τ) is the history."""
    decay, delay, now, then, past = v["a"], v["tau"], v["s"], v["s2"], _history(v)

    def early(r: Array) -> Array:
        return (
            then * past(r) * (then * past(r) + 2 * now * v["start"] * np.exp(-decay * (r + delay)))
        )

    gain = then**2 + 2 * now * then * math.exp(-decay * delay)
    links = [Link(0, 0, now**2 - 2 * decay, 0), Link(0, 0, gain, delay, early)]
    squares = solve(links, np.array([v["start"] ** 2]), times)[:, 0, 0]
    return replace(_linear(v, times, [], [v["start"]]), injected=_injected(v, times, squares))


def _counted(v: Values, times: Array) -> Process:
    """Jumps of ±1 inject variance at their total rate, which is m' + 2a·m for the mean m."""
    found = _linear(v, times, [_link(v, 0, 0, v["b"], v["tau"])], [v["start"]], v["c"])
    return replace(found, injected=_injected(v, times, found.means[:, 0]))


def _observed(v: Values, times: Array) -> Process:
    """A solution without noise, plus a Brownian motion."""
    means = v["size"] * logistic(v["b"], v["tau"], lambda r: _history(v)(r) / v["size"], times)
    return Process(
        times, means[:, None], np.ones((len(times), 1, 1)), v["s"] ** 2 * times, _history(v)
    )


def _model(equations: dict[Any, sp.Expr], history: Any = WAVE, **more: Any) -> SDE:
    return SDE.from_equations(equations, time=t, history=dict.fromkeys(equations, history), **more)


def _pull(e: sp.Expr) -> sp.Expr:
    return -a * e + b * delayed(e, tau)


_TABLE = nvsde.table("past", interpolation="linear")(t)
_ROOT = sp.sqrt(size**2 + x**2)
_GROWTH = b * x * (1 - delayed(x, tau) / size)
_HEARD = sp.Sum(A[i, j] * delayed(u[j], length[i, j] / speed), (j, 0, n - 1))
_NETWORK = _model({u[i]: (_HEARD - a * u[i]) * dt + s * nvsde.wiener("dB", shape=(n,))[i]})
_EVENTS = [
    nvsde.event({count: count + 1}, rate=c + b * delayed(count, tau)),
    nvsde.event({count: count - 1}, rate=a * count),
]
_ONE_TIME = "mean square call digital"

FAMILIES = {
    "feedback": Family(
        "linear", _model({x: _pull(x - centre) * dt + s * dW}, centre + WAVE),
        _continuous, _scalar, _ONE_TIME, "tau b s", warp=lambda v, y: v["centre"] + y,
    ),
    "two-delays": Family(
        "linear", _model({x: (_pull(x) + c * delayed(x, tau2)) * dt + s * dW}),
        _two_terms, _scalar, "mean lagged integral fixing", "tau tau2 c swing", start=x,
    ),
    "table": Family(
        "linear", _model({x: _pull(x) * dt + s * dW}, _TABLE),
        _tabled, _scalar, "mean square fixing", "tau a", start=x,
    ),
    "complex": Family(
        "linear", _model({z: (_pull(z) + sp.I * c * delayed(z, tau)) * dt + s * (dW + sp.I * dZ)}),
        partial(_two_terms, most=60), _rotating, "mean square call", "tau c", sp.re(z), ("z",),
    ),
    "sinh": Family(
        "disguised",
        _model(
            {x: (_ROOT * _pull(sp.asinh(x / size)) + s**2 * x / 2) * dt + s * _ROOT * dW},
            size * sp.sinh(WAVE),
        ),
        _disguised, _scalar, _ONE_TIME, "tau b", warp=lambda v, y: v["size"] * np.sinh(y),
    ),
    "exp": Family(
        "disguised",
        _model(
            {S: S * (_pull(sp.log(S / size)) + s**2 / 2) * dt + s * S * dW}, size * sp.exp(WAVE)
        ),
        _disguised, _scalar, "mean call", "tau s", S, ("S",),
        warp=lambda v, y: v["size"] * np.exp(y),
    ),
    "noise": Family(
        "moments", _model({x: -a * x * dt + (s * x + s2 * delayed(x, tau)) * dW}),
        _noisy, _multiplicative, "square lagged integral", "tau s2", start=x,
    ),
    "births": Family(
        "moments", _model({count: 0 * dt}, level, events=_EVENTS),
        _births, _counted, "mean square", "tau b", count, ("count",), count, counts=True,
    ),
    "dense": Family(
        "network", _NETWORK, partial(_network, nodes=3, filled=1),
        _linked, "mean square call", "speed a", u[0], ("u",), u,
    ),
    "sparse": Family(
        "network", _NETWORK, partial(_network, nodes=6, filled=0.25),
        _linked, "mean square call", "speed a", u[0], ("u",), u,
    ),
    "logistic": Family(
        "noise-free", _model({x: _GROWTH * dt, y: _GROWTH * dt + s * dW}),
        _hutchinson, _observed, "mean call", "tau b", y, ("x", "y"),
    ),
}  # fmt: skip
