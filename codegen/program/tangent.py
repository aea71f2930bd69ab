"""Forward differentiation of a graph."""

import math
from collections.abc import Callable, Mapping, Sequence

from ..model.fields import derivative
from .graph import Node, apply, reachable, rebuilt, select, substitute
from .translate import LIBRARY, formal_arguments, inlined

_FLAT = {"floor", "lt", "le", "eq", "and", "or", "not", "finite", "uniform_from"}

# Each takes the node, its arguments, then their tangents.
_RULES: dict[str, Callable[..., Node]] = {
    "add": lambda y, a, b, da, db: da + db,
    "sub": lambda y, a, b, da, db: da - db,
    "neg": lambda y, a, da: -da,
    "mul": lambda y, a, b, da, db: (a + a) * da if a is b else a * db + da * b,
    "div": lambda y, a, b, da, db: (da - y * db) * (1 / b),
    "abs": lambda y, a, da: select(a < 0, -da, da),
    "sqrt": lambda y, a, da: 0.5 / y * da,
    "exp": lambda y, a, da: y * da,
    "expm1": lambda y, a, da: (y + 1) * da,
    "log": lambda y, a, da: 1 / a * da,
    "log1p": lambda y, a, da: 1 / (1 + a) * da,
    "sin": lambda y, a, da: apply("cos", a) * da,
    "cos": lambda y, a, da: -(apply("sin", a) * da),
    "tanh": lambda y, a, da: (1 - y * y) * da,
    "power": lambda y, a, b, da, db: b * y / a * da + y * apply("log", a) * db,
    "select": lambda y, c, a, b, dc, da, db: select(c, da, db),
    "override": lambda y, c, a, b, dc, da, db: rebuilt(y, "override", c, da, db),
    **dict.fromkeys(("at_least", "larger"), lambda y, a, b, da, db: select(a < b, db, da)),
    **dict.fromkeys(("at_most", "smaller"), lambda y, a, b, da, db: select(a > b, db, da)),
}
_LIBRARY_FUNCTIONS = {name: kind for kind, name in LIBRARY.items() if "gamma" not in name}


def tangents(roots: Sequence[Node], seeds: Mapping[Node, Node]) -> list[Node]:
    """The roots' derivatives, given those of the inputs. Where there is no rule it is NaN."""
    graph = roots[0].graph
    zero, found = graph.lift(0), dict(seeds)
    for node in reachable(roots):
        moves = [found.get(arg, zero) for arg in node.args]
        if node not in found and node.op not in _FLAT and any(move is not zero for move in moves):
            graph.section = "derivatives"
            found[node] = _tangent(node, moves)
    return [found.get(root, zero) for root in roots]


def _tangent(node: Node, moves: Sequence[Node]) -> Node:
    graph, op, args = node.graph, node.op, node.args
    if op in _RULES:
        return _RULES[op](node, *args, *moves)
    if op == "special":  # through its formula, on inputs of its own so that nothing else is seen
        inputs = [graph.input("", arg.level) for arg in args]
        formula = inlined(graph, node.value.lowered(), inputs)
        slopes = [tangents([formula], {z: graph.lift(1)})[0] for z in inputs]
        slopes = substitute(slopes, dict(zip(inputs, args, strict=True)))
    elif op == "item":
        return moves[0] if moves[0].op == "constant" else moves[0][node.value]
    elif op == "correlate" and moves[0].is_constant(0):
        return graph.apply(op, args[0], *moves[1:])
    elif op == "lookup":
        name, orders = node.value
        raised = [tuple(k + (i == j) for j, k in enumerate(orders)) for i in range(len(args))]
        slopes = [graph.apply(op, *args, value=(name, each)) for each in raised]
    elif op == "library" and node.value in _LIBRARY_FUNCTIONS:
        names = formal_arguments(len(args))
        shape = _LIBRARY_FUNCTIONS[node.value](*names)
        slopes = [inlined(graph, derivative(shape, z), args) for z in names]
    else:
        return graph.lift(math.nan)
    return graph.total(slope * move for slope, move in zip(slopes, moves, strict=True))
