"""When a path has stopped: nothing that it does later can change its payoffs."""

from collections.abc import Sequence

import sympy as sp

from ..model.functionals import ExitTime, Functional, Stopped, Survival, TimeIntegral
from ..program.graph import Node
from ..steps.program import Program
from ..symbolic.building import substituted


def still_running(program: Program, payoffs: Sequence[sp.Expr], alive: Sequence[Node]) -> Node:
    """A condition on the carried state. `alive` holds each barrier's chance of survival so far."""
    stage = program.step.stage
    sde, graph = stage.sde, stage.graph
    if alive and all(is_fixed_by_exits(payoff, sde.state) for payoff in payoffs):
        return graph.any_of(~(chance <= 0) for chance in alive)  # NaN runs on, and is reported
    absorbed = set(stage.structure.absorbed)
    if absorbed != set(sde.state) or any(payoff.has(Functional) for payoff in payoffs):
        return graph.lift(True)
    at_an_end = [
        graph.any_of(value.equals(end) for end in stage.ends(x))
        for x, value in zip(sde.state, program.state, strict=True)
    ]
    return ~graph.all_of(at_an_end)


def is_fixed_by_exits(payoff: sp.Expr, state: Sequence[sp.Symbol]) -> bool:
    """Whether it is a constant of the path once every monitored condition has failed."""
    exits = {node: sp.Dummy(real=True) for node in payoff.atoms(ExitTime, Stopped)}
    try:
        rest = substituted(payoff, dict.fromkeys(payoff.atoms(Survival), sp.S.Zero) | exits)
    except TypeError:  # a comparison with something that is undefined there
        return False
    rest = substituted(rest, {TimeIntegral(sp.S.Zero): sp.Dummy(real=True)})
    return not rest.has(Functional, *state)
