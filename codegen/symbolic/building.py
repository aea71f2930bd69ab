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

from .budget import NODE, REWRITING, has_long_number, work_to_rebuild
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
    # It builds each of its conditions again.
    if head is sp.Piecewise and any(_is_costly(head, [test]) for _, test in args):
        return head(*args, evaluate=False)
    if head is sp.exp and has_long_number(args[0]):
        return head(_with_logs_split(args[0]))
    return head(*args)


def _is_costly(head: type, args: Sequence[sp.Basic]) -> bool:
    """Whether a sign is too much work to seek. `Max` and `Min` compare every pair."""
    pairs = len(args) - 1 if head in (sp.Max, sp.Min) else 1
    work = _QUESTIONS * pairs * sum(map(work_to_rebuild, args))
    return work > _BUILDING and any(map(symbols_in, args))


@lru_cache(maxsize=1 << 14)
def _with_logs_split(e: sp.Basic) -> sp.Basic:
    """e with each log(q·u) split at the primes of q, where SymPy could not take powers of q.

    It tries to in any exponent. For 12^(m/n) it writes down an integer of about n digits, and a
    float's n is 10¹⁶. It has no such trouble with primes of equal multiplicity.
    """
    if isinstance(e, sp.log):
        q, u = e.args[0].as_coeff_Mul(rational=True)
        above, below = (sp.factorint(abs(n), limit=2**15) for n in (q.p, q.q))  # as SymPy does
        if max(len(set(primes.values())) for primes in (above, below)) > 1:
            powers = [*above.items(), *((p, -k) for p, k in below.items())]
            return sp.log(sp.sign(q) * u) + sum(k * sp.log(p) for p, k in powers)
    return rebuilt(e, [_with_logs_split(arg) for arg in e.args])


def rebuilt(node: sp.Basic, args: Sequence[sp.Basic]) -> sp.Basic:
    """The node with these arguments."""
    return node if tuple(args) == node.args else built(node.func, *args)


def substituted(expr: sp.Basic, values: Mapping[sp.Basic, sp.Basic]) -> sp.Basic:
    """What `xreplace` gives. A part that occurs often is visited once."""
    done: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node in values:
            return sp.sympify(values[node])
        if node not in done:
            done[node] = rebuilt(node, [visit(arg) for arg in node.args])
        return done[node]

    return visit(expr) if values else expr


def replaced(
    expr: sp.Basic, heads: type | tuple[type, ...], change: Callable[[sp.Basic], sp.Basic]
) -> sp.Basic:
    """What `replace` gives: each node of these types is changed, from the leaves up."""
    done: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            new = rebuilt(node, [visit(arg) for arg in node.args])
            done[node] = change(new) if isinstance(new, heads) else new
        return done[node]

    return visit(expr)


def first_that_holds(*pieces: tuple[sp.Expr, sp.Basic]) -> sp.Expr:
    """Piecewise(*pieces), whose last condition is True.

    If the conditions hold too many cases of their own, it is a sum of pieces times indicators.
    """
    if all(
        NODE * _cases(test) * size(test) <= REWRITING or _cases(test) == 1 for _, test in pieces
    ):
        return built(sp.Piecewise, *pieces)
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
