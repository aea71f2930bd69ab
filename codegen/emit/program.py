"""A step as the functions of a module: start, advance and finish, on a carried state."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from ..program.graph import Level, Node, exp, reachable, rebuilt, substitute
from ..schemes.step import Step

_LOG_OF_LARGEST = 709.78


@dataclass(frozen=True)
class Slot:
    """One carried number: its input node, its first value, and its value after a step."""

    now: Node
    first: Node
    next: Node


@dataclass(frozen=True)
class Program:
    step: Step
    slots: Sequence[Slot]
    outputs: Sequence[Node]  # of the slots: the state, and whatever else is wanted at the end
    valid: Node
    near_edge: Node
    jacobian: Sequence[Node]
    readings: Sequence[Node] = ()  # of the slots: what a pilot records along its paths
    running: Sequence[Node] = ()  # one condition, if paths can stop: the payoffs may still change


def lower(step: Step) -> Program:
    """A coordinate that is only ever multiplied is carried as x₀·exp(y), which saves every exp."""
    stage, graph = step.stage, step.stage.graph
    logs = {x: graph.input(f"log {x.name}", Level.STATE) for x in step.before}
    grown = {x: y for x in logs if (y := _logarithm(step, x, logs[x])) is not None}
    used = set(reachable([step.sound, *(grown.get(x, node) for x, node in step.after.items())]))
    grown = {x: y for x, y in grown.items() if step.before[x] not in used}
    slots, checks, replacements = [], [step.sound], {}
    graph.section = "checks"
    shown = substitute(list(step.reported.values()), {step.before[x]: step.after[x] for x in logs})
    for (x, now), seen in zip(step.before.items(), shown, strict=True):
        graph.section = "checks"
        if x in grown:
            base = graph.input(f"{x.name} start", Level.STATE)
            slots += [Slot(logs[x], graph.lift(0), grown[x]), Slot(base, now, base)]
            checks.append(grown[x] < _LOG_OF_LARGEST)  # x₀·exp(y) is checked when it is output
            replacements[now] = base * exp(logs[x])
        else:
            slots.append(Slot(now, now, step.after[x]))
            checks.append(stage.inside(x, seen))
    graph.section = "output"
    outputs = substitute(list(step.reported.values()), replacements)
    jacobian = substitute(step.jacobian, replacements)
    return Program(step, slots, outputs, graph.all_of(checks), step.near_edge, jacobian)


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
