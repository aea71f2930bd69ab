"""A field with its symbols and odd constants renamed, so that like fields are solved once.

The new symbols are real and carry the sign that the domain gives them, whatever the user declared.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from ..model.tables import TableValue
from ..symbolic.budget import NODE, WORK, Budget
from ..symbolic.building import built
from .roots import Interval
from .solution import NoClosedForm
from .terms import FUNCTIONS, ONE, power, split

REAL_LINE: Interval = (-sp.oo, sp.oo)
# The last four are in no family, but the sign of a coordinate may remove them.
_TRANSPARENT = (sp.Add, sp.Mul, sp.Pow, sp.exp, *FUNCTIONS, sp.Abs, sp.Max, sp.Min, sp.sign)
_LONGEST_CONSTANT_SUM = 6


@dataclass(frozen=True)
class Template:
    """The coordinates, with the component and the domain of each."""

    keys: tuple[sp.Symbol, ...]
    components: tuple[sp.Expr, ...]
    domains: tuple[Interval, ...]


class Renaming:
    """Takes one connected field to its template, and expressions of the template back.

    Each node of the template is paid for, as the families then work on it. Raises OutOfBudget.
    """

    def __init__(self, field: Mapping[sp.Symbol, sp.Expr], domain: Mapping[sp.Symbol, Interval]):
        self._field = field
        self._domain = domain
        self._keys = set(field)
        self._names: dict[sp.Expr, sp.Symbol] = {}
        self.originals: dict[sp.Expr, sp.Expr] = {}
        self._budget = Budget(WORK)

    def template(self) -> Template:
        if (affine := self._lone_affine()) is not None:
            return affine
        keys = tuple(self._name(x, self._sign(x, strict=True)) for x in self._field)
        components = tuple(map(self._rename, self._field.values()))
        return Template(keys, components, tuple(map(self._interval, self._field)))

    def restore(self, expr: sp.Basic) -> sp.Basic:
        """`expr` in the user's symbols."""
        if expr not in self.originals:
            if not expr.args:
                return expr
            args = [self.restore(arg) for arg in expr.args]
            # Evaluating these is slow, and brings re and im for symbols not declared real.
            lazy = isinstance(expr, sp.Abs | sp.Max | sp.Min | sp.sign)
            self.originals[expr] = expr.func(*args, evaluate=False) if lazy else expr.func(*args)
        return self.originals[expr]

    def _lone_affine(self) -> Template | None:
        """The template x' = ax + b, whatever a and b are, or None if the field has another form.

        So one template serves a whole basket of assets.
        """
        (x, component), *others = self._field.items()
        with suppress(NoClosedForm):
            if not others and (terms := split(component, {x})).keys() <= {ONE, power(x)}:
                key, a, b = sp.symbols("x a b", real=True)
                self.originals = {key: x, a: terms.get(power(x)), b: terms.get(ONE)}
                general = (a * key if power(x) in terms else 0) + (b if ONE in terms else 0)
                return Template((key,), (sp.sympify(general),), (REAL_LINE,))
        return None

    def _name(self, expr: sp.Expr, sign: str) -> sp.Symbol:
        if expr not in self._names:
            self._names[expr] = sp.Symbol(f"s{len(self._names)}", **{sign: True})
            self.originals[self._names[expr]] = expr
        return self._names[expr]

    def _sign(self, symbol: sp.Symbol, strict: bool) -> str:
        """The SymPy assumption for the sign of a symbol.

        A coordinate is solved for in the interior, but a parameter may well be zero.
        """
        low, high = self._domain.get(symbol, REAL_LINE)
        if symbol.is_nonnegative or low.is_nonnegative:
            return "positive" if strict else "nonnegative"
        if symbol.is_nonpositive or high.is_nonpositive:
            return "negative" if strict else "nonpositive"
        return "real"

    def _interval(self, x: sp.Symbol) -> Interval:
        low, high = (
            whole if end.is_infinite or end.has_xfree(self._keys) else self._rename(end)
            for end, whole in zip(self._domain.get(x, REAL_LINE), REAL_LINE, strict=True)
        )
        return low, high

    def _rename(self, expr: sp.Expr) -> sp.Expr:
        self._budget.spend(4 * NODE)  # to rename it, split it, match it and check the flow
        if expr in self._names:
            return self._names[expr]
        if expr.is_Symbol:
            return self._name(expr, self._sign(expr, strict=False))
        if expr.is_Rational:
            # An extreme number would put the check's sample points out of scale.
            if expr == 0 or sp.Rational(1, 64) <= abs(expr) <= 16:
                return expr
            return sp.sign(expr) * self._name(abs(expr), "positive")
        if expr.has_xfree(self._keys):
            if not isinstance(expr, _TRANSPARENT):
                name = "a table" if isinstance(expr, TableValue) else type(expr).__name__
                raise NoClosedForm(f"no family has {name} of a moving coordinate")
        elif not _is_arithmetic(expr):
            known = isinstance(expr, sp.exp | sp.Abs) or (expr.is_Pow and 2 * expr.exp in (1, -1))
            return self._name(expr, "nonnegative" if known or expr is sp.pi else "real")
        if expr.is_Pow and expr.exp.is_Rational:
            return self._rename(expr.base) ** expr.exp
        return built(expr.func, *map(self._rename, expr.args))


def _is_arithmetic(constant: sp.Expr) -> bool:
    if constant.is_Add:
        return len(constant.args) <= _LONGEST_CONSTANT_SUM
    return bool(constant.is_Mul or (constant.is_Pow and constant.exp.is_Integer))
