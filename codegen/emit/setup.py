"""A module's `setup` function: what NumPy computes from the parameters before a kernel runs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.printing.numpy import NumPyPrinter

from ..model.tables import Knot, KnotsPassed
from ..program.translate import as_double, unsupported
from ..structure.structure import Structure
from ..symbolic.domain import Domain
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import MIDSTEP
from .names import literal
from .text import listed, number


class SetupPrinter(NumPyPrinter):
    """Expressions of the parameters, for NumPy: p[k] is a float or an array."""

    def __init__(self, index: Mapping[sp.Symbol, int]) -> None:
        super().__init__()
        self.index = index

    def text(self, expr: sp.Basic) -> str:
        try:
            return self._print(expr)
        except NotImplementedError:
            raise unsupported(expr) from None

    def _print(self, expr: sp.Basic, **options: object) -> str:
        if isinstance(expr, sp.Basic):
            if expr == MIDSTEP:
                return "t"
            if isinstance(expr, Knot):
                return "knot"
            if isinstance(expr, KnotsPassed):
                knot, x = expr.args
                return f'np.searchsorted({_knots(knot)}, {self._print(x)}, "right")'
            if expr in self.index:
                return f"p[{self.index[expr]}]"
            if isinstance(expr, sp.Expr) and not symbols_in(expr):
                return number(as_double(expr))
            if isinstance(expr, sp.Max | sp.Min):
                rest = self._print(expr.func(*expr.args[1:]))
                return f"np.{expr.func.__name__.lower()}imum({self._print(expr.args[0])}, {rest})"
        return str(super()._print(expr, **options))

    def _module_format(self, name: str, register: bool = True) -> str:
        if not name.startswith("numpy.") and name != "abs":
            raise NotImplementedError(name)
        return name.replace("numpy.", "np.")


def _knots(knot: Knot) -> str:
    table, axis = knot.place
    return f"tables[{literal(table)}][{axis}]"


def timing(printer: SetupPrinter, time: sp.Expr) -> str:
    """The source of a breakpoint: a time, a table's times, or a function that jumps at them."""
    if time.has(MIDSTEP):
        return f"lambda t: {printer.text(time)}"
    knots = time.atoms(Knot)
    return (
        f"KnotTimes({_knots(*knots)}, lambda knot: {printer.text(time)})"
        if knots
        else printer.text(time)
    )


class SetupFormulas(NamedTuple):
    """What is computed from the parameters before a kernel runs."""

    parameters: Sequence[sp.Symbol]
    x0: Sequence[sp.Expr | None]
    domain: Mapping[int, tuple[sp.Expr, sp.Expr]]  # by coordinate, where an end is finite
    triangles: Sequence[Sequence[sp.Expr]]  # the blocks of correlations that hold a parameter
    breakpoints: Sequence[sp.Expr]
    dated: Sequence[tuple[sp.Expr, int]]  # each date of an event, and the runtime's number for that


def setup_formulas(
    structure: Structure,
    ends: Domain,
    parameters: Sequence[sp.Symbol],
    breakpoints: Sequence[sp.Expr],
    order: Sequence[int],
) -> SetupFormulas:
    """The formulas of the model as written, with the ends that the step keeps to.

    `order` lists its events as the runtime numbers them.
    """
    sde, triangles = structure.sde, map(structure.triangle, structure.blocks)
    return SetupFormulas(
        parameters,
        [sde.x0.get(x) for x in sde.state],
        {i: ends[x] for i, x in enumerate(sde.state) if ends[x] != (-sp.oo, sp.oo)},
        [entries for entries in triangles if any(map(symbols_in, entries))],
        breakpoints,
        [(t, k) for k, given in enumerate(order) for t in sde.events[given].at or ()],
    )


def print_setup(formulas: SetupFormulas) -> str:
    """The source of `setup`."""
    parameters, x0, domain, symbolic, breakpoints, dated = formulas
    printer = SetupPrinter({symbol: k for k, symbol in enumerate(parameters)})
    text = printer.text
    fields = {
        "x0": listed("None" if x is None else text(x) for x in x0),
        "domain": listed((f"{i}: ({text(a)}, {text(b)})" for i, (a, b) in domain.items()), "{}"),
    }
    if breakpoints:
        times = listed(timing(printer, time) for time in breakpoints)
        fields["breakpoints"] = "partial" + listed(["switching_times", times], "()")
    if dated:
        fields["dated"] = listed(f"({text(date)}, {k})" for date, k in dated)
    body = "".join(f"check_correlation({listed(map(text, entries))})\n" for entries in symbolic)
    body += "return Setup" + listed((f"{k}={v}" for k, v in fields.items()), "()")
    # NumPy's floats give inf or NaN, which the checks then report, where Python's would raise.
    return (
        "p = [np.float64(value) for value in p]\n" if "/" in body or "**" in body else ""
    ) + body
