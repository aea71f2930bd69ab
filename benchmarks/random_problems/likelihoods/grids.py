"""Finite chains that stand for diffusions, jumps and networks of reactions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.linalg import block_diag, expm

from ..mesh import Array
from ..symbols import Values, numeric
from .chains import Chain, Finite
from .densities import merton
from .records import Columns, Readings, Schedule

_NEGLIGIBLE = 1e-60  # smaller chances become 0, since their products would be slow subnormals
_LAST_WAVE = 1e-9  # of a characteristic function: the rest of its integral is dropped


def _exponential(rates: Array, time: float) -> Array:
    """The transition matrix, from the rates between different states."""
    move = expm(time * (rates - np.diag(rates.sum(1))))
    return np.where(move > _NEGLIGIBLE, move, 0)


@dataclass(frozen=True)
class Diffusion(Finite):
    """Steps between neighbours that match the drift and variance, on even nodes of z.

    z starts at the node of level 1 nearest to `start`, or is normal with the deviation `spread`.
    """

    name: str
    place: sp.Expr  # the variable, as a function of z
    drift: sp.Expr
    noise: sp.Expr
    span: tuple[float, float]
    walls: tuple[bool, bool] = (False, False)  # which ends are the model's own
    cells: int = 40  # at level 1

    def rates(self, p: Values, level: int) -> Chain:
        """The chain, with its rates in place of a transition matrix."""
        z = np.linspace(*self.span, self.cells * level + 1)
        x = numeric(self.place)(p, z=z)
        b, s = (numeric(e)(p, **{self.name: x}) + 0 * x for e in (self.drift, self.noise))
        h = np.diff(x)
        below, above, inner = h[:-1], h[1:], b[1:-1]
        # Where a rate would be negative, the variance is raised. Finer grids need that less.
        variance = np.max([s[1:-1] ** 2, inner * above, -inner * below], axis=0)
        up = (variance + inner * below) / (above * (below + above))
        down = (variance - inner * above) / (below * (below + above))
        ends = (s[[0, -1]] / h[[0, -1]]) ** 2 + np.maximum([b[0], -b[-1]], 0) / h[[0, -1]]
        rates = np.diag(np.r_[ends[0], up], 1) + np.diag(np.r_[down, ends[1]], -1)
        first, edge = np.zeros((2, len(z)))
        first[level * abs(z[::level] - p["start"]).argmin()] = 1
        if p["spread"]:
            first = np.exp(-(((z - p["start"]) / p["spread"]) ** 2) / 2)
        edge[[0, -1]] = np.logical_not(self.walls)
        return Chain({self.name: x}, first / first.sum(), rates, edge, np.convolve(h, [0.5, 0.5]))

    def chain(self, p: Values, tick: float, level: int) -> Chain:
        chain = self.rates(p, level)
        return chain._replace(move=_exponential(chain.move, tick))


class Rounded(Diffusion):
    """A diffusion that is read exactly. Its data are rounded to nodes that every level has."""

    def simulate(self, p: Values, when: Schedule, random: np.random.Generator) -> Columns:
        path, nodes = super().simulate(p, when, random), self.rates(p, 1).nodes[self.name]
        return {self.name: nodes[abs(path[self.name][:, None] - nodes).argmin(1)]}


class Switching(Diffusion):
    """A diffusion whose coefficients read `regime`, which leaves 0 at `lam` and 1 at `lam2`."""

    def chain(self, p: Values, tick: float, level: int) -> Chain:
        low, high = (self.rates({**p, "regime": regime}, level) for regime in (0, 1))
        x = low.nodes[self.name]
        rates = block_diag(low.move, high.move)
        rates += np.kron([[0, p["lam"]], [p["lam2"], 0]], np.eye(len(x)))
        nodes = {self.name: np.tile(x, 2), "regime": np.repeat([0, 1], len(x))}
        return Chain(
            nodes, np.r_[low.first, 0 * x], _exponential(rates, tick), np.tile(low.edge, 2)
        )


class Volatility(Diffusion):
    """A hidden x beside y, which starts at 0, has dy = exp(x / 2) dB, and is read at every tick."""

    def simulate(self, p: Values, when: Schedule, random: np.random.Generator) -> Columns:
        path = super().simulate(p, when, random)
        variance = when.gaps * (np.exp(path["x"]) + np.exp(path["last_x"])) / 2
        return path | {"y": np.cumsum(random.normal(0, np.sqrt(variance)))}

    def start(self, p: Values, t0: float) -> Columns:
        return super().start(p, t0) | {"y": np.array(0.0)}

    def factors(
        self, chain: Chain, p: Values, when: Schedule, readings: Readings, data: Columns
    ) -> tuple[Sequence[Array], Array]:
        """Inverts E[exp(i w dy); new state] = exp(tick (Q - w² exp(x) / 2)), by Feynman-Kac."""
        changes, variance = np.diff(data["y"], prepend=0), np.exp(chain.nodes["x"])
        rates = self.rates(p, (len(variance) - 1) // self.cells).move
        # The trapezoidal rule folds the density over this period: four of the widest deviations
        # beyond any change.
        spacing = 2 * np.pi / (2 * abs(changes).max() + 4 * np.sqrt(when.tick * variance.max()))
        waves = [chain.move / 2]
        while waves[-1].max() > _LAST_WAVE:
            killing = rates.sum(1) + (spacing * len(waves)) ** 2 * variance / 2
            waves.append(expm(when.tick * (rates - np.diag(killing))))
        phases = np.cos(np.outer(changes, spacing * np.arange(len(waves))))
        moves = np.maximum(np.tensordot(phases, waves, 1) * spacing / np.pi, 0)
        moves[when.ticks == 0] = np.eye(len(variance))
        return list(moves), np.ones((len(moves), 1, 1))


class Merton(Finite):
    """Merton's density on even nodes of log S, within `reach` of the start."""

    levels = (3, 4, 6, 8, 12)

    def chain(self, p: Values, tick: float, level: int) -> Chain:
        half = 25 * level
        steps, index = np.arange(-2 * half, 2 * half + 1), np.arange(-half, half + 1)
        ratios = np.exp(p["reach"] * steps / half)
        chances = merton(p, 1, ratios, tick) * ratios * p["reach"] / half if tick else steps == 0
        move = np.where(chances > _NEGLIGIBLE, chances, 0)[index - index[:, None] + 2 * half]
        nodes = {"S": p["length"] * ratios[index + 2 * half]}
        return Chain(nodes, 1.0 * (index == 0), move, abs(index) > 0.9 * half)


@dataclass(frozen=True)
class Network(Finite):
    """The master equation of some counts, each of which starts at the value of its name."""

    names: tuple[str, ...]
    reactions: Sequence[tuple[tuple[int, ...], sp.Expr]]  # the changes, and the rate
    states: Callable[[Values], list[tuple[int, ...]]]
    levels = (1,)

    def chain(self, p: Values, tick: float, level: int) -> Chain:
        states = np.array(self.states(p))
        nodes = dict(zip(self.names, states.T, strict=True))
        rates, edge = np.zeros((len(states), len(states))), np.zeros(len(states))
        for change, formula in self.reactions:
            rate = numeric(formula)(p, **nodes) + 0 * edge
            leads = (states[:, None] + change == states).all(-1)
            rates += rate[:, None] * leads
            edge += (rate > 0) & ~leads.any(1)
        first = (states == [p[name] for name in self.names]).all(1)
        return Chain(nodes, 1.0 * first, _exponential(rates, tick), edge)
