"""Which devices a run tries, and whether it keeps them."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from ...model.errors import ModelError
from ...model.request import DIRECTION
from ..checks.tails import is_light
from ..methods.terms import try_coarser_grid
from ..pilot.paths import trial_level
from ..planning.run import Family, PayoffError, Sampler
from ..sampling.design import ONE_WALK, REPLICATES, Design
from ..sampling.statistics import Tally
from .importance import aim
from .known_means import fit_known
from .martingale import fit_martingale
from .rotation import fit_rotation

_REPLICATES = 32  # of a trial, which gives its error to an eighth
_POINTS = (64, 512)  # in each replicate of a trial: the fewest and the most
_TRIAL_SHARE = 0.03  # of the work ahead, for a trial with more than the fewest
_DECISIVE = 1.8  # a ratio of errors that chance gives once in 1,000 trials
_POWER = 1.4  # a run's work goes about as this power of its error at a given number of points
_HIDDEN_POWER = 3  # smoothing and rotation also make the error fall faster, which a trial hides
_GAIN = 0.9  # of the work, which a trial must promise
_TRIALS_AHEAD = 4  # pilots' worth of work that must lie ahead, for a device to repay its trial
_WORTH_COMPILING = 4e8  # operations ahead, about 20 ms, from which a smoothed module is tried
_WORTH_FITTING = 4e9  # and from which a martingale is: its regression takes a quarter of that
_FITTING = 4e7  # operations: about 2 ms of NumPy, for any fit
_RARE_KURTOSIS = 100  # that of an event of chance 1%
_BUDGET_SHARE = 0.1  # that one trial may take


def improve(
    sampler: Sampler, ahead: Mapping[Tally, float], halvings: int, tol: float, budget: float
) -> bool:
    """Whether a device was taken up. `ahead` has the samples that each term is likely to need."""
    devices, (base, *_), (*_, finest) = sampler.devices, ahead, ahead
    work = {
        tally: sampler.work(tally) * REPLICATES * (count * 2**halvings - tally.count)
        for tally, count in ahead.items()
    }
    total, steps = sum(work.values()), sampler.mesh.cells << trial_level(sampler)
    point = _REPLICATES * steps * sampler.work(finest) / finest.price  # its work
    worthwhile = _TRIALS_AHEAD * (2 * _POINTS[0] * point + _FITTING)
    affordable = _BUDGET_SHARE * (budget - sampler.cost) / len(sampler.scenarios)
    most = affordable / (len(_TRIALS) + 1) / (_REPLICATES * steps)  # points
    if most < _POINTS[0] or total < worthwhile:
        return False
    is_rare = (base.kurtosis[: sampler.payoffs] > _RARE_KURTOSIS).any()
    if is_rare and aim(sampler, base, tol, budget):
        return True
    left = total  # as each device lessens it
    for name, (attempt, least) in _TRIALS.items():
        if left > max(least, worthwhile) and devices.first_try(name):
            if attempt is _try_known:
                devices.was_light = is_light(base, sampler.payoffs)
                devices.cost_without_known = left * finest.price / sampler.work(finest)
            points = min(max(_TRIAL_SHARE * left / point, _POINTS[0]), _POINTS[1], most)
            left *= attempt(_Trial(sampler, trial_level(sampler), 2 ** int(math.log2(points))))
    if left < total:
        return True
    if halvings or sampler.exact:
        return False
    if try_coarser_grid(sampler, list(ahead), ahead[base], tol, budget):
        return True
    is_new = base.level not in devices.controls
    return is_new and work[base] > _WORTH_FITTING and _try_control(sampler, base)


def names_of(sampler: Sampler, terms: Sequence[Tally], extrapolations: int) -> list[str]:
    design = terms[0].design
    used = {
        "closed form": sampler.reduced and not sampler.model.is_random,
        "drivers integrated out": sampler.reduced and sampler.model.is_random,
        "direction integrated out": design.smoothed or sampler.is_always_smoothed,
        "known means": design.known,
        "rotation": design.rotation,
        "importance sampling": design.tilt,
        "coarse grids": len(terms) > 1,
        "martingale control": design.control,
        "double extrapolation": extrapolations > 1,
    }
    return [name for name, is_used in used.items() if is_used]


class _Trial(NamedTuple):
    """Small runs on noise of their own, which all designs share."""

    sampler: Sampler
    level: int
    points: int

    def share(self, before: Design, after: Design, power: float = _POWER) -> float:
        """Of a run's work that would be left, if that is a gain, and else 1."""
        sampler = self.sampler
        tallies = [
            sampler.tally(replace(design, replicates=_REPLICATES), self.level, Family.TRIAL)
            for design in (before, after)
        ]
        for points in (_POINTS[0], self.points):
            for tally in tallies:
                sampler.grow(tally, max(points, *(each.count for each in tallies)))
            old, new = (tally.stderr()[: sampler.payoffs].max() for tally in tallies)
            if new < old / _DECISIVE or new > old * _DECISIVE:
                break
        if not new < old:
            return 1
        dearer = sampler.work(tallies[1]) / sampler.work(tallies[0])
        gains = (new / old) ** power * dearer < _GAIN
        return float(min((new / old) ** _POWER * dearer, _GAIN)) if gains else 1

    def of(self, power: float = _POWER, **changes: Any) -> float:
        """The share after these changes to the devices, which are made if they gain."""
        now = self.sampler.devices.applied(ONE_WALK)
        if (left := self.share(now, replace(now, **changes), power)) < 1:
            vars(self.sampler.devices).update(changes, controls={}, bases={})
        return left


def _try_rotation(trial: _Trial) -> float:
    if not trial.sampler.model.noise.draws:
        return 1
    rotation = fit_rotation(trial.sampler, trial.sampler.devices.applied(ONE_WALK))
    return trial.of(_HIDDEN_POWER, rotation=rotation) if rotation else 1


def _try_direction(trial: _Trial) -> float:
    """A tilt would weight paths by the very normal that is integrated out."""
    sampler, left = trial.sampler, 1.0
    devices, plain = sampler.devices, sampler.module
    if devices.tilt or sampler.options.smoothing != DIRECTION or sampler.is_always_smoothed:
        return 1
    with suppress(ModelError, PayoffError):  # too large, or a part of its formula overflows
        module = sampler.module_for(replace(ONE_WALK, smoothed=True))
        if (module.PATHWISE, module.ORDERS) == (plain.PATHWISE, plain.ORDERS):
            left = trial.of(_HIDDEN_POWER, smoothed=True, known=None, rotation=None)
    if left < 1:
        devices.tried -= {"known means", "rotation"}
    return left


def _try_known(trial: _Trial) -> float:
    sampler = trial.sampler
    if sampler.devices.tilt or not sampler.options.controlled:
        return 1
    known = fit_known(sampler, sampler.devices.smoothed)
    return trial.of(known=known) if known else 1


# In order, each with the work that must lie ahead.
_TRIALS = {
    "direction": (_try_direction, _WORTH_COMPILING),
    "known means": (_try_known, 0),
    "rotation": (_try_rotation, 0),
}


def _try_control(sampler: Sampler, base: Tally) -> bool:
    now = sampler.devices.applied(ONE_WALK)
    is_futile = now.tilt or not sampler.model.noise.draws
    control = None if is_futile else fit_martingale(sampler, base.level, now)
    trial = _Trial(sampler, base.level, 2 * _POINTS[0])
    if control is not None and trial.share(now, replace(now, control=control)) == 1:
        control = None
    sampler.devices.controls[base.level] = control
    return control is not None
