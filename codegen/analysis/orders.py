"""The weak order that can be relied on where paths meet ends, poles and corners."""

from collections.abc import Sequence
from itertools import combinations

import sympy as sp

from ..model.sde import SDE
from .barriers import are_correlated
from .boundaries import bounded, finite_ends, poles, value_at
from .calculus import ito_drift
from .singular_times import order_in_time

_CORNER = 0.5  # two bridges that are nearly one err as if a barrier were watched at grid points
_POLE = 0.5  # a step errs by its own size within √h of a pole
_REPELLED = 0.25  # measured for a squared Bessel process of dimension 3/2


def assured_order(sde: SDE, heights: Sequence[sp.Expr]) -> float:
    """What the model's ends and poles allow, with these heights watched in continuous time."""
    orders, ruled = [order_in_time(sp.Tuple(*sde.drift, *sde.diffusion.values()))], bounded(sde)
    watched = dict.fromkeys([*heights, *ruled])
    if any(are_correlated(one, other, sde) for one, other in combinations(watched, 2)):
        orders.append(_CORNER)
    if poles(sde) or sde.drift.has(sp.cot, sp.tan, sp.coth):
        orders.append(_POLE)
    for x in ruled:
        drift = ito_drift(sde).get(x, sp.S.Zero)
        pushed = any(e.singular and value_at(drift, x, e.at) != 0 for e in finite_ends(sde, x))
        if pushed and sde.boundary[x] == "absorb":
            orders.append(_REPELLED)
    return min(orders)
