"""The derivative rules that are too long for the table of operations.

A rule takes the node, then its arguments, then their tangents. The tangent of a list is a list, or
the constant 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from ..runtime.math.matrices import triangle_size
from ..runtime.random.boundary_laws import TAIL_RATIO
from .traversal import reachable
from .values import ExpDerivatives, TableAxis

if TYPE_CHECKING:
    from .graph import Node

_MOST_CORRELATIONS = 78  # twelve drivers: the rule is written out, in a size of their cube
_ARITHMETIC = {"add", "sub", "neg", "mul"}
_OVERFLOWING = {"exp", "expm1", "power", "div"}
_SATURATED = 1e250  # a divisor this large may have a tangent that has overflowed


class NoDerivative(Exception):
    """An operation that the symbol reaches has no rule."""


def refused(y: Node, *_: Any) -> NoReturn:
    raise NoDerivative(f"{y.op} has no derivative rule")


def flat(y: Node, *_: Any) -> Node:
    return y.graph.lift(0)


def never_read(y: Node, *_: Any) -> Any:
    """A tangent of NaN, for a boundary law.

    A step that takes one says so, and its derivatives are then dropped.
    """
    return y.graph.lift(math.nan)


def root(y: Node, a: Node, da: Node) -> Node:
    """The tangent of √a. The root of what has been clipped at 0 is flat there."""
    tangent = 0.5 / y * da
    is_clipped = a.op == "at_least" and a.args[1].is_constant(0)
    return (a.args[0] < 0).pick(0, tangent) if is_clipped else tangent


def positive_law(
    y: Node, mean: Node, deviation: Node, z: Node, dm: Node, dd: Node, dz: Node
) -> list[Node]:
    """The tangents of Andersen's law, within each of its two forms.

    The forms share a mean and a variance, so the jump from one to the other adds only to the step's
    weak error.
    """
    draw, standard, spread = y[0], y[1], deviation / mean
    ds, is_tail = (dd - spread * dm) / mean, spread * spread > TAIL_RATIO
    shift = (1 - 0.5 * is_tail.pick(TAIL_RATIO, spread * spread)).under("sqrt")
    scale, by_shift = 0.5 / (1 + shift), -0.5 * spread / shift
    linear, by_scale = 2 * (shift * scale).under("sqrt"), -2 * scale * scale * by_shift
    by_spread = (scale + spread * by_scale) * (z * z - 1)
    by_spread += 2 * (by_shift * scale + shift * by_scale) / linear * z
    squared = by_spread * ds + (2 * scale * spread * z + linear) * dz

    share = 0.5 * (spread * spread + 1)
    excess = draw / (mean * share)
    hazard = share * (excess - 0.5 * z * z).under("exp") * (2 * math.pi) ** -0.5
    tail = share * excess * dm + mean * (spread * (excess - 1) * ds + share * hazard * dz)
    tail = (draw > 0).pick(tail, 0)
    return [
        is_tail.pick(tail, dm + standard * dd + deviation * squared),
        is_tail.pick((tail - dm - standard * dd) / deviation, squared),
    ]


def chosen(y: Node, c: Node, a: Node, b: Node, tie: Node, da: Node, db: Node) -> Node:
    """The tangent of a choice, or NaN where an equality makes it.

    The tangent of an equality is the equality itself. Any change would break it, so the piece that
    it picks has the wrong derivative.
    """
    tangent = c.pick(da, db)
    return tangent if tie.is_constant(0) or tangent.is_constant(0) else tie.pick(math.nan, tangent)


def quotient(y: Node, a: Node, b: Node, da: Node, db: Node) -> Node:
    """The tangent of a/b. It is 0 where the divisor overflows, as in 1/(1 + exp(u))."""
    tangent = (da - y * db) * (1 / b)
    parts = reachable([b], lambda node: node.args if node.op in _ARITHMETIC else ())
    if all(node.op not in _OVERFLOWING for node in parts):
        return tangent
    return ((abs(b) > _SATURATED) & (abs(y) < _SATURATED**-0.5)).pick(0, tangent)


def power(y: Node, a: Node, b: Node, da: Node, db: Node) -> Node:
    """The tangent of aᵇ, with its limits at a = 0, where a Hill function starts."""
    at_zero = (b > 1).pick(0, b.equals(1).pick(1, math.nan))
    by_base = a.equals(0).pick(at_zero, b * y / a)
    return by_base * da + y.equals(0).pick(0, y * a.under("log")) * db


def density(z: Node) -> Node:
    return (-0.5 * z * z).under("exp") * (2 * math.pi) ** -0.5


def _halves(both: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
    return both[: len(both) // 2], both[len(both) // 2 :]


def _chained(partials: Sequence[Node], moves: Sequence[Node]) -> Node:
    return partials[0].graph.total(a * move for a, move in zip(partials, moves, strict=True))


def special(y: Node, *both: Node) -> Node:
    args, moves = _halves(both)
    return _chained(y.value.partials(args), moves)


def lookup(y: Node, *both: Node) -> Node:
    """The tangent of a table's value.

    A table's first derivative jumps to 0 at its last knot, so beyond that it has no second.
    """
    (args, moves), read, partials = _halves(both), y.value, []
    for axis, order in enumerate(read.orders):
        partial = y.graph.apply("lookup", *args, value=read.differentiated(axis))
        beyond = args[axis].under("beyond", TableAxis(read.table, axis))
        partials.append(beyond.pick(math.nan, partial) if order else partial)
    return _chained(partials, moves)


def linear(y: Node, *both: Node) -> list[Node]:
    (matrix, *_), (_, *moves) = _halves(both)
    product = y.graph.apply("linear", matrix, *moves, value=y.value)
    return [product[i] for i in range(y.value)]


def _packed(i: int, j: int) -> int:
    return triangle_size(i) + j


def cholesky(factor: Node, *both: Node) -> list[Node]:
    """Solve dA = dL Lᵀ + L dLᵀ, entry by entry."""
    (_, moves), tangents = _halves(both), list["Node"]()
    if len(moves) > _MOST_CORRELATIONS:
        raise NoDerivative("a correlation matrix this large has no derivative rule")
    for i in range(math.isqrt(2 * len(moves))):
        for j in range(i + 1):
            known = [(_packed(i, k), _packed(j, k)) for k in range(j)]
            known += [(b, a) for a, b in known] + [(_packed(j, j), _packed(i, j))] * (i > j)
            rest = moves[_packed(i, j)] - factor.graph.total(
                tangents[a] * factor[b] for a, b in known
            )
            tangents.append(rest / (factor[_packed(j, j)] * (1 if i > j else 2)))
    return tangents


def correlate(y: Node, *both: Any) -> list[Node]:
    """d(Lz) = dL z + L dz."""
    graph, ((factor, *z), (tangents, *moves)) = y.graph, _halves(both)
    totals = [graph.lift(0)] * len(z)
    if not all(move.is_constant(0) for move in moves):
        mixed = graph.apply("correlate", factor, *moves)
        totals = [mixed[i] for i in range(len(z))]
    if not isinstance(tangents, list):
        return totals
    return [
        total + graph.total(tangents[_packed(i, j)] * z[j] for j in range(i + 1))
        for i, total in enumerate(totals)
    ]


def is_set_up(node: Node) -> bool:
    """Whether it is computed outside the loop over steps."""
    return node.loop_level < type(node.loop_level).TIME


def exp_derivatives(y: Node, moved: Sequence[Node], wanted: Iterable[int]) -> Node:
    """The derivatives of these entries of a matrix exponential, with a row for each argument."""
    directions = tuple(moved.index(arg) if arg in moved else -1 for arg in y.args)
    which = ExpDerivatives(directions, tuple(wanted))
    return y.graph.apply("exp_derivatives", *y.args, value=which)


def matrix_exp(y: Node, *both: Node) -> list[Node]:
    """The upper right block of exp([[M, dM], [0, M]]).

    At set-up, one loop gives that block for each entry of M, whatever the variables that move it.
    """
    args, moves = _halves(both)
    if is_set_up(y):
        moved, size = [a for a in dict.fromkeys(args) if a.op != "constant"], len(args)
        found = exp_derivatives(y, moved, range(size))
        pairs = [(k * size, moves[args.index(a)]) for k, a in enumerate(moved)]
        pairs = [(row, move) for row, move in pairs if not move.is_constant(0)]
        return [y.graph.total(found[row + j] * move for row, move in pairs) for j in range(size)]
    n = math.isqrt(len(moves))
    rows = [slice(i * n, (i + 1) * n) for i in range(n)]
    upper = [entry for row in rows for entry in (*args[row], *moves[row])]
    lower = [entry for row in rows for entry in (*[y.graph.lift(0)] * n, *args[row])]
    block = y.graph.apply("matrix_exp", *upper, *lower)
    return [block[2 * n * i + n + j] for i in range(n) for j in range(n)]
