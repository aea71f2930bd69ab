"""From the kernel's results for each path to a value, and to each part of its error."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...runtime.kernels.exercise import PathResults

CONFIDENCE = 2  # standard errors, by which the bounds are widened: as for a 95% interval
SEEN = 3  # standard errors, beyond which a mean is not noise
# Thinning the dates twice loses (1 + 2^p) times as much as once, if the error has the order p. The
# policy is not refitted for it, which raises a ratio of 2 to about 2.2 and the loss with it.
_SMOOTH_RATIO, _LEAST_RATIO = 2.2, 1.1
_ROUGH_RATIO = 2**0.5  # of the order 1/2, as where a barrier or a peak is to be caught
_NOISIER = 2  # times its share, that the gap gains with a quarter of the inner samples: 1 to 7
_SECOND_ORDER = 1 / 8  # of the steps' change, as it is measured along paths of the longer steps


class SampleMean(NamedTuple):
    """A sample's mean and its standard error."""

    value: float
    stderr: float

    @classmethod
    def of(cls, sample: Any) -> "SampleMean":
        """The error allows for a few more paths like the farthest, which a sample may lack."""
        mean = float(sample.mean())
        deviations = sample - mean
        squares = float((deviations**2).sum() + 3 * abs(deviations).max() ** 2)
        return cls(mean, math.sqrt(squares) / len(sample))

    @property
    def reach(self) -> float:
        """A size that it is unlikely to exceed."""
        return abs(self.value) + CONFIDENCE * self.stderr


class Errors(NamedTuple):
    """The parts of an error that more paths would not remove, by their causes."""

    noise: float = 0  # half of the gap, as far as the inner samples' noise opens it
    fit: float = 0  # and as far as the fit does
    dates: float = 0
    steps: float = 0
    bump: float = 0


class Valuation(NamedTuple):
    """A value or a derivative, in the middle of what its bounds allow."""

    value: float
    stderr: float
    errors: Errors
    margin: float = 0  # the standard errors that its bias includes

    @property
    def bias(self) -> float:
        return sum(self.errors) + self.margin * self.stderr

    @property
    def error(self) -> float:
        return math.hypot(self.bias, self.stderr)

    def stderr_for(self, tol: float) -> float:
        """The standard error that would bring the whole error to `tol`, which exceeds the rest."""
        rest, growth = sum(self.errors), 1 + self.margin**2
        return (math.sqrt(growth * tol**2 - rest**2) - self.margin * rest) / growth


class Measurement(NamedTuple):
    """What one scenario's paths gave."""

    paths: PathResults
    checked: PathResults | None  # on finer grids too, unless the step is exact

    @property
    def gap(self) -> float:
        """How far the upper bound lies above the lower."""
        return float((self.paths.upper - self.paths.lower).mean())


class StepBias(NamedTuple):
    """What the check of the steps found."""

    change: SampleMean  # of the value on steps a quarter as long. The bounds move by it
    left: float  # the error after that
    noise: float  # the part of that which more paths would remove


