"""What the split scheme must still resolve, although it steps linear factors exactly at any rate.

Their law at the nodes is right. What happens between the nodes is lost, and all long steps lose it
alike, so the differences between grids cannot show all of that.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from ...structure.splitting import FOLLOWING, HOLDING, Splitting, splitting_of
from ..pilot.paths import Pilot, usual_ends
from ..problem.factors import Modes, modes_of, readings_of
from ..sampling.thresholds import NUDGE, SQUARABLE
from .averages import hides_averages
from .fast_modes import initial_layers
from .scales import LowOrder, Rate, is_too_fast

_WITHIN_SIGHT = 4  # times the step that follows a mode: from there, finer grids show its effect
# The order 3H + ½ of a rough volatility's bias at H = 1/12. A rougher one over six decades of rates
# shows no less than 0.7, and the rule on leverage bounds that part of the bias by itself.
_ROUGH_ORDER = 0.75


def fast_factors(pilot: Pilot) -> Iterator[Rate | LowOrder]:
    """The rates of the factors that must be followed. Outlasting the others costs an order."""
    compiled, T = pilot.compiled, pilot.times[-1]
    if (form := compiled.attempt.schemes[0]) not in (FOLLOWING, HOLDING):
        return
    parts = splitting_of(pilot.sde)
    read = readings_of(pilot.sde, compiled.problem.payoffs)
    yield Rate(0, pilot.lifetime, modes_of(parts, read.watched, compiled.params, T).fastest)
    modes = modes_of(parts, read.between_nodes, compiled.params, T)
    if form == FOLLOWING:
        yield Rate(0, T, modes.fastest)
        return
    if not is_too_fast(modes.fastest, pilot.steps.max()):
        return
    yield LowOrder(_ROUGH_ORDER, 1)
    yield Rate(0, T, modes.fastest if hides_averages(pilot.run) else modes.turning)
    if _is_displaced(pilot, modes.factors):
        yield from initial_layers(pilot, modes.fastest)
    if parts.has_leverage:
        yield Rate(0, T, _fastest_leverage(pilot, parts, modes) / _WITHIN_SIGHT)


def _is_displaced(pilot: Pilot, factors: Sequence[sp.Symbol]) -> bool:
    """Whether one of them starts a step far from where it comes to rest."""
    values = np.nan_to_num(pilot.values[:, [pilot.sde.state.index(y) for y in factors]])
    moves, spreads = np.diff(values.mean(-1), axis=0), values[1:].std(-1)
    return bool((abs(moves) > spreads + np.median(abs(moves), axis=0)).any())


def _fastest_leverage(pilot: Pilot, parts: Splitting, modes: Modes) -> float:
    """The highest rate such that the leverage of the modes from there up can matter at `tol`.

    A step's noise moves a factor, which changes the variance of later noise. That skews a
    coordinate by 6ℓ/√T, where ℓ is the relative change in its volatility, summed over time. A step
    that holds the factors has this to first order. It misses the share ν² of it, which is the
    variance of that relative change.
    """
    at, rows, T = pilot.end, parts.rows, pilot.times[-1]
    drivers, factors = range(len(pilot.sde.drivers)), modes.factors
    rho = np.array([[at(pilot.sde.correlation[j, k]) for k in drivers] for j in drivers], float)
    loads = [[np.mean(at(rows[y].get(j, sp.S.Zero))) for j in drivers] for y in factors]
    rates, vectors = np.linalg.eig(modes.matrix)
    order = [k for k in np.argsort(-abs(rates)) if rates[k].real < 0]
    rates, modal = rates[order], (np.linalg.pinv(vectors) @ loads)[order]
    covariance = -(modal @ rho @ modal.conj().T) / (rates[:, None] + rates.conj())
    ends = np.array([at(y) for y in factors])
    nudges = NUDGE * np.where(ends.std(1) > 0, ends.std(1), 1)
    shifts = np.vstack([0 * nudges, np.diag(nudges)]).T[..., None]  # (factor, case, path)
    nudged = at.given(dict(zip(factors, ends[:, None] + shifts, strict=True)))
    skews = np.zeros(len(rates))
    for x in (x for x in pilot.sde.state if x not in parts.matrix and rows[x]):
        own = np.array(
            [nudged(rows[x].get(j, sp.S.Zero)) + 0 * nudged(factors[0]) for j in drivers]
        )
        variances = np.nan_to_num(np.einsum("jcp,jk,kcp->cp", own, rho, own))
        if not (usual := variances[0].mean()) > 0:
            continue
        # The relative change in the volatility, and the correlation with each mode: (mode, path).
        slopes = (
            vectors[:, order].T @ ((variances[1:] - variances[0]) / nudges[:, None]) / usual / 2
        )
        pulls = np.nan_to_num(modal @ rho @ own[:, 0] / np.sqrt(variances[0]))
        leverage = abs(np.cumsum(slopes * pulls / rates[:, None], axis=0).real).mean(1)
        sizes = abs(slopes).mean(1)
        bends = np.diag(abs(covariance * np.outer(sizes, sizes)).cumsum(0).cumsum(1))
        skews = np.fmax(skews, 6 * leverage * bends.clip(max=1) / math.sqrt(T))
    matters = skews * _effect_of_skewness(usual_ends(pilot.run).payoffs) > pilot.run.tol
    return float(abs(rates).max(where=matters, initial=0))


def _effect_of_skewness(payoffs: np.ndarray) -> float:
    """About the most that a payoff's mean moves with a unit of skewness.

    By Edgeworth's series it is E[payoff·He₃]/6, which is at most √6/6 of the payoff's deviation.
    Only a payoff of the tail comes near that, and it has a high kurtosis.
    """
    payoffs = np.nan_to_num(payoffs).clip(-SQUARABLE, SQUARABLE)
    centred, spreads = payoffs - payoffs.mean(1, keepdims=True), payoffs.std(1)
    kurtoses = np.nan_to_num(((centred / spreads[:, None]) ** 4).mean(1))
    return float((spreads * np.sqrt(kurtoses / 3).clip(1, math.sqrt(6))).max() / 6)
