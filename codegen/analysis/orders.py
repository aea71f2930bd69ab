"""The weak order that can be relied on where paths meet ends, poles and corners."""

from collections.abc import Sequence
from itertools import combinations

import sympy as sp

from ..model.sde import SDE
from .barriers import MOST_JOINED, are_correlated, joined_ends
from .boundaries import End, bounded, finite_ends, may_repel, repulsion_powers
from .poles import split_drift
from .singular_times import order_in_time

_CORNER = 0.5  # independent bridges that should be nearly one err as a watch at grid points does
_POLE = 0.5  # a step errs by its own size within √h of a pole
_REPELLED = 0.25  # of the moments' law, measured on a squared Bessel process of dimension 3/2


def assured_order(sde: SDE, heights: Sequence[sp.Expr], has_flows: bool) -> float:
    """What the model's ends and poles allow, with these heights watched in continuous time."""
    orders = [order_in_time(sp.Tuple(*sde.drift, *sde.diffusion.values()))]
    if _has_bare_corner(sde, list(dict.fromkeys(heights))):
        orders.append(_CORNER)
    drift = split_drift(sde)
    if not drift.complete or (drift.poles and not has_flows):
        orders.append(_POLE)
    elif drift.poles:
        orders.append(1)  # smooth payoffs show 2, but not those that are large near the pole
    for x in bounded(sde):
        if sde.boundary[x] == "absorb":
            orders += [_absorption_order(sde, x, end) for end in finite_ends(sde, x)]
    return min(orders)


def _has_bare_corner(sde: SDE, heights: Sequence[sp.Expr]) -> bool:
    """Whether two correlated bridges have no copula. The heights have one, and the ends another."""
    ruled, joined = bounded(sde), set(joined_ends(sde))
    plain = {x for x in ruled if _is_stopped_by_its_increment(sde, x)}
    pairs = [(x, y) for x, y in combinations(ruled, 2) if not ({x, y} <= joined or {x, y} <= plain)]
    pairs += [(x, height) for x in ruled for height in heights]
    if len(heights) > MOST_JOINED:
        pairs += combinations(heights, 2)
    return any(are_correlated(*pair, sde) for pair in pairs)


def _is_stopped_by_its_increment(sde: SDE, x: sp.Symbol) -> bool:
    """Whether its ends take the moments' law, which draws nothing and so needs no copula."""
    ends = finite_ends(sde, x)
    return sde.boundary[x] == "absorb" and all(
        e.singular and not may_repel(sde, x, e) for e in ends
    )


def _absorption_order(sde: SDE, x: sp.Symbol, end: End) -> float:
    """The law has the repulsion's limit at the end, and errs as that settles within a step's reach.

    The reach is h^(1/(2 − 2β)), so a term that fades like distance^q allows the order q/(2 − 2β).
    """
    if not (end.singular and may_repel(sde, x, end)):
        return 1
    powers = repulsion_powers(sde, x, end)
    if not all(q.is_comparable for q in (*powers, end.power)):
        return _REPELLED
    if min(powers) < 0 or end.power >= 1:  # the drift overwhelms the noise, or the end is far
        return 1
    fading = [float(q / (2 - 2 * end.power)) for q in powers if q > 0]
    return max(_REPELLED, min([1, *fading]))
