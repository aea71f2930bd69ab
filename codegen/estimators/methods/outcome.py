"""What a driver gives back, and the rules that the drivers share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ...runtime.solver.monitor import DomainError
from ..planning.run import Sampler, TooCoarse
from ..sampling.statistics import Measured, Tally

MOST_BIAS = 0.7  # of the tolerance: past it, more steps cost less than more samples
SPARE = 1.05  # on a forecast, so that its noise seldom costs another round
LONGEST_LEAP = 16  # in the samples, since a variance from few of them may be far too large

_LITTLE = 1 / 200  # of the budget: what a hopeless run may spend, for a rough value and forecast
_MOMENT = 5e9  # operations that any answer is worth: about a sixth of a second
_FINEST_RESCUE = 2**14  # steps beyond which failing paths are taken to be the model's own doing
_RESCUES = 4  # levels that are tried even beyond that, since a mesh may be fine for other reasons


@dataclass(frozen=True)
class Outcome:
    """For every output: the payoffs, then their derivatives."""

    method: str
    estimate: Measured
    bias: np.ndarray
    tallies: Sequence[Tally]
    needed: float = 0  # the cost that the tolerance would take, if the budget did not allow it
    extrapolations: int = 0  # the most that any payoff took
    devices: Sequence[str] = ()
    doubts: Sequence[str] = field(default_factory=tuple)
    checks: Mapping[str, bool] = field(default_factory=dict)
    gauges: Sequence[Tally] = ()  # the last two differences between levels, if it has levels

    @property
    def correction(self) -> np.ndarray:
        """What extrapolation added to the mean on the finest grid."""
        return np.asarray(self.estimate.value - sum(tally.mean() for tally in self.tallies))


def gives_up(sampler: Sampler, step: float, total: float, budget: float) -> bool:
    """If the next step breaks the budget; or the whole run will, once a little has been spent."""
    little = max(_LITTLE * budget, min(budget, _MOMENT / sampler.operations))
    return sampler.cost + step > (little if total > budget else budget)


Result = TypeVar("Result")


def refining(sampler: Sampler, level: int, last: int, attempt: Callable[[int], Result]) -> Result:
    """attempt(level) from the coarsest level, up to `last`, on which no path fails.

    If only a few cells fail, as where rare paths outlive the pilot's, they are halved.
    """
    while True:
        try:
            return attempt(level)
        except TooCoarse as error:
            mesh, cells = sampler.mesh, error.cells
            steps = mesh.cells << level
            room = min(0.5, sampler.most_steps / steps - 1)  # as a share of the cells
            if cells is not None and 0 < cells.mean() < room:
                sampler.remesh(mesh.halved(cells))
                continue
            if level >= last or (2 * steps > _FINEST_RESCUE and level >= _RESCUES):
                raise DomainError(f"Even on {steps} steps and more, {error}") from None
            level += 1
