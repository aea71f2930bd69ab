"""A step with its dearest operations in the forms of `runtime/math/cheaper.py`.

This comes last, after differentiation, so those forms need no derivatives.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from .graph import LoopLevel, Node, apply
from .traversal import reachable, rebuilt

# In x^(mb + n), the most that |m| + |n| may be. Each factor adds its rounding, and narrows the
# range of x in which their product cannot overflow.
_MOST_FACTORS = 3
# The cheaper forms are always inlined, and most hold a branch. With more of a kind than this, they
# would cost seconds of compile time. Powers may be more, as they share their long part.
_MOST_SERIES, _MOST_POWERS = 16, 64
# Between a flow's square and the next root: the order of the flows, then a limit and what it gives.
_MOST_CHOICES = 3
_DEEPEST_PRODUCT = 3  # a correlation times two loadings, each with a factor of its own
_LEAST_NORMAL = 2.0**-1022


class _Rewrite(NamedTuple):
    build: Callable[..., Node]
    operands: Sequence[Node]  # of `build`, once they have been rewritten themselves


def cheapened(roots: Sequence[Node], small: Collection[Node]) -> list[Node]:
    """The roots, with costly operations rewritten as cheaper ones.

    `small` are the inputs that tend to 0 with the step.
    """
    nodes = [node for node in reachable(roots) if node.loop_level == LoopLevel.STATE]
    uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    rewrites = {node: _Rewrite(_root, node.args) for node in nodes if _undoes_a_square(node)}
    rewrites |= _squared_roots(nodes, roots)
    for found, most in (
        (_powers(nodes), _MOST_POWERS),
        (_exponentials(nodes, uses, small), _MOST_SERIES),
        (_inverse_roots(nodes, uses), _MOST_SERIES),
    ):
        rewrites |= found if len(found) <= most else {}
    new: dict[Node, Node] = {}
    for node in nodes:
        if rewrite := rewrites.get(node):
            node.graph.section, node.graph.place = node.section, node.place
            new[node] = rewrite.build(*(new.get(operand, operand) for operand in rewrite.operands))
            new[node].label, node.graph.place = node.label, 0
        elif any(arg in new for arg in node.args):
            new[node] = rebuilt(node, node.op, *(new.get(arg, arg) for arg in node.args))
    return [new.get(root, root) for root in roots]


class _Affine(NamedTuple):
    """The value times·core + plus."""

    core: Node
    times: float = 1.0
    plus: float = 0.0

    def then(self, times: float, plus: float = 0.0) -> "_Affine":
        return _Affine(self.core, self.times * times, self.plus * times + plus)


def _affine(node: Node) -> _Affine:
    match node.op, [arg.value if arg.op == "constant" else arg for arg in node.args]:
        case "neg", [Node() as x]:
            return _affine(x).then(-1)
        case "mul", [float(c), Node() as x] | [Node() as x, float(c)]:
            return _affine(x).then(c)
        case "add", [float(c), Node() as x] | [Node() as x, float(c)]:
            return _affine(x).then(1, c)
        case "sub", [float(c), Node() as x]:
            return _affine(x).then(-1, c)
        case "sub", [Node() as x, float(c)]:
            return _affine(x).then(1, -c)
    return _Affine(node)


def _relation(y: Node, b: Node) -> tuple[int, int] | None:
    """Small whole m and n with y = mb + n, if there are any."""
    if y is b:
        return 1, 0
    own, other = _affine(y), _affine(b)
    if own.core is not other.core:
        return None
    m = own.times / other.times
    n = own.plus - m * other.plus
    return (int(m), int(n)) if m % 1 == n % 1 == 0 and abs(m) + abs(n) <= _MOST_FACTORS else None


def _powers(nodes: Sequence[Node]) -> dict[Node, _Rewrite]:
    """Rewrites by which related powers share one logarithm and one exponential.

    Such are x^b, x^(2b − 1) and x^(1 − b).
    """
    by_base: dict[Node, list[Node]] = {}
    for node in nodes:
        if node.op == "power" and node.args[1].loop_level < LoopLevel.TIME:
            by_base.setdefault(node.args[0], []).append(node)
    rewrites: dict[Node, _Rewrite] = {}
    for powers in by_base.values():
        while powers := [node for node in powers if node not in rewrites]:
            families = [_family(node.args[1], powers) for node in powers]
            largest = max(families, key=len)
            rewrites |= largest
    return rewrites


def _family(b: Node, powers: Sequence[Node]) -> dict[Node, _Rewrite]:
    """Rewrites of those of these powers of one base that follow from its b-th."""
    related = {node: found for node in powers if (found := _relation(node.args[1], b))}
    factors = max(abs(m) + abs(n) for m, n in related.values())

    def builder(m: int, n: int) -> Callable[[Node, Node], Node]:
        return lambda x, y: x.graph.apply(
            "related_power", x, y, apply("root_power", x, b, factors), value=(m, n)
        )

    return {node: _Rewrite(builder(*found), node.args) for node, found in related.items()}


def _exponentials(
    nodes: Sequence[Node], uses: Counter[Node], small: Collection[Node]
) -> dict[Node, _Rewrite]:
    """Rewrites of the exponentials of arguments that tend to 0 with the step."""
    vanishing = set(small)
    for node in reachable(nodes):
        args = [arg in vanishing for arg in node.args]
        if any(args) if node.op == "mul" else node.op in ("add", "sub", "neg") and all(args):
            vanishing.add(node)
    rewrites, paired = {}, set()
    for node in nodes:
        if (z := _exprel_argument(node)) in vanishing and uses[node.args[2]] == 1:
            rewrites[node] = _Rewrite(lambda z: z.under("exp_and_exprel")[1], [z])
            paired.add(z)
    for node in nodes:
        if node.op == "exp" and node.args[0] in paired:
            rewrites[node] = _Rewrite(lambda z: z.under("exp_and_exprel")[0], node.args)
        elif node.op == "exp" and node.args[0] in vanishing:
            rewrites[node] = _Rewrite(lambda z: z.under("exp_near_zero"), node.args)
    return rewrites


def _exprel_argument(node: Node) -> Node | None:
    """z, if the node is `Exprel`'s formula: a series in z, or else expm1(z)/z."""
    if node.op != "select" or [arg.op for arg in node.args[1:]] != ["series", "div"]:
        return None
    [z], (above, below) = node.args[1].args, node.args[2].args
    return z if above.op == "expm1" and above.args[0] is below is z else None


