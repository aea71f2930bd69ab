"""Oracles for models with events: a backward equation with jumps, a master equation, mixtures of
normal laws, and the moments of a Hawkes process."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import splu
from scipy.stats import binom

from .backward import Backward, Grid, Line, Solver, Stepper
from .closed_forms import (
    Formula,
    Heston,
    Moments,
    kinks_in_normal,
    normal_quadrature,
    summed_over_dates,
)
from .mesh import Array
from .parts import Claim, Setting
from .symbols import Values, number, numeric, t, z

_AT_ONCE = 1e13  # over the horizon: the rate that stands for a reset at the upper end
_FAINT = 1e-18  # a component of a mixture with less weight is left out


@dataclass(frozen=True)
class JumpLine(Line):
    """A `Line` on which z jumps to `target`: at a rate, on the dates in `breaks`, or at its top."""

    target: sp.Expr = z
    rate: sp.Expr = sp.S.Zero
    is_dated: bool = False
    is_reset: bool = False

    def solve(self, claim: Claim, setting: Setting) -> Backward:
        return Backward(self, claim, setting, _JumpGrid)


def _sparse_solver(generator: sparse.csr_array, part: float) -> Solver:
    system = sparse.eye_array(generator.shape[0]) - part * generator
    scale = 1 / abs(system).sum(1)
    factors = splu(sparse.csc_array(sparse.diags_array(scale) @ system))
    return lambda given: factors.solve(given * scale)


class _JumpGrid(Grid):
    def __init__(self, line: JumpLine, values: Values, nodes: Array, stopped: list[int]) -> None:
        super().__init__(line, values, nodes, stopped)
        self.targets = numeric(line.target)(values, z=nodes) + 0 * nodes
        self.rates = numeric(line.rate)(values, z=nodes) + 0 * nodes
        self.rates[-1] += line.is_reset * _AT_ONCE / values["T"]
        self.rates[stopped] = 0
        self.moves = _interpolation(nodes, self.targets.clip(nodes[0], nodes[-1]))

    def stepper(self, time: float) -> Stepper:
        down, up = self.moving_rates(time)
        bands = [down[1:], -(down + up + self.rates), up[:-1]]
        jumps = sparse.diags_array(self.rates) @ self.moves
        generator = sparse.diags_array(bands, offsets=[-1, 0, 1]) + jumps
        return Stepper(partial(_sparse_solver, generator))

    def variance_rate(self, u: Array, time: float) -> Array:
        felt = self.rates * (self.moves @ u - u) ** 2
        return super().variance_rate(u, time) + np.append(felt[:-1], 0)

    def overshoot(self, paid: sp.Expr) -> Array:
        read, ends = numeric(paid), self.nodes[[0, -1]]
        beyond = read(self.values, z=self.targets) - read(self.values, z=self.targets.clip(*ends))
        return self.rates * beyond

    def before_break(self, u: Array) -> Array:
        jumped = self.moves @ u if self.line.is_dated else u.copy()
        jumped[self.stopped] = u[self.stopped]
        return jumped


def _interpolation(nodes: Array, points: Array) -> sparse.csr_array:
    """Cubic, so that its error, which does not expand in powers of the cell, is the least."""
    first = (np.searchsorted(nodes, points) - 2).clip(0, len(nodes) - 4)
    columns = first[:, None] + np.arange(4)
    near, weights = nodes[columns], np.ones(columns.shape)
    for i, j in ((i, j) for i in range(4) for j in range(4) if i != j):
        weights[:, i] *= (points - near[:, j]) / (near[:, i] - near[:, j])
    rows = np.repeat(np.arange(len(points)), 4)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), shape=(len(nodes),) * 2)


@dataclass(frozen=True)
class Master:
    """A count z that changes by whole numbers. Each reaction is a change and its rate.

    At the rate `divisions`, each unit of z is kept with the chance `kept`.
    """

    start: sp.Symbol
    reactions: tuple[tuple[int, sp.Expr], ...]
    divisions: sp.Expr = sp.S.Zero
    kept: sp.Expr = sp.S.One

    def covers(self, claim: Claim) -> bool:
        return claim.fixing == 0 and not claim.averaged and 0 in (claim.terminal, claim.running)

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        def moments(values: Values, _: int, reach: float) -> Moments:
            counts = np.arange(int(setting.span[1] * reach) + 1.0)
            size, start = len(counts), int(values[self.start.name])
            lives = counts > (-1 if claim.below is None else number(claim.below, values))
            lives &= counts < (np.inf if claim.above is None else number(claim.above, values))
            last, running = (
                numeric(e)(values, z=counts) + 0 * counts for e in (claim.terminal, claim.running)
            )
            last, running = last * (lives | claim.stops), running * lives

            def system(time: float) -> Array:
                """Of the second moment, the first, and a constant 1."""
                matrix = self._generator(values, counts, time) * lives[:, None]
                whole = np.zeros((2 * size + 1,) * 2)
                whole[:size, :size] = whole[size:-1, size:-1] = matrix
                whole[:size, size:-1], whole[size:-1, -1] = np.diag(2 * running), running
                return whole

            final = np.concatenate([last**2, last, [1]])
            if any(rate.has(t) for _, rate in self.reactions):
                span, options = (values["T"], 0), {"rtol": 1e-10, "atol": 1e-13, "method": "LSODA"}
                solved = solve_ivp(lambda s, u: -system(s) @ u, span, final, **options).y[:, -1]
            else:
                solved = expm(system(0) * values["T"]) @ final
            return solved[size + start], solved[start] - solved[size + start] ** 2

        return Formula(moments, setting.values)

    def _generator(self, values: Values, counts: Array, time: float) -> Array:
        matrix, rows = np.zeros((len(counts),) * 2), np.arange(len(counts))
        for change, rate in self.reactions:
            rates = numeric(rate)(values, z=counts, t=time) + 0 * counts
            np.add.at(matrix, (rows, (rows + change).clip(0, rows[-1])), rates)
            matrix[rows, rows] -= rates
        if self.divisions != 0:
            shares = binom.pmf(counts, counts[:, None], number(self.kept, values))
            matrix += number(self.divisions, values) * (shares - np.eye(len(counts)))
        return matrix


@dataclass(frozen=True)
class NormalMixture:
    """An observable that is normal, or lognormal, given the jumps."""

    law: Callable[[Values, float, int], tuple[Array, Array, Array]]  # weights, means, variances
    exponential: bool = False

    def covers(self, claim: Claim) -> bool:
        return not (claim.watched or claim.running != 0 or claim.averaged)

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        def payment(paid: sp.Expr, values: Values, time: float, points: int, reach: float) -> Array:
            law = np.array(self.law(values, time, points))
            kinks, powers = kinks_in_normal(claim, values, self.exponential), np.zeros(2)
            for mass, mean, variance in law[:, law[0] > _FAINT].T:
                spread = np.sqrt(variance)
                standard = (kinks - mean) / spread
                normal, weights = normal_quadrature(12 * points, reach, standard, mass)
                at = mean + spread * normal
                payoffs = numeric(paid)(values, z=np.exp(at) if self.exponential else at)
                powers += weights @ payoffs, weights @ payoffs**2
            return np.array([powers[0], powers[1] - powers[0] ** 2])

        return summed_over_dates(payment, claim, setting)


class Bates(Heston):
    """With compensated jumps in log S, which are normal with the mean mu and deviation sigma2."""

    @staticmethod
    def transform(values: Values, u: Array) -> Array:
        def gain(power: Array | float) -> Array:
            return np.expm1(power * values["mu"] + (power * values["sigma2"]) ** 2 / 2)

        power, jumps = 0.5 + 1j * u, values["rate2"] * values["T"]
        return Heston.transform(values, u) * np.exp(jumps * (gain(power) - power * gain(1)))


class HawkesCount:
    """The count x of a process whose intensity S relaxes to `centre`, and rises by `force`."""

    def covers(self, claim: Claim) -> bool:
        return claim == Claim(z)

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        def moments(values: Values, *_: float) -> Moments:
            kick, feed, start = values["force"], values["rate"] * values["centre"], values["S"]
            net = kick - values["rate"]
            generator = [  # on 1, S, x, S², S x, x²
                [0, 0, 0, 0, 0, 0],
                [feed, net, 0, 0, 0, 0],
                [0, 1, 0, 0, 0, 0],
                [0, 2 * feed + kick**2, 0, 2 * net, 0, 0],
                [0, kick, feed, 1, net, 0],
                [0, 1, 0, 0, 2, 0],
            ]
            means = expm(np.array(generator) * values["T"]) @ [1, start, 0, start**2, 0, 0]
            return means[2], means[5] - means[2] ** 2

        return Formula(moments, setting.values)
