"""Monte Carlo and randomised quasi-Monte Carlo on one grid, chosen from the measured bias.

Each sample walks its Brownian path with N, N/2 and N/4 steps. The differences give the bias and
the observed order, and Richardson extrapolation where that order supports it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..runtime.walks import Walk
from .bias import from_three_grids, gradients_lag, halvings_needed
from .outcome import LONGEST_LEAP, MOST_BIAS, SPARE, Outcome, gives_up, refining
from .sampler import Sampler
from .sobol import MOST_POINTS
from .tally import Measured, Tally
from .task import BLOCK, Design

REPLICATES = 16  # scramblings, which give the standard error to about a fifth
_PILOT = 4096  # samples: about a millisecond of a small model
_MARGIN = 1.1  # on the standard error, which is itself estimated and is looked at more than once
_CLEAR = 5  # standard errors by which a bias must be too large, to drop a grid on few samples
_EDGE_STEPS = 16  # near a square-root end, the bias still changes sign on fewer
_NOISE_SHARE = (
    0.8  # of the tolerance: what a finer grid is expected to leave for the standard error
)
_BLUR_WEIGHT = 1.4  # the bias's standard error counts as itself, and again in the bias it shows
_MOST_HALVINGS = 2  # in one round, since coarse grids overstate what is needed
_BEST_RATE = 1.25  # believed in the fall of a Sobol error, as a power of the samples
_RATE_GAIN = 0.2  # by which that rate may yet rise; a run is hopeless only if even that fails
_POOR_RATE = 0.7  # below it, most of the error is that of plain Monte Carlo
_EXACT = Design((Walk(),), ((1,),), alternate=True)
_THREE_GRIDS = Design(
    (Walk(), Walk(stride=2), Walk(stride=4)), ((1, 0, 0), (1, -1, 0), (0, 1, -1)), alternate=True
)


def single_level(sampler: Sampler, method: str, tol: float, budget: float) -> Outcome:
    design = _EXACT if sampler.exact else _THREE_GRIDS
    if method == "qmc" and sampler.model.noise.draws:
        design = replace(design, replicates=REPLICATES, averaged=sampler.averaged)
    level = 0 if sampler.exact else sampler.mesh.first_level
    last = sampler.finest_level
    return refining(sampler, level, last, lambda k: _run(sampler, method, design, k, tol, budget))


def _run(
    sampler: Sampler, method: str, design: Design, level: int, tol: float, budget: float
) -> Outcome:
    count, outlook = 0.0, 0.0
    while True:
        tally = sampler.tally(design, level, family=int(design.quasi))
        sampler.grow(tally, count or _pilot(sampler, tally, budget), outlook)
        estimate, bias, extrapolated = _assess(sampler, tally, tol)
        outcome = Outcome(method, estimate, bias.value, [tally], extrapolated=extrapolated)
        need = _need(sampler, tally, estimate, bias, tol)
        if need is None:
            return outcome
        likely, least = _counts(tally, need, estimate.stderr[: sampler.payoffs])
        unit = sampler.cost_to(tally, tally.count + 1) * 2**need.halvings
        outlook = sampler.cost + unit * (likely - (0 if need.halvings else tally.count))
        if need.halvings:
            level, count, step = level + min(need.halvings, _MOST_HALVINGS), 0, unit * BLOCK
            if (design, level) in sampler.tallies:  # a run that is resumed has been there
                continue
        else:
            count = _next_count(tally, likely, least, estimate.stderr[: sampler.payoffs])
            step = sampler.cost_to(tally, count)
        beyond = level > sampler.finest_level or (design.quasi and count > MOST_POINTS)
        if beyond or gives_up(sampler, step, unit * least, budget):
            return replace(outcome, needed=max(outlook, sampler.cost + step))


def _pilot(sampler: Sampler, tally: Tally, budget: float) -> int:
    affordable = (budget - sampler.cost) / 4 / sampler.cost_to(tally, tally.count + 1)
    wanted = min(_PILOT / tally.design.replicates, affordable)
    return int(2 ** int(math.log2(max(BLOCK, wanted))))


@dataclass(frozen=True)
class _Need:
    halvings: int  # of the step
    shortfall: float  # the factor by which the standard error must fall
    growth: float = 1.25  # of the samples, at least


def _need(
    sampler: Sampler, tally: Tally, estimate: Measured, bias: Measured, tol: float
) -> _Need | None:
    """What stands between this estimate and the tolerance, if anything."""
    k, steps = sampler.payoffs, tally.grid.steps / (len(sampler.cuts) - 1)
    error, size, blur = (x[:k] / tol for x in (_MARGIN * estimate.stderr, bias.value, bias.stderr))
    met = error**2 + size**2 + blur**2 <= 1
    sharp = np.hypot(error, blur) < MOST_BIAS  # so more samples would hardly help
    coarse = ~met & (size - np.where(sharp, 0, _CLEAR * blur) > MOST_BIAS)
    coarse |= sampler.near_edge and 1 < steps < _EDGE_STEPS
    if coarse.any() or (met.all() and gradients_lag(sampler, estimate, bias, tol)):
        halvings = math.floor(halvings_needed(sampler, bias, MOST_BIAS * tol))
        return _Need(max(1, halvings), float(error.max()) / _NOISE_SHARE, growth=1)
    room = np.sqrt(1 - np.clip(size - blur, 0, MOST_BIAS) ** 2)
    shortfall = np.hypot(error, _BLUR_WEIGHT * blur) / room
    return None if met.all() else _Need(0, float(shortfall.max()))


def _rate(tally: Tally, stderr: np.ndarray) -> float:
    """The power of the count that took the error from one sample's deviation to where it is."""
    with np.errstate(all="ignore"):
        gain = np.sqrt(tally.variance()[: len(stderr)] / tally.design.replicates) / stderr
    return max(math.log(max(np.fmin(gain, 1e9).min(), 1), tally.count), 0.5)


def _counts(tally: Tally, need: _Need, stderr: np.ndarray) -> tuple[float, float]:
    """The samples that will likely be needed, and the fewest that might do.

    The error falls as 1/√count, and with Sobol points at least as fast as it has so far.
    """
    rates = (0.5, 0.5)
    if tally.design.quasi:
        rate = _rate(tally, stderr)
        rates = (min(rate, _BEST_RATE), rate + _RATE_GAIN)
    likely, least = (tally.count * max(need.growth, need.shortfall ** (1 / r)) for r in rates)
    return likely, least


def _next_count(tally: Tally, likely: float, least: float, stderr: np.ndarray) -> float:
    """Sobol points are balanced at powers of 2. Where that gains little, halfway will do."""
    if not tally.design.quasi:
        return min(SPARE * likely, LONGEST_LEAP * tally.count)
    power = 2 ** int(math.log2(tally.count))
    if tally.count == power and SPARE * likely < 1.5 * power and _rate(tally, stderr) < _POOR_RATE:
        return 1.5 * power
    return power * (4 if least > 3 * power else 2)


def _assess(sampler: Sampler, tally: Tally, tol: float) -> tuple[Measured, Measured, bool]:
    """The estimate, its bias, and whether any output was extrapolated."""
    if len(tally.design.walks) > 1:
        return from_three_grids(sampler, tally, tol)
    [estimate] = tally.measure((1,))
    return estimate, Measured(0 * estimate.stderr, 0 * estimate.stderr), False
