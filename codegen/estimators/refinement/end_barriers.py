"""A barrier nearer to a pole, or to an end where the noise dies, than the steps resolve.

Such steps hit it about as often as paths come within their own reach of the end. Where the end is
only just reached or only just missed, that changes with the logarithm of the step. The bridge's own
error has the other sign, so grids can agree over a wide range of steps and all be wrong.
"""

import math
from functools import cache, partial

import numpy as np

from ...model.functionals import Functional, Maximum
from ..pilot.boundary_profiles import EndNeeds, Ray, possible_ends, ray_to, slow_order
from ..pilot.paths import Pilot
from ..planning.mesh import Demand

_CROSSINGS = 4  # of its distance in a step, from which the differences between grids fall steadily
_NEGLIGIBLE = 1  # of the tolerance: the differences between grids see the rest, at its order
_FEW_LEFT = 0.02  # of the paths: later hits are left to those differences


@np.errstate(all="ignore")
def end_barriers(pilot: Pilot, tol: float) -> EndNeeds:
    """Steps must resolve each level, or reach so near it that the hits between do not matter."""
    run, times = pilot.run, pilot.times[pilot.nodes]
    watched = [
        *run.compiled.barriers,
        *(f for f in run.compiled.summaries if isinstance(f, Maximum)),
    ]
    demands, order = [], math.inf
    for end in possible_ends(run.compiled.sde):
        ray_at = cache(partial(ray_to, end, pilot))  # the levels of an array often share a row
        for node in (node for node in watched if node.argument.has(end.x)):
            alive = (
                pilot.survival(node).mean(-1) if node in run.compiled.barriers else 1 + 0 * times
            )
            life = np.diff(times) @ alive[:-1]
            row = int(np.searchsorted(times, life).clip(1, len(times) - 1))
            if not life or not (ray := ray_at(row)):
                continue
            errors = _spurious_hits(ray, life) @ _stakes(pilot, ray, node)
            if not (matter := np.flatnonzero(errors > _NEGLIGIBLE * tol)).size:
                continue
            nearest = slice(matter[-1], matter[-1] + 2)
            order = min(order, slow_order(errors[nearest], ray.crossing_times[nearest]))
            step = _CROSSINGS * ray.crossing_times[matter[-1]]
            until = times[min((alive > _FEW_LEFT).sum(), len(times) - 1)]
            if step < np.diff(pilot.times)[pilot.times[:-1] < until].max(initial=0):
                demands.append(Demand(0, until, step))
    return EndNeeds(demands, order)


def _spurious_hits(ray: Ray, life: float) -> np.ndarray:
    """(distance, level): about the chance to hit the one and not the other, which is nearer.

    Each level is the next distance. The last is the end, and counts as the last distance.
    """
    hitting = ray.hitting_times
    chances = np.fmin(-np.expm1(-life / hitting), ray.chances_reached)
    spared = 1 - hitting[:, None] / np.append(hitting[1:], hitting[-1])
    return np.asarray(chances[:, None] * np.nan_to_num(spared).clip(0))


def _stakes(pilot: Pilot, ray: Ray, node: Functional) -> np.ndarray:
    """What it changes to come from each distance to the next, and last to the end itself."""
    values = ray.along(node.argument) + 0 * ray.along(ray.end.x)
    values = np.vstack([values, _on_the_end(ray, node, values[-1])])
    if isinstance(node, Maximum):
        payoffs = pilot.payoffs_with({node: np.fmax(values, pilot.at(-1)(node))})
        return np.asarray(np.nan_to_num(abs(np.diff(payoffs, axis=1)), posinf=0).mean(-1).max(0))
    failing = -np.diff(np.nan_to_num(values), axis=0)
    return np.asarray(pilot.worth(node) * failing.clip(0).mean(-1))


def _on_the_end(ray: Ray, node: Functional, nearest: np.ndarray) -> np.ndarray:
    """The law of an absorbing end has the right chance of a hit there, on any step."""
    if ray.end.absorbs:
        return nearest
    there = ray.along.given({ray.end.x: ray.along(ray.end.at)})
    return np.asarray(there(node.argument) + 0 * nearest)
