"""The Ninomiya–Victoir scheme: weak order 2; strong order ½, 1 if the noise commutes."""

from collections.abc import Callable, Sequence

from ..analysis.calculus import loadings
from ..analysis.commutativity import proved_to_commute, strong_order
from ..flows.solution import Solution
from ..flows.solve import solve_flow
from ..model.sde import SDE
from ..program.graph import Node
from .correlation import blocks, correlated, mixed_fields
from .flow import Map, compose, drift_flow, either_order, flow_of, numeric_drift, order_of_flows
from .stage import Scheme, Stage, State

_FEW_DRIVERS = 8


def step(stage: Stage, x: State) -> State:
    half = drift_flow(stage).over(stage.h * 0.5)
    forward = brownian_flows(stage)(stage.dW)
    noise = compose(*forward) if commutes(stage.sde) else either_order(stage.forward, forward)
    return compose(half, noise, half)(x)


def commutes(sde: SDE) -> bool:
    return strong_order(sde) >= 1


def brownian_flows(stage: Stage) -> Callable[[Sequence[Node]], list[Map]]:
    """The flows of σ¹ … σ^d, given the independent increments."""
    unmixed = _may_stay_unmixed(stage)
    stage, fields = (stage, list(loadings(stage.sde))) if unmixed else mixed_fields(stage)
    flows = [flow_of(stage, f"flow of sigma^{j}", field) for j, field in enumerate(fields, 1)]

    def over(increments: Sequence[Node]) -> list[Map]:
        times = correlated(stage, increments) if unmixed else increments
        return [flow.over(theta) for flow, theta in zip(flows, times, strict=True)]

    return over


def _may_stay_unmixed(stage: Stage) -> bool:
    """Commuting columns can flow for the correlated increments: the same map, and it is sparse.

    By Runge–Kutta it is the same only up to that method's error, so few drivers stay mixed.
    """
    sde, columns = stage.sde, loadings(stage.sde)
    if not blocks(sde) or not proved_to_commute(list(columns), sde):
        return False
    return len(columns) > _FEW_DRIVERS or (
        stage.flows in ("auto", "exact")
        and all(isinstance(solve_flow(column, sde.domain), Solution) for column in columns)
    )


NV = Scheme(
    "nv",
    "Ninomiya-Victoir",
    step,
    second_noise=lambda sde: "unused signs" if commutes(sde) else "signs",
    orders=lambda stage: (
        min(strong_order(stage.sde), order_of_flows(stage)),
        min(2, order_of_flows(stage)),
    ),
    explicit_drift=numeric_drift,
)
