"""Payoffs on a model from which some noise has been integrated out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import sympy as sp

from ..model.functionals import Fixing, Functional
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
        pairs = {pair: read(e, {}) for pair, e in _covariances(smoothing).items()}

        def covariance(i: int, j: int) -> Node:
            return pairs[max(i, j), min(i, j)]

        found = mean_of(cases, Deviations(lambda e: read(e, sampled), covariance))
        return apply("differentiable_if", found.is_smoothed, found.mean) if jumps else found.mean
    variance = read(_when_read(smoothing, VARIANCE), {})
    scale = select(variance <= 0, 0, 1 / sqrt(variance))
    slopes = [read(q.read(covariance_of(q.coordinate, NOISE)), {}) * scale for q in quantities]
    drawn, centres = read(_when_read(smoothing, NOISE), {}) * scale, {}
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


def _when_read(smoothing: Smoothing, e: sp.Expr) -> sp.Expr:
    """e on the date of all the quantities, if they have one, and else at T."""
    dates = {each.date for each in smoothing.quantities.values()}
    return e if len(dates) != 1 or None in dates else Fixing(e, *dates)


def _covariances(smoothing: Smoothing) -> dict[tuple[int, int], sp.Expr]:
    """The lower triangle of the quantities' covariance matrix, by rows."""
    names = [quantity.coordinate for quantity in smoothing.quantities.values()]
    return {
        (i, j): _when_read(smoothing, covariance_of(x, y))
        for i, x in enumerate(names)
        for j, y in enumerate(names[: i + 1])
    }


def with_helpers_hidden(
    program: Program,
    smoothing: Smoothing,
    tracked: Sequence[Functional],
    readings: Mapping[Functional, Node],
) -> Program:
    """The coordinates that smoothing added start at 0, and are no part of the state."""
    before, n = program.step.before, smoothing.coordinates
    at_end = dict(zip(before, program.state, strict=True))
    zeros = dict.fromkeys(list(before.values())[n:], program.valid.graph.lift(0))
    firsts = substitute([slot.first for slot in program.slots], zeros)
    slots = [replace(slot, first=first) for slot, first in zip(program.slots, firsts, strict=True)]
    carriers = [*list(before)[:n], *(smoothing.integrals.get(f, f) for f in tracked)]
    pairs = zip(carriers[n:], program.pricing.functionals, strict=True)
    pricing = replace(program.pricing, functionals=[at_end.get(x, node) for x, node in pairs])
    if smoothing.kind == DRIVERS:
        nodes, pairs_of = {**at_end, **readings}, _covariances(smoothing)
        # A fixing that is only a term of a long sum has no reading of its own.
        kept = {
            i: (carriers.index(q.read(q.coordinate)), q.is_lognormal)
            for i, q in enumerate(smoothing.quantities.values())
            if q.read(q.coordinate) in carriers
        }
        covariances = [nodes[e] for pair, e in pairs_of.items() if kept.keys() >= {*pair}]
        pricing = replace(pricing, gaussian=list(kept.values()), covariances=covariances)
    return replace(program, slots=slots, state=program.state[:n], pricing=pricing)
