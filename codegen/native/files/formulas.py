"""The formulas of a module's `setup` as C: what is computed before a kernel runs."""

from collections.abc import Mapping
from functools import reduce

import sympy as sp
from sympy.printing.c import C99CodePrinter

from ...model.tables import Knot, KnotsPassed
from ...program.translate import as_double, unsupported
from ...symbolic.trees import symbols_in
from ...time_dependence.pieces import MIDSTEP
from ..text.numbers import c_double


class CSetupPrinter(C99CodePrinter):
    """Expressions of the parameters p[k]. `knots` has the array and size of each table's axis."""

    def __init__(
        self, index: Mapping[sp.Symbol, int], knots: Mapping[tuple[str, int], tuple[str, int]]
    ) -> None:
        super().__init__({"strict": True, "math_macros": {}})
        self.index, self.knots = index, knots

    def text(self, expr: sp.Basic) -> str:
        try:
            return " ".join(self._print(expr).split())
        except NotImplementedError:
            raise unsupported(expr) from None

    def _print(self, expr: sp.Basic, **options: object) -> str:
        if not isinstance(expr, sp.Basic):
            return str(super()._print(expr, **options))
        if expr == MIDSTEP:
            return "t"
        if isinstance(expr, Knot):
            return f"{self.knots[expr.place][0]}[k]"
        if isinstance(expr, KnotsPassed):
            (name, size), x = self.knots[expr.args[0].place], self._print(expr.args[1])
            return f"(double)at_or_below({name}, {size}, {x})"
        if expr in self.index:
            return f"p[{self.index[expr]}]"
        if isinstance(expr, sp.Expr) and not symbols_in(expr):
            return c_double(as_double(expr))
        return str(super()._print(_as_c_has_it(expr), **options))


def _as_c_has_it(expr: sp.Basic) -> sp.Basic:
    """The expression with NumPy's meaning, where SymPy's C would have another or none."""
    if isinstance(expr, sp.Mod | sp.frac):  # C's fmod has the sign of x, and not that of y
        x, y = (*expr.args, sp.S.One)[:2]
        return sp.Add(x, -y * sp.floor(x / y, evaluate=False), evaluate=False)
    if isinstance(expr, sp.Heaviside):
        x, middle = expr.args
        return sp.Piecewise((0, x < 0), (middle, sp.Eq(x, 0)), (1, True), evaluate=False)
    if isinstance(expr, sp.Piecewise) and expr.args[-1].cond is not sp.true:
        return sp.Piecewise(*expr.args, (sp.nan, True), evaluate=False)
    if isinstance(expr, sp.Xor):
        return reduce(lambda a, b: (a & ~b) | (b & ~a), expr.args)
    return expr
