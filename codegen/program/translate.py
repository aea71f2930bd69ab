"""SymPy expressions into a graph. This is the one place that refuses what cannot be compiled."""

import math
import re
from collections import ChainMap
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from functools import reduce

import sympy as sp
from sympy.codegen import cfunctions
from sympy.core.function import AppliedUndef

from ..model.errors import ModelError
from ..model.fields import Field
from ..model.laws.quantiles import Quantile
from ..model.tables import TableValue
from ..runtime.data.interpolation import CELL_TERMS
from ..symbolic.removable import removals
from ..symbolic.rewrites import REWRITES
from ..symbolic.special import ExpmEntry, PowerSeries, Special
from ..symbolic.trees import symbols_in
from .dense import dense_sums
from .graph import Graph, LoopLevel, Node, apply, exp, select, sqrt
from .limits import separate_sums, with_limit
from .scaled import Guard
from .tangent import tangents
from .traversal import substitute
from .values import Gathered, Numbers, TableRead

# A series may have a 0/0 in its coefficients, as where two rates vanish together. Each level
# multiplies the size of the program.
_NESTED_LIMITS = 2

_OPERATIONS = {
    **{getattr(sp, name): name for name in ("exp", "log", "sin", "cos", "tanh", "floor")},
    **{getattr(sp, name): name for name in ("asin", "acos", "atan", "atan2", "erf", "erfc")},
    **{getattr(sp, name): name for name in ("asinh", "acosh", "atanh")},
    sp.Abs: "abs",
    sp.gamma: "tgamma",
    sp.loggamma: "lgamma",
    cfunctions.expm1: "expm1",
    cfunctions.log1p: "log1p",
}
"""The functions that are one operation each."""


def _sign(x: Node) -> Node:
    return select(x > 0, 1, select(x < 0, -1, x))


def _sinh(x: Node) -> Node:
    e = apply("expm1", abs(x))
    size = 0.5 * (e + select(e > 1e17, 1, e / (e + 1)))
    return select(x < 0, -size, size)


_BUILT: dict[type, Callable[..., Node]] = {
    sp.sign: _sign,
    sp.sinh: _sinh,
    sp.cosh: lambda x: 0.5 * (exp(abs(x)) + 1 / exp(abs(x))),
    sp.Heaviside: lambda x, at_zero: select(x > 0, 1, select(x < 0, 0, at_zero + x)),
    sp.Max: lambda *xs: reduce(lambda a, b: _extremum("larger", "at_least", a, b), xs),
    sp.Min: lambda *xs: reduce(lambda a, b: _extremum("smaller", "at_most", a, b), xs),
    sp.Lt: lambda a, b: a < b,
    sp.Le: lambda a, b: a <= b,
    sp.Gt: lambda a, b: a > b,
    sp.Ge: lambda a, b: a >= b,
    sp.Eq: lambda a, b: a.equals(b),
    sp.Ne: lambda a, b: ~a.equals(b),
    sp.And: lambda *xs: xs[0].graph.all_of(xs),
    sp.Or: lambda *xs: xs[0].graph.any_of(xs),
    sp.Not: lambda x: ~x,
    sp.ITE: lambda c, a, b: (c & a) | (~c & b),
}


def _extremum(general: str, with_constant: str, a: Node, b: Node) -> Node:
    return apply(with_constant, b, a) if a.op == "constant" else apply(general, a, b)


