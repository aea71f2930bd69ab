"""The flows of σ¹ … σ^d, which the splitting schemes share."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sympy as sp

from ..flows.solution import Solution
from ..flows.solve import solve_flow
from ..program.graph import Node
from .correlation import correlated, independent_fields
from .flow import FieldFlow, Map, flow_of
from .integrators import INTEGRATORS
from .stage import Stage

_FEW_DRIVERS = 8


@dataclass(frozen=True)
class BrownianFlows:
    stage: Stage
    flows: Sequence[FieldFlow]
    unmixed: bool  # they follow the model's own columns, and not those of independent drivers

    def over(self, increments: Sequence[Node]) -> list[Map]:
        """The map of each Brownian field's flow, given the independent increments."""
        times = correlated(self.stage, increments) if self.unmixed else increments
        return [flow.over(theta) for flow, theta in zip(self.flows, times, strict=True)]


def brownian_flows(stage: Stage, without: Collection[sp.Symbol] = ()) -> BrownianFlows:
    """The flows of the noise, which leave the coordinates of `without` as they are."""
    unmixed = _may_stay_unmixed(stage)
    stage, fields = (stage, [*stage.structure.columns]) if unmixed else independent_fields(stage)
    fields = [{x: e for x, e in field.items() if x not in without} for field in fields]
    flows = [flow_of(stage, f"flow of sigma^{j}", field) for j, field in enumerate(fields, 1)]
    return BrownianFlows(stage, flows, unmixed)


def _may_stay_unmixed(stage: Stage) -> bool:
    """Whether the columns as given may flow for the correlated increments.

    If they commute that is the same map, and it is sparse. By Runge–Kutta it is the same only up to
    that method's error, so few drivers stay mixed.
    """
    structure, columns = stage.structure, stage.structure.columns
    if not structure.blocks or not structure.columns_commute:
        return False
    return len(columns) > _FEW_DRIVERS or (
        stage.flows not in INTEGRATORS
        and all(isinstance(solve_flow(column, stage.sde.domain), Solution) for column in columns)
    )