class Judge(NamedTuple):
    """Turns measurements into valuations."""

    is_american: bool
    may_stop_at_once: bool
    order: float  # that the steps' bias is assured of
    unresolved: float = 0  # what the dates may miss altogether

    def valuation(self, measured: Sequence[Measurement], weights: Mapping[int, float]) -> Valuation:
        """The weighted sum of these scenarios' values.

        Each lies within half of its gap of the middle, so the gaps add up by the weights' sizes.
        The errors of the dates and the steps change smoothly, and go by the weights themselves.
        """
        open_ones = {k: w for k, w in weights.items() if not self._stops_at_once(measured[k])}
        value = sum(
            w * self.at_once(measured[k].paths) for k, w in weights.items() if k not in open_ones
        )
        if not open_ones:
            return Valuation(value, 0.0, Errors())
        bounds, noise, gap = np.zeros((2, len(measured[0].paths.lower))), 0.0, 0.0
        for k, weight in open_ones.items():
            paths = measured[k].paths
            lower, upper = float(paths.lower.mean()), float(paths.upper.mean())
            wider = float((paths.noisier_upper - paths.noisier_lower).mean()) - (upper - lower)
            bounds += weight * np.array([paths.lower, paths.upper])
            value += weight * max((lower + upper) / 2, self.at_once(paths))
            gap += abs(weight) * max(upper - lower, 0) / 2
            noise += abs(weight) * max(min(wider / _NOISIER, upper - lower), 0) / 2
        dates = self._dates_error(measured, open_ones) / 2
        steps = self.step_bias(measured, open_ones)
        errors = Errors(noise, gap - noise, abs(dates), steps.left)
        stderr = math.hypot(
            max(SampleMean.of(bound).stderr for bound in bounds), steps.change.stderr
        )
        value += steps.change.value + (dates if math.isfinite(dates) else 0)
        return Valuation(value, stderr, errors)

    def at_once(self, paths: PathResults) -> float:
        """The reward at time 0, if that is a date of exercise."""
        return float(paths.first_reward[0]) if self.may_stop_at_once else -math.inf

    def first_chance(self, paths: PathResults) -> float:
        """The chance that the policy stops as early as it can."""
        if self.at_once(paths) >= paths.lower.mean():
            return 1.0
        return 0.0 if self.may_stop_at_once else float(np.mean(paths.stop == 0))

    def _stops_at_once(self, measured: Measurement) -> bool:
        """Whether the reward at time 0 is above all that the value of going on can be."""
        if not self.may_stop_at_once:
            return False
        upper, alone = SampleMean.of(measured.paths.upper), ([measured], {0: 1})
        steps = self.step_bias(*alone)
        unseen = self._dates_error(*alone) + steps.change.reach + steps.left
        return self.at_once(measured.paths) >= upper.value + SEEN * upper.stderr + unseen

    def _dates_error(self, measured: Sequence[Measurement], weights: Mapping[int, float]) -> float:
        """What exercise at any time adds, with its sign, from what thinning the dates loses."""
        if not (self.is_american and weights):
            return 0.0
        if self.unresolved:
            return self.unresolved * sum(map(abs, weights.values()))
        own, losses = measured[0].paths, {k: measured[k].paths for k in weights}
        once = SampleMean.of(own.lower - own.lower_by_halves)
        again = SampleMean.of(own.lower_by_halves - own.lower_by_quarters)
        ratio = _ROUGH_RATIO
        if once.value > SEEN * once.stderr:  # the nearest to it that the sample allows
            low, high = ((again.value + k * again.stderr) / once.value for k in (-1, CONFIDENCE))
            ratio = min(max(ratio, low), high, _SMOOTH_RATIO)
        if ratio < _LEAST_RATIO:
            return math.inf
        loss = SampleMean.of(
            sum(weights[k] * (x.lower - x.lower_by_halves) for k, x in losses.items())
        )
        most = math.copysign(abs(loss.value) + loss.stderr, loss.value if len(weights) > 1 else 1)
        # Below the rough ratio this is a geometric series. Above it the two orders are mixed.
        series = (_SMOOTH_RATIO - 1) / (min(ratio, _ROUGH_RATIO) - 1)
        return most * float(np.interp(ratio, [_ROUGH_RATIO, _SMOOTH_RATIO], [series, 1]))

    def step_bias(self, measured: Sequence[Measurement], weights: Mapping[int, float]) -> StepBias:
        checks = [(w, x) for k, w in weights.items() if (x := measured[k].checked)]
        if not checks:
            return StepBias(SampleMean(0, 0), 0, 0)
        finest = SampleMean.of(sum(w * x.finest for w, x in checks) / (2**self.order - 1))
        change = SampleMean.of(sum(w * (x.finer + x.finest) for w, x in checks))
        left = abs(finest.value) + finest.stderr + _SECOND_ORDER * abs(change.value)
        return StepBias(change, left, finest.stderr)
