"""The domains, boundary rules and starting formulas of a model's families."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from ...runtime.data.layout import family_name
from ...symbolic.domain import implied_interval
from ..errors import ModelError, ModelTypeError
from ..expressions import as_list, is_sequence, listing
from ..tables import Table
from .declarations import Declared
from .entries import Array, Role, sources_of
from .families import by_variable, formula_for, key_indices, variable_of
from .formulas import FormulaReader


def is_formula(value: Any) -> bool:
    """Whether a default is a formula with symbols, and not data."""
    return isinstance(value, sp.Basic) and bool(value.free_symbols)


def keyed(given: Any, what: str) -> dict[Any, Any]:
    """A keyword's mapping."""
    if given is None:
        return {}
    if not hasattr(given, "keys"):  # a Series by name serves, as a fit gives one
        raise ModelTypeError(
            f"{what} must be a dict for a model with arrays or delays, keyed by its symbols, its "
            f"arrays or their names, not {type(given).__name__}."
        )
    return dict(given)


def _variable_for(reader: FormulaReader, key: Any, what: str) -> Declared:
    name = variable_of(key).name if isinstance(key, sp.Basic) else family_name(key)
    declared = reader.declared.get(name)
    if not declared or declared.role is not Role.STATE:
        known = listing(x.name for x in reader.of_role(Role.STATE))
        raise ModelError(f"{what} names {key}, which is not a state variable. They are: {known}.")
    return declared


def _fixed_formula(
    reader: FormulaReader, formula: sp.Expr, what: str, is_timed: bool = False
) -> sp.Expr:
    """The formula, if it holds only numbers, indices and parameters; and the time, if it may."""
    for x in sources_of(formula):
        is_moving = isinstance(x, Array) and x.role is not Role.PARAMETER
        if is_moving or (x == reader.time and not is_timed):
            allowed = "numbers, parameters and the time" if is_timed else "numbers and parameters"
            raise ModelError(f"{what} depends on {x.name}, but may hold only {allowed}.")
    return formula


def read_array_domain(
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


def read_array_starts(reader: FormulaReader, x0: Mapping[Any, Any]) -> dict[str, Any]:
    """The starts that are formulas, or that are given for some entries by themselves."""
    names = {key: _variable_for(reader, key, "x0").name for key in x0}
    listed = list(names.values())
    wanted = {names[k] for k, e in x0.items() if is_formula(e) or listed.count(names[k]) > 1}
    wanted |= {names[k] for k in x0 if key_indices(reader, k).condition is not sp.true}
    if twice := [key for key, count in Counter(map(reader.written, x0)).items() if count > 1]:
        raise ModelError(f"x0 gives {twice[0]} twice. Keep one.")
    given = {reader.written(key): value for key, value in x0.items() if names[key] in wanted}
    found = by_variable(reader, given, "x0")
    return {k: reader.split(_fixed_formula(reader, e, f"x0 for {k}")) for k, e in found.items()}


def read_histories(reader: FormulaReader, given: Mapping[Any, Any]) -> dict[str, Any]:
    """Each variable's values before the start, as a formula in time, in two parts."""
    formulas = {}
    for key, value in given.items():
        _variable_for(reader, key, "history")
        if is_sequence(value) or (isinstance(value, Table) and reader.time is None):
            raise ModelTypeError(
                f"The history of {key} must be a formula in the model's time. For data, give "
                "nvsde.table('past')(t), with time=t and the knots and values in params."
            )
        formulas[reader.written(key)] = value(reader.time) if isinstance(value, Table) else value
    return {
        name: reader.split(_fixed_formula(reader, e, f"The history of {name}", is_timed=True))
        for name, e in by_variable(reader, formulas, "The history").items()
    }
