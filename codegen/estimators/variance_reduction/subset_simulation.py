"""Paths from a rare event, and its rough chance, by subset simulation (Au and Beck 2001).

At each level the paths nearest to the event are copied, and moved by a chain that keeps the normal
law and stays as near. It only plans: no estimate uses these paths.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .rare_events import Joint

_FAMILIES, _SIZE = 4, 256  # that never mix, so that a way which one loses lives on in another
_COPIES = 8  # of each survivor: a level is that much rarer than the last
_MOVES = 6  # of the chain, at each level
_ACCEPTED = 0.4  # the share of the moves that the stride is tuned to, near the best for a chain
PATHS_PER_LEVEL = _FAMILIES * _SIZE * _MOVES


class Population(NamedTuple):
    chance: float  # of the event if it was `reached`, and else about a bound on that
    reached: bool
    normals: np.ndarray  # (normal, path)
    payoffs: np.ndarray


def populate(
    event: Joint,
    size: int,
    noise: np.random.Generator,
    goes_on: Callable[[float], bool],
    wider: Population | None = None,
) -> Population:
    """Paths from the event, level by level. `goes_on` is asked at each, with the chance so far.

    It starts from plain paths, or from those of a `wider` event that holds this one.
    """
    normals = wider.normals if wider else noise.standard_normal((size, _FAMILIES * _SIZE))
    (margins, payoffs), chance, stride = event(normals), wider.chance if wider else 1.0, 0.6
    floors = np.full(len(margins), -np.inf)
    while not (floors >= 0).all():
        families = margins.reshape(_FAMILIES, _SIZE)
        levels = np.minimum(np.sort(families)[:, -_SIZE // _COPIES - 1], 0)
        survivors = families > levels[:, None]
        if not survivors.any(1).all() or not goes_on(chance):
            return Population(chance, False, normals, payoffs)
        chance *= math.exp(np.log(survivors.mean(1)).mean())
        kept = np.concatenate(
            [np.resize(np.flatnonzero(s), _SIZE) + k * _SIZE for k, s in enumerate(survivors)]
        )
        normals, margins, payoffs, floors = (
            normals[:, kept],
            margins[kept],
            payoffs[:, kept],
            levels.repeat(_SIZE),
        )
        for _ in range(_MOVES):
            proposed = math.sqrt(1 - stride**2) * normals + stride * noise.standard_normal(
                normals.shape
            )
            moved, paid = event(proposed)
            stays = moved > floors
            normals, margins, payoffs = (
                np.where(stays, *pair)
                for pair in ((proposed, normals), (moved, margins), (paid, payoffs))
            )
            stride = min(stride * math.exp(stays.mean() - _ACCEPTED), 0.95)
    return Population(chance, True, normals, payoffs)
