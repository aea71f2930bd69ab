"""The bias that remains, from the last two differences between levels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..planning.plan import Resolution
from ..planning.run import Run
from ..sampling.design import USUAL_GRIDS
from ..sampling.statistics import Measured, Sample
from ..sampling.thresholds import CLEAR, ROUNDED, SIGNED, SLIGHT

_SLOWER = 2.5  # standard errors by which the data must show a slower fall than the theory's
_NEAR_ORDER = (0.85, 1.4)  # the ratio's band about the theory's; a slower fall is the harmful side
_SETTLED = 0.1  # of the payoff's size: coarser differences are too far from the limit to trust
_CELL_STEPS = 4  # cells that span the time over which a path forgets, if rates set the mesh
_EDGE_STEPS = 64  # in each piece, before the order near a square-root end is trusted


def weak_orders(run: Run) -> tuple[float, float]:
    """The order that can be relied on, and the best that may be observed."""
    orders, most = run.compiled.module.ORDERS[0], run.plan.resolution or Resolution()
    assured = orders.near_edge if run.store.near_edge else orders.assured
    if run.plan.reduction.backward:  # its integrand ends at a barrier, or is sharp near T
        most = replace(most, assured_order=min(most.assured_order, 1))
    return min(assured, most.assured_order), min(orders.best, most.best_order)


def may_stall(run: Run, sample: Sample) -> bool:
    """Whether the bias may be at an extreme, so that the last grids agree by chance."""
    assured, best = weak_orders(run)
    is_early = run.store.near_edge and _steps_in_memory(run, sample) < _EDGE_STEPS
    return best <= 1 or assured < 1 or is_early or bool(run.plan.reduction.backward)


def _steps_in_memory(run: Run, sample: Sample) -> float:
    """The steps in a piece, or in the time over which a path forgets if that is shorter."""
    return float(
        min(sample.grid.steps / (len(run.compiled.cuts) - 1), _CELL_STEPS * 2**sample.level)
    )


def _steps_in_bulk(run: Run, sample: Sample) -> float:
    """The steps in a piece, were all as long as its longest: those near a date do not count."""
    mesh, longest = run.mesh, np.zeros(len(run.compiled.cuts) - 1)
    np.maximum.at(longest, mesh.pieces, mesh.lengths)
    return float(np.rint(np.diff(run.compiled.cuts) / longest).mean() * 2**sample.level)


def remaining_bias(last: Measured, before: Measured, orders: tuple[float, float]) -> Measured:
    """The tail of a geometric series, whose ratio is the theory's unless the data say otherwise.

    The difference before the last counts too, in case the last is small by a change of sign.
    """
    least, most = (2.0**order for order in orders)
    slowest = min(least, 2) ** 0.5  # differences that do not fall at all still get a finite tail
    small, large = abs(last.value), abs(before.value)
    with np.errstate(all="ignore"):
        low = np.fmax((large - before.stderr) / (small + last.stderr), least)
        high = (large + SIGNED * before.stderr) / np.maximum(small - _SLOWER * last.stderr, 0)
        ratio = np.where(high < least, np.fmax(large / small, slowest), np.minimum(low, most))
    signed = (small > SIGNED * last.stderr) & (large > SIGNED * before.stderr)
    ratio = np.where(signed & (last.value * before.value < 0), np.minimum(ratio, 2), ratio)
    from_last, from_before = 1 / (ratio - 1), 1 / (most * (np.minimum(ratio, least) - 1))
    by_last = from_last * small >= from_before * large
    return Measured(
        np.where(by_last, from_last * small, from_before * large),
        np.where(by_last, from_last * last.stderr, from_before * before.stderr),
    )


class Assessment(NamedTuple):
    estimate: Measured
    bias: Measured
    extrapolations: np.ndarray  # for each output
    hope: np.ndarray  # the bias that more samples may yet show, by allowing an extrapolation


def from_grids(run: Run, terms: Sequence[Sample]) -> Assessment:
    """Assess the last term, which has the finest grid, with extrapolation where it helps."""
    orders = assured, best = weak_orders(run)
    gain, sample = 1 / (2**best - 1), terms[-1]
    estimate, last, before, sharper, change = sample.measure(
        (1,), (0, 1), (0, 0, 1), (1, gain), (0, 1 + gain, -gain)
    )
    bias, share = remaining_bias(last, before, orders), _residual_share(run, sample)
    # Far from the limit the ratio passes through every value on its way to the true one.
    size = np.hypot(terms[0].mean(), np.sqrt(terms[0].variance()))
    settled = abs(before.value) < _SETTLED * size
    settled &= not run.store.near_edge or _steps_in_bulk(run, sample) >= _EDGE_STEPS
    if assured < best and not run.store.near_edge:
        settled &= ~_was_slower(run, sample, best)
    regular = settled & supports_order(last, before, best)
    undecided = settled & ~regular & (abs(change.value) < SIGNED * change.stderr)
    hope = np.where(undecided, share * abs(before.value) / 2**best, math.inf)
    worthwhile = SLIGHT * np.minimum(run.tol, estimate.stderr)
    found = Assessment(estimate, bias, np.zeros(len(size), int), hope)
    if (wanted := regular & (bias.value > worthwhile)).any():
        found = _improved(found, wanted, sharper, _left_by_one(last, change, share), 1)
    wanted = regular & (found.bias.value > worthwhile)
    if sample.design.grids > 3 and assured == best and wanted.any():
        twice, rest, follows = _extrapolated_twice(sample, best)
        found = _improved(found, wanted & follows, twice, rest, 2)
    return found


def extrapolated_once(
    run: Run, sample: Sample, measure: Callable[..., list[Measured]]
) -> tuple[Measured, Measured]:
    """The estimate and its bias, from features like this sample's."""
    gain = 1 / (2 ** weak_orders(run)[1] - 1)
    last, sharper, change = measure((0, 1), (1, gain), (0, 1 + gain, -gain))
    return sharper, _left_by_one(last, change, _residual_share(run, sample))


