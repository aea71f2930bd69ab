"""Parameters and starting values of one call, checked against the model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..data.arguments import NOTHING, PerPath, by_name, number_or_sweep, real_array
from ..data.interpolation import TableArrays, TableForm
from ..data.labels import (
    UserData,
    axes_of,
    check_same_labels,
    in_named_order,
    label_name,
    labelled_items,
    paths_first,
)
from ..data.layout import array_name
from ..data.recent import remembered
from ..solver.description import Model, Setup

# Zero passes for a positive or negative symbol: flows are written to hold in that limit.
ASSUMPTIONS: dict[str, Callable[[PerPath], bool | np.ndarray]] = {
    "nonnegative": lambda x: x >= 0,
    "nonpositive": lambda x: x <= 0,
    "integer": lambda x: x % 1 == 0,
    "even": lambda x: x % 2 == 0,
    "odd": lambda x: x % 2 == 1,
}
_CACHE_LINE = 8  # in doubles: a load that straddles two takes twice as long
CORRELATION_SLACK = 1e-12  # how far below 0 rounding may take an eigenvalue


class Parameters(NamedTuple):
    """The parameters of one call, as kernels and checks read them."""

    packed: np.ndarray  # the scalars, each table's offset, the calendar, then the tables; shared
    sweep: np.ndarray  # empty, or (offset, stride) for each scalar, then their values
    setup: Setup
    tables: Mapping[str, Sequence[np.ndarray]] = {}  # each one's knots and values


def everywhere(holds: bool | np.ndarray) -> bool:
    """Whether it holds for one number, or for every path of a sweep."""
    return holds if isinstance(holds, bool) else bool(holds.all())


def _some(model: Model, missing: Sequence[str], argument: str) -> str:
    """Return the missing names as the user wrote them, and how to pass one."""
    if model.layout:
        wholes = (array_name(name) for name in model.layout.names(missing))
        missing = list(dict.fromkeys(wholes))
    return f"{missing}: pass {argument}={{{missing[0]!r}: ...}}"


def with_defaults(model: Model, params: UserData) -> dict[str, UserData]:
    """Every parameter and table by name, unchecked. None stands for one that has no value."""
    given = {**model.defaults, **{name: form.default for name, form in model.tables.items()}}
    if params is not None:
        params = model.layout.spelled_out(params, given) if model.layout else params
        given.update(by_name("parameter", params, given))
    return given


def check_assumptions(name: str, value: PerPath, assumptions: Sequence[str]) -> None:
    """Raise unless a parameter's value is all that its symbol promised."""
    for assumption in assumptions:
        if not everywhere(ASSUMPTIONS[assumption](value)):
            raise ValueError(
                f"parameter {name!r} = {value} is not {assumption}, which its symbol "
                "promised and the compiler relied on. Declare it real=True to allow this"
            )


def read_parameters(model: Model, params: UserData, paths: int | None) -> Parameters:
    """Check and pack the parameters. With `paths`, each may have a value for every path."""
    given = with_defaults(model, params)
    if missing := [name for name, value in given.items() if value is None]:
        clock = ". If t is time, build the model with time=t" * ("t" in missing)
        raise ValueError(f"no value for {_some(model, missing, 'params')}{clock}")
    values, swept = [], False
    for name in model.defaults:
        value = given[name]
        plain = type(value) is float and math.isfinite(value)  # the usual case, and quickly
        values.append(value if plain else number_or_sweep(f"parameter {name!r}", value, paths))
        swept = swept or type(values[-1]) is not float
        if type(values[-1]) is not float and array_name(name) in model.unswept:
            raise ValueError(f"{name!r} is in a matrix that all paths share, so it cannot be swept")
        if name in model.assumptions:
            check_assumptions(name, values[-1], model.assumptions[name])
    arrays = {name: form.arrays(name, given[name]) for name, form in model.tables.items()}
    with np.errstate(all="ignore"):
        setup = model.setup(values, arrays)
    if not (swept or model.tables or model.events):
        return Parameters(np.array(values), NOTHING, setup)
    header = [value if type(value) is float else math.nan for value in values]
    calendar = model.events.calendar(setup) if model.events else []
    pack = partial(_packed, model, header, calendar, arrays)
    forms = [(tuple(x.interpolation), tuple(x.nesting)) for x in model.tables.values()]
    numbers = chain(map(np.array, (header, calendar)), *arrays.values())
    packed = remembered(forms, numbers, pack) if model.tables else pack()
    return Parameters(packed, _sweep(values) if swept else NOTHING, setup, arrays)


