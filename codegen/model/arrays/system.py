"""A model with arrays, as all later stages see it; and how it is read from what the user wrote."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from ...runtime.data.interpolation import TableForm
from ...runtime.data.labels import is_sparse
from ...runtime.data.layout import family_name
from ..digest import digest
from ..errors import ModelError, ModelTypeError
from ..events import Event
from ..expressions import read_symbol
from ..marks import with_marks
from ..tables import tables_in
from .correlations import read_mixing
from .declarations import Declared, is_complex_by_declaration
from .domains import keyed, read_array_domain, read_array_starts, read_histories
from .entries import Array, Recall, Role, Use, axes_for, entries_in, sources_of, with_terms
from .events import ArrayEvent, checked_events, read_event, without_clocks
from .families import (
    by_variable,
    declare_variables,
    drift_and_noise,
)
from .fields import ArrayField
from .formulas import FormulaReader
from .matrices import MatrixReader
from .recalls import RecallWriter
from .sums import with_arrays
from .written import free_indices, size_of_index, size_symbols, walk


class ArraySource(NamedTuple):
    """The arguments of `from_equations`, and what an expectation adds to them."""

    equations: Mapping[Any, Any]
    keywords: Mapping[str, Any]
    payoffs: Sequence[Any] = ()
    strikes: Sequence[sp.Symbol] = ()  # parameters of the payoffs that are arrays, on one axis


class Payoff(NamedTuple):
    """One payoff, which may have an entry for each value of its free indices."""

    declared: Declared
    parts: tuple[sp.Expr, ...]


@dataclass(frozen=True, eq=False)
class ArraySystem:
    """Real equations for families. Each formula is in the axes of the array that is its key."""

    name: str
    variables: tuple[Declared, ...]
    drivers: tuple[Declared, ...]  # independent ones
    parameters: tuple[Declared, ...]
    wholes: frozenset[str]  # the parameters that are sizes or indices
    time: sp.Symbol | None
    calculus: str
    drift: ArrayField
    noise: ArrayField  # linear in the drivers' entries
    domain: Mapping[Array, tuple[sp.Expr, sp.Expr]]  # where an end is finite
    boundary: Mapping[Array, str]
    events: tuple[ArrayEvent, ...]
    starts: Mapping[str, tuple[sp.Expr, sp.Expr]]  # those that are formulas, in two parts
    histories: Mapping[str, tuple[sp.Expr, sp.Expr]]  # likewise, the values before the start
    constants: Mapping[str, np.ndarray]  # parameters that were typed in
    factors: Mapping[str, tuple[str, sp.Expr]]  # parameters that are roots of a correlation
    indexes: tuple[tuple[str, str, sp.Expr], ...]
    payoffs: tuple[Payoff, ...]

    @property
    def state(self) -> list[Array]:
        """The real arrays of the variables."""
        return [array for variable in self.variables for array in variable.arrays]

    @property
    def increments(self) -> list[Array]:
        return [driver.arrays[0] for driver in self.drivers]

    @property
    def formulas(self) -> list[sp.Basic]:
        """Those that a kernel computes."""
        found = [*self.drift.values(), *self.noise.values()]
        found += [e for event in self.events for e in event.formulas]
        return found + [e for payoff in self.payoffs for e in payoff.parts]

    @cached_property
    def delayed(self) -> Mapping[Array, Recall]:
        """The delayed inputs that those formulas read."""
        entries = (x for e in with_terms(self.formulas) for x in entries_in(e))
        return {x.array: x.array.recall for x in entries if x.array.recall}

    def delayed_in(self, *uses: Use) -> list[Array]:
        return [array for array, recall in self.delayed.items() if recall.use in uses]

    @property
    def given_parameters(self) -> list[Declared]:
        """The parameters that users give."""
        return [x for x in self.parameters if x.name not in {**self.constants, **self.factors}]

    @property
    def is_timed(self) -> bool:
        """Whether a coefficient or a rate reads the time."""
        rates = [event.rate for event in self.events if event.rate is not None]
        return self.time in sources_of(sp.Tuple(*self.drift.values(), *self.noise.values(), *rates))

    @cached_property
    def tables(self) -> Mapping[str, TableForm]:
        names = [sp.Symbol(x.name) for x in self.parameters]
        past = [e for recall in self.delayed.values() for e in recall[:3]]
        past += [e for parts in self.histories.values() for e in parts]
        found = tables_in(list(with_terms([*self.formulas, *past])), names, {})
        return {name: _with_plain_arguments(form) for name, form in found.items()}

    @cached_property
    def fingerprint(self) -> str | None:
        """A digest of everything but the defaults' data, or None if it can have none."""
        recalled = [e for recall in self.delayed.values() for e in recall[:3]]
        # A term may hold a function that has no digest.
        terms = list(with_terms([*self.formulas, *recalled]))
        return digest([terms, *(_plain(getattr(self, x.name)) for x in fields(self))])


