"""The model's drift at points beside a pilot's paths, and whether the model is linear."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from ...model.sde import SDE
from ..problem.formulas import Formulas
from .paths import Pilot

NUDGE = 1e-6  # of a coordinate's size, for the Jacobian's differences


@dataclass(frozen=True)
class Drift:
    """At points of shape (point, coordinate), each with its own time."""

    pilot: Pilot
    times: np.ndarray

    def formulas(self, points: np.ndarray) -> Formulas:
        sde = self.pilot.sampler.problem.sde
        state = dict(zip(sde.state, points.T, strict=True))
        return Formulas(self.pilot.sampler.params, {sde.time: self.times, **state})

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = map(self.formulas(points), self.pilot.sampler.problem.sde.drift)
        return np.array([0 * self.times + value for value in values]).T

    def eigenvalues(self, points: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """Of the Jacobian, at those points that are inside the domain."""
        nudges = NUDGE * np.where(ranges > 0, ranges, 1)
        here, at = self(points), self.formulas(points)
        jacobians = np.stack([self(points + each) - here for each in np.diag(nudges)], -1) / nudges
        sound = np.isfinite(jacobians).all((1, 2))
        for x, (low, high) in self.pilot.sampler.problem.sde.domain.items():
            sound &= (at(low) < at(x)) & (at(x) < at(high))
        return np.asarray(np.linalg.eigvals(jacobians[sound]))


@lru_cache(maxsize=64)
def is_nonlinear(sde: SDE) -> bool:
    """Of the drift."""
    return any(degree_in_state(b, sde) > 1 for b in sde.drift)


@lru_cache(maxsize=64)
def is_affine(sde: SDE) -> bool:
    """Of the drift, the noise and the jumps, so that no moment can explode as time goes on."""
    jumps = [(e.rate or 1) * (value - x) for e in sde.events for x, value in e.changes]
    return all(degree_in_state(e, sde) <= 1 for e in (*sde.drift, *sde.diffusion.values(), *jumps))


def degree_in_state(e: sp.Expr, sde: SDE) -> float:
    if e.free_symbols.isdisjoint(sde.state):
        return 0
    if e.is_Add or e.is_Mul:
        degrees = [degree_in_state(arg, sde) for arg in e.args]
        return max(degrees) if e.is_Add else sum(degrees)
    return 1 if e.is_Symbol else math.inf