def _packed(
    model: Model, scalars: Sequence[float], calendar: Sequence[float], arrays: TableArrays
) -> np.ndarray:
    """Return the data of a kernel, in which each table's cells begin on a cache line.

    A form is remade here, so that this runtime remembers its table for any module that asks.
    """
    parts, offsets = list[np.ndarray](), list[int]()
    size = len(scalars) + len(model.tables) + len(calendar)
    for name, form in model.tables.items():
        gap = -(size + form.cells_begin(arrays[name])) % _CACHE_LINE
        own = [np.zeros(gap), *TableForm(*form).parts(arrays[name])]
        offsets.append(size + gap)
        parts, size = parts + own, size + sum(map(len, own))
    if not parts:
        return np.array([*scalars, *calendar], float)
    room = np.empty(size + _CACHE_LINE)
    first = -(room.ctypes.data // room.itemsize) % _CACHE_LINE
    return np.concatenate([scalars, offsets, calendar, *parts], out=room[first : first + size])


def overshoots(model: Model, tables: TableArrays) -> list[str]:
    """Warnings about the splines through these knots and values."""
    found = (TableForm(*form).overshoot(name, tables[name]) for name, form in model.tables.items())
    return list(filter(None, found))


def _sweep(values: Sequence[PerPath]) -> np.ndarray:
    """Return the rows of `Sweep`, and then the values that they point to."""
    columns = [np.atleast_1d(value) for value in values]
    offsets = np.cumsum([2 * len(values), *map(len, columns[:-1])])
    strides = [len(column) > 1 for column in columns]
    return np.concatenate([np.column_stack([offsets, strides]).ravel(), *columns], dtype=float)


def check_correlation(triangle: Sequence[PerPath]) -> None:
    """Raise unless a block of correlations, by rows up to the diagonal, is semidefinite."""
    if len(triangle) == 3 and everywhere((triangle[1] >= -1) & (triangle[1] <= 1)):
        return
    shape = max(getattr(entry, "shape", ()) for entry in triangle)
    entries = np.array([np.broadcast_to(x, shape) for x in triangle] if shape else triangle)
    size = math.isqrt(2 * len(triangle))
    matrix = np.zeros((*entries.shape[1:], size, size))
    matrix[(..., *np.tril_indices(size))] = entries.T
    least = np.linalg.eigvalsh(matrix).min() if np.isfinite(matrix).all() else math.nan
    if size == 2 or not least >= -CORRELATION_SLACK:
        raise ValueError(
            "at these parameters the correlation matrix is not positive semidefinite (its least "
            f"eigenvalue is {least:.3g}). Each correlation must lie in [-1, 1] and fit the others"
        )


def check_path_labels(model: Model, x0: UserData, params: UserData) -> None:
    """Raise if values that differ between paths label those paths differently."""
    items = labelled_items(x0, model.state) or [("x0", x0)]
    items += labelled_items(params, model.defaults) or []
    swept = [
        (key, paths_first(value))
        for key, value in items
        if (name := label_name(key)) not in model.tables
        and not (model.layout and axes_of(value) and model.layout.is_shared(name, value))
    ]
    check_same_labels(swept, "path")


def _start_by_position(x0: UserData, state: Sequence[str]) -> UserData:
    """Return x0 as rows in the order of the state, with any axis of paths first."""
    if getattr(x0, "is_Matrix", False) is True and x0.shape == (len(state), 1):  # of SymPy
        return list(x0)
    if isinstance(x0, list | tuple) and not {*map(type, x0)} <= {float, int, list, np.ndarray}:
        return [in_named_order("a row of x0", row, state) for row in x0]
    return paths_first(x0)


def read_start(model: Model, setup: Setup, x0: UserData, paths: int | None) -> np.ndarray:
    """The starting state, of shape (n,) or (paths, n)."""
    n = len(model.state)
    if model.layout:
        x0 = model.layout.parted(model.layout.spelled_out(x0, model.state), model.state)
    if x0 is None or labelled_items(x0, model.state) is not None:
        given = dict(zip(model.state, setup.x0, strict=True))
        if x0 is not None:
            given.update(by_name("state variable", x0, given))
        if missing := [name for name, value in given.items() if value is None]:
            raise ValueError(f"no starting value for {_some(model, missing, 'x0')}")
        columns = [number_or_sweep(f"x0 of {k!r}", value, paths) for k, value in given.items()]
        if all(type(column) is float for column in columns):
            start = np.array(columns)
        else:
            start = np.column_stack([np.broadcast_to(x, paths or 1) for x in columns])
    else:
        start = np.atleast_1d(real_array("x0", _start_by_position(x0, model.state)))
        if start.shape not in ((n,), (paths, n)):
            shapes = f"({n},)" if paths is None else f"({n},) or ({paths}, {n})"
            raise ValueError(
                f"x0 has shape {start.shape}, but the state {list(model.state)} needs {shapes}"
            )
    for i, (low, high) in setup.domain.items():
        x = float(start[i]) if start.ndim == 1 else start[:, i]
        if not everywhere((low <= x) & (x <= high)):
            raise ValueError(
                f"x0 of {model.state[i]!r} = {x} lies outside its domain [{low}, {high}]"
            )
    return start
