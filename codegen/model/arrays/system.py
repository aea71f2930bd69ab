"""A model with arrays, as all later stages see it; and how it is read from what the user wrote."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from ...runtime.data.interpolation import TableForm
from ...runtime.data.labels import is_sparse
from ...runtime.data.layout import family_name
from ...symbolic.domain import implied_interval
from ..digest import digest
from ..errors import ModelError, ModelTypeError
from ..events import Event
from ..expressions import as_list, listing, read_symbol
from ..marks import with_marks
from ..tables import tables_in
from .correlations import read_mixing
from .declarations import Declared, is_complex_by_declaration
from .entries import Array, Role, axes_for, sources_of, with_terms
from .events import ArrayEvent, checked_events, read_event, without_clocks
from .families import (
    by_variable,
    declare_variables,
    drift_and_noise,
    formula_for,
    key_indices,
    variable_of,
)
from .fields import ArrayField
from .formulas import FormulaReader
from .matrices import MatrixReader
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

    @property
    def given_parameters(self) -> list[Declared]:
        """The parameters that users give."""
        return [x for x in self.parameters if x.name not in {**self.constants, **self.factors}]

    @cached_property
    def tables(self) -> Mapping[str, TableForm]:
        names = [sp.Symbol(x.name) for x in self.parameters]
        found = tables_in(list(with_terms(self.formulas)), names, {})
        return {name: _with_plain_arguments(form) for name, form in found.items()}

    @cached_property
    def fingerprint(self) -> str | None:
        """A digest of everything but the defaults' data, or None if it can have none."""
        terms = list(with_terms(self.formulas))  # a term may hold a function that has no digest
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


def is_formula(value: Any) -> bool:
    """Whether a default is a formula with symbols, and not data."""
    return isinstance(value, sp.Basic) and bool(value.free_symbols)


def keyed(given: Any, what: str) -> dict[Any, Any]:
    """A keyword's mapping."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | sp.Dict):
        raise ModelTypeError(
            f"{what} must be a dict for a model with arrays, keyed by its symbols, its arrays or "
            f"their names, not {type(given).__name__}."
        )
    return dict(given)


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
    domain, boundary = _read_domain(reader, variables, keywords)
    starts = _read_starts(reader, keyed(keywords.get("x0"), "x0"))
    payoffs = [_read_payoff(reader, k, e, source.strikes) for k, e in enumerate(source.payoffs)]
    if clash := sorted(reader.letters & reader.wholes):
        raise ModelError(
            f"The index {clash[0]} is used where it is neither in the key nor summed over. Sum over "
            f"it with sympy.Sum(..., ({clash[0]}, 0, n - 1))."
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
        constants=reader.constants,
        factors=mixing.factors,
        indexes=tuple(reader.indexes),
        payoffs=tuple(payoffs),
    )
    return system, reached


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


def _variable_for(reader: FormulaReader, key: Any, what: str) -> Declared:
    name = variable_of(key).name if isinstance(key, sp.Basic) else family_name(key)
    declared = reader.declared.get(name)
    if not declared or declared.role is not Role.STATE:
        known = listing(x.name for x in reader.of_role(Role.STATE))
        raise ModelError(f"{what} names {key}, which is not a state variable. They are: {known}.")
    return declared


def _fixed_formula(reader: FormulaReader, formula: sp.Expr, what: str) -> sp.Expr:
    """The formula, if it holds only numbers, indices and parameters."""
    for x in sources_of(formula):
        if x == reader.time or (isinstance(x, Array) and x.role is not Role.PARAMETER):
            raise ModelError(
                f"{what} depends on {x.name}, but may hold only numbers and parameters."
            )
    return formula


def _read_domain(
    reader: FormulaReader, variables: Sequence[Declared], keywords: Mapping[str, Any]
) -> tuple[dict[Array, tuple[sp.Expr, sp.Expr]], dict[Array, str]]:
    """The ends of each real variable that has a finite one, and the rules there."""
    domain = {array: implied_interval(array.own) for x in variables for array in x.arrays}
    boundary = {}
    for what in ("domain", "boundary"):
        for key, given in keyed(keywords.get(what), what).items():
            variable, (bound, condition) = (
                _variable_for(reader, key, what),
                key_indices(reader, key),
            )
            if condition is not sp.true or variable.is_complex:
                raise ModelError(
                    f"{what} names {key}, but takes whole real families. For ends that differ "
                    "between entries, write them with an index, as in {u[i]: (0, cap[i])}."
                )
            [array] = variable.arrays
            if what == "domain":
                domain[array] = _read_ends(reader, key, given, bound, domain[array])
            elif given not in ("absorb", "reflect"):
                raise ModelError(f"The boundary of {key} is {given!r}. Use 'absorb' or 'reflect'.")
            elif domain[array] == (-sp.oo, sp.oo):
                raise ModelError(
                    f"{key} is to {given} at its boundary, but its domain has no finite end. Give "
                    f"one, as in domain={{{key}: (0, sympy.oo)}}, or declare it positive."
                )
            else:
                boundary[array] = given
    return {x: ends for x, ends in domain.items() if ends != (-sp.oo, sp.oo)}, boundary


def _read_ends(
    reader: FormulaReader, key: Any, given: Any, bound: Any, implied: tuple[sp.Expr, sp.Expr]
) -> tuple[sp.Expr, sp.Expr]:
    pair = [given.start, given.end] if isinstance(given, sp.Interval) else as_list(given)
    where = f"The domain of {key}"
    if len(pair) != 2:
        raise ModelTypeError(f"{where} is {given!r}. Give (low, high), with sympy.oo for no end.")
    low, high = (
        default
        if end is None or (isinstance(end, float | sp.Expr) and abs(end) == sp.oo)
        else _fixed_formula(
            reader, formula_for(reader, reader.written(key), end, bound, where), where
        )
        for end, default in zip(pair, implied, strict=True)
    )
    if (high - low).is_extended_nonpositive:
        raise ModelError(f"{where}, ({low}, {high}), is empty. Give (low, high) with low < high.")
    if (low - implied[0]).is_negative or (high - implied[1]).is_positive:
        raise ModelError(
            f"{where} is ({low}, {high}), but its sign confines it to {implied}. Declare it with "
            "real=True, or change the domain."
        )
    return low, high


def _read_starts(reader: FormulaReader, x0: Mapping[Any, Any]) -> dict[str, Any]:
    """The starts that are formulas, or that are given for some entries by themselves."""
    names = {key: _variable_for(reader, key, "x0").name for key in x0}
    listed = list(names.values())
    wanted = {names[k] for k, e in x0.items() if is_formula(e) or listed.count(names[k]) > 1}
    wanted |= {names[k] for k in x0 if key_indices(reader, k).condition is not sp.true}
    given = {reader.written(key): value for key, value in x0.items() if names[key] in wanted}
    found = by_variable(reader, given, "x0")
    return {k: reader.split(_fixed_formula(reader, e, f"x0 for {k}")) for k, e in found.items()}


def _read_payoff(
    reader: FormulaReader, number: int, given: Any, strikes: Sequence[sp.Symbol]
) -> Payoff:
    """A payoff, with an axis for the strikes and then one for each free index."""
    count = sp.Symbol("number of strikes", integer=True, positive=True)
    sizes = [reader.whole(count, {})] * bool(strikes)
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
