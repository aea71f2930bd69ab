"""The orders of a step and of an estimate. They are decided here and nowhere else."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import sympy as sp

from ..runtime.kernels.walks import WeakOrders
from ..schemes.flow import FieldPart
from ..schemes.scheme import Scheme
from ..structure.ends import End
from ..structure.shared_noise import MOST_JOINED
from ..structure.structure import Structure
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.singularities import under_ridge
from ..symbolic.trees import symbols_in
from ..time_dependence.singular_times import OffPole, StepLog, StepPower
from .step import Step

if TYPE_CHECKING:
    from ..structure.array_structure import ArrayStructure

_BEST = 2  # no scheme here is believed to do better
_AT_BOUNDARY = 1  # weak, wherever a boundary law, a bridge or a discontinuity is met
_CORNER = 0.5  # independent bridges that should be nearly one err as discrete monitoring does
_POLE = 0.5  # a step errs by its own size within √h of a pole
_REPELLED = 0.25  # of the moments' law, measured on a squared Bessel process of dimension 3/2
_COUNTED = 0.5  # of a digital on an occupation time, which the grid counts in whole steps
_AT_NODES = 0.5  # of monitoring at the grid points alone
_REDUCED = 1  # of an implicit step that is long beside a fast variable
_UNKNOWN_POWER = 0.5  # for a power of time that is given at run time: that of 1/√t


class Orders(NamedTuple):
    """The orders of convergence, under the paper's hypotheses."""

    strong: float
    weak: float


@dataclass(frozen=True)
class Observed:
    """How the payoffs read the path, as far as that bears on the order."""

    heights: Sequence[sp.Expr] = ()  # monitored in continuous time
    integrands: Sequence[sp.Expr] = ()
    has_occupation: bool = False  # some integrand jumps with the state
    counts_steps: bool = False  # and a payoff jumps with its integral


def step_orders(step: Step) -> Orders:
    structure, accuracy = step.stage.structure, step.scheme.accuracy
    strong = accuracy.strong
    if accuracy.additive > strong and structure.is_additive:
        strong = accuracy.additive
    if accuracy.commuting > strong and structure.noise_commutes:
        strong = accuracy.commuting
    if accuracy.all_commuting > strong and structure.all_commute:
        strong = accuracy.all_commuting
    if structure.is_still:
        strong = math.inf
    strong = min(strong, structure.jump_order)
    flows = ((flow.integrator.order, FieldPart.NOISE in flow.part) for flow in step.flows)
    allowed = min((_flow_order(*flow) for flow in flows), default=math.inf)
    has_roots = step.scheme.is_implicit and structure.roots
    if (
        has_roots
        or (structure.ruled and not structure.is_still)
        or structure.cusps
        or structure.has_edges
    ):
        return Orders(min(strong, allowed, 0.5), _AT_BOUNDARY)
    weak = accuracy.weak if structure.jump_order == math.inf else min(accuracy.weak, _BEST)
    return Orders(min(strong, allowed), min(weak, allowed))


