"""The forward and backward recursions on a finite chain, refined until their answer is sure."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..mesh import Array
from ..parts import Redraw
from ..symbols import Values
from .records import Columns, Readings, Schedule, Truth, moments

_SURE = 0.035  # of tol. What remains is at most 9/7 of the change between levels, so under 5%
_SURE_MEANS = 0.02  # of a standard deviation: a small part of what a verdict allows
_MOST_AT_EDGE = 1e-5  # the chance of a cut end in any row: over 200 rows, under 5% of any tol
_LEAST_DENSITY = 1e-9  # of a row, over its usual value: below it, rounding in the moves shows


class Chain(NamedTuple):
    """A process on finitely many states."""

    nodes: Columns  # each variable's value in each state
    first: Array  # the law at t0
    move: Array  # the transition matrix of one tick
    edge: Array  # marks the states at which a larger space was cut off
    widths: Array | float = 1.0  # of the cells, which turn an exact reading's chance into a density


class Finite(ABC):
    """A process that is solved on chains, whose error falls as 1 / level² or faster."""

    levels: Sequence[int] = (2, 3, 4, 6, 8, 12)

    @abstractmethod
    def chain(self, p: Values, tick: float, level: int) -> Chain:
        """The chain of this level. It has all the states of level 1."""

    def start(self, p: Values, t0: float) -> Columns:
        chain = self.chain(p, 0.0, 1)
        return {name: values[chain.first.argmax()] for name, values in chain.nodes.items()}

    def simulate(self, p: Values, when: Schedule, random: np.random.Generator) -> Columns:
        chain = self.chain(p, when.tick, self.levels[0])
        path = [random.choice(len(chain.first), p=chain.first)]
        for move in _moves(chain, when):
            path.append(random.choice(len(move), p=move[path[-1]] / move[path[-1]].sum()))
        now = {name: values[path[1:]] for name, values in chain.nodes.items()}
        return now | {f"last_{name}": values[path[:-1]] for name, values in chain.nodes.items()}

    def factors(
        self, chain: Chain, p: Values, when: Schedule, readings: Readings, data: Columns
    ) -> tuple[Sequence[Array], Array]:
        """Each row's transition matrix, and the density of its readings by old and new state."""
        state = chain.nodes | {f"last_{name}": v[:, None] for name, v in chain.nodes.items()}
        weights = np.ones(1)
        for name, reading in readings.items():
            seen = data[name][:, None, None]
            weights = weights * reading.density(seen, p, state)
            if reading.exact:
                weights /= np.where(
                    np.isnan(seen) | (when.ticks == 0)[:, None, None], 1, chain.widths
                )
        return _moves(chain, when), weights

    def solve(
        self, p: Values, when: Schedule, readings: Readings, data: Columns, tol: float
    ) -> Truth:
        """The first answer that agrees with the one before, as it is or after extrapolation."""
        found, limits = [], [np.nan]
        for k, level in enumerate(self.levels):
            chain = self.chain(p, when.tick, level)
            found.append(_recursions(chain, *self.factors(chain, p, when, readings, data)))
            if len(self.levels) == 1:
                return found[0]
            if k:
                change = found[k].loglik - found[k - 1].loglik
                limits.append(found[k].loglik + change / ((level / self.levels[k - 1]) ** 2 - 1))
                least = np.fmin(abs(change), abs(limits[k] - limits[k - 1]))
                if least < _SURE * tol and _same_means(found[k], found[k - 1]):
                    return Truth(limits[k], found[k].filtered, found[k].smoothed)
        raise Redraw("the grids disagree")


def _moves(chain: Chain, when: Schedule) -> list[Array]:
    powers = {n: np.linalg.matrix_power(chain.move, int(n)) for n in set(when.ticks)}
    return [powers[n] for n in when.ticks]


def _same_means(fine: Truth, coarse: Truth) -> bool:
    """Whether the means agree wherever they are uncertain beyond rounding."""
    pairs = (fine.filtered, coarse.filtered), (fine.smoothed, coarse.smoothed)
    return all(
        np.allclose(mean, other[name][0], rtol=1e-10, atol=_SURE_MEANS * sd)
        for one, other in pairs
        for name, (mean, sd) in one.items()
    )


def _recursions(chain: Chain, moves: Sequence[Array], weights: Array) -> Truth:
    """Filter forwards and smooth backwards."""
    law, laws, totals = chain.first, [], []
    for move, weight in zip(moves, weights, strict=True):
        law = law @ move * weight[0] if len(weight) == 1 else law @ (move * weight)
        totals.append(law.sum())
        if not totals[-1] > 0:
            raise Redraw("a reading is out of reach")
        laws.append(law := law / totals[-1])
    if min(totals) < _LEAST_DENSITY * np.median(totals):
        raise Redraw("a reading is out of reach")
    later = [np.ones(len(law))]
    for move, weight, total in zip(moves[:0:-1], weights[:0:-1], totals[:0:-1], strict=True):
        back = move @ (weight[0] * later[-1]) if len(weight) == 1 else (move * weight) @ later[-1]
        later.append(back / total)
    both = np.array([laws, np.multiply(laws, later[::-1])])
    if (both @ chain.edge).max() > _MOST_AT_EDGE:
        raise Redraw("the state nears the end of the grid")
    states = ({name: moments(v, each) for name, v in chain.nodes.items()} for each in both)
    return Truth(np.log(totals).sum(), *states)
