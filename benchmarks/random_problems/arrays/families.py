"""Networks, lattices and matrices whose moments are known, and how their numbers are drawn."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import nvsde
import scipy.sparse
import sympy as sp
from nvsde import dt
from scipy.linalg import block_diag

from ..mesh import Array
from ..parts import Dice
from .oracles import Dynamics, closed_moments, contagion, folded, lindblad
from .symbols import (
    A,
    ArrayValues,
    C,
    R,
    b,
    c,
    dB,
    dF,
    dW,
    dZ,
    i,
    j,
    k,
    level,
    m,
    n,
    omega,
    over,
    p,
    r,
    rho,
    s,
    sigma,
    speed,
    t,
    u,
    v,
    when,
    width,
    y,
)


class ArrayDice(Dice):
    def whole(self, least: int, most: int) -> int:
        """Uniform in the logarithm."""
        return min(int(self.decades(least, most + 1)), most)

    def around(self, middle: float, factor: float, *shape: int) -> Array:
        """Entries within a factor of the middle, uniform in the logarithm."""
        return middle * factor ** self._generator.uniform(-1, 1, shape)

    def normals(self, *shape: int) -> Array:
        return self._generator.normal(size=shape)

    def uneven(self, middle: float, size: int, most: float) -> Array:
        """Entries that are alike, or spread out, or alike but for one that is far off."""
        found = self.around(middle, self.decades(1, most**0.5) if self.chance(0.5) else 1.2, size)
        found[self.whole(1, size) - 1] *= self.decades(1 / most, most) if self.chance(0.3) else 1
        return found

    def links(self, size: int, strength: float) -> Any:
        """Weights whose rows add up to about the strength, in a dense or a sparse matrix."""
        degree = self.decades(1, size + 1)
        found = self.around(strength / degree, 3, size, size) / 1.2
        found *= self._generator.random((size, size)) < degree / size
        found[0, -1] = strength / degree
        return scipy.sparse.csr_array(found) if self.chance(0.5) else found


@dataclass(frozen=True)
class ArrayFamily:
    """A model. `draw` takes units of length and of rate, and the horizon is a few of the latter."""

    name: str
    kind: str
    equations: Mapping[Any, Any]
    draw: Callable[[ArrayDice, float, float], ArrayValues]
    solve: Callable[..., Dynamics]  # it takes the values by their names, with matrices dense
    questions: tuple[str, ...]  # a payoff's name, then the names for `wrt`; one compilation each
    keywords: Mapping[str, Any] = field(default_factory=dict)
    observable: sp.Expr = u[i]  # the first entries of the moments are of this
    axes: tuple[tuple[sp.Symbol, sp.Symbol], ...] = ((i, n),)
    order: float = 2  # the weak order, for the cost of a tolerance

    @cached_property
    def sde(self) -> nvsde.SDE:
        return nvsde.SDE.from_equations(self.equations, **self.keywords)

    @property
    def variables(self) -> list[str]:
        return [getattr(key, "base", key).name for key in self.equations]

    @property
    def has_paths(self) -> bool:
        """Whether the moments are those of the state, so that they can judge `simulate`."""
        return self.observable in self.equations

    def dynamics(self, values: ArrayValues) -> Dynamics:
        return self.solve(**{x: e.toarray() if hasattr(e, "nnz") else e for x, e in values.items()})


def _start(dice: ArrayDice, length: float, *shape: int) -> Array:
    """Flat, rough, or one entry alone away from 0."""
    size = length * dice.decades(0.1, 10)
    if dice.chance(0.25):
        return np.full(shape, size * dice.chance(0.5))
    return size * (
        dice.normals(*shape) if dice.chance(0.7) else np.eye(1, math.prod(shape)).reshape(shape)
    )


def _laplacian(links: Array) -> Array:
    return links - np.diag(links.sum(1))


# Networks with additive noise


def _network(dice: ArrayDice, length: float, rate: float, most: int = 40) -> ArrayValues:
    size = dice.whole(2, most)
    return {
        "n": size,
        "u": _start(dice, length, size),
        "A": dice.links(size, rate * dice.decades(0.1, 30)),
        "r": dice.uneven(rate, size, 100),
        "b": rate * (dice.origin(length) + length * dice.normals(size)),
        "sigma": dice.uneven(length * rate**0.5, size, 30),
    }


def _diffusing(T, u, A, r, b, sigma, correlation=None, **_):
    noise = np.outer(sigma, sigma) * (np.eye(len(u)) if correlation is None else correlation)
    return closed_moments(T, u, _laplacian(A) - np.diag(r), noise, b)


def _balanced(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    """Links of both signs, so that modes turn, and some grow slowly."""
    size = dice.whole(2, 40)
    turn = dice.normals(size, size) * rate * dice.decades(0.1, 20) / size**0.5
    weights = (
        turn - turn.T + dice.normals(size, size) * rate / (2 * size**0.5) - rate * np.eye(size) / 2
    )
    loads = dice.normals(size, dice.whole(1, 5)) * length * rate**0.5
    return {
        "n": size,
        "m": loads.shape[1],
        "u": _start(dice, length, size),
        "A": weights,
        "C": loads,
    }


def _correlated(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    values = _network(dice, length, rate, 20)
    loads = dice.normals(values["n"], dice.whole(1, 2 * values["n"]))
    loads /= np.linalg.norm(loads, axis=1, keepdims=True)
    return values | {"R": loads @ loads.T}


def _crowd(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    size, noise = dice.whole(2, 100), length * rate**0.5
    values = {"n": size, "u": _start(dice, length, size), "speed": rate * dice.decades(0.1, 50)}
    return values | {"s": noise, "c": noise * dice.decades(0.03, 3)}


def _herding(T, u, speed, s, c, n, **_):
    return closed_moments(T, u, speed * (1 / n - np.eye(n)), s**2 * np.eye(n) + c**2)


def _forced(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    values, brief = _network(dice, length, rate, 12), dice.decades(0.003, 0.3) / rate
    values |= {"omega": rate * dice.decades(1, 200), "when": dice.uniform(0, 1) / rate}
    push = length * rate * dice.decades(0.3, 30)
    return values | {
        "width": brief,
        "c": push * dice.chance(0.5),
        "level": length / brief * dice.chance(0.6),
    }


def _driven(T, u, A, r, b, sigma, c, omega, level, when, width, **_):
    def push(time):
        pulse = level * np.exp(-(((time - when) / width) ** 2))
        return b + c * np.cos(omega * time + np.arange(len(u))) + pulse * np.eye(len(u))[0]

    pace = T * max(omega * bool(c), bool(level) / width)
    return closed_moments(T, u, _laplacian(A) - np.diag(r), np.diag(sigma**2), push, pace)


def _mild(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    """A network of numbers of about 1, which have no unit."""
    size = dice.whole(2, 12)
    values = {
        "n": size,
        "u": dice.around(1, 3, size),
        "A": dice.links(size, rate * dice.decades(0.1, 10)),
    }
    return values | {"r": dice.uneven(rate, size, 10), "s": rate**0.5 * dice.decades(0.1, 1.5)}


def _after(change: Callable[[Array], Array]) -> Callable[..., Dynamics]:
    """The law of a change of variables that makes the model linear."""
    return lambda T, u, A, r, s, **_: _diffusing(T, change(u), A, r, 0, np.full(len(u), s))


def _pull(of: Callable[[sp.Expr], sp.Expr] = sp.Id) -> sp.Expr:
    return over(A[i, j] * (of(u[j]) - of(u[i]))) - r[i] * of(u[i])


def _apart(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    size = dice.whole(1, 20)
    values = {"n": size, "u": dice.around(length * dice.decades(0.03, 3), 3, size)}
    return values | {
        "r": dice.uneven(rate, size, 30),
        "sigma": dice.uneven(length * rate**0.5, size, 10),
    }


# Lattices


def _neighbour(wall: str, f: sp.IndexedBase, at: tuple, axis: int, by: int) -> sp.Expr:
    x, size = at[axis] + by, f.shape[axis]
    places = {"ring": x % size, "closed": sp.Min(x, size - 1) if by > 0 else sp.Max(x, 0)}
    entry = f[(*at[:axis], places.get(wall, x), *at[axis + 1 :])]
    return (
        entry
        if wall in places
        else sp.Piecewise((entry, x < size if by > 0 else x >= 0), (0, True))
    )


def _shift(wall: str, size: int, by: int = 1) -> Array:
    """The matrix that gives each entry its neighbour's value."""
    if wall == "open":
        return np.eye(size, k=by)
    places = np.arange(size) + by
    return np.eye(size)[places % size if wall == "ring" else places.clip(0, size - 1)]


