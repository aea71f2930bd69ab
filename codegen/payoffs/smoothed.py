"""Payoffs on a model from which some noise has been integrated out."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import sympy as sp

from ..model.functionals import Functional
from ..model.request import DRIVERS
from ..program.graph import Node, apply, exp, override, select, sqrt
from ..program.traversal import substitute
from ..schemes.stage import State
from ..smoothing.cases import Case
from ..smoothing.plan import NOISE, VARIANCE, Smoothing, covariance_of
from ..steps.program import Program
from .integrated import Deviations, mean_of

Reader = Callable[[sp.Basic, State], Node]
"""An expression's value at T, given values for the symbols of the quantities."""


def integrated(
    smoothing: Smoothing, payoff: sp.Expr, cases: Sequence[Case], read: Reader, jumps: bool
) -> Node:
    """The payoff's mean over the noise that is integrated out.

    If the payoff `jumps`, its derivative is NaN on a path with too little noise to smooth that.
    """
    quantities = list(smoothing.quantities.values())
    sampled = {s: read(q.read(q.coordinate), {}) for s, q in smoothing.quantities.items()}
    if smoothing.kind == DRIVERS:

        def covariance(i: int, j: int) -> Node:
            return read(covariance_of(quantities[i].coordinate, quantities[j].coordinate), {})

        found = mean_of(cases, Deviations(lambda e: read(e, sampled), covariance))
        return apply("differentiable_if", found.is_smoothed, found.mean) if jumps else found.mean
    variance = read(VARIANCE, {})
    scale = select(variance <= 0, 0, 1 / sqrt(variance))
    slopes = [read(q.read(covariance_of(q.coordinate, NOISE)), {}) * scale for q in quantities]
    drawn, centres = read(NOISE, {}) * scale, {}
    for (symbol, value), quantity, slope in zip(sampled.items(), quantities, slopes, strict=True):
        centres[symbol] = (
            value * exp(-slope * drawn) if quantity.is_lognormal else value - slope * drawn
        )
    mean, is_sure, is_smoothed = mean_of(
        cases, Deviations(lambda e: read(e, centres), slopes=slopes)
    )
    # Whether a root is sure does not depend on the normal, so the plain payoff can stand in.
    mean = override(~is_sure, {0: read(payoff, sampled)}, {0: mean})[0]
    return apply("differentiable_if", is_sure & is_smoothed, mean) if jumps else mean


def with_helpers_hidden(
    program: Program, smoothing: Smoothing, tracked: Sequence[Functional]
) -> Program:
    """The coordinates that smoothing added start at 0, and are no part of the state."""
    before, n = program.step.before, smoothing.coordinates
    at_end = dict(zip(before, program.state, strict=True))
    zeros = dict.fromkeys(list(before.values())[n:], program.valid.graph.lift(0))
    firsts = substitute([slot.first for slot in program.slots], zeros)
    slots = [replace(slot, first=first) for slot, first in zip(program.slots, firsts, strict=True)]
    carriers = [*list(before)[:n], *map(smoothing.integrals.get, tracked)]  # of each reading
    pairs = zip(carriers[n:], program.pricing.functionals, strict=True)
    pricing = replace(program.pricing, functionals=[at_end.get(x, node) for x, node in pairs])
    if smoothing.kind == DRIVERS:
        quantities = list(smoothing.quantities.values())
        names = [quantity.coordinate for quantity in quantities]
        pricing = replace(
            pricing,
            gaussian=[(carriers.index(q.coordinate), q.is_lognormal) for q in quantities],
            covariances=[
                at_end[covariance_of(x, y)] for i, x in enumerate(names) for y in names[: i + 1]
            ],
        )
    return replace(program, slots=slots, state=program.state[:n], pricing=pricing)