def _left_by_one(last: Measured, change: Measured, share: float) -> Measured:
    """The bias that one extrapolation leaves.

    The change between the extrapolations from (N, N/2) and (N/2, N/4) bounds it, unless two coarse
    grids agree by chance. So a share of the last difference counts as well.
    """
    return Measured(np.maximum(abs(change.value) / 2, share * abs(last.value)), change.stderr / 2)


def _residual_share(run: Run, sample: Sample) -> float:
    """The share of the last difference that is taken to remain after one extrapolation.

    The correction is 1/(2^best − 1) of that difference. The bias's next term is smaller by about
    h^(p/2) at the assured order p: h at order 2, and √h at order 1. Here h = 4/(p·n) for n steps in
    a path's memory: the middle grid's step at order 2, and the coarsest's at order 1.
    """
    assured, best = weak_orders(run)
    return float((4 / assured / _steps_in_memory(run, sample)) ** (assured / 2) / (2**best - 1))


def _improved(
    found: Assessment, allowed: np.ndarray, estimate: Measured, bias: Measured, times: int
) -> Assessment:
    better = allowed & (bias.value + bias.stderr < found.bias.value + found.bias.stderr)
    return Assessment(
        _choose(better, estimate, found.estimate),
        _choose(better, bias, found.bias),
        np.where(better, times, found.extrapolations),
        found.hope,
    )


