"""The plan of a run. It is immutable, and only the controller makes the next one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from ..problem.differences import Differences
from ..sampling.design import (
    BackwardSolution,
    Design,
    DynkinWeights,
    ImportanceSampling,
    KnownMeans,
    Martingale,
    Rotation,
)
from .mesh import Mesh


@dataclass(frozen=True)
class Resolution:
    """What mesh refinement found of the mesh that it ended on."""

    warning: str = ""  # if the steps are still too long for something
    assured_order: float = math.inf  # the most that the bias can be relied on to have
    best_order: float = math.inf  # and the most that it may show


@dataclass(frozen=True)
class MethodChoice:
    """The estimator, which under "auto" is at first only on trial."""

    name: str
    until: float = math.inf  # the cost at which it must stop, if that is short of the budget
    is_trial: bool = False
    rival: float = math.inf  # the cost that was forecast for the method tried before


@dataclass(frozen=True)
class Grids:
    """The levels that the methods have reached. Level k has 2^k steps in each cell of the mesh."""

    level: int = 0  # of "mc" and "qmc", unless it is below the mesh's first
    base: int = 0  # of a multilevel method
    top: int = 0  # likewise, unless it is less than two above the base
    single_precision: bool = False  # of Sobol normals. The points are the same either way


@dataclass(frozen=True)
class VarianceReduction:
    """The techniques that trials have kept. Each is tried once on a mesh."""

    tried: frozenset[str] = frozenset()
    smoothed: bool = False  # along one direction
    rotation: Rotation | None = None
    importance: ImportanceSampling | None = None
    # Once they are sought: the weighted samples that each rare branch needs.
    rare_branches: Mapping[Any, float] | None = None
    known: KnownMeans | None = None
    # In path-steps, as forecast when they or `backward` were taken up.
    cost_without_known: float = 0
    was_light: bool = False  # the payoffs' own tails, then
    dynkin: DynkinWeights | None = None
    backward: BackwardSolution | None = None
    bases: Mapping[int, int] = field(default_factory=dict)  # by finest level, the coarsest
    martingales: Mapping[int, Martingale | None] = field(default_factory=dict)  # by level

    def applied(self, design: Design, **changes: Any) -> Design:
        """The design with the techniques that serve on any grid, and with these other changes."""
        names = ("smoothed", "rotation", "importance", "known", "dynkin", "backward")
        return replace(design, **{name: getattr(self, name) for name in names}, **changes)


@dataclass(frozen=True)
class Plan:
    """How a compiled problem is to be sampled. A part that is None has yet to be decided."""

    mesh: Mesh
    differences: Differences
    resolution: Resolution | None = None
    method: MethodChoice | None = None
    grids: Grids = Grids()
    reduction: VarianceReduction = VarianceReduction()

    @property
    def mesh_warning(self) -> str:
        """The warning, if refinement has ended on steps that are still too long."""
        return self.resolution.warning if self.resolution else ""


Change: TypeAlias = Mesh | Differences | Resolution | MethodChoice | Grids | VarianceReduction
