"""The scales that a filter's steps must follow, whatever two grids say of each other."""

import math

import numpy as np
import sympy as sp

from ..evaluation.formulas import Formulas
from ..model.functionals import TimeIntegral
from ..structure.generator import Generator
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in
from .space import Instance

_TYPICAL_DRAWS = 64  # of the start, for its median
_LEAST_TIMES, _TIMES_IN_A_ROW, _MOST_TIMES = 2**16, 32, 2**22  # at which coefficients are read
_STEADY_NOISE = 1 / 8  # the variance of its relative change on a last cell: it moves by a third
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
def longest_landing(instance: Instance) -> float:
    """The longest step, such that the noise hardly changes on the last cell before a reading.

    Where it is σ(x), its relative change has the variance σ'² in unit time. Beyond that scale the
    normal density of a step is no guide, and two grids can agree by chance.
    """
    space, steps = instance.space, [math.inf]
    gaps = np.diff(space.rows.times, prepend=space.rows.start)
    at = _formulas_at(instance, space.rows.times, _typical_start(instance))
    for sensor in space.pinned:
        assert sensor.guide
        x, f = sensor.variable, sensor.guide.formula
        variance = Generator(space.sde).covariance(f, f)
        rate = (derivative(variance, x) / derivative(f, x)) ** 2 / (4 * variance)
        rates = at.given({x: instance.unabsorbed[:, sensor.column]})(rate)
        cells = np.sqrt(_STEADY_NOISE * gaps / rates)  # the last one is cell² / gap long
        steps.append(cells[cells > 0].min(initial=math.inf))
    return float(min(steps))
