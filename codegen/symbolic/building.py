"""Building expressions without the simplifications that SymPy tries on its own.

To make a `Max`, an `Abs` or an inequality, SymPy seeks the sign of the argument, which takes tenths
of a second on a long sum. To make a `Piecewise`, it lifts every `Piecewise` out of the conditions,
and n of those in a sum give 2ⁿ cases. So `xreplace` can stall. These functions let SymPy simplify
where that is cheap, and elsewhere leave the node as it is written, which means the same.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import sympy as sp

from .budget import NODE, REWRITING, work_to_rebuild
from .trees import size, symbols_in

_SIGNED = (sp.Max, sp.Min, sp.Abs, sp.sign, sp.Heaviside, sp.Rel)
_QUESTIONS = 10  # passes over the arguments, as SymPy asks for each sign and factors them
_BUILDING = REWRITING // 5  # the most that is spent on one node, as each stage builds it again


def built(head: type, *args: sp.Basic) -> sp.Basic:
    """head(*args), which SymPy simplifies unless that is too much work.

    >>> x = sp.Symbol("x", positive=True)
    >>> built(sp.Max, x, sp.S(0)), built(sp.Abs, sum(x**k for k in range(99))).func
    (x, Abs)
    """
    if issubclass(head, _SIGNED) and _is_costly(head, args):
        return head(*args, evaluate=False)
    return head(*args)


def _is_costly(head: type, args: Sequence[sp.Basic]) -> bool:
    """Whether a sign is too much work to seek. `Max` and `Min` compare every pair."""
    pairs = len(args) - 1 if head in (sp.Max, sp.Min) else 1
    work = _QUESTIONS * pairs * sum(map(work_to_rebuild, args))
    return work > _BUILDING and any(map(symbols_in, args))


def rebuilt(node: sp.Basic, args: Sequence[sp.Basic]) -> sp.Basic:
    """The node with these arguments."""
    return node if tuple(args) == node.args else built(node.func, *args)


def substituted(expr: sp.Basic, values: Mapping[sp.Basic, sp.Basic]) -> sp.Basic:
    """What `xreplace` gives. A part that occurs often is visited once."""
    done = dict(values)

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            done[node] = rebuilt(node, [visit(arg) for arg in node.args])
        return done[node]

    return visit(expr) if values else expr


def replaced(expr: sp.Basic, head: type, make: Callable[..., sp.Basic]) -> sp.Basic:
    """What `replace` gives: each head(*args) becomes make(*args), from the leaves up."""
    done: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            args = [visit(arg) for arg in node.args]
            done[node] = make(*args) if isinstance(node, head) else rebuilt(node, args)
        return done[node]

    return visit(expr)


def first_that_holds(*pieces: tuple[sp.Expr, sp.Basic]) -> sp.Expr:
    """Piecewise(*pieces), whose last condition is True.

    If the conditions hold too many cases of their own, it is a sum of pieces times indicators.
    """
    if all(
        NODE * _cases(test) * size(test) <= REWRITING or _cases(test) == 1 for _, test in pieces
    ):
        return sp.Piecewise(*pieces)
    total = pieces[-1][0]
    for piece, test in reversed(pieces[:-1]):
        total = _indicator(test) * piece + _indicator(~test) * total
    return total


@lru_cache(maxsize=1 << 14)
def _cases(expr: sp.Basic) -> int:
    """Into how many it splits when each `Piecewise` is lifted out of it."""
    if isinstance(expr, sp.Piecewise):
        return sum(_cases(piece) for piece, _ in expr.args)
    return min(math.prod(map(_cases, expr.args)), REWRITING)


def _indicator(test: sp.Basic) -> sp.Expr:
    """1 where the condition holds, and 0 elsewhere."""
    if isinstance(test, sp.And):
        return sp.Mul(*map(_indicator, test.args))
    if isinstance(test, sp.Or):
        return 1 - sp.Mul(*(1 - _indicator(part) for part in test.args))
    if isinstance(test, sp.Not):
        return 1 - _indicator(test.args[0])
    if isinstance(test, sp.Eq | sp.Ne):
        differs = built(sp.sign, test.lhs - test.rhs) ** 2
        return differs if isinstance(test, sp.Ne) else 1 - differs
    if isinstance(test, sp.Rel):
        at_zero = sp.S(int(isinstance(test, sp.Ge | sp.Le)))
        return built(sp.Heaviside, test.gts - test.lts, at_zero)
    return sp.Piecewise((1, test), (0, True))
