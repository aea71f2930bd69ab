"""The rate at which random jumps undo one another, as the switches of a regime do.

The flows see such a variable once in a step. On steps far longer than its memory, all grids miss
its start and its short visits alike.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.marks import drawn
from ...model.sde import SDE
from ..pilot.paths import COMMON, Pilot
from .scales import Rate

_NODES = 32  # at which the paths are read: one rate serves the whole horizon, so a few will do
_TYPICAL = ((1, sp.Rational(5, 6)), (-1, sp.Rational(1, 6)))  # a normal and a uniform, to each side

_Jump = tuple[sp.Expr, dict[sp.Symbol, sp.Expr]]  # a rate, and the new values


def jump_rates(pilot: Pilot) -> Iterator[Rate]:
    """The fastest change that one jump makes in the mean speed of the jumps, over its size."""
    if not (jumps := _typical_jumps(pilot.sde)):
        return
    last = np.flatnonzero(pilot.running.any(1)).max(initial=0)
    rows = np.unique(np.linspace(0, last, _NODES).astype(int))
    at, counted = pilot.at(rows), pilot.running[rows]
    usual, rates = _velocity(jumps, at), np.zeros(counted.shape)
    for rate, changes in jumps:
        after = {x: at(value) for x, value in changes.items()}
        moved = _velocity(jumps, at.given(after))
        for x in changes:
            slope = abs((moved[x] - usual[x]) / (after[x] - at(x)))
            rates = np.fmax(rates, np.where((at(rate) > 0) & np.isfinite(slope), slope, 0))
    yield Rate(0, pilot.lifetime, np.quantile((rates * counted).max(0), COMMON))


def _velocity(jumps: list[_Jump], at: Formulas) -> dict[sp.Symbol, np.ndarray]:
    """The mean speed at which the jumps move each variable."""
    found: dict[sp.Symbol, np.ndarray] = {}
    for rate, changes in jumps:
        for x, value in changes.items():
            found[x] = found.get(x, 0) + at(rate) * (at(value) - at(x))
    return found


@lru_cache(maxsize=64)
def _typical_jumps(sde: SDE) -> list[_Jump]:
    """The clocks with typical sizes. One with marks counts as two at half its rate."""
    found = []
    for event in (event for event in sde.events if event.rate is not None):
        draws = drawn(event.new_values)
        cases = _TYPICAL if draws.values else _TYPICAL[:1]
        for normal, uniform in cases:
            given = dict.fromkeys(draws.normals, sp.S(normal)) | dict.fromkeys(
                draws.uniforms, uniform
            )
            changes = {x: e.xreplace(draws.values).xreplace(given) for x, e in event.changes}
            found.append((sp.S(event.rate) / len(cases), changes))
    return found
