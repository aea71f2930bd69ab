"""Forward differentiation of a graph."""

import math
from collections.abc import Callable, Mapping, Sequence

from ..model.fields import derivative
from .graph import Node, apply, reachable, rebuilt, select, substitute
from .translate import LIBRARY, formal_arguments, inlined

_MOST_CORRELATIONS = 78  # twelve drivers: the rule is written out, in a size of their cube
_FLAT = {"floor", "lt", "le", "eq", "and", "or", "not", "finite", "uniform_from"}
_ARITHMETIC = {"add", "sub", "neg", "mul"}
_SATURATED = 1e250  # a divisor this large may have a tangent that has overflowed


def _quotient(y: Node, a: Node, b: Node, da: Node, db: Node) -> Node:
    """Where the divisor overflows, as in 1/(1 + exp(u)), the quotient is flat at 0."""
    slope = (da - y * db) * (1 / b)
    parts = reachable([b], lambda node: node.args if node.op in _ARITHMETIC else ())
    if all(node.op not in ("exp", "expm1", "power", "div") for node in parts):
        return slope
    return select((abs(b) > _SATURATED) & (abs(y) < _SATURATED**-0.5), 0, slope)


def _power(y: Node, a: Node, b: Node, da: Node, db: Node) -> Node:
    """With the limits at a = 0, where a Hill function starts."""
    at_zero = select(b > 1, 0, select(b.equals(1), 1, math.nan))
    by_base = select(a.equals(0), at_zero, b * y / a)
    return by_base * da + select(y.equals(0), 0, y * apply("log", a)) * db


def _density(z: Node) -> Node:
    return apply("exp", -0.5 * z * z) * (2 * math.pi) ** -0.5


# Each takes the node, its arguments, then their tangents.
_RULES: dict[str, Callable[..., Node]] = {
    "add": lambda y, a, b, da, db: da + db,
    "sub": lambda y, a, b, da, db: da - db,
    "neg": lambda y, a, da: -da,
    "mul": lambda y, a, b, da, db: (a + a) * da if a is b else a * db + da * b,
    "div": _quotient,
    "abs": lambda y, a, da: select(a < 0, -da, da),
    "sqrt": lambda y, a, da: 0.5 / y * da,
    "exp": lambda y, a, da: y * da,
    "expm1": lambda y, a, da: (y + 1) * da,
    "log": lambda y, a, da: 1 / a * da,
    "log1p": lambda y, a, da: 1 / (1 + a) * da,
    "sin": lambda y, a, da: apply("cos", a) * da,
    "cos": lambda y, a, da: -(apply("sin", a) * da),
    "tanh": lambda y, a, da: (1 - y * y) * da,
    "normal_cdf": lambda y, a, da: _density(a) * da,
    "normal_quantile": lambda y, a, da: da / _density(y),
    "power": _power,
    "select": lambda y, c, a, b, dc, da, db: select(c, da, db),
    "override": lambda y, c, a, b, dc, da, db: rebuilt(y, "override", c, da, db),
    **dict.fromkeys(("at_least", "larger"), lambda y, a, b, da, db: select(a < b, db, da)),
    **dict.fromkeys(("at_most", "smaller"), lambda y, a, b, da, db: select(a > b, db, da)),
}
_LIBRARY_FUNCTIONS = {name: kind for kind, name in LIBRARY.items() if "gamma" not in name}


def tangents(roots: Sequence[Node], seeds: Mapping[Node, Node]) -> list[Node]:
    """The roots' derivatives, given those of the inputs. Where no rule is right it is NaN."""
    graph = roots[0].graph
    zero, found = graph.lift(0), dict(seeds)
    lists: dict[Node, list[Node]] = {}  # for the nodes that hold several numbers

    def move(node: Node) -> Node:
        return found.get(node, zero)

    for node in reachable(roots):
        moves = list(map(move, node.args))
        is_still = all(each is zero for each in moves) and lists.keys().isdisjoint(node.args)
        if node in found or node.op in _FLAT or is_still:
            continue
        graph.section = "derivatives"
        if node.op == "item" and node.args[0] in lists:
            found[node] = lists[node.args[0]][node.value]
        elif node.op == "correlate":
            lists[node] = _correlate(node, lists.get(node.args[0]), moves)
        elif node.op == "matrix_exp":
            lists[node] = _matrix_exp(node, moves)
        elif node.op == "cholesky" and len(moves) <= _MOST_CORRELATIONS:
            lists[node] = _cholesky(node, moves)
        elif node.op == "select" and (tie := _moving_tie(node.args[0], move)) is not None:
            found[node] = select(tie, math.nan, _tangent(node, moves))
        else:
            found[node] = _tangent(node, moves)
    return list(map(move, roots))