def _undoes_a_square(node: Node) -> bool:
    return node.op == "sqrt" and _is_square(node.args[0], _MOST_CHOICES)


def _is_square(node: Node, choices: int) -> bool:
    """Whether it is a square or NaN, whichever way at most that many choices go."""
    if node.op in ("select", "override"):
        return choices > 0 and all(_is_square(arg, choices - 1) for arg in node.args[1:])
    if node.op == "constant":
        return math.isnan(node.value)
    return node.op == "mul" and node.args[0] is node.args[1]


def _root(square: Node) -> Node:
    """The root of a square, taken within each side of a choice so that the two cancel.

    A flow of √x ends in a square, and the next flow starts with its root.
    """
    if square.op in ("select", "override"):
        condition, *sides = square.args
        return square.graph.apply(square.op, condition, *map(_root, sides), value=square.value)
    return square if square.op == "constant" else square.under("sqrt")


def _squared_roots(nodes: Sequence[Node], results: Sequence[Node]) -> dict[Node, _Rewrite]:
    """Rewrites of √x·√x as x, and NaN below 0. That is common, as a variance multiplies loadings.

    That is written only where it saves taking the root.
    """
    rewrites, root_of = {}, {}
    for node in (node for node in nodes if node.op == "mul"):
        factors = Counter(_factors(node, _DEEPEST_PRODUCT))
        if root := next((x for x, n in factors.items() if x.op == "sqrt" and n > 1), None):
            others, root_of[node] = factors - Counter([root, root]), root
            rewrites[node] = _Rewrite(_times_square, [*root.args, *others.elements()])
    needed = set(reachable(results, lambda x: rewrites[x].operands if x in rewrites else x.args))
    return {node: rewrite for node, rewrite in rewrites.items() if root_of[node] not in needed}


def _factors(node: Node, depth: int) -> list[Node]:
    if node.op != "mul" or node.loop_level < LoopLevel.STATE or not depth:
        return [node]
    return [factor for arg in node.args for factor in _factors(arg, depth - 1)]


def _times_square(x: Node, *others: Node) -> Node:
    return x.graph.product([*others, (x < 0).pick(math.nan, x)])


def _inverse_roots(nodes: Sequence[Node], uses: Counter[Node]) -> dict[Node, _Rewrite]:
    """Rewrites of a/√x as a product with an inverse root, where nothing else needs the root.

    As written it waits twice on the divider, and rewritten not at all.
    """
    quotients = [node for node in nodes if node.op == "div" and node.args[1].op == "sqrt"]
    divided = Counter(node.args[1] for node in quotients)
    return {
        node: _Rewrite(lambda a, x: a * x.under("inverse_root"), [node.args[0], *root.args])
        for node in quotients
        if (root := node.args[1]).loop_level == LoopLevel.STATE
        and uses[root] == divided[root]
        and _lower_bound(root.args[0]) >= _LEAST_NORMAL
    }


def _lower_bound(node: Node) -> float:
    """A lower bound of a sum of numbers and squares, and −∞ for anything else."""
    if node.op == "constant":
        return float(node.value)
    if node.op == "mul" and node.args[0] is node.args[1]:
        return 0.0
    if node.op not in ("add", "mul"):
        return -math.inf
    a, b = map(_lower_bound, node.args)
    return a + b if node.op == "add" else a * b if min(a, b) >= 0 else -math.inf
