"""The clocks' rates, with 0 for one that only rounding has taken below it.

(40 − n)/10 is computed as 4 − 0.1·n, which is −2e-16 at n = 40. So a rate that comes out negative
or NaN is computed again, with a running bound on its rounding error (Wilkinson's). Each part that
lies within its bound of 0 is taken for 0. If the whole is not 0 then, the fault is the model's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy as sp

from ..model.events import Event
from ..model.marks import Mark
from ..model.sde import SDE, flowing
from ..model.tables import TableValue
from ..program.graph import Node, override, select
from ..program.translate import Translator, formal_arguments
from ..symbolic.trees import size

_ROUNDING = 2.0**-48  # relative: 16 ulp, for the elementary functions and computed parameters
_ACCUMULATED = 2.0**-26  # of a jump such as 0.1: the most that 10⁴ of them lose in their sum
_MOST_SIZE = 1000  # nodes of the formulas in all: each adds about 5 to the program's 60,000
_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.frac, sp.Mod)


class _Rounded(NamedTuple):
    value: Node
    error: Node


def clock_rates(value: Translator, sde: SDE, events: Sequence[Event]) -> list[Node]:
    """The rates of those events that have one."""
    formulas, jumps = [e.rate for e in events if e.rate is not None], _fractional_jumps(sde)
    rates = dict(enumerate(map(value, formulas)))
    errors = {
        x: _ACCUMULATED * value.graph.total(abs(value(jump)) for jump in each)
        for x, each in jumps.items()
    }
    counters = {*sde.state} - {*flowing(sde), *jumps}
    doubtful = [k for k, e in enumerate(formulas) if e.has(*jumps) or _may_cancel(e, counters)]
    room = _MOST_SIZE
    for k in sorted(doubtful, key=lambda k: size(formulas[k])):
        if (room := room - size(formulas[k])) < 0:
            break
        is_zero = _rounded(formulas[k], value, errors).value.equals(0)
        rates |= override(~(rates[k] >= 0), {k: select(is_zero, 0, rates[k])}, {k: rates[k]})
    return list(rates.values())


def _fractional_jumps(sde: SDE) -> dict[sp.Symbol, list[sp.Expr]]:
    """For each variable that only jumps, its fixed sizes that may not be whole numbers."""
    found, moving = dict[sp.Symbol, list[sp.Expr]](), flowing(sde)
    for x, new in dict.fromkeys(change for event in sde.events for change in event.changes):
        jump = new - x
        if not (x in moving or jump.is_integer or jump.has(Mark, *sde.state)):
            found.setdefault(x, []).append(jump)
    return found


def _may_cancel(e: sp.Expr, counters: set[sp.Symbol]) -> bool:
    """Whether rounding can change its sign. It cannot in a rate of mass action, as k·n·(n − 1)."""
    if e.is_Atom or isinstance(e, sp.exp | sp.Abs) or (isinstance(e, sp.Max) and 0 in e.args):
        return False
    if e.is_Pow:
        return not e.exp.is_even and _may_cancel(e.base, counters)
    if isinstance(e, sp.Piecewise):
        return any(_may_cancel(piece, counters) for piece, _ in e.args)
    if e.is_Add and all(term.is_Integer or {term, -term} & counters for term in e.args):
        return False
    if e.is_Mul or (e.is_Add and all(term.is_nonnegative for term in e.args)):
        return any(_may_cancel(arg, counters) for arg in e.args)
    return True


def _rounded(e: sp.Expr, value: Translator, errors: dict[sp.Symbol, Node]) -> _Rounded:
    graph = value.graph
    if isinstance(e, sp.Piecewise):
        found = _Rounded(value(e), graph.lift(0))
        for piece, condition in reversed(e.args):
            pairs = zip(_rounded(piece, value, errors), found, strict=True)
            found = _Rounded(*(select(value(condition), *pair) for pair in pairs))
        return found
    if e.is_Add:
        terms = [_rounded(term, value, errors) for term in e.args]
        result, error = (graph.total(each) for each in zip(*terms, strict=True))
    elif isinstance(e, _STEPS) or not (operands := _operands(e)):
        result, error = value(e), errors.get(e, graph.lift(0))
    else:
        parts, function = [_rounded(a, value, errors) for a in operands], _as_function(e, value)
        point = [part.value for part in parts]
        result, error = function(point), graph.lift(0)
        for i, part in enumerate(parts):
            ends = (part.value - part.error, part.value + part.error)
            low, high = (function([*point[:i], end, *point[i + 1 :]]) for end in ends)
            error += abs(high - low)
    error += _ROUNDING * abs(result)
    return _Rounded(select(abs(result) < error, 0, result), error)


def _operands(e: sp.Expr) -> list[sp.Expr]:
    args = e.point if isinstance(e, TableValue) else e.args
    return [arg for arg in dict.fromkeys(args) if arg.free_symbols]


def _as_function(e: sp.Expr, value: Translator) -> Callable[[Sequence[Node]], Node]:
    """The outermost operation of e, on other values of its operands."""
    names = dict(zip(_operands(e), formal_arguments(len(_operands(e))), strict=True))
    shape = e.func(*(names.get(arg, arg) for arg in e.args))

    def function(nodes: Sequence[Node]) -> Node:
        values = dict(zip(names.values(), nodes, strict=True))
        return Translator(value.graph, values, limits=0)(shape)

    return function
