"""What detectors, methods, trials and checks report to the controller, short of an outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ...model.request import Variable
from ..sampling.statistics import Sample
from .plan import Change


@dataclass(frozen=True)
class Proposal:
    """A next step: new parts for the plan, or more samples under it."""

    reason: str  # for the log, in words for a user
    changes: Sequence[Change] = ()
    counts: Mapping[Sample, float] = field(default_factory=dict)  # wanted in each replicate
    forecast: float = 0  # of the whole run's cost, if there is one
    is_routine: bool = False  # every run takes it, so it explains no slow one

    @property
    def cost(self) -> float:
        """The path-steps of its samples."""
        return sum(sample.cost_to(count) for sample, count in self.counts.items())


@dataclass(frozen=True)
class TooCoarse:
    """Paths failed, or the drift outran the steps, on a grid that can be refined."""

    cause: str
    cells: np.ndarray | None = None  # of the mesh, if it is known which were too long
    is_optional: bool = False  # whether an estimate on this level can do without that grid


@dataclass(frozen=True)
class TooStiff:
    """An explicit scheme would need about this many steps for the drift's rates."""

    steps: float


@dataclass(frozen=True)
class NoTangent:
    """These pathwise derivatives are not valid at these parameters, or cannot be sampled."""

    variables: Sequence[Variable]
    cause: str


@dataclass(frozen=True)
class NoAdjoint:
    """Under this scheme a table would have to be bumped value by value."""


@dataclass(frozen=True)
class Failure:
    """The attempt cannot go on. The user gets the error unless another attempt succeeds."""

    error: Exception
    is_final: bool = False  # whether no other attempt is to follow


Abandoned: TypeAlias = TooStiff | NoTangent | NoAdjoint | Failure
Finding: TypeAlias = Proposal | TooCoarse | Abandoned
