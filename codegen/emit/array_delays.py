"""A module's `_delays`: its delays, weights and histories, as formulas for NumPy."""

from collections.abc import Sequence

import sympy as sp

from ..loops.array_program import ArrayProgram
from ..loops.delays import InputPlan
from ..model.arrays.display import as_written, letters_for
from ..model.arrays.entries import Array, Entry, Index, Sizes, Use
from ..model.arrays.ranges import is_general_entry
from ..model.arrays.system import ArraySystem
from ..model.errors import ModelError
from ..model.tables import TableValue
from .names import literal
from .scopes import INDEX_NAMES
from .setup import SetupPrinter
from .text import listed


class _DelayPrinter(SetupPrinter):
    """Formulas at arrays of indices and of times. `p` is the runtime's `PathParameters`."""

    def __init__(self, system: ArraySystem) -> None:
        super().__init__({})
        self.time, self.parts = system.time, dict[Array | sp.Symbol, tuple[str, str]]()
        for each in system.parameters:
            parts = (".real", ".imag") if each.is_complex else ("",)
            self.parts |= {x: (each.name, k) for x, k in zip(each.reals, parts, strict=True)}

    def _print(self, expr: sp.Basic, **options: object) -> str:
        if isinstance(expr, Index):
            return INDEX_NAMES[expr.position]
        if expr == self.time:
            return "t"
        if isinstance(expr, TableValue) and not any(expr.orders):
            return f"p.table({', '.join([literal(expr.table), *map(self._print, expr.point)])})"
        if isinstance(expr, TableValue) or (isinstance(expr, Entry) and expr.array.definition):
            raise ModelError(
                "A delay or a history holds a sum, or a table's derivative. Compute it with NumPy, "
                "and pass the result."
            )
        if isinstance(expr, sp.KroneckerDelta):
            return f"(1.0 * np.equal({', '.join(map(self._print, expr.args))}))"
        if isinstance(expr, sp.Symbol):
            array, indices = (expr.array, expr.indices) if isinstance(expr, Entry) else (expr, ())
            name, part = self.parts[array]
            return f"p({', '.join([literal(name), *map(self._print, indices)])}){part}"
        return super()._print(expr, **options)

    def function(self, rank: int, body: str, first: Sequence[str] = ()) -> str:
        arguments = ", ".join([*first, *INDEX_NAMES[:rank]])
        return f"lambda {arguments}: {body}" if arguments else f"lambda: {body}"

    def shape(self, sizes: Sizes) -> str:
        texts = (str(n) if n and n.is_Integer else f"int({self.text(n)})" for n in sizes)
        return listed(texts, "()")


def _links(printer: _DelayPrinter, weight: sp.Expr) -> str | None:
    """A matrix at whose zeros the weight is 0, and the indices on its axes, as source."""
    for x in sp.Mul.make_args(weight):
        if is_general_entry(x) and len(x.indices) == 2:
            places = (str(index.position) for index in x.indices)
            return listed([literal(printer.parts[x.array][0]), *places], "()")
    return None


def _input(printer: _DelayPrinter, system: ArraySystem, plan: InputPlan) -> str:
    array, (source, delay, weight, summed, use), line, interpolation, lead, is_sharp = plan
    axes = [*array.axes, *([] if summed is None else [summed])]
    fields = {
        "name": literal(str(as_written(delay, letters_for(axes, INDEX_NAMES)))),
        "line": line,
        "shape": printer.shape(array.shape),
        "summed": summed is not None and printer.shape((summed.size,)),
        "source_axes": bool(source.indices) and tuple(x.position for x in source.indices),
        "delay": printer.function(len(axes), printer.text(delay)),
        "weight": weight != 1 and printer.function(len(axes), printer.text(weight)),
        "links": _links(printer, weight) or False,
        "interpolation": literal(interpolation),
        "lead": lead or False,
        "is_sharp": is_sharp,
        "must_be_positive": use is Use.NOISE and system.calculus == "stratonovich",
    }
    return "DelayedInput" + listed((f"{k}={v}" for k, v in fields.items() if v is not False), "()")


def print_delays(program: ArrayProgram) -> str:
    """The body of `_delays`."""
    system, printer = program.system, _DelayPrinter(program.system)
    lines = (
        "DelayLine"
        + listed(
            [printer.shape(x.source.shape), listed(map(literal, x.variables)), str(x.is_centred)],
            "()",
        )
        for x in program.delays.lines
    )
    inputs = (_input(printer, system, each) for each in program.delays.inputs)

    def history(name: str, real: sp.Expr, imaginary: sp.Expr) -> str:
        [rank] = (len(x.shape) for x in system.variables if x.name == name)
        text = printer.text(real) + f" + 1j * ({printer.text(imaginary)})" * (imaginary != 0)
        return f"{literal(name)}: {printer.function(rank, text, ['t'])}"

    histories = (history(name, *parts) for name, parts in system.histories.items())
    jumping = map(literal, sorted(program.structure.jumping_histories))
    fields = [listed(lines), listed(inputs), listed(histories, "{}"), listed(jumping)]
    return f"return DelayFormulas{listed(fields, '()')}"