def _lattice(name: str, walls: tuple[str, ...], most: int, *questions: str) -> ArrayFamily:
    """Diffusion and decay, with a wind along the first axis. Each axis has its kind of wall."""
    axes = tuple(zip((i, j, k), (n, m, p), strict=True))[: len(walls)]
    at, shape = zip(*axes, strict=True)
    f, df = sp.IndexedBase("u", shape=shape), nvsde.wiener("dW", shape=shape)
    near = [_neighbour(wall, f, at, axis, by) for axis, wall in enumerate(walls) for by in (1, -1)]
    drift = speed * sum(x - f[at] for x in near) + c * (near[0] - near[1]) - omega * f[at]

    def draw(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
        sizes = {size.name: dice.whole(2, most) for size in shape}
        fast = rate * dice.decades(0.3, 60) / len(walls)
        values = {"speed": fast, "c": fast * dice.uniform(0, 1) * dice.chance(0.4), "omega": rate}
        return (
            sizes | values | {"u": _start(dice, length, *sizes.values()), "s": length * fast**0.5}
        )

    def solve(T, u, speed, c, omega, s, **_):
        rates = -(omega + 2 * speed * u.ndim) * np.eye(u.size)
        for axis, by in ((axis, by) for axis in range(u.ndim) for by in (1, -1)):
            factors = [np.eye(size) for size in u.shape]
            factors[axis] = _shift(walls[axis], u.shape[axis], by)
            rates += (speed + c * by * (axis == 0)) * reduce(np.kron, factors)
        return closed_moments(T, u, rates, s**2 * np.eye(u.size))

    equations = {f[at]: drift * dt + s * df[at]}
    return ArrayFamily(name, "lattice", equations, draw, solve, questions, {}, f[at], axes)


def _chain(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    size, fast = dice.whole(2, 24), rate * dice.decades(0.3, 30)
    values = {"n": size, "u": _start(dice, length, size), "v": _start(dice, length, size)}
    return values | {
        "speed": fast,
        "omega": rate * dice.decades(0.03, 3),
        "s": length * rate**0.5,
        "rho": dice.uniform(-1, 1),
    }


def _bend(size: int) -> Array:
    return _shift("ring", size) + _shift("ring", size, -1) - 2 * np.eye(size)


def _conserved(T, u, speed, s, n, **_):
    return closed_moments(T, u, speed * _bend(n), -(s**2) * _bend(n))


def _waves(T, u, v, speed, omega, s, n, **_):
    one = np.eye(n)
    rates = np.block([[0 * one, speed * one], [speed * (_bend(n) - one), -omega * one]])
    return closed_moments(T, [u, v], rates, block_diag(0 * one, s**2 * one))


def _two_layers(T, u, v, speed, omega, s, rho, n, **_):
    one = np.eye(n)
    rates = np.block([[speed * _bend(n), omega * one], [-omega * one, -omega * one]])
    return closed_moments(T, [u, v], rates, s**2 * np.kron([[1, rho], [rho, 1]], one))


# Noise that reads the state


def _growing(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    size = dice.whole(2, 16)
    values = {
        "n": size,
        "u": dice.around(length, dice.decades(1, 5), size),
        "r": dice.uneven(rate / 2, size, 10),
    }
    values |= {
        "A": dice.links(size, rate * dice.decades(0.1, 30)),
        "b": dice.around(rate * length / 2, 2, size),
    }
    return values | {name: rate**0.5 * dice.decades(0.05, 0.7) for name in "sc"}


def _proportional(noise: Callable[..., Array]) -> Callable[..., Dynamics]:
    """`noise` takes E[x xᵀ], the matrix of the next entry on a ring, and the values."""

    def solve(T, u, A, r, b, s, c, **_):
        of_squares = partial(noise, ahead=_shift("ring", len(u)), s=s, c=c)
        rates = _laplacian(A) - np.diag(r)
        return closed_moments(T, u, rates, lambda _, squares: of_squares(squares), b)

    return solve


def _diagonal(matrix: Array) -> Array:
    return np.diag(np.diag(matrix))


def _factors(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    """Square-root factors, which may be far from Feller's condition."""
    values = _growing(dice, length, rate)
    values["sigma"] = np.sqrt(2 * values["b"] * dice.around(dice.decades(0.03, 3), 2, values["n"]))
    return values


def _square_roots(T, u, A, r, b, sigma, **_):
    return closed_moments(T, u, _laplacian(A) - np.diag(r), lambda x, _: np.diag(sigma**2 * x), b)


def _volatile(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    fast = rate * dice.decades(0.3, 10)
    values = {"y": dice.decades(0.2, 3), "speed": fast, "c": (fast * dice.decades(0.1, 4)) ** 0.5}
    return _network(dice, length, rate, 12) | values


def _common_factor(T, u, y, A, r, b, sigma, speed, c, **_):
    rates, variances = block_diag(_laplacian(A) - np.diag(r), -speed), np.append(sigma, c) ** 2
    found = closed_moments(
        T, np.append(u, y), rates, lambda x, _: np.diag(variances * x[-1]), np.append(b, speed)
    )

    def at(time):  # each entry is a mixture of normals, whose variances spread no more than y does
        moments = found.at(time)
        mixed = 3 + 3 * moments.covariance[-1, -1] / moments.mean[-1] ** 2
        return moments._replace(kurtosis=np.append(np.full(len(u), mixed), 2 * mixed))

    return found._replace(at=at)


# Clocks


def _agents(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    size = dice.whole(2, 6)
    values = {"n": size, "u": 1.0 * (dice.normals(size) > 0), "b": dice.uneven(rate / 3, size, 10)}
    return values | {
        "A": dice.links(size, rate * dice.decades(0.3, 10)),
        "speed": rate * dice.decades(0.3, 5),
    }


def _exciting(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    size, fast = dice.whole(2, 12), rate * dice.decades(0.5, 10)
    values = {"n": size, "u": dice.around(rate * dice.decades(0.5, 10), 2, size), "speed": fast}
    return values | {
        "A": dice.links(size, fast * dice.uniform(0.1, 0.7)),
        "b": dice.around(fast, 2, size) * values["u"],
    }


def _hawkes(T, u, A, b, speed, **_):
    return closed_moments(T, u, A - speed * np.eye(len(u)), lambda x, _: A * x @ A.T, b, T * speed)


def _shocked(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    """A shock to all entries, which may be rare and large."""
    values, share = _apart(dice, length, rate), dice.decades(1e-4, 3)
    return values | {"speed": rate * share, "c": length * dice.decades(0.03, 0.3) / share}


def _shocks(T, u, r, sigma, speed, c, **_):
    noise = np.diag(sigma**2) + speed * c**2
    normal = closed_moments(T, u, -np.diag(r), noise, speed * c, speed * T)

    def at(time):
        moments = normal.at(time)
        cumulant = speed * c**4 * -np.expm1(-4 * r * time) / (4 * r)
        return moments._replace(kurtosis=3 + cumulant / np.diag(moments.covariance) ** 2)

    return normal._replace(at=at)


# Open quantum systems


def _levels(dice: ArrayDice, length: float, rate: float) -> ArrayValues:
    size = dice.whole(2, 6)
    drive = (dice.normals(size, size) + 1j * dice.normals(size, size)) * rate * dice.decades(0.1, 5)
    state = dice.normals(size) + 1j * dice.normals(size)
    state /= np.linalg.norm(state)
    loss = np.diag(np.arange(1, size) * rate * dice.decades(0.2, 3), 1) ** 0.5
    values = {"n": size, "H": (drive + drive.conj().T) / size**0.5, "L": loss}
    return values | {"psi": state, "state": np.outer(state, state.conj())}


def _quantum() -> list[ArrayFamily]:
    state, H, L = (sp.MatrixSymbol(name, n, n) for name in ("state", "H", "L"))
    psi, raised = sp.MatrixSymbol("psi", n, 1), L.adjoint()
    lost = L * state * raised - (raised * L * state + state * raised * L) / 2
    seen = L * state + state * raised - sp.Trace(L * state + state * raised) * state
    signal = sp.Trace(psi.adjoint() * (L + raised) * psi)
    drift = (-sp.I * H - raised * L / 2 + signal / 2 * L) * psi - signal**2 / 8 * psi
    family = partial(
        ArrayFamily,
        kind="matrices",
        draw=_levels,
        solve=lambda T, state, H, L, **_: lindblad(T, state, H, L),
    )
    master = {state: (-sp.I * (H * state - state * H) + lost) * dt + seen * dB}
    homodyne = {psi: drift * dt + (L * psi - signal / 2 * psi) * dB}
    return [
        family("master", equations=master, questions=("entries",), observable=sp.re(state[i, i])),
        family(
            "homodyne", equations=homodyne, questions=("entries",), observable=abs(psi[i, 0]) ** 2
        ),
    ]


_DRIFT = (b[i] + _pull()) * dt
_AHEAD = u[(i + 1) % n]
_BEND = _AHEAD + u[(i - 1) % n] - 2 * u[i]
_PULSE = sp.Piecewise((level * sp.exp(-(((t - when) / width) ** 2)), sp.Eq(i, 0)), (0, True))

_ALL = [
    ArrayFamily(
        "graph",
        "network",
        {u[i]: _DRIFT + sigma[i] * dW[i]},
        _network,
        _diffusing,
        (
            "squares A u sigma r",
            "each-square",
            "strikes",
            "digital",
            "rare-call",
            "rare-branch",
            "share sigma",
            "integral",
            "at",
        ),
    ),
    ArrayFamily(
        "balanced",
        "network",
        {u[i]: over(A[i, j] * u[j]) * dt + over(C[i, k] * dF[k], k, m)},
        _balanced,
        lambda T, u, A, C, **_: closed_moments(T, u, A, C @ C.T),
        ("entries", "calls", "wave A C"),
    ),
    ArrayFamily(
        "correlated",
        "network",
        {u[i]: _DRIFT + sigma[i] * dW[i]},
        _correlated,
        lambda R, **values: _diffusing(correlation=R, **values),
        ("square", "exponential b"),
        {"correlation": {(dW[i], dW[j]): R[i, j]}},
    ),
    ArrayFamily(
        "mean-field",
        "network",
        {u[i]: speed * (over(u[j]) / n - u[i]) * dt + s * dW[i] + c * dB},
        _crowd,
        _herding,
        ("largest s u speed", "digital s", "square"),
    ),
    ArrayFamily(
        "forced",
        "network",
        {u[i]: _DRIFT + (c * sp.cos(omega * t + i) + _PULSE) * dt + sigma[i] * dW[i]},
        _forced,
        _driven,
        ("entries", "squares omega"),
        {"time": t},
    ),
    ArrayFamily(
        "geometric",
        "network",
        {u[i]: u[i] * (_pull(sp.log) + s**2 / 2) * dt + s * u[i] * dW[i]},
        _mild,
        _after(np.log),
        ("squares A s", "exponential"),
        observable=sp.log(u[i]),
    ),
    ArrayFamily(
        "hyperbolic",
        "network",
        {
            u[i]: (sp.sqrt(1 + u[i] ** 2) * _pull(sp.asinh) + s**2 * u[i] / 2) * dt
            + s * sp.sqrt(1 + u[i] ** 2) * dW[i]
        },
        _mild,
        _after(np.arcsinh),
        ("squares u s",),
        observable=sp.asinh(u[i]),
    ),
    ArrayFamily(
        "reflected",
        "network",
        {u[i]: -r[i] * u[i] * dt + sigma[i] * dW[i]},
        _apart,
        lambda T, u, r, sigma, **_: folded(closed_moments(T, u, -np.diag(r), np.diag(sigma**2))),
        ("entries",),
        {"domain": {u[i]: (0, sp.oo)}, "boundary": {u[i]: "reflect"}},
    ),
    ArrayFamily(
        "free",
        "network",
        {u[i]: sigma[i] * dW[i]},
        _apart,
        lambda T, u, sigma, **_: closed_moments(T, u, np.diag(0 * u), np.diag(sigma**2)),
        ("survival", "largest sigma", "highest"),
    ),
    _lattice("ring", ("ring",), 64, "squares speed u", "integral"),
    _lattice("rod", ("open",), 48, "each-square", "share"),
    _lattice("plate", ("closed", "open"), 9, "squares s c", "calls"),
    _lattice("torus", ("ring", "ring"), 9, "fixings"),
    _lattice("box", ("open", "ring", "closed"), 4, "squares", "entries"),
    ArrayFamily(
        "conserved",
        "lattice",
        {u[i]: speed * _BEND * dt + s * (dW[(i + 1) % n] - dW[i])},
        _chain,
        _conserved,
        ("squares speed", "digital"),
    ),
    ArrayFamily(
        "waves",
        "lattice",
        {u[i]: speed * v[i] * dt, v[i]: (speed * (_BEND - u[i]) - omega * v[i]) * dt + s * dW[i]},
        _chain,
        _waves,
        ("squares speed v", "entries", "integral"),
    ),
    ArrayFamily(
        "two-layers",
        "lattice",
        {
            u[i]: (speed * _BEND + omega * v[i]) * dt + s * dW[i],
            v[i]: -omega * (u[i] + v[i]) * dt + s * dZ[i],
        },
        _chain,
        _two_layers,
        ("squares rho",),
        {"correlation": {(dW[i], dZ[i]): rho}},
    ),
    ArrayFamily(
        "multiplicative",
        "moments",
        {u[i]: _DRIFT + u[i] * (s * dW[i] + c * dB)},
        _growing,
        _proportional(lambda x, ahead, s, c: s**2 * _diagonal(x) + c**2 * x),
        ("squares A s", "entries"),
    ),
    ArrayFamily(
        "neighbour-driven",
        "moments",
        {u[i]: _DRIFT + s * _AHEAD * dW[i]},
        _growing,
        _proportional(lambda x, ahead, s, c: s**2 * _diagonal(ahead @ x @ ahead.T)),
        ("squares s u", "each-square"),
    ),
    ArrayFamily(
        "two-noises",
        "moments",
        {u[i]: _DRIFT + s * u[i] * dW[i] + c * _AHEAD * dB},
        _growing,
        _proportional(lambda x, ahead, s, c: s**2 * _diagonal(x) + c**2 * ahead @ x @ ahead.T),
        ("square c",),
    ),
    ArrayFamily(
        "square-roots",
        "moments",
        {u[i]: _DRIFT + sigma[i] * sp.sqrt(u[i]) * dW[i]},
        _factors,
        _square_roots,
        ("squares sigma b", "entries"),
        {"domain": {u[i]: (0, sp.oo)}},
    ),
    ArrayFamily(
        "common-factor",
        "moments",
        {
            u[i]: _DRIFT + sigma[i] * sp.sqrt(y) * dW[i],
            y: speed * (1 - y) * dt + c * sp.sqrt(y) * dB,
        },
        _volatile,
        _common_factor,
        ("squares y speed",),
        {"domain": {y: (0, sp.oo)}},
    ),
    ArrayFamily(
        "contagion",
        "clocks",
        {u[i]: 0},
        _agents,
        lambda T, u, b, A, speed, **_: contagion(T, u, b, A, speed),
        ("square speed", "entries", "integral"),
        {
            "events": [
                nvsde.event({u[i]: 1}, rate=(1 - u[i]) * (b[i] + over(A[i, j] * u[j]))),
                nvsde.event({u[i]: 0}, rate=speed * u[i]),
            ]
        },
        order=1,
    ),
    ArrayFamily(
        "hawkes",
        "clocks",
        {u[i]: (b[i] - speed * u[i]) * dt},
        _exciting,
        _hawkes,
        ("squares", "entries"),
        {"events": [nvsde.event({u[j]: u[j] + A[j, i]}, rate=u[i])]},
        order=1,
    ),
    ArrayFamily(
        "shocks",
        "clocks",
        {u[i]: -r[i] * u[i] * dt + sigma[i] * dW[i] + c * nvsde.poisson("dN", speed)},
        _shocked,
        _shocks,
        ("entries",),
        order=1,
    ),
    *_quantum(),
]
ARRAY_FAMILIES = {family.name: family for family in _ALL}
