"""A barrier nearer to a pole, or to an end where the noise dies, than the steps resolve.

Such steps hit it about as often as paths come within their own reach of the end. Where the end is
only just reached or only just missed, that changes with the logarithm of the step. The bridge's own
error has the other sign, so grids can agree over a wide range of steps and all be wrong.
"""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from ...model.functionals import Functional, Maximum
from ..pilot.boundary_profiles import BoundaryProfile, possible_ends, profile_of, slow_order
from ..pilot.paths import Pilot
from .scales import Feature, LowOrder

_FEW_LEFT = 0.02  # of the paths: later hits are left to those differences


def end_barriers(pilot: Pilot) -> Iterator[Feature | LowOrder]:
    """For each monitored level, the nearest distance to an end at which false hits matter."""
    compiled, times = pilot.compiled, pilot.times[pilot.nodes]
    monitored = [*compiled.barriers, *(f for f in compiled.summaries if isinstance(f, Maximum))]
    for end in possible_ends(pilot.sde):
        profile_at = cache(partial(profile_of, end, pilot))  # an array's levels often share a row
        for node in (node for node in monitored if node.argument.has(end.x)):
            alive = pilot.survival(node).mean(-1) if node in compiled.barriers else 1 + 0 * times
            life = np.diff(times) @ alive[:-1]
            row = int(np.searchsorted(times, life).clip(1, len(times) - 1))
            if not life or not (profile := profile_at(row)):
                continue
            errors = _spurious_hits(profile, life) @ _stakes(pilot, profile, node)
            until = times[min((alive > _FEW_LEFT).sum(), len(times) - 1)]
            for k in np.flatnonzero(errors > pilot.run.tol)[-1:]:
                crossings = profile.crossing_times[k : k + 2]
                yield Feature(0, until, crossings[0], errors[k], recurs=True)
                yield LowOrder(slow_order(errors[k : k + 2], crossings))


def _spurious_hits(profile: BoundaryProfile, life: float) -> np.ndarray:
    """About the chance to hit a distance and not a nearer level, as (distance, level).

    Each level is the next distance. The last is the end, and counts as the last distance.
    """
    hitting = profile.hitting_times
    chances = np.fmin(-np.expm1(-life / hitting), profile.chances_reached)
    spared = 1 - hitting[:, None] / np.append(hitting[1:], hitting[-1])
    return np.asarray(chances[:, None] * np.nan_to_num(spared).clip(0))


def _stakes(pilot: Pilot, profile: BoundaryProfile, node: Functional) -> np.ndarray:
    """What it changes to come from each distance to the next, and last to the end itself."""
    values = profile.along(node.argument) + 0 * profile.along(profile.end.x)
    values = np.vstack([values, _on_the_end(profile, node, values[-1])])
    if isinstance(node, Maximum):
        payoffs = pilot.payoffs_with({node: np.fmax(values, pilot.end(node))})
        return np.asarray(np.nan_to_num(abs(np.diff(payoffs, axis=1)), posinf=0).mean(-1).max(0))
    failing = -np.diff(np.nan_to_num(values), axis=0)
    return np.asarray(pilot.worth(node) * failing.clip(0).mean(-1))


def _on_the_end(profile: BoundaryProfile, node: Functional, nearest: np.ndarray) -> np.ndarray:
    """The argument on the end itself. An absorbing end's law hits it rightly, on any step."""
    if profile.end.absorbs:
        return nearest
    there = profile.along.given({profile.end.x: profile.along(profile.end.at)})
    return np.asarray(there(node.argument) + 0 * nearest)