class Translator:
    """Evaluates expressions with each symbol standing for a node."""

    def __init__(
        self, graph: Graph, values: Mapping[sp.Symbol, Node], limits: int = _NESTED_LIMITS
    ) -> None:
        self.graph, self.values, self.limits = graph, values, limits
        self.done: MutableMapping[sp.Basic, Node] = {}
        self.guard = Guard(self)
        self.owner = ""  # the special function whose formula this is

    def __call__(self, expr: sp.Basic) -> Node:
        if expr not in self.done:
            self.done[expr] = self._protected(expr)
        return self.done[expr]

    @property
    def parameters(self) -> frozenset[sp.Symbol]:
        inputs = ((x, node) for x, node in self.values.items() if node.op == "input")
        return frozenset(x for x, node in inputs if node.loop_level == LoopLevel.PARAMETER)

    def field(self, field: Field) -> dict[sp.Symbol, Node]:
        """Its components. Long sums over the same terms become one matrix product."""
        if dense := dense_sums(tuple(field.items()), self.parameters):
            matrix = self.graph.apply("matrix", value=Numbers("matrix", dense.weights))
            if any(dense.parameters):
                matrix = self.graph.apply("gathered", matrix, value=Gathered(dense.parameters))
            terms = map(self, dense.terms)
            rows = self.graph.apply("linear", matrix, *terms, value=len(dense.rows))
            totals = {total: self(rest) for total, rest in dense.rests.items()}
            for i, (total, own) in enumerate(dense.rows):
                totals[total] = self(own) * rows[i] + totals[total]
            self.done.update(totals)
        return {x: self(component) for x, component in field.items()}

    def loads(self, row: Mapping[int, sp.Expr]) -> dict[int, Node]:
        """The values of a row of loadings, by driver."""
        return {m: self(loading) for m, loading in row.items()}

    def within_series(self, names: Sequence[tuple[sp.Symbol, sp.Expr]]) -> "Translator":
        """A translator for the coefficients of a series, some of which have names."""
        named: dict[sp.Symbol, Node] = {}
        inner = Translator(self.graph, ChainMap(named, self.values), self.limits - 1)  # type: ignore[arg-type]
        for name, meaning in names:
            named[name] = inner(meaning)
        return inner

    def _protected(self, expr: sp.Basic) -> Node:
        found = list(dict.fromkeys(removals(expr).values())) if self.limits else []
        if found and expr.is_Add and len(pieces := separate_sums(expr, found)) > 1:
            return self.graph.total(map(self, pieces))
        node = self._translate(expr)
        if node.op == "constant":
            return node
        node = self.guard.protected(expr, node)
        for removal in found:
            node = with_limit(self, expr, removal, node)
        return node

    def _translate(self, expr: sp.Basic) -> Node:
        graph, kind = self.graph, type(expr)
        if expr in self.values:
            return self.values[expr]
        if expr in (sp.true, sp.false) and not expr.is_number:
            return graph.lift(bool(expr))
        if expr.is_number and not expr.has(TableValue):
            return graph.lift(as_double(expr))
        if expr.is_Add:
            terms = ((term, _is_negated(term)) for term in expr.args)
            return graph.total(-self(-term) if minus else self(term) for term, minus in terms)
        if expr.is_Mul:
            return self._product(expr.args)
        if expr.is_Pow:
            return self._power(*expr.args)
        if isinstance(expr, sp.Piecewise):
            result = graph.lift(math.nan)
            for piece, condition in reversed(expr.args):
                result = select(self(condition), self(piece), result)
            return result
        if isinstance(expr, TableValue):
            return self._lookup(expr)
        if isinstance(expr, Quantile):
            return graph.apply(expr.operation, *map(self, expr.args))
        if isinstance(expr, ExpmEntry):
            i, j, entries = expr.args
            matrix = graph.apply("matrix_exp", *map(self, entries))
            return matrix[int(i) * math.isqrt(len(entries)) + int(j)]
        if isinstance(expr, PowerSeries):
            z, *rising = expr.args
            numbers = Numbers(f"{self.owner} series", tuple(map(as_double, reversed(rising))))
            return self(z).under("series", numbers)
        if isinstance(expr, Special):
            return self._special(expr)
        if kind is sp.sinc:  # its limit is taken in the argument, whatever makes that vanish
            [z] = formal_arguments(1)
            return Translator(graph, {z: self(expr.args[0])})(REWRITES[kind](z))
        if kind in REWRITES:
            return self(REWRITES[kind](*expr.args))
        if (kind is sp.floor or expr.is_Relational) and _is_of_whole_numbers(expr):
            args = list(map(self._quotient, expr.args))
            return _BUILT[kind](*args) if expr.is_Relational else graph.apply("floor", *args)
        if kind in _BUILT:
            return _BUILT[kind](*map(self, expr.args))
        if kind in _OPERATIONS:
            return graph.apply(_OPERATIONS[kind], *map(self, expr.args))
        raise unsupported(expr)

    def _quotient(self, expr: sp.Expr) -> Node:
        """A ratio of whole numbers by one division, which is exact where it is whole.

        A product with a reciprocal is not: 49 × (1/49) is less than 1.
        """
        above, below = expr.as_numer_denom()
        return self(expr) if below == 1 or expr.is_number else self(above) / self(below)

    def _lookup(self, use: TableValue) -> Node:
        point, terms = list(map(self, use.point)), tuple(CELL_TERMS[k] for k in use.interpolation)
        read = TableRead(use.table, terms, use.orders, use.point)
        return self.graph.apply("lookup", *point, value=read)

    def _special(self, expr: Special) -> Node:
        """The node of a special function.

        Outside the hot loop it stays a call, for the reader. Inside, its parts are hoisted.
        """
        args = list(dict.fromkeys(arg for arg in expr.args if not arg.is_number))
        nodes = [self(arg) for arg in args]
        if not nodes or any(node.loop_level >= LoopLevel.TIME for node in nodes):
            return self._lowered(expr, args)
        names = dict(zip(args, formal_arguments(len(args)), strict=True))
        shape = expr.func(*(names.get(arg, arg) for arg in expr.args))
        return self.graph.apply("special", *nodes, value=Formula(shape))

    def _lowered(self, expr: Special, args: Sequence[sp.Expr]) -> Node:
        """The node of a special function's formula.

        That minds its own 0/0; only the arguments need protection.
        """
        plain = Translator(self.graph, self.values, limits=0)
        negated = {-arg: self(-arg) for arg in args if _is_negated(arg) and removals(arg)}
        plain.done, plain.owner = ChainMap(negated, self.done), title_of(expr)
        return plain(expr.lowered())

    def _product(self, factors: tuple[sp.Expr, ...]) -> Node:
        above, below = [], []
        for factor in factors:
            if factor.is_Pow and factor.exp.is_Number and factor.exp < 0 and not factor.is_number:
                below.append(self._power(factor.base, -factor.exp))
            else:
                above.append(self(factor))
        top = max(node.loop_level for node in above + below)
        slow = self.graph.product(node for node in below if node.loop_level < top)
        fast = self.graph.product(node for node in below if node.loop_level == top)
        return self.graph.product([*above, 1 / slow]) / fast

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Node:
        if not (exponent.is_Rational and exponent.q <= 2 and abs(exponent) <= 16):
            return apply("power", self(base), self(exponent))
        if exponent < 0:
            return 1 / self._power(base, -exponent)
        x, whole = self(base), int(exponent)
        result = sqrt(x) if exponent.q == 2 else self.graph.lift(1)
        while whole:
            result, x, whole = result * x if whole % 2 else result, x * x, whole // 2
        return result


