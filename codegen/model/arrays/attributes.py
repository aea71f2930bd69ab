"""The attributes of an `SDE` whose arrays are kept, and how it is shown."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp

from ...runtime.data.labels import is_sparse
from ..events import Event, listed_events
from .declarations import Declared
from .defaults import ArrayDefaults, read_defaults
from .display import as_written, letter, letters_for
from .domains import is_formula, keyed
from .entries import Array, axes_for
from .events import without_clocks
from .families import variable_of
from .fields import FIRST_DRIVER, column_of, noise_of
from .system import ArraySource, ArraySystem, read_system


class KeptArrays(NamedTuple):
    """What stands behind such a model."""

    source: ArraySource
    system: ArraySystem
    defaults: ArrayDefaults


def read_arrays(equations: Mapping[Any, Any], keywords: Mapping[str, Any]) -> KeptArrays:
    """Read a model. Its source holds copies of the data, so that it cannot change afterwards."""
    equations, keywords = (
        _copied(equations),
        {**keywords, "events": listed_events(keywords.get("events"))},
    )
    system = read_system(ArraySource(equations, keywords))
    defaults = read_defaults(system, keywords)
    given = keyed(keywords.get("x0"), "x0").items()
    formulas = {
        k: e
        for k, e in given
        if is_formula(e) or getattr(variable_of(k), "name", k) in system.starts
    }
    keywords |= {"params": defaults.params, "x0": {**defaults.x0, **formulas}, "time": system.time}
    keywords |= {
        k: _copied(keywords.get(k)) for k in ("correlation", "domain", "boundary", "history")
    }
    return KeptArrays(ArraySource(equations, keywords), system, defaults)


def _copied(given: Any) -> Any:
    """A copy of an argument, down to its formulas, which cannot change."""
    if is_sparse(given):  # which may be a dict too
        return given.copy()
    if isinstance(given, Mapping):
        return {key: _copied(value) for key, value in given.items()}
    return given if isinstance(given, sp.Basic) else copy.copy(given)


def written_name(declared: Declared) -> sp.Basic:
    """A variable's general entry, or a parameter's symbol or array."""
    label = sp.Symbol(declared.name, **dict.fromkeys(declared.facts, True))
    return sp.IndexedBase(label, declared.shape) if declared.shape else label


def general_entry(variable: Declared) -> sp.Basic:
    """The variable, with its letters as indices."""
    letters = tuple(map(letter, variable.letters[: len(variable.shape)]))
    return written_name(variable)[letters] if letters else written_name(variable)


def as_column(system: ArraySystem, field: Mapping[Array, sp.Expr]) -> sp.ImmutableMatrix:
    """A field in SymPy's notation, with a row for each variable's general entry."""
    taken, rows = [x.name for x in (*system.variables, *system.parameters)], []
    for variable in system.variables:
        parts = (field.get(array, sp.S.Zero) for array in variable.arrays)
        formula = sp.Add(*(unit * part for unit, part in zip((1, sp.I), parts, strict=False)))
        names = letters_for(axes_for(variable.shape), variable.letters)
        rows.append(as_written(formula, {**driver_letters(system), **names}, taken))
    return sp.ImmutableMatrix(rows)


def driver_letters(system: ArraySystem) -> dict[Any, sp.Basic]:
    """Names for the indices that pick one driver of a family, and for those of a second."""
    found: dict[Any, sp.Basic] = {}
    for driver in system.drivers:
        for first, stem in ((FIRST_DRIVER, "a"), (2 * FIRST_DRIVER, "b")):
            axes = axes_for(driver.shape, first)
            names = [stem] if len(axes) == 1 else [f"{stem}{k + 1}" for k in range(len(axes))]
            found |= letters_for(axes, [f"{name}_" for name in names])
    return found


def attributes_of(arrays: KeptArrays) -> dict[str, Any]:
    """The attributes that every model has. A column of the diffusion is that of driver `a_`."""
    (equations, keywords, *_), system, defaults = arrays
    state = tuple(map(general_entry, system.variables))
    columns = []
    for driver in system.increments:
        own = noise_of(system.noise, system.increments, [driver])
        columns.append(
            as_column(system, column_of(own, driver, axes_for(driver.shape, FIRST_DRIVER)))
        )
    parameters = {x.name: written_name(x) for x in system.given_parameters}
    by_array = {
        array: x
        for x, variable in zip(state, system.variables, strict=True)
        for array in variable.arrays
    }
    ends = {
        by_array[x]: tuple(as_written(end, {}) for end in pair) for x, pair in system.domain.items()
    }
    return {
        "state": state,
        "drift": as_column(system, system.drift),
        "diffusion": sp.ImmutableMatrix.hstack(sp.zeros(len(state), 0).as_immutable(), *columns),
        "correlation": sp.eye(len(columns)).as_immutable(),
        "calculus": system.calculus,
        "time": system.time,
        "drivers": tuple(driver.name for driver in system.drivers),
        "parameters": tuple(parameters.values()),
        "x0": dict(keywords["x0"]),
        "params": dict(defaults.params),
        "domain": {x: ends.get(x, (-sp.oo, sp.oo)) for x in state},
        "boundary": {by_array[array]: rule for array, rule in system.boundary.items()},
        "events": (*without_clocks(equations)[1], *keywords["events"]),
        "name": system.name,
        "_slips": {},
        "_arrays": arrays,
    }


def equations_as_text(source: ArraySource) -> list[str]:
    """The equations as the user wrote them, and then the events."""
    events: list[Event] = source.keywords["events"]
    sense = " (Stratonovich)" * (source.keywords.get("calculus") == "stratonovich")
    equations = (f"d{key} = {side}{sense}" for key, side in source.equations.items())
    past = keyed(source.keywords.get("history"), "history").items()
    return [*equations, *map(str, events), *(f"before the start, {x} = {e}" for x, e in past)]
