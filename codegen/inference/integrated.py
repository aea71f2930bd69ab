"""Exact readings whose own noise is integrated out, as a price's is under a stochastic volatility.

Given the other drivers such a variable is normal or lognormal. So a particle carries its centre
and its variance since the last reading, and is weighed by their density. No bridge is needed, whose
weights have no variance if the noise can vanish.
"""

from dataclasses import replace
from functools import lru_cache, partial

import sympy as sp

from ..model.sde import SDE
from ..smoothing.gaussian import gaussian_part
from ..smoothing.plan import covariance_of, given_the_others
from ..structure.drifts import noise_discontinuities
from ..symbolic.budget import Budget, within_budget
from ..symbolic.trees import symbols_in
from .linear import linear_model
from .sensors import Integrated, Sensor


@lru_cache(maxsize=16)
def with_noise_integrated(sde: SDE, sensors: tuple[Sensor, ...]) -> tuple[SDE, tuple[Sensor, ...]]:
    """The model that particles follow, and its sensors. A linear one is left to Kalman's filter."""
    if linear_model(sde, sensors) or noise_discontinuities(sde):
        return sde, sensors
    for sensor in sensors:
        if found := within_budget(partial(_integrated, sde, sensors, sensor), None):
            sde, integrated = found
            sensors = tuple(
                replace(each, sde=sde, integrated=each.integrated or integrated)
                if each.column == sensor.column
                else replace(each, sde=sde)
                for each in sensors
            )
    return sde, sensors


def _integrated(
    sde: SDE, sensors: tuple[Sensor, ...], sensor: Sensor, budget: Budget
) -> tuple[SDE, Integrated] | None:
    """The model without the own noise of this sensor's variable, if nothing else reads that."""
    x, others = sensor.variable, (each for each in sensors if each.column != sensor.column)
    if x is None or any(x in symbols_in(sp.Tuple(e.formula, *e.shown)) for e in others):
        return None
    part = gaussian_part(sde, (), budget, among=[x])
    if not part or part.covariance(loads := part.equations[x].loads, loads) == 0:
        return None
    integrated = Integrated(covariance_of(x, x), part.equations[x].is_lognormal)
    return given_the_others(sde, part, [x]), integrated