@dataclass(frozen=True)
class Formula:
    """A special function of the formal arguments, which a module defines once and calls."""

    shape: Special

    def partials(self, args: Sequence[Node]) -> list[Node]:
        """The partial derivatives of its formula at these arguments.

        They are taken on inputs of its own, so that nothing else is seen.
        """
        graph = args[0].graph
        inputs = [graph.input("", LoopLevel.STATE) for _ in args]
        formula = inlined(graph, self.shape, inputs)
        partials = [tangents([formula], {z: graph.lift(1)})[0] for z in inputs]
        return substitute(partials, dict(zip(inputs, args, strict=True)))


def title_of(function: Special) -> str:
    """Its class's name, as lower-case words."""
    return re.sub("(?<=.)(?=[A-Z])", " ", type(function).__name__).lower()


def _is_of_whole_numbers(expr: sp.Basic) -> bool:
    return all(x.is_integer for x in symbols_in(expr))


def _is_negated(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def formal_arguments(count: int) -> list[sp.Symbol]:
    return [sp.Symbol(f"z{k}", real=True) for k in range(count)]


def inlined(graph: Graph, expr: sp.Expr, args: Sequence[Node]) -> Node:
    """An expression of the formal arguments, at these nodes."""
    values = dict(zip(formal_arguments(len(args)), args, strict=True))
    return Translator(graph, values, limits=0)(expr)


def as_double(number: sp.Expr) -> float:
    try:
        value = number.p / number.q if number.is_Rational else float(number.evalf(30))
    except OverflowError:
        value = math.inf
    except TypeError:
        raise unsupported(number) from None
    if math.isinf(value) and not number.is_infinite:
        raise ModelError(f"The number {number.evalf(3)} overflows a double. Rescale the model.")
    return float(value)


def unsupported(expr: sp.Basic) -> ModelError:
    if expr.atoms(AppliedUndef):
        return ModelError(
            f"{expr} is an undefined function, which can be analysed but not compiled. Replace it "
            "by a formula, or by nvsde.table to give its values as arrays at run time."
        )
    return ModelError(
        f"{expr} cannot be compiled: {type(expr).__name__} is not supported, in a coefficient or "
        "in its derivative. Write it with elementary functions, erf or gamma, or tabulate it "
        "with nvsde.table."
    )
