"""The scales that a filter's steps must follow, whatever two grids say of each other."""

import math

import numpy as np
import sympy as sp

from ..evaluation.formulas import Formulas
from ..model.functionals import TimeIntegral
from ..structure.generator import Generator
from ..symbolic.trees import symbols_in
from .exact import counted
from .space import Instance

_TYPICAL_DRAWS = 64  # of the start, for its median
_LEAST_TIMES, _TIMES_IN_A_ROW, _MOST_TIMES = 2**16, 32, 2**22  # at which coefficients are read
_STEP_REACH = 2  # deviations of a step: from further off, under 5% of the paths touch a wall
_FOLLOWED = 0.9  # of a coefficient's rises and falls: a cycle then has some five steps or more


def _typical_start(instance: Instance) -> np.ndarray:
    draws = instance.starting_states(_TYPICAL_DRAWS, np.random.default_rng(0))
    return np.asarray(np.median(draws, 1))


def _formulas_at(instance: Instance, time: object, state: np.ndarray) -> Formulas:
    sde = instance.space.sde
    return instance.formulas.given({sde.time: time, **dict(zip(sde.state, state, strict=True))})


@np.errstate(all="ignore")
def fastest_rate(instance: Instance) -> float:
    """The drift's fastest rate at a typical start, by differences."""
    start = _typical_start(instance)
    nudges = 1e-6 * np.where(start == 0, 1, abs(start))
    points = start[:, None] + np.column_stack([0 * start, np.diag(nudges)])
    at = _formulas_at(instance, instance.cuts[0], points)
    drifts = np.array([at(b) + 0 * points[0] for b in instance.space.sde.drift])
    jacobian = np.nan_to_num((drifts[:, 1:] - drifts[:, :1]) / nudges, posinf=0, neginf=0)
    return float(abs(np.linalg.eigvals(jacobian)).max())


@np.errstate(all="ignore")
def longest_step(instance: Instance) -> float:
    """The longest step that follows each cycle and pulse in time.

    Two grids can agree by missing the same pulse, or by meeting a cycle at the same phase. So each
    function of time is read finely, and then ever more coarsely while it keeps its variation.
    """
    space, first, last = instance.space, instance.cuts[0], instance.cuts[-1]
    sde, integrals = space.sde, (e for x in space.sensors for e in x.formula.atoms(TimeIntegral))
    rates = (event.rate for event in sde.events if event.rate is not None)
    whole = sp.Tuple(*sde.drift, *sde.diffusion, *rates, *(e.argument for e in integrals))
    parts = [e for e in whole.atoms(sp.Function, sp.Pow) if sde.time in symbols_in(e)]
    if not parts or first == last:
        return math.inf
    count = min(max(_LEAST_TIMES, _TIMES_IN_A_ROW * len(space.rows.times)), _MOST_TIMES)
    count = 2 ** math.ceil(math.log2(count))
    places = np.arange(count + 1.0).clip(1 / 2, count - 1 / 2)  # an end may be a pole
    at = _formulas_at(instance, first + (last - first) * places / count, _typical_start(instance))
    stride = count
    for values in (np.nan_to_num(at(e) + 0 * places, posinf=0, neginf=0) for e in parts):
        variation, kept = abs(np.diff(values)).sum(), 1
        rounding = count * np.spacing(abs(values).max())
        while kept < stride and (
            abs(np.diff(values[:: 2 * kept])).sum() >= _FOLLOWED * variation - rounding
        ):
            kept *= 2
        stride = kept
    return math.inf if stride == count else float((last - first) * stride / count)


@np.errstate(all="ignore")
def is_read_at_a_wall(instance: Instance, last_steps: np.ndarray) -> bool:
    """Whether the step onto some exact reading may touch a wall, which a free density ignores."""
    space, sde = instance.space, instance.space.sde
    for sensor in (each for each in space.guides if each.variable in sde.boundary):
        x, values = sensor.variable, counted(instance, instance.readings)[:, sensor.column]
        at = _formulas_at(instance, space.rows.times, _typical_start(instance)).given({x: values})
        reach = _STEP_REACH * np.sqrt(at(Generator(sde).covariance(x, x)) * last_steps)
        if any((abs(values - at(end)) < reach).any() for end in sde.domain[x]):
            return True
    return False