def _moving_tie(condition: Node, move: Callable[[Node], Node]) -> Node | None:
    """An equality that any change would break. The piece that it picks has the wrong slope."""
    tie = condition.args[0] if condition.op == "not" else condition
    return tie if tie.op == "eq" and any(not move(x).is_constant(0) for x in tie.args) else None


def _tangent(node: Node, moves: Sequence[Node]) -> Node:
    graph, op, args = node.graph, node.op, node.args
    if op in _RULES:
        return _RULES[op](node, *args, *moves)
    if op == "special":  # through its formula, on inputs of its own so that nothing else is seen
        inputs = [graph.input("", arg.level) for arg in args]
        formula = inlined(graph, node.value.lowered(), inputs)
        slopes = [tangents([formula], {z: graph.lift(1)})[0] for z in inputs]
        slopes = substitute(slopes, dict(zip(inputs, args, strict=True)))
    elif op == "lookup":
        slopes = [_table_slope(node, axis) for axis in range(len(args))]
    elif op == "library" and node.value in _LIBRARY_FUNCTIONS:
        names = formal_arguments(len(args))
        shape = _LIBRARY_FUNCTIONS[node.value](*names)
        slopes = [inlined(graph, derivative(shape, z), args) for z in names]
    else:
        return graph.lift(math.nan)
    return graph.total(slope * move for slope, move in zip(slopes, moves, strict=True))


def _table_slope(node: Node, axis: int) -> Node:
    """A table's own slope jumps to 0 at its last knot, so beyond that it has no derivative."""
    name, orders = node.value
    raised = tuple(order + (k == axis) for k, order in enumerate(orders))
    slope = node.graph.apply("lookup", *node.args, value=(name, raised))
    return select(node.equals(0), math.nan, slope) if orders[axis] else slope


def _packed(i: int, j: int) -> int:
    return i * (i + 1) // 2 + j


def _cholesky(factor: Node, moves: Sequence[Node]) -> list[Node]:
    """Solve dA = dL Lᵀ + L dLᵀ, entry by entry."""
    slopes: list[Node] = []
    for i in range(math.isqrt(2 * len(moves))):
        for j in range(i + 1):
            known = [(_packed(i, k), _packed(j, k)) for k in range(j)]
            known += [(b, a) for a, b in known] + [(_packed(j, j), _packed(i, j))] * (i > j)
            rest = moves[_packed(i, j)] - factor.graph.total(
                slopes[a] * factor[b] for a, b in known
            )
            slopes.append(rest / (factor[_packed(j, j)] * (1 if i > j else 2)))
    return slopes


def _correlate(node: Node, slopes: Sequence[Node] | None, moves: Sequence[Node]) -> list[Node]:
    """d(Lz) = dL z + L dz."""
    graph, (factor, *z) = node.graph, node.args
    if not moves[0].is_constant(0):  # a factor too large to differentiate
        return [graph.lift(math.nan)] * len(z)
    totals = [graph.lift(0)] * len(z)
    if not all(move.is_constant(0) for move in moves):
        mixed = graph.apply("correlate", factor, *moves[1:])
        totals = [mixed[i] for i in range(len(z))]
    if slopes is None:
        return totals
    return [
        total + graph.total(slopes[_packed(i, j)] * z[j] for j in range(i + 1))
        for i, total in enumerate(totals)
    ]


def _matrix_exp(node: Node, moves: Sequence[Node]) -> list[Node]:
    """The upper right block of exp([[M, dM], [0, M]])."""
    n = math.isqrt(len(moves))
    rows = [slice(i * n, (i + 1) * n) for i in range(n)]
    upper = [entry for row in rows for entry in (*node.args[row], *moves[row])]
    lower = [entry for row in rows for entry in (*[node.graph.lift(0)] * n, *node.args[row])]
    block = node.graph.apply("matrix_exp", *upper, *lower)
    return [block[2 * n * i + n + j] for i in range(n) for j in range(n)]
