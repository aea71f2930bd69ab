"""Which devices a run tries, and whether it keeps them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...model.errors import ModelError
from ...model.request import DIRECTION
from ..design import ONE_WALK, REPLICATES, Design
from ..pilot import pilot_level
from ..sampler import Family, PayoffError, Sampler
from ..tally import Tally
from ..terms import is_close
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
_RARE_KURTOSIS = 100  # that of an event of chance 1%
_BUDGET_SHARE = 0.1  # that one trial may take


def improve(
    sampler: Sampler, ahead: Mapping[Tally, float], halvings: int, tol: float, budget: float
) -> bool:
    """Whether a device was taken up. `ahead` has the samples that each term is likely to need."""
    devices, (base, *_), (*_, finest) = sampler.devices, ahead, ahead
    work = {t: sampler.work(t) * REPLICATES * (count - t.count) for t, count in ahead.items()}
    total = sum(work.values()) + (2**halvings - 1) * sum(
        sampler.work(t) * REPLICATES * n for t, n in ahead.items()
    )
    first = sampler.mesh.cells * 2 ** pilot_level(sampler)
    pilot = sampler.work(finest) * 2 * REPLICATES * _TRIAL * first / finest.grid.steps
    affordable = 4 * REPLICATES * _TRIAL * first * len(sampler.scenarios) < _BUDGET_SHARE * (
        budget - sampler.cost
    )
    if total < _TRIALS_AHEAD * pilot or not affordable:
        return False
    if (base.kurtosis[: sampler.payoffs] > _RARE_KURTOSIS).any() and aim(
        sampler, base, tol, budget
    ):
        return True
    trials = {"direction": _try_direction} if total > _WORTH_COMPILING else {}
    for name, trial in (trials | {"known means": _try_known, "rotation": _try_rotation}).items():
        if devices.first_try(name) and trial(sampler):
            return True
    if halvings or sampler.exact:
        return False
    if (
        work[base] > _WORTH_FITTING
        and base.level not in devices.controls
        and _try_control(sampler, base)
    ):
        return True
    if devices.coarse_grids:
        return False
    devices.coarse_grids = ahead[finest] > _TRIALS_AHEAD * finest.count and is_close(
        sampler, finest
    )
    return devices.coarse_grids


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


def _gains(sampler: Sampler, **changes: Any) -> bool:
    """Whether these changes to the devices do. If so, they are made."""
    now, level = sampler.devices.applied(ONE_WALK), pilot_level(sampler)
    gains = _promise(sampler, replace(now, **changes), level) < _GAIN * _promise(
        sampler, now, level
    )
    if gains:
        vars(sampler.devices).update(changes, controls={})
    return gains


def _try_rotation(sampler: Sampler) -> bool:
    rotation = fit_rotation(sampler, sampler.devices.applied(ONE_WALK))
    return rotation is not None and _gains(sampler, rotation=rotation)


def _try_direction(sampler: Sampler) -> bool:
    """A tilt would weight paths by the very normal that is integrated out."""
    devices, plain = sampler.devices, sampler.module
    if devices.tilt or sampler.options.smoothing != DIRECTION:
        return False
    with suppress(ModelError, PayoffError):  # too large, or a part of its formula overflows
        module = sampler.module_for(replace(ONE_WALK, smoothed=True))
        alike = (module.PATHWISE, module.ORDERS) == (plain.PATHWISE, plain.ORDERS)
        if alike and _gains(sampler, smoothed=True, known=None, rotation=None):
            devices.tried -= {"known means", "rotation"}
            return True
    return False


def _try_known(sampler: Sampler) -> bool:
    if sampler.devices.tilt or not sampler.options.controlled:
        return False
    known = fit_known(sampler, sampler.devices.smoothed)
    return known is not None and _gains(sampler, known=known)


def _try_control(sampler: Sampler, base: Tally) -> bool:
    now = sampler.devices.applied(ONE_WALK)
    control = None if now.tilt else fit_martingale(sampler, base.level, now)
    if control is not None:
        promises = [_promise(sampler, replace(now, control=c), base.level) for c in (control, None)]
        control = control if promises[0] < _GAIN * promises[1] else None
    sampler.devices.controls[base.level] = control
    return control is not None
