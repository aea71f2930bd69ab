"""The weights of a cloud of particles after a row, and its systematic resampling.

They are resampled in the order of one variable, which leaves less noise. It also lets the next
noise be spread evenly over that order, as in Gerber and Chopin's sequential quasi-Monte Carlo.

A particle may have a copy on a coarser grid. The two are resampled as one, by the mean of their
weights, and each keeps the ratio that makes its own filter unbiased. So they stay close, and the
difference between the grids has little noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, fma, lane_numbers, lift, select, spread, to_float, to_word
from ..ir.memory import Memory, OutputArray, Rows, Scalar
from ..math.elementary import at_least, exp, finite, log
from ..targets.backend import FLOAT, UNIFORM, Shape
from ..targets.target import WIDEST


class Cloud(NamedTuple):
    """The particles of one filter."""

    count: Scalar  # a multiple of 2 * WIDEST
    copies: Scalar  # 1, or 2 if the second takes steps twice as long
    threshold: Scalar  # the effective share of the particles, below which they are resampled
    key: Scalar  # the variable that orders them
    states: OutputArray  # (copy, variable, particle), as they leave a row
    logs: OutputArray  # (copy, particle): of their weights, which average 1
    moved: OutputArray  # as `states`, when they reach a row
    weights: OutputArray  # (copy, particle): of those, given the row. The largest is 1
    parents: OutputArray  # of each particle that leaves a row, if it was resampled
    bins: OutputArray  # of each particle that reaches a row
    below: OutputArray  # for each bin, the offspring that are due before it
    ranked: OutputArray  # as `parents`, in order; and one more


class RowOutcome(NamedTuple):
    """What the kernel writes for each row and copy."""

    term: Scalar  # of the log-likelihood
    effective: Scalar  # sample size
    lost: Scalar  # the share of the weight whose paths failed on the way
    is_resampled: Scalar


class CloudTotal:
    """A sum or the like over all particles, which rounds alike at any width of vector."""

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


def weighted_mean(cloud: Cloud, values: Memory, row: Lanes, shape: Shape) -> Lanes:
    """Return the mean over the particles of a row of values, times the first copy's `weights`."""
    total = CloudTotal(Lanes.__add__, 0.0)
    with repeat(cloud.count / shape.width) as k:
        place = k * shape.width
        value = values.load(row * cloud.count + place, shape)
        total.add(place, cloud.weights.load(place, shape) * value)
    return total.result() / to_float(cloud.count)


def keep(cloud: Cloud, size: int, terms: Rows, shape: Shape) -> None:
    """Let every particle go on, with its weight."""
    count = cloud.count
    with repeat(cloud.copies * count * size / shape.width) as k:
        cloud.states[k * shape.width] = cloud.moved.load(k * shape.width, shape)
    with repeat(cloud.copies) as copy, repeat(count / shape.width) as k:
        place, term = copy * count + k * shape.width, terms[copy]
        cloud.logs[place] = cloud.logs.load(place, shape) - select(term > -math.inf, term, 0.0)


def _rank_at(place: Lanes) -> Lanes:
    """Return the rank of the particle at this place. Its mirror image has the next or the last."""
    pair = ((place >> 1) & -WIDEST) + (place & (WIDEST - 1))
    return pair * 2 + ((place & WIDEST) >> (WIDEST.bit_length() - 1))


def _bin(cloud: Cloud, shape: Shape) -> None:
    """Put each particle in one of `count` bins along the key variable, about one to a bin."""
    count, first = cloud.count, cloud.key * cloud.count

    def mean_of(function: Callable[[Lanes], Lanes]) -> Lanes:
        total = CloudTotal(Lanes.__add__, 0.0)
        with repeat(count / shape.width) as k:
            x = cloud.moved.load(first + k * shape.width, shape)
            total.add(k * shape.width, select(finite(x), function(x), 0.0))
        return total.result() / to_float(count)

    centre = mean_of(lambda x: x)
    size = mean_of(lambda x: abs(x - centre))
    with repeat(count / shape.width) as k:
        gap = cloud.moved.load(first + k * shape.width, shape) - centre
        level = gap / (abs(gap) + size)
        level = select(finite(level), level, 0.0)
        cloud.bins[k * shape.width] = to_word((level + 1.0) * (0.5 * to_float(count - 1)))


def resample(cloud: Cloud, size: int, means: Rows, uniform: Lanes, shape: Shape) -> None:
    """Draw the particles that go on. No branch depends on a weight, as none could be foreseen."""
    count, ranked, last = cloud.count, cloud.ranked, cloud.copies - 1
    factors, below = (0.5 / means[0], 0.5 / means[last]), cloud.below

    def share(i: Lanes) -> Lanes:
        return fma(cloud.weights[i], factors[0], cloud.weights[last * count + i] * factors[1])

    _bin(cloud, shape)
    with repeat(count / shape.width) as k:
        ranked[k * shape.width] = spread(lift(-1, count.kind), shape)
        below[k * shape.width] = spread(lift(0.0), shape)
    with repeat(count) as i:
        below[cloud.bins[i]] = below[cloud.bins[i]] + share(i)
    total, latest = Variable(uniform), Variable(0)
    with repeat(count) as i:
        own, below[i] = below[i], total.get()
        total.set(total.get() + own)
    with repeat(count) as i:  # a particle with offspring marks the rank of the first
        before = below[cloud.bins[i]]
        below[cloud.bins[i]] = after = before + share(i)
        rank = to_word(before)
        ranked[select((rank < to_word(after)) & (rank < count), rank, count)] = i
    with repeat(count) as i:
        latest.set(select(ranked[i] < 0, latest.get(), ranked[i]))
        ranked[i] = latest.get()
    with repeat(cloud.copies) as copy, repeat(count / shape.width) as k:
        place = k * shape.width
        cloud.parents[place] = chosen = ranked[_rank_at(place + lane_numbers(shape))]
        with repeat(size) as i:
            first = (copy * size + i) * count
            cloud.states[first + place] = cloud.moved[chosen + first]
        cloud.logs[copy * count + place] = spread(lift(0.0), shape)
        with when(last > 0):
            own = cloud.weights[chosen + copy * count] / means[copy]
            cloud.logs[copy * count + place] = log(own / share(chosen))
