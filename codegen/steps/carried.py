"""The form in which the state is carried from step to step."""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from ..program.graph import LoopLevel, Node, exp
from ..program.traversal import reachable, rebuilt, substitute
from .program import Growth, Program, Slot
from .rates import Rates
from .step import Step

LOG_OF_LARGEST = 709.78


def carry(step: Step, rates: Rates | None) -> Program:
    """The program that carries the state from step to step.

    A coordinate that is only ever multiplied is carried as x₀·exp(y), which saves every exp.
    """
    stage, graph = step.stage, step.stage.graph
    logs = {x: graph.input(f"{x.name} growth", LoopLevel.STATE) for x in step.before}
    grown = {x: y for x in logs if (y := _logarithm(step, x, logs[x])) is not None}
    used = set(reachable([step.sound, *(grown.get(x, node) for x, node in step.after.items())]))
    grown = {x: y for x, y in grown.items() if step.before[x] not in used}
    slots, checks, replacements, growths = [], [step.sound], {}, {}
    shown = substitute(list(step.reported.values()), {step.before[x]: step.after[x] for x in logs})
    graph.section = "whether the path is still valid"
    for (x, now), seen in zip(step.before.items(), shown, strict=True):
        if x in grown:
            base = graph.input(f"{x.name} start", LoopLevel.STATE)
            slots += [Slot(logs[x], graph.lift(0), grown[x]), Slot(base, now, base)]
            checks.append(grown[x] < LOG_OF_LARGEST)  # x₀·exp(y) is checked when it is output
            replacements[now] = base * exp(logs[x])
            growths[replacements[now]] = Growth(base, logs[x])
        else:
            slots.append(Slot(now, now, step.after[x]))
            checks.append(stage.inside(x, seen))
    valid = graph.all_of(checks)
    state = substitute(list(step.reported.values()), replacements)
    rates = rates and replace(rates, jacobian=substitute(rates.jacobian, replacements))
    notes = ["A growth is log(x / x_start): x is only ever multiplied."] * bool(grown)
    return Program(step, slots, state, valid, rates, notes, growths)


def _logarithm(step: Step, x: sp.Symbol, log: Node) -> Node | None:
    """y' from y, if the step takes x = x₀·exp(y) to x₀·exp(y') and cannot leave the domain so."""
    if not set(step.stage.sde.domain[x]) <= {0, sp.oo, -sp.oo} or step.after[x] is step.before[x]:
        return None

    def chain(node: Node) -> Sequence[Node]:
        if node.op == "mul":
            return [a for a, b in (node.args, node.args[::-1]) if b.op == "exp"][:1]
        return node.args[1:] if node.op in ("select", "override") else []

    logs = {step.before[x]: log}
    for node in reachable([step.after[x]], chain):
        links = chain(node)
        if node.op == "mul" and links:
            growth = node.args[node.args[0] is links[0]].args[0]
            logs[node] = rebuilt(node, "add", logs[links[0]], growth)
        elif links:
            logs[node] = rebuilt(node, node.op, node.args[0], *(logs[link] for link in links))
        elif node not in logs:
            return None
        logs[node].label = log.label
    return logs[step.after[x]]