def _flow_order(order: float, is_noise: bool) -> float:
    """The order that a flow's integrator allows the step.

    A method of order p errs by θ^(p + 1) in a step, and for the noise θ is about √h.
    """
    if order == math.inf:
        return order
    return min(_BEST, order // 2 if is_noise else order)


def array_orders(
    structure: "ArrayStructure",
    scheme: Scheme,
    flows: Sequence[tuple[float, bool]],
    entry_steps: Sequence[Orders],
) -> Orders:
    """The orders of a step on arrays, from those of its flows and of its steps entry by entry.

    Its events fire on the grid. So each is late by half a step, and noise can meet a condition
    between two grid points unseen.
    """
    system, accuracy = structure.system, scheme.accuracy
    strong, weak = accuracy.strong, accuracy.weak
    if accuracy.additive > strong and structure.is_additive:
        strong = accuracy.additive
    if accuracy.commuting > strong and structure.noise_commutes:
        is_exact = all(order == math.inf for order, _ in flows) and not entry_steps
        strong = (
            accuracy.all_commuting if is_exact and structure.drift_commutes else accuracy.commuting
        )
    is_smooth = structure.is_smooth(structure.drift(scheme.calculus).values())
    if system.boundary or not is_smooth or structure.has_staggered_switches:
        strong, weak = min(strong, 0.5), _AT_BOUNDARY
    if structure.delay_obstacle:
        strong, weak = min(strong, 0.5), _AT_BOUNDARY
    if structure.has_undated_events:
        strong, weak = min(strong, 0.5), _AT_NODES if structure.has_noisy_edges else _AT_BOUNDARY
    if any(x.shares_noise and x.sde.boundary for x in structure.entry_models):
        weak = _AT_NODES  # each entry's own law is right, but they touch their ends independently
    allowed = min((_flow_order(*flow) for flow in flows), default=math.inf)
    limits = [Orders(strong, weak), Orders(allowed, allowed), *entry_steps]
    return Orders(min(x.strong for x in limits), min(x.weak for x in limits))


def weak_orders_of(step: Step, observed: Observed) -> WeakOrders:
    structure, (strong, weak) = step.stage.structure, step_orders(step)
    best = strong if strong == math.inf else weak if structure.is_smooth else _AT_BOUNDARY
    is_linear = step.scheme.is_implicit and len(structure.linear_block) == len(structure.sde.state)
    if is_linear and structure.jump_order == math.inf:  # exact in law, though not path by path
        best = math.inf
    assured = min(
        best,
        _REDUCED if step.scheme.is_implicit and not is_linear else best,
        _payoff_order(structure, observed),
        assured_order(structure, observed.heights, step.scheme.has_flows),
    )
    if step.scheme.is_implicit and observed.integrands:
        assured = min(assured, _REDUCED)
    orders = (min(assured, _BEST), min(assured, _AT_BOUNDARY), min(best, _BEST))
    return WeakOrders(*orders, exact=assured == math.inf)


def _payoff_order(structure: Structure, observed: Observed) -> float:
    orders = [_monitoring_order(structure, height) for height in observed.heights]
    orders += [min(_BEST, _order_in_time(e)) for e in observed.integrands]  # the trapezoid rule's
    orders += [_AT_BOUNDARY] * observed.has_occupation + [_COUNTED] * observed.counts_steps
    return min(orders, default=math.inf)


def _monitoring_order(structure: Structure, height: sp.Expr) -> float:
    """The weak order that monitoring this height allows.

    Across a jump or a ridge a height is no Brownian bridge.
    """
    if isinstance(height, sp.Abs) or under_ridge(height) is not None:
        return _monitoring_order(structure, height.as_coeff_Mul()[1].args[0])
    moving = symbols_in(height) & set(structure.sde.state)
    ridge = any(moving & symbols_in(kink) for kink in height.atoms(sp.Abs))
    rough = ridge or find_discontinuity(height, moving, structure.sde.domain)
    return _AT_NODES if rough else _AT_BOUNDARY


def _order_in_time(expr: sp.Basic) -> float:
    """What is left where a coefficient is infinite at one time."""
    powers = (mean.args[3] for mean in expr.atoms(StepPower))
    orders = [float(p + 1) if p.is_number else _UNKNOWN_POWER for p in powers]
    orders += [1] * bool(expr.atoms(OffPole, StepLog))
    return min((order if order > 0 else 1 for order in orders), default=math.inf)


def assured_order(structure: Structure, heights: Sequence[sp.Expr], has_flows: bool) -> float:
    """What the model's ends and poles allow, with these heights monitored in continuous time."""
    sde = structure.sde
    rates = [event.rate for event in sde.events if event.rate is not None]
    orders = [_order_in_time(sp.Tuple(*sde.drift, *sde.diffusion.values(), *rates))]
    if _has_bare_corner(structure, list(dict.fromkeys(heights))):
        orders.append(_CORNER)
    if structure.has_other_poles or (structure.poles and not has_flows):
        orders.append(_POLE)
    elif structure.poles:
        orders.append(1)  # smooth payoffs show 2, but not those that are large near the pole
    for x in () if structure.is_still else structure.absorbed:
        orders += [_absorption_order(structure, x, end) for end in structure.finite_ends(x)]
    return min(orders)


def _has_bare_corner(structure: Structure, heights: Sequence[sp.Expr]) -> bool:
    """Whether two correlated bridges have no copula. The heights have one, and the ends another."""
    ruled, joined = structure.ruled, set(structure.joined_ends)
    plain = {x for x in ruled if _is_stopped_by_its_increment(structure, x)}
    pairs = [(x, y) for x, y in combinations(ruled, 2) if not ({x, y} <= joined or {x, y} <= plain)]
    pairs += [(x, height) for x in ruled for height in heights]
    pairs += combinations(structure.noisy_edges, 2)
    if any(structure.share_noise(x, edge) for x in ruled for edge in structure.noisy_edges):
        return True
    if any(structure.meets_edge_blindly(height) for height in heights):
        return True
    if len(heights) > MOST_JOINED:
        pairs += combinations(heights, 2)
    return any(structure.are_correlated(*pair) for pair in pairs)


def _is_stopped_by_its_increment(structure: Structure, x: sp.Symbol) -> bool:
    """Whether its ends take the moments' law, which draws nothing and so needs no copula."""
    ends = structure.finite_ends(x)
    return structure.sde.boundary[x] == "absorb" and all(
        e.singular and not structure.may_repel(x, e) for e in ends
    )


def _absorption_order(structure: Structure, x: sp.Symbol, end: End) -> float:
    """The weak order that absorption at this end allows.

    The law has the repulsion's limit at the end, and errs as that settles within a step's reach.
    The reach is h^(1/(2 − 2β)), so a term that fades like distance^q allows the order q/(2 − 2β).
    """
    if not (end.singular and structure.may_repel(x, end)):
        return 1
    powers = structure.repulsion_powers(x, end)
    if not all(q.is_comparable for q in (*powers, end.power)):
        return _REPELLED
    if min(powers) < 0 or end.power >= 1:  # the drift overwhelms the noise, or the end is far
        return 1
    fading = [float(q / (2 - 2 * end.power)) for q in powers if q > 0]
    return max(_REPELLED, min([1, *fading]))
