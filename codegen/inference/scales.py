"""The scales that a filter's steps must follow, whatever two grids say of each other."""

import math

import numpy as np
import sympy as sp

from ..evaluation.formulas import Formulas
from ..model.functionals import TimeIntegral
from ..structure.generator import Generator
from ..symbolic.trees import symbols_in
from .sensors import Sensor
from .space import Instance

_TYPICAL_DRAWS = 64  # of the start, for its median
_LEAST_TIMES, _TIMES_IN_A_ROW, _MOST_TIMES = 2**16, 32, 2**22  # at which coefficients are read
_STEP_REACH = 2  # deviations of a step: from further off, under 5% of the paths touch a wall
_ROW_REACH = 4  # deviations between two readings: from further off, hardly any path meets an end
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


def meets_an_end(instance: Instance, last_steps: np.ndarray, took_a_law: bool) -> bool:
    """Whether the end of a domain matters to the paths, given whether a step took a boundary law.

    A reflected step takes none, but may touch a wall on its way onto an exact reading. And some
    models take one in each step, however far from the end their exact readings keep them.
    """
    space, pinned = instance.space, instance.space.pinned
    walled = [each for each in pinned if each.variable in space.sde.boundary]
    if any(_least_distance(instance, each, last_steps) < _STEP_REACH for each in walled):
        return True
    if space.hidden or len(pinned) < len(space.sde.state):
        return took_a_law
    return took_a_law and any(_least_distance(instance, each) < _ROW_REACH for each in pinned)


@np.errstate(all="ignore")
def _least_distance(instance: Instance, sensor: Sensor, spans: np.ndarray | None = None) -> float:
    """That of the readings from an end, in deviations over these times or else the longest gap."""
    space, sde, x = instance.space, instance.space.sde, sensor.variable
    values = instance.readings[:, sensor.column]
    if spans is None:
        gaps = np.diff(space.rows.times[~np.isnan(values)], prepend=space.rows.start)
        spans = gaps.max(initial=0)
    at = _formulas_at(instance, space.rows.times, _typical_start(instance)).given({x: values})
    deviations = np.sqrt(at(Generator(sde).covariance(x, x)) * spans)
    distances = [abs(values - at(end)) / deviations for end in sde.domain[x]]
    return float(np.nanmin(distances, initial=math.inf))
