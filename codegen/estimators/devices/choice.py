"""Which devices a run tries, and whether it keeps them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...model.errors import ModelError
from ...model.request import DIRECTION
from ..design import ONE_WALK, REPLICATES, Design
from ..pilot import trial_level
from ..sampler import Family, PayoffError, Sampler
from ..tally import Tally
from ..terms import try_coarse_grids
from .aim import aim
from .known import fit_known
from .martingale import fit_martingale
from .rotation import fit_rotation

_TRIAL = 128  # Sobol points in each replicate
_POWER = 1.4  # a run's work goes about as this power of its error at a given number of points
_GAIN = 0.9  # of the work, which a trial must promise
_TRIALS_AHEAD = 4  # pilots' worth of work that must lie ahead, for a device to repay its trial
_WORTH_COMPILING = 4e8  # operations ahead, about 20 ms, from which a smoothed module is tried
_WORTH_FITTING = 3e9  # and from which a martingale is: its regression takes a quarter of that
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
    trial = 2 * REPLICATES * _TRIAL * steps  # path-steps, with the device and without
    trial_work = trial * sampler.work(finest) / finest.price + _FITTING
    affordable = 2 * trial * len(sampler.scenarios) < _BUDGET_SHARE * (budget - sampler.cost)
    if not affordable or total < _TRIALS_AHEAD * trial_work:
        return False
    is_rare = (base.kurtosis[: sampler.payoffs] > _RARE_KURTOSIS).any()
    if is_rare and aim(sampler, base, tol, budget):
        return True
    left = total  # as each device lessens it
    for name, (attempt, least) in _TRIALS.items():
        if left > max(least, _TRIALS_AHEAD * trial_work) and devices.first_try(name):
            if name == "known means":
                devices.cost_without_known = left * finest.price / sampler.work(finest)
            left *= attempt(sampler)
    if left < total:
        return True
    if halvings or sampler.exact:
        return False
    if finest.level not in devices.bases and ahead[finest] > _TRIALS_AHEAD * finest.count:
        if try_coarse_grids(sampler, finest.level, budget):
            return True
    is_new = base.level not in devices.controls
    return is_new and work[base] > _WORTH_FITTING and _try_control(sampler, base)


def names_of(sampler: Sampler, terms: Sequence[Tally], extrapolations: int) -> list[str]:
    design = terms[0].design
    used = {
        "closed form": sampler.reduced and not sampler.model.noise.draws,
        "drivers integrated out": sampler.reduced and sampler.model.noise.draws,
        "direction integrated out": design.smoothed,
        "known means": design.known,
        "rotation": design.rotation,
        "importance sampling": design.tilt,
        "coarse grids": len(terms) > 1,
        "martingale control": design.control,
        "double extrapolation": extrapolations > 1,
    }
    return [name for name, is_used in used.items() if is_used]


def _promise(sampler: Sampler, design: Design, level: int) -> float:
    """In proportion to the work that a run would take, by a trial on noise of its own."""
    tally = sampler.tally(replace(design, replicates=REPLICATES), level, Family.TRIAL)
    sampler.grow(tally, _TRIAL)
    return float(tally.stderr()[: sampler.payoffs].max() ** _POWER * sampler.work(tally))


def _share_left(sampler: Sampler, **changes: Any) -> float:
    """Of the work, after these changes to the devices. They are made if they gain; else it is 1."""
    now, level = sampler.devices.applied(ONE_WALK), trial_level(sampler)
    after, before = (_promise(sampler, d, level) for d in (replace(now, **changes), now))
    if not after < _GAIN * before:
        return 1
    vars(sampler.devices).update(changes, controls={}, bases={})
    return after / before


def _try_rotation(sampler: Sampler) -> float:
    rotation = fit_rotation(sampler, sampler.devices.applied(ONE_WALK))
    return _share_left(sampler, rotation=rotation) if rotation else 1


def _try_direction(sampler: Sampler) -> float:
    """A tilt would weight paths by the very normal that is integrated out."""
    devices, plain, left = sampler.devices, sampler.module, 1.0
    if devices.tilt or sampler.options.smoothing != DIRECTION:
        return 1
    with suppress(ModelError, PayoffError):  # too large, or a part of its formula overflows
        module = sampler.module_for(replace(ONE_WALK, smoothed=True))
        if (module.PATHWISE, module.ORDERS) == (plain.PATHWISE, plain.ORDERS):
            left = _share_left(sampler, smoothed=True, known=None, rotation=None)
    if left < 1:
        devices.tried -= {"known means", "rotation"}
    return left


def _try_known(sampler: Sampler) -> float:
    if sampler.devices.tilt or not sampler.options.controlled:
        return 1
    known = fit_known(sampler, sampler.devices.smoothed)
    return _share_left(sampler, known=known) if known else 1


# In order, each with the work that must lie ahead.
_TRIALS = {
    "direction": (_try_direction, _WORTH_COMPILING),
    "known means": (_try_known, 0),
    "rotation": (_try_rotation, 0),
}


def _try_control(sampler: Sampler, base: Tally) -> bool:
    now = sampler.devices.applied(ONE_WALK)
    control = None if now.tilt else fit_martingale(sampler, base.level, now)
    if control is not None:
        promises = [_promise(sampler, replace(now, control=c), base.level) for c in (control, None)]
        control = control if promises[0] < _GAIN * promises[1] else None
    sampler.devices.controls[base.level] = control
    return control is not None
