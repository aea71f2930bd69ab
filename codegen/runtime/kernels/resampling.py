"""The weights of a cloud of particles after a row, and its systematic resampling.

A particle may have a copy on a coarser grid. The two are resampled as one, by the mean of their
weights, and each keeps the ratio that makes its own filter unbiased. So they stay close, and the
difference between the grids has little noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, fma, lift, select, spread, to_float, to_word
from ..ir.memory import OutputArray, Rows, Scalar
from ..math.elementary import at_least, exp, log
from ..targets.backend import FLOAT, UNIFORM, Shape
from ..targets.target import WIDEST


class Cloud(NamedTuple):
    """The particles of one filter."""

    count: Scalar  # a multiple of 2 * WIDEST
    copies: Scalar  # 1, or 2 if the second takes steps twice as long
    threshold: Scalar  # the effective share of the particles, below which they are resampled
    states: OutputArray  # (copy, variable, particle), as they leave a row
    logs: OutputArray  # (copy, particle): of their weights, which average 1
    moved: OutputArray  # as `states`, when they reach a row
    weights: OutputArray  # (copy, particle): of those, given the row. The largest is 1
    parents: OutputArray  # of each particle that leaves a row, if it was resampled; and one more


class RowOutcome(NamedTuple):
    """What the kernel writes for each row and copy."""

    term: Scalar  # of the log-likelihood
    effective: Scalar  # sample size
    lost: Scalar  # the share of the weight whose paths failed on the way
    is_resampled: Scalar


class CloudTotal:
    """A sum or the like over all particles, whose rounding does not depend on the vectors' width."""

    def __init__(self, fold: Callable[[Lanes, Lanes], Lanes], first: float) -> None:
        self.fold, self.parts = fold, Rows(WIDEST, UNIFORM).memory
        with repeat(WIDEST) as i:
            self.parts[i] = first

    def add(self, first: Lanes, values: Lanes) -> None:
        """Take in the values of the particles from the `first` on."""
        place = first & (WIDEST - 1)
        self.parts[place] = self.fold(self.parts.load(place, values.shape), values)

    def result(self) -> Lanes:
        total = Variable(self.parts[0])
        with repeat(WIDEST - 1) as i:
            total.set(self.fold(total.get(), self.parts[i + 1]))
        return total.get()


def weigh(cloud: Cloud, copy: Lanes, shape: Shape) -> tuple[Lanes, Lanes, Lanes]:
    """Turn a copy's `logs` into `weights`. Return their mean, its log, and the effective size."""
    first, largest = copy * cloud.count, CloudTotal(at_least, -math.inf)
    with repeat(cloud.count / shape.width) as k:
        largest.add(k * shape.width, cloud.logs.load(first + k * shape.width, shape))
    top = select((top := largest.result()) > -math.inf, top, 0.0)
    sums, squares = CloudTotal(Lanes.__add__, 0.0), CloudTotal(lambda x, w: fma(w, w, x), 0.0)
    with repeat(cloud.count / shape.width) as k:
        place = k * shape.width
        cloud.weights[first + place] = weight = exp(cloud.logs.load(first + place, shape) - top)
        sums.add(place, weight)
        squares.add(place, weight)
    total, square = sums.result(), Variable(0.0, kind=FLOAT)
    with repeat(WIDEST) as i:
        square.set(square.get() + squares.parts[i])
    mean = total / to_float(cloud.count)
    return mean, top + log(mean), select(total > 0.0, total * total / square.get(), 0.0)


def keep(cloud: Cloud, size: int, terms: Rows, shape: Shape) -> None:
    """Let every particle go on, with its weight."""
    count = cloud.count
    with repeat(cloud.copies * count * size / shape.width) as k:
        cloud.states[k * shape.width] = cloud.moved.load(k * shape.width, shape)
    with repeat(cloud.copies) as copy, repeat(count / shape.width) as k:
        place, term = copy * count + k * shape.width, terms[copy]
        cloud.logs[place] = cloud.logs.load(place, shape) - select(term > -math.inf, term, 0.0)


def resample(cloud: Cloud, size: int, means: Rows, uniform: Lanes, shape: Shape) -> None:
    """Draw the particles that go on. No branch depends on a weight, as none could be foreseen."""
    count, parents, last = cloud.count, cloud.parents, cloud.copies - 1
    factors = 0.5 / means[0], 0.5 / means[last]

    def share(i: Lanes) -> Lanes:
        return fma(cloud.weights[i], factors[0], cloud.weights[last * count + i] * factors[1])

    with repeat(count / shape.width) as k:
        parents[k * shape.width] = spread(lift(0, count.kind), shape)
    before, latest = Variable(uniform), Variable(0)
    with repeat(count) as i:  # of those that mark one place, only the last has offspring
        place = to_word(before.get())
        parents[select(place < count, place, count)] = i
        before.set(before.get() + share(i))
    with repeat(count) as i:
        latest.set(select(parents[i] > latest.get(), parents[i], latest.get()))
        parents[i] = latest.get()
    with repeat(cloud.copies) as copy, repeat(count / shape.width) as k:
        place, chosen = k * shape.width, parents.load(k * shape.width, shape)
        with repeat(size) as i:
            first = (copy * size + i) * count
            cloud.states[first + place] = cloud.moved[chosen + first]
        cloud.logs[copy * count + place] = spread(lift(0.0), shape)
        with when(last > 0):
            own = cloud.weights[chosen + copy * count] / means[copy]
            cloud.logs[copy * count + place] = log(own / share(chosen))