def _with_plain_arguments(form: TableForm) -> TableForm:
    return form._replace(
        arguments=tuple(name.rpartition("#")[0] or name for name in form.arguments)
    )


def _plain(value: Any) -> Any:
    """The value in the types that `digest` knows."""
    if isinstance(value, Array):
        return value.key
    if isinstance(value, Declared):
        return [value.name, value.letters, value.is_column, *map(_plain, value.arrays)]
    if isinstance(value, np.ndarray):
        return [value.shape, value.tobytes().hex()]
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, frozenset):
        return sorted(value)
    return list(map(_plain, value)) if isinstance(value, tuple | list) else value


def read_system(source: ArraySource) -> ArraySystem:
    """Read and check a model. A variable is complex if any of its formulas is, or its start."""
    keywords = source.keywords
    data = {**keyed(keywords.get("params"), "params"), **keyed(keywords.get("x0"), "x0")}
    names = {family_name(key) for key, value in data.items() if _holds_complex(value)}
    while True:
        system, reached = _read(source, names)
        if reached <= names:
            return system
        names |= reached


def _holds_complex(value: Any) -> bool:
    if isinstance(value, sp.Basic | sp.MatrixBase):
        return bool(value.has(sp.I))
    try:
        return bool(np.iscomplexobj(value if is_sparse(value) else np.asarray(value)))
    except ValueError:  # a table's knots and values
        return False


def _read(source: ArraySource, complex_names: set[str]) -> tuple[ArraySystem, set[str]]:
    """The model with these names complex, and the further variables that must be."""
    keywords = source.keywords
    equations, events = without_clocks({k: with_marks(e) for k, e in source.equations.items()})
    events += checked_events(keywords.get("events"))
    reader = _reader_for(source, equations, events, complex_names)
    variables = declare_variables(reader, list(equations))
    sides = by_variable(reader, equations, "The equation")
    parts = {name: reader.split(side) for name, side in sides.items()}
    reached = {x.name for x in variables if parts[x.name][1] != 0 and not x.is_complex}
    read_events = [read_event(reader, event) for event in events]
    reached = reached.union(*(names for _, names in read_events))

    mixing = read_mixing(reader, keywords.get("correlation"))
    drivers = reader.of_role(Role.DRIVER)
    drift, noise = {}, {}
    for variable in variables:
        for array, side in zip(variable.arrays, parts[variable.name], strict=False):
            drift[array], terms = drift_and_noise(
                variable.name, side, [x.arrays[0] for x in drivers]
            )
            noise[array] = with_arrays(terms, mixing.formulas)
    domain, boundary = read_array_domain(reader, variables, keywords)
    starts = read_array_starts(reader, keyed(keywords.get("x0"), "x0"))
    histories = read_histories(reader, keyed(keywords.get("history"), "history"))
    real = {x.name for x in variables if not x.is_complex}
    reached |= {name for name, (_, imaginary) in histories.items() if imaginary != 0} & real
    payoffs = [_read_payoff(reader, k, e, source.strikes) for k, e in enumerate(source.payoffs)]
    integers = {x.name for x in reader.of_role(Role.PARAMETER) if "integer" in x.facts}
    if clash := sorted(reader.letters & (reader.wholes | integers)):
        raise ModelError(
            f"The index {clash[0]} is used where it is neither in the key nor summed over. Sum "
            f"over it with sympy.Sum(..., ({clash[0]}, 0, n - 1)). If it is in a Piecewise within "
            "two sums, SymPy has lifted that out of the inner one: write them as one Sum with two "
            "limits, or choose with a KroneckerDelta or a Heaviside."
        )
    system = ArraySystem(
        name=keywords.get("name") or "model",
        variables=tuple(variables),
        drivers=tuple(drivers),
        parameters=tuple(reader.of_role(Role.PARAMETER)),
        wholes=frozenset(reader.wholes),
        time=reader.time,
        calculus=keywords.get("calculus", "ito"),
        drift={x: e for x, e in drift.items() if e != 0},
        noise={x: e for x, e in noise.items() if e != 0},
        domain=domain,
        boundary=boundary,
        events=tuple(event for event, _ in read_events),
        starts=starts,
        histories=histories,
        constants=reader.constants,
        factors=mixing.factors,
        indexes=tuple(reader.indexes),
        payoffs=tuple(payoffs),
    )
    _refuse_delayed_thresholds(system := _with_recalls(system))
    return system, reached