def _extrapolated_twice(sample: Sample, order: float) -> tuple[Measured, Measured, np.ndarray]:
    """From four grids: the estimate, its bias, and whether the data show the next term.

    A symmetric step has even powers of h alone, and one with a Runge–Kutta flow odd ones too. So
    the changes between once-extrapolated values must fall by 2^(order + 2) or by 2^(order + 1).
    The bias is taken to be all that the slower of these would correct.
    """
    gain, slow, fast = 1 / (2**order - 1), 2 ** (order + 1), 2 ** (order + 2)
    rows = ((1, gain + (1 + gain) / (ratio - 1), -gain / (ratio - 1)) for ratio in (slow, fast))
    odd, even, change, earlier = sample.measure(
        *rows, (0, 1 + gain, -gain), (0, 0, 1 + gain, -gain)
    )
    sign, noise = np.sign(earlier.value), SIGNED * change.stderr
    least, most = (
        abs(earlier.value) / (_NEAR_ORDER[1] * fast),
        abs(earlier.value) / (_NEAR_ORDER[0] * slow),
    )
    follows = (sign * change.value + noise > least) & (sign * change.value - noise < most)
    follows &= abs(earlier.value) > 2 * SIGNED * earlier.stderr
    rest = np.maximum(abs(change.value), abs(earlier.value) / fast) / (slow - 1)
    is_even = abs(earlier.value) > math.sqrt(slow * fast) * abs(change.value)
    return _choose(is_even, even, odd), Measured(rest, change.stderr / (slow - 1)), follows


def _was_slower(run: Run, sample: Sample, order: float) -> np.ndarray:
    """Whether the grid tried before clearly lacked this order.

    Errors of two orders and opposite signs make a hump, and on its near side the differences fall
    ever faster. So an order that only the last grid shows, and no theory assures, is no evidence.
    """
    tried = [
        each
        for each in run.samples.values()
        if 0 < sample.level - each.level <= 2 and each.count and each.design.grids >= USUAL_GRIDS
    ]
    coarser = max(tried, key=lambda each: (each.level, each.count), default=None)
    if coarser is None:
        return np.array(False)
    last, before = coarser.measure((0, 1), (0, 0, 1))
    slowest = (2 * _NEAR_ORDER[0]) ** order * (abs(last.value) - SIGNED * last.stderr)
    return np.asarray(abs(before.value) + SIGNED * before.stderr < slowest)


def _choose(condition: np.ndarray, a: Measured, b: Measured) -> Measured:
    return Measured(np.where(condition, a.value, b.value), np.where(condition, a.stderr, b.stderr))


def halvings_needed(run: Run, bias: Measured, allowed: np.ndarray) -> float:
    """The fewest halvings of the step for each judged output's bias to fall to what is allowed."""
    clear = (bias.value - CLEAR * bias.stderr)[run.judged]
    return math.log2(max((clear / allowed).max(), 1)) / weak_orders(run)[1]


def supports_order(last: Measured, before: Measured, order: float) -> np.ndarray:
    """Whether the differences stand clear of their noise and fall as that order says."""
    with np.errstate(all="ignore"):
        ratio = before.value / last.value / 2**order
    slow, fast = _NEAR_ORDER
    return (abs(last.value) > SIGNED * last.stderr) & (ratio > slow**order) & (ratio < fast)


def relative_accuracy(values: np.ndarray, tol: float) -> np.ndarray:
    """What the tolerance asks of each payoff, and so of its derivatives."""
    return np.asarray(tol / np.maximum(abs(values), tol))


def gradients_lag(run: Run, value: Measured, bias: Measured) -> bool:
    """Whether a derivative's bias clearly passes its standard error and the payoff's accuracy.

    One that has a tolerance of its own is judged by that instead.
    """
    if not run.compiled.problem.wrt:
        return False
    k = run.compiled.payoff_count
    relative = relative_accuracy(value.value[:k], run.value_tol)
    allowed = np.maximum(value.stderr, abs(value.value) * np.resize(relative, len(value.value)))
    rounding = ROUNDED * abs(value.value).max()
    clear = bias.value - SIGNED * bias.stderr > allowed + rounding
    return bool(clear[np.setdiff1d(run.columns.derivatives, run.judged)].any())
