"""What NumPy computes for a model with arrays before a kernel runs: its shapes and its `setup`."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from ..loops.array_program import ArrayProgram
from ..model.arrays.entries import Array, Entry, Index, indices_in
from ..model.arrays.system import ArraySystem
from ..model.errors import ModelError
from ..model.tables import TableValue
from .names import literal
from .setup import SetupPrinter, timing
from .text import listed, number


class _ArraySetupPrinter(SetupPrinter):
    """Formulas of the parameters, for NumPy. An index runs along its own one of `rank` axes."""

    def __init__(self, system: ArraySystem) -> None:
        super().__init__({})
        self.rank, self.wholes = 0, system.wholes
        self.parameters: dict[Array | sp.Symbol, str] = {}
        for each in system.parameters:
            parts = (".real", ".imag") if each.is_complex else ("",)
            self.parameters |= {
                x: f"p[{literal(each.name)}]{part}"
                for x, part in zip(each.reals, parts, strict=True)
            }

    def in_axes(self, expr: sp.Basic, rank: int = 0) -> str:
        self.rank = rank
        return self.text(expr)

    def _print(self, expr: sp.Basic, **options: object) -> str:
        if isinstance(expr, Index):
            spare = ", None" * (self.rank - 1 - expr.position)
            return f"np.arange({self._print(expr.size)})" + f"[:{spare}]" * bool(spare)
        if isinstance(expr, TableValue) or (isinstance(expr, Entry) and expr.array.definition):
            raise ModelError(
                "A start, an end of a domain or a correlation holds a sum or a table. Compute it "
                "with NumPy, and pass the result."
            )
        if isinstance(expr, Entry):
            indices = (f"np.int64({self._print(index)})" for index in expr.indices)
            return f"{self.parameters[expr.array]}[{', '.join(indices)}]"
        if isinstance(expr, sp.KroneckerDelta):
            return f"(1.0 * np.equal({', '.join(map(self._print, expr.args))}))"
        if isinstance(expr, sp.Symbol) and expr in self.parameters:
            return self.parameters[expr]
        return super()._print(expr, **options)


def _mapping(values: Mapping[str, str]) -> str:
    return listed((f"{literal(name)}: {text}" for name, text in values.items()), "{}")


def array_literal(array: np.ndarray) -> str:
    """Source for an array of numbers, by those that are not 0."""
    places = np.flatnonzero(array)
    values = (repr(x) if isinstance(x, complex) else number(x) for x in array.flat[places].tolist())
    return "matrix_from" + listed(
        [repr(array.shape), listed(map(str, places)), listed(values)], "()"
    )


def _shape(printer: _ArraySetupPrinter, sizes: Sequence[sp.Expr | None]) -> str:
    texts = (
        str(size) if size and size.is_Integer else f"int({printer.in_axes(size)})" for size in sizes
    )
    return listed(texts, "()")


def print_shapes(system: ArraySystem) -> str:
    """The body of the function that gives every array's shape, from the sizes `p`."""
    printer = _ArraySetupPrinter(system)
    declared = [*system.variables, *system.drivers, *system.parameters]
    declared += [payoff.declared for payoff in system.payoffs]
    return f"return {_mapping({x.name: _shape(printer, x.shape) for x in declared})}"


def print_array_setup(program: ArrayProgram) -> str:
    """The body of `setup`."""
    system = program.system
    printer, ranks = _ArraySetupPrinter(system), {x.name: len(x.shape) for x in system.variables}
    lines, shapes = [], {x.name: x.shape for x in system.parameters}
    for name, numbers in system.constants.items():
        text = array_literal(numbers)
        if numbers.shape != shapes[name]:  # only a correlation takes its shape from elsewhere
            text = "fitting_correlation" + listed([text, _shape(printer, shapes[name])], "()")
        lines.append(f"p[{literal(name)}] = {text}[None]")
    for name, (driver, formula) in system.factors.items():
        [size] = next(x.shape for x in system.drivers if x.name == driver)
        arguments = [literal(driver), printer.in_axes(formula, 2), f"int({printer.in_axes(size)})"]
        lines.append(f"p[{literal(name)}] = correlation_factor{listed(arguments, '()')}[None]")

    def start(name: str, real: sp.Expr, imaginary: sp.Expr) -> str:
        first, second = (printer.in_axes(part, ranks[name]) for part in (real, imaginary))
        return first if imaginary == 0 else f"{first} + 1j * ({second})"

    def ends(x: Array) -> str:
        return listed((printer.in_axes(end, len(x.shape)) for end in system.domain[x]), "()")

    def when(time: sp.Expr) -> str:
        return (
            f"*distinct_times({printer.in_axes(time, 1)})"
            if indices_in(time)
            else timing(printer, time)
        )

    dated = [(date, k) for k, event in enumerate(system.events) for date in event.at or ()]
    times = [*program.breakpoints, *dict.fromkeys(date for date, _ in dated)]
    indexes = [
        listed([literal(name), literal(target), f"int({printer.in_axes(size)})"], "()")
        for name, target, size in system.indexes
        if not indices_in(size)
    ]
    fields = {
        "x0": system.starts
        and _mapping({k: start(k, *parts) for k, parts in system.starts.items()}),
        "domain": system.domain and _mapping({x.name: ends(x) for x in system.domain}),
        "indexes": indexes and listed(indexes),
        "breakpoints": times
        and f"partial{listed(['switching_times', listed(map(when, times))], '()')}",
        "dated": dated and listed(f"({printer.in_axes(date)}, {k})" for date, k in dated),
    }
    given = listed((f"{name}={text}" for name, text in fields.items() if text), "()")
    return "\n".join([*lines, f"return ArraySetup{given}"])
