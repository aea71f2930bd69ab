"""A variable that blows up just after it breaks a barrier, which ends its path in time."""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from ..model.functionals import ExitTime, Survival, functionals_in
from ..model.sde import SDE
from ..program.graph import Node, apply, select
from ..program.traversal import substitute
from ..steps.program import Program
from ..steps.runaways import Runaway, runaways_into
from .stopping import is_fixed_by_exits

_BEYOND = 1e30  # stands for infinity, past any barrier
_RATE_STEP = 0.5  # rate × step, below which no blow-up can follow within the step


def stopped_runaways(sde: SDE, payoffs: Sequence[sp.Expr]) -> dict[sp.Symbol, Runaway]:
    """The runaways that a barrier monitors, if no payoff reads a path after its exits."""
    monitored = [f for f in functionals_in(payoffs) if isinstance(f, Survival | ExitTime)]
    found = {x: each for f in monitored for x, each in runaways_into(sde, ~f.argument).items()}
    return found if found and all(is_fixed_by_exits(e, sde.state) for e in payoffs) else {}


def kept_finite(program: Program, payoffs: Sequence[sp.Expr]) -> tuple[Program, Node]:
    """The program, in which such a step ends far past the barrier; and whether a step did so.

    The variable's growth is left out of the Jacobian, or the steps would have to follow it.
    """
    stage, before = program.step.stage, program.step.before
    has_blown_up, ends = stage.graph.lift(False), dict[Node, Node]()
    value = stage.at(stage.timed(dict(zip(before, program.state, strict=True)), stage.t))
    for x, runaway in stopped_runaways(stage.sde, payoffs).items():
        is_gone = ~program.valid & (value(runaway.rate) * stage.h > _RATE_STEP)
        beyond = select(value(stage.structure.drift_of(x)) < 0, -_BEYOND, _BEYOND)
        has_blown_up, ends[before[x]] = has_blown_up | is_gone, select(is_gone, beyond, before[x])
        program = _without_growth(program, stage.sde.state.index(x))
    slots = [
        replace(slot, next=select(has_blown_up, ends.get(slot.now, slot.now), slot.next))
        for slot in program.slots
    ]
    return replace(program, slots=slots), has_blown_up


def _without_growth(program: Program, i: int) -> Program:
    if not (rates := program.rates) or rates.stability.multiples or rates.stability.is_costly:
        return program
    entries = zip(rates.stability.entries, rates.jacobian, strict=True)
    jacobian = [apply("at_most", rate, 0) if at == (i, i) else rate for at, rate in entries]
    return replace(program, rates=replace(rates, jacobian=jacobian))


def forgiven(program: Program, has_blown_up: Node) -> Program:
    """The program in which a step that blew up is valid if the path stopped in it."""
    if has_blown_up.op == "constant" or program.pricing.running is None:
        return program
    [goes_on] = substitute(program.running, {slot.now: slot.next for slot in program.slots})
    return replace(program, valid=program.valid | (has_blown_up & ~goes_on))
