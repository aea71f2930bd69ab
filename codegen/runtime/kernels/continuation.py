"""A fitted value of going on, as the exercise kernel evaluates it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..ir.control import Variable, repeat
from ..ir.lanes import Lanes, fma, lift, select
from ..ir.memory import FlatArray, Scalar
from ..math.elementary import at_least, at_most, finite, sqrt

MOST_RANKED = 8  # of the arguments of a maximum: those behind them seldom take the lead


class Position(NamedTuple):
    """Where the paths stand on a date. The reward is `paid` + `scale` times the first feature."""

    reward: Lanes
    paid: Lanes
    scale: Lanes
    features: Sequence[Lanes]


class Continuation(NamedTuple):
    """For each date: paid + scale * (c + l . x + sum of a * sqrt(1 + (b + w . x)^2)).

    Here x is the features less their centres, and the sum runs over the ridge functions. The
    bracket is held between two limits, since a fit means little far beyond its data.
    """

    ridges: Scalar
    weights: FlatArray  # for each date: two limits, the centres, c and l, then a, b and w by ridge
    floor: Scalar  # that no reward falls below, so that to stop there gains nothing


def feature_count(state: int, results: int, ranked: Sequence[int]) -> int:
    """Return the number of features, for a module with so many variables and results."""
    return state + results - 3 - sum(max(size - MOST_RANKED, 0) for size in ranked)


def position_of(outputs: Sequence[Lanes], state: int, ranked: Sequence[int]) -> Position:
    """Return the position, from the state and a module's results.

    The last results are groups of the sizes `ranked`, which give their largest members in order.
    A feature that has no value yet, such as a maximum over no dates, counts as 0.
    """
    reward, paid, scale, rest, *others = outputs[state:]
    leaders: list[Lanes] = []
    for size in reversed(ranked):
        others, leaders = others[:-size], [*_largest(others[-size:]), *leaders]
    features = [rest, *leaders, *others, *outputs[:state]]
    return Position(reward, paid, scale, [select(finite(x), x, 0.0) for x in features])


def _largest(values: Sequence[Lanes]) -> list[Lanes]:
    """Return the largest few of the values, in falling order."""
    kept: list[Lanes] = []
    for value in values:
        for place, other in enumerate(kept):
            kept[place], value = at_least(other, value), at_most(other, value)
        kept = [*kept, value][:MOST_RANKED]
    return kept


def value_of_going_on(fit: Continuation, date: Lanes, position: Position) -> Lanes:
    """Return the fitted value of not stopping on the date of this number."""
    weights, count = fit.weights, len(position.features)
    first = date * (fit.ridges * (count + 2) + (2 * count + 3)) + 2
    centred = [x - weights[first + i] for i, x in enumerate(position.features)]

    def affine(place: Lanes) -> Lanes:
        total = lift(weights[place])
        for i, x in enumerate(centred, 1):
            total = fma(weights[place + i], x, total)
        return total

    total = Variable(affine(first + count))
    with repeat(fit.ridges) as ridge:
        place = first + ridge * (count + 2) + (2 * count + 1)
        z = affine(place + 1)
        total.set(fma(weights[place], sqrt(fma(z, z, 1.0)), total.get()))
    held = at_most(at_least(total.get(), weights[first - 2]), weights[first - 1])
    return fma(position.scale, held, position.paid)
