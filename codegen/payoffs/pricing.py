"""Payoffs added to a program, with their values at the horizon."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import sympy as sp

from ..model.functionals import (
    Functional,
    Survival,
    functionals_in,
)
from ..program.graph import Node, override, select
from ..schemes.stage import State
from ..smoothing.plan import Smoothing
from ..steps.program import Pricing, Program
from ..symbolic.building import substituted
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import freeze_pieces
from .fixings import with_sums
from .forms import check_nesting, is_affine_in, lone_barrier
from .given_survival import given_survival
from .runaways import forgiven, kept_finite
from .smoothed import integrated, with_helpers_hidden
from .stopping import still_running
from .tracker import Tracker


def with_payoffs(
    program: Program,
    payoffs: Sequence[sp.Expr],
    controls: Sequence[sp.Expr],
    smoothing: Smoothing | None,
    is_reward: bool = False,
) -> Program:
    """The program that carries the payoffs. Those of a reward are read on any date on the way."""
    if not payoffs:
        return program
    wanted = (*payoffs, *controls)
    program, has_blown_up = kept_finite(program, wanted)
    tracker = Tracker(program, is_reward)
    formulas = smoothing.payoffs if smoothing else wanted
    values = [_value(e, tracker, smoothing) for e in formulas[: len(payoffs)]]
    if is_reward and (t := tracker.sde.time):  # the best time may be one at which it switches
        reward = tracker.tracked(with_sums(payoffs[0], tracker.sde))
        freeze_pieces(reward, t, tracker.span.moving, tracker.span.breakpoints)
    is_continuous = tracker.continuous  # a control may jump, since none is differentiated
    values += [_value(e, tracker, smoothing) for e in formulas[len(payoffs) :]]
    tracked = functionals_in([with_sums(payoff, tracker.sde) for payoff in payoffs])
    alive = [tracker.alive[node] for node in tracked if node in tracker.alive]
    running = still_running(program, wanted, [chance for each in alive for chance in each])
    pricing = Pricing(
        payoffs=values[: len(payoffs)],
        controls=_switched(controls, values[len(payoffs) :], tracker),
        functionals=[tracker.readings.get(node, tracker.graph.lift(0)) for node in tracked],
        alive=[each[0] for each in alive],
        running=None if running.op == "constant" else running,
        dates=tracker.dates,
        breakpoints=list(dict.fromkeys(tracker.span.breakpoints)),
        continuous=is_continuous,
        observed=tracker.observed(wanted),
    )
    program = forgiven(replace(program, slots=tracker.slots, pricing=pricing), has_blown_up)
    if smoothing is None:
        return program
    return with_helpers_hidden(program, smoothing, tracked, tracker.readings)


def _switched(controls: Sequence[sp.Expr], values: Sequence[Node], tracker: Tracker) -> list[Node]:
    """The controls' values, in a branch for those that the parameters may switch off."""
    found, zero = dict(enumerate(values)), tracker.graph.lift(0)
    groups: dict[sp.Basic, list[int]] = {}
    for k, control in enumerate(controls):
        if isinstance(control, sp.Piecewise) and control.args[1:] == ((0, True),):
            groups.setdefault(control.args[0].cond, []).append(k)
    for condition, places in groups.items():
        if symbols_in(condition) <= set(tracker.sde.parameters):
            found |= override(tracker.stage.at({})(condition), found, dict.fromkeys(places, zero))
    return list(found.values())


def _value(payoff: sp.Expr, tracker: Tracker, smoothing: Smoothing | None) -> Node:
    """The payoff's value at the horizon.

    A lone barrier is averaged over the bridge instead of drawn: less noise, and no jump. But
    whoever picks a date of exercise has seen the path.
    """
    for node in sp.ordered(payoff.atoms(Functional)):
        check_nesting(node)
    lone = None if tracker.is_reward else lone_barrier(payoff)
    payoff = with_sums(payoff, tracker.sde)
    at_horizon = partial(_at_horizon, tracker, smoothing)
    if isinstance(lone, Survival):
        alive, dead = (at_horizon(substituted(payoff, {lone: sp.S(k)})) for k in (1, 0))
        chance = tracker.last[tracker.track(lone, averaged=True)]
        return select(chance <= 0, 0, chance * alive) + (1 - chance) * dead
    if lone is not None and is_affine_in(payoff, lone):
        payoff = substituted(payoff, {lone: tracker.track(lone, averaged=True)})
    return at_horizon(payoff)


def _at_horizon(tracker: Tracker, smoothing: Smoothing | None, expr: sp.Expr) -> Node:
    if smoothing is None:
        return _as_sampled(tracker, tracker.read(expr))
    if smoothing.given_survival:
        stops = smoothing.stops(expr)
        sides = (e for each in stops.on.values() for stop in each for e in stop.threshold[:2])
        for e in (*stops.values, *sides):
            tracker.read(e)
        return given_survival(smoothing, expr, stops, partial(_as_sampled, tracker), tracker)
    cases = smoothing.cases(expr)
    for case in cases:
        values = (sp.Piecewise((c, case.given), (0, True)) for _, c in case.value)
        tracker.read(sp.Add(*(sp.Dummy(real=True) * value for value in values)))
        for sign in case.signs:
            for _, c in sign.excess:
                tracker.read(c)
    jump = find_discontinuity(tracker.tracked(expr), smoothing.quantities, {})
    return integrated(smoothing, expr, cases, partial(_as_sampled, tracker), jump is not None)


def _as_sampled(tracker: Tracker, expr: sp.Basic, given: State | None = None) -> Node:
    expr = tracker.tracked(expr)
    tracker.graph.section = "payoff"
    return tracker.stage.at({**tracker.last, **(given or {})})(expr)