def _refuse_delayed_thresholds(system: ArraySystem) -> None:
    """Raise if a condition reads the past of a variable that is reset when it meets its own."""
    conditions = [event for event in system.events if event.when is not None]
    reset = {
        x.target.array
        for e in conditions
        for x in e.changes
        if x.target.array in sources_of(e.when)
    }
    read = (x for event in conditions for x in sources_of(event.when) if x in system.delayed)
    for x in (x for each in read for x in sources_of(system.delayed[each].source) & reset):
        raise ModelError(
            f"A condition reads the past of {x.name}, which an event resets as soon as it meets "
            "its threshold, so no stored value shows that. Count the firings in a variable, and "
            "the arrivals in another: when=delayed(fired, tau) > arrived."
        )


def _with_recalls(system: ArraySystem) -> ArraySystem:
    """The system with a delayed input in place of each past value."""
    parameters = [x for each in system.parameters for x in each.reals]
    drift, noise, rate, event, payoff = (RecallWriter(use, parameters) for use in Use)
    return replace(
        system,
        drift={x: drift(e) for x, e in system.drift.items()},
        noise={x: noise(e) for x, e in system.noise.items()},
        events=tuple(each.with_formulas(rate, event) for each in system.events),
        payoffs=tuple(x._replace(parts=tuple(map(payoff, x.parts))) for x in system.payoffs),
    )


def _reader_for(
    source: ArraySource, equations: Mapping[Any, Any], events: Sequence[Event], names: set[str]
) -> FormulaReader:
    """A reader that knows the model's sizes and its time, and whether its matrices are complex."""
    keywords = source.keywords
    if keywords.get("calculus", "ito") not in ("ito", "stratonovich"):
        raise ModelError(f"calculus is {keywords['calculus']!r}. Use 'ito' or 'stratonovich'.")
    if not isinstance(keywords.get("name") or "", str):
        raise ModelTypeError(f"name must be a string, not {type(keywords['name']).__name__}.")
    functions = [key for key in equations if isinstance(key, AppliedUndef)]
    time = keywords.get("time") or next((x.args[0] for x in functions), None)
    if time is not None and read_symbol(time, "time") in equations:
        raise ModelError(f"{time} is both the time and a state variable. Remove it from the state.")
    formulas = [*equations, *equations.values()]
    formulas += [e for event in events for e in (*event.formulas, *dict(event.changes))]
    formulas = [sp.S(e) if isinstance(e, sp.MatrixBase) else e for e in formulas]
    nodes = [x for e in formulas for x in walk(e)]
    symbols = (x for x in nodes if isinstance(x, sp.Symbol | sp.IndexedBase))
    is_complex = bool(names) or sp.I in nodes or any(map(is_complex_by_declaration, symbols))
    sizes = size_symbols([*formulas, *source.payoffs])
    sizes |= {n for x in nodes if isinstance(x, sp.Idx) and x.upper for n in x.upper.free_symbols}
    return FormulaReader(sizes, time, names, is_complex)


def _read_payoff(
    reader: FormulaReader, number: int, given: Any, strikes: Sequence[sp.Symbol]
) -> Payoff:
    """A payoff, with an axis for the strikes and then one for each free index."""
    count = sp.Symbol("number of strikes", integer=True, positive=True)
    sizes = [reader.whole(count, {})] if strikes else []
    letters = free_indices(given, reader.sizes)
    sizes += [reader.whole(size_of_index(letter, [given]), {}) for letter in letters]
    is_matrix = getattr(given, "is_Matrix", False)
    kept = [reader.whole(sp.S(size), {}) for size in given.shape if size != 1] if is_matrix else []
    axes = axes_for((*sizes, *kept))
    bound = dict(zip(letters, axes[bool(strikes) :], strict=False))
    for strike in strikes:
        bound[strike] = reader.declare(sp.IndexedBase(strike, (count,)), Role.PARAMETER)[axes[:1]]
    if is_matrix:
        parts = reader.split(MatrixReader(reader, bound).in_axes(sp.S(given), axes[len(sizes) :]))
    else:
        parts = reader.parts(given, bound)
    if any(x.role is Role.DRIVER for e in parts for x in sources_of(e) if isinstance(x, Array)):
        raise ModelError(f"The payoff {given} holds a driver. Give its sum a variable of its own.")
    declared = Declared(f"payoff {number + 1}", (*sizes, *kept), Role.PLACEHOLDER, parts[1] != 0)
    return Payoff(declared, parts[: 1 + declared.is_complex])
