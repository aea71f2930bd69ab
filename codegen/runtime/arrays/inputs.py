"""The parameters and start of a model with arrays, checked. Its sizes are read off them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..data.arguments import by_name, whole_number
from ..data.interpolation import TableArrays
from ..data.labels import (
    UserData,
    dense_array,
    is_sparse,
    label_name,
    labelled_items,
)
from ..data.layout import checked_numbers, family_name
from ..host.inputs import ASSUMPTIONS
from .description import ArrayForm, ArrayModel, ArraySetup

_LARGEST_AXIS = 2**31 - 1  # that a link's index and a counter of the noise can hold
_MOST_SWITCHES = 512  # of one family on the grid: monthly dates for forty years
_MOST_CORRELATED = 10_000  # drivers: their dense factor takes 800 MB, and seconds
_SEMIDEFINITE_SLACK = 1e-12  # of the largest eigenvalue: what rounding may take from the least


class ArrayInputs(NamedTuple):
    """The checked values of one call. Each dense array has a first axis for the paths, or of 1."""

    shapes: Mapping[str, tuple[int, ...]]
    values: Mapping[str, UserData]  # of the parameters: ints, arrays and sparse matrices
    tables: TableArrays
    setup: ArraySetup
    start: np.ndarray  # a row of real numbers, as a kernel reads it, for all paths or for each
    t0: float = 0.0
    leaves_history: bool = False  # whether the start differs from where a history ends

    def for_paths(self, chosen: np.ndarray) -> ArrayInputs:
        """Return the inputs of these paths alone."""

        def own(x: UserData) -> UserData:
            return x[chosen] if isinstance(x, np.ndarray) and len(x) > 1 else x

        values = {name: own(value) for name, value in self.values.items()}
        return self._replace(values=values, start=own(self.start))


def by_family(what: str, given: UserData, known: Sequence[str]) -> dict[str, UserData]:
    """Return keyed data by the names of whole arrays."""
    if isinstance(given, Mapping):
        keys = [key if label_name(key) in known else family_name(key) for key in given]
        if len(set(keys)) < len(keys):
            raise ValueError(f"a {what} is given twice among {list(given)}. Keep one")
        given = dict(zip(keys, given.values(), strict=True))
    return {} if given is None else by_name(what, given, known)


def _form_numbers(what: str, form: ArrayForm, value: UserData) -> UserData:
    """Return a value for this variable or parameter, as `checked_numbers` does."""
    return checked_numbers(what, value, len(form.axes), form.is_complex, form.is_column)


def _read_sizes(
    model: ArrayModel, arrays: Mapping[str, UserData], stated: Mapping[str, int]
) -> dict[str, int]:
    """Return the sizes that are stated, and those that the arrays' shapes show."""
    sizes = dict(stated)
    wholes = [form.name for form in model.parameters if form.is_whole and not form.axes]
    for form in (*model.parameters, *model.state):
        shape = arrays[form.name].shape if form.name in arrays else ()
        if len(shape) - len(form.axes) in (0, 1):
            for axis, size in zip(form.axes[::-1], shape[::-1], strict=False):
                if axis in wholes:
                    sizes.setdefault(axis, size)
    if missing := [name for name in wholes if name not in sizes]:
        raise ValueError(
            f"no value for {missing}, and no array shows it. If it is an index, sum over it. If it "
            f"is a size or a fixed place, pass params={{{missing[0]!r}: ...}}"
        )
    return sizes


def _in_shape(what: str, array: UserData, shape: tuple[int, ...], paths: int | None) -> UserData:
    """Return a dense array with a first axis for the paths, and a sparse one as it is."""
    if array.shape == shape and is_sparse(array):
        return array
    if array.shape in ((), shape):
        return np.broadcast_to(array, (1, *shape))
    if array.shape in ((1, *shape), (paths, *shape)):
        return array
    swept = f", or {(paths, *shape)} for a value on each path" if paths and paths > 1 else ""
    needed = f"the shape {shape}" if shape else "one number"
    raise ValueError(
        f"{what} has shape {array.shape}, but needs {needed}{swept}. Sizes are read from the "
        "parameters in alphabetical order, and then from x0"
    )


def _check_assumptions(what: str, form: ArrayForm, value: UserData) -> None:
    """Raise unless the numbers are what their symbol promised."""
    numbers = value.data if is_sparse(value) else value
    for assumption in (*form.assumptions, *["integer"] * form.is_whole):
        if not np.all(ASSUMPTIONS[assumption](numbers)):
            raise ValueError(
                f"{what} holds a number that is not {assumption}, which its symbol or its use as "
                "an index promised and the compiler relied on"
            )


def _split_start(
    model: ArrayModel, flat: UserData, sizes: Mapping[str, int]
) -> dict[str, UserData]:
    """Return by name a start that is given as a module returns its states."""
    counts = [math.prod(model.shapes(sizes)[form.name]) for form in model.state]
    if flat.ndim not in (1, 2) or flat.shape[-1] != sum(counts):
        raise ValueError(
            f"x0 has shape {flat.shape}, but the state has {sum(counts)} entries. Give each "
            f"family by name, as in x0={{{model.state[0].name!r}: ...}}"
        )
    parts, found = np.split(flat, np.cumsum(counts)[:-1], axis=-1), {}
    for form, part in zip(model.state, parts, strict=True):
        numbers = _form_numbers(f"x0 of {form.name!r}", form._replace(is_column=False), part)
        found[form.name] = numbers.reshape(flat.shape[:-1] + model.shapes(sizes)[form.name])
    return found


def read_array_inputs(
    model: ArrayModel,
    x0: UserData,
    params: UserData,
    paths: int | None,
    needs_start: bool = True,
    t0: float = 0.0,
) -> ArrayInputs:
    """Check a call's start and parameters. With `paths`, each may have a value for every path."""
    forms = {f.name: f for f in model.parameters if f.name not in model.derived}
    state = {form.name: form for form in model.state}
    given = {**model.params, **by_family("parameter", params, [*forms, *model.tables])}
    stated = {
        name: whole_number(f"parameter {name!r}", given[name], -_LARGEST_AXIS, _LARGEST_AXIS)
        for name, form in forms.items()
        if form.is_whole and not form.axes and name in given
    }
    wanted = [name for name, form in forms.items() if form.axes or not form.is_whole]
    if missing := [name for name in (*wanted, *model.tables) if name not in given]:
        clock = ". If t is time, build the model with time=t" * ("t" in missing)
        raise ValueError(f"no value for {missing}: pass params={{{missing[0]!r}: ...}}{clock}")
    arrays = {k: _form_numbers(f"parameter {k!r}", forms[k], given[k]) for k in wanted}

    if x0 is not None and labelled_items(x0, state) is None and len(state) == 1:
        [form] = model.state
        x0 = {form.name: x0} if len(form.axes) == 1 or np.ndim(x0) == 0 else x0
    is_flat = x0 is not None and labelled_items(x0, state) is None
    starts = {} if is_flat else {**model.x0, **by_family("state variable", x0, list(state))}
    starts = {k: _form_numbers(f"x0 of {k!r}", state[k], x) for k, x in starts.items()}
    sizes = _read_sizes(model, arrays | starts, stated)
    shapes = model.shapes(sizes)
    for name, shape in shapes.items():
        if not (min(shape, default=1) >= 1 and math.prod(shape[-1:]) <= _LARGEST_AXIS):
            raise ValueError(f"{name!r} would have the shape {shape}, with the sizes {sizes}")
        if name in model.derived and math.prod(shape) > _MOST_CORRELATED**2:
            raise ValueError(
                f"a correlation matrix may have {_MOST_CORRELATED:,} rows, and not {shape[0]:,}. "
                "Use a few common factors, as in sqrt(rho) * dB + sqrt(1 - rho) * dW[i]"
            )
    if is_flat:
        flat = checked_numbers("x0", x0, 0, True, False)
        starts = _split_start(model, flat, sizes)

    values: dict[str, UserData] = dict(sizes)
    for name, array in arrays.items():
        is_shared = forms[name].is_whole
        array = dense_array(array) if is_shared else array
        values[name] = _in_shape(f"parameter {name!r}", array, shapes[name], paths)
        _check_assumptions(f"parameter {name!r}", forms[name], values[name])
        if is_shared and len(values[name]) > 1:
            raise ValueError(f"{name!r} holds indices, which all paths must share")
    tables = {name: form.arrays(name, given[name]) for name, form in model.tables.items()}
    with np.errstate(all="ignore"):
        setup = model.setup(completed := SetupValues(values), tables)
    values = dict(completed.items())
    for name, target, size in setup.indexes:
        if not 0 <= values[name].min() <= values[name].max() < size:
            raise ValueError(
                f"{name!r} runs from {values[name].min():g} to {values[name].max():g}, but holds "
                f"indices into {target!r}, which run from 0 to {size - 1}"
            )
    if not needs_start:
        return ArrayInputs(shapes, values, tables, setup, np.empty((1, 0)), t0)
    ends = model.delays.starts(model, shapes, values, tables, t0) if model.delays else {}
    defaults = {name: x for name, x in ends.items() if name not in setup.x0}
    start = _real_start(model, shapes, setup, defaults | starts, paths)
    is_apart = ends and (start != _real_start(model, shapes, setup, starts | ends, paths)).any()
    return ArrayInputs(shapes, values, tables, setup, start, t0, bool(is_apart))


class SetupValues(dict[str, UserData]):
    """The parameters as the formulas of `setup` read them: dense, and with no axis of paths."""

    def __getitem__(self, name: str) -> UserData:
        value = super().__getitem__(name)
        if not isinstance(value, np.ndarray):
            return dense_array(value) if is_sparse(value) else value
        if len(value) > 1:
            raise ValueError(
                f"{name!r} sets a start, an end of a domain, a date, a switch in time or a "
                "correlation, so it cannot differ between paths"
            )
        return value[0]


def _real_start(
    model: ArrayModel,
    shapes: Mapping[str, tuple[int, ...]],
    setup: ArraySetup,
    given: Mapping[str, UserData],
    paths: int | None,
) -> np.ndarray:
    """Return the families side by side, with a complex one's real parts before its imaginary."""
    blocks = []
    for form in model.state:
        name, what = form.name, f"x0 of {form.name!r}"
        if name in given:
            array = dense_array(given[name])
        elif name in setup.x0:
            array = _form_numbers(what, form._replace(is_column=False), setup.x0[name])
            array = np.broadcast_to(array, shapes[name])
        else:
            raise ValueError(f"no starting value for {name!r}: pass x0={{{name!r}: ...}}")
        array = _in_shape(what, array, shapes[name], paths)
        low, high = setup.domain.get(name, (-math.inf, math.inf))
        if not np.all(np.isfinite(array) & (low <= array.real) & (array.real <= high)):
            raise ValueError(
                f"{what} runs from {array.min()} to {array.max()}, but its domain is "
                f"[{np.min(low)}, {np.max(high)}]"
            )
        blocks += [part.reshape(len(array), -1) for part in (array.real, array.imag)[: form.parts]]
    rows = max(map(len, blocks))
    return np.hstack([np.broadcast_to(block, (rows, block.shape[1])) for block in blocks])


def fitting_correlation(numbers: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the correlations that were typed into a model, if they fit this call's sizes."""
    if numbers.shape != shape:
        raise ValueError(
            f"the model's correlation has the shape {numbers.shape}, but its drivers need {shape}. "
            "For any size, make it a parameter, as in {(dW[i], dW[j]): rho[i, j]}"
        )
    return numbers


def correlation_factor(name: str, matrix: np.ndarray, size: int) -> np.ndarray:
    """Return L with L Lᵀ equal to a correlation matrix: Cholesky's factor, if there is one."""
    matrix = np.array(np.broadcast_to(matrix, (size, size)), float)
    if not np.allclose(matrix.diagonal(), 1, 0, _SEMIDEFINITE_SLACK):
        raise ValueError(
            f"the correlation of {name!r} must have 1 on its diagonal. If it is a covariance, move "
            "the standard deviations into the equations"
        )
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, 0, _SEMIDEFINITE_SLACK)):
        raise ValueError(f"the correlation of {name!r} must be finite and symmetric")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(matrix)
    if eigenvalues[0] < -_SEMIDEFINITE_SLACK * eigenvalues[-1]:
        raise ValueError(
            f"the correlation of {name!r} is not positive semidefinite (its least eigenvalue is "
            f"{eigenvalues[0]:.3g}). Each correlation must lie in [-1, 1] and fit the others"
        )
    return np.asarray(vectors * np.sqrt(eigenvalues.clip(0)))


def distinct_times(times: np.ndarray) -> list[float]:
    """Return the times at which a family's entries switch, or none if they are too many."""
    found = np.unique(times)
    return found.tolist() if len(found) <= _MOST_SWITCHES else []


def matrix_from(
    shape: tuple[int, ...], places: Sequence[int], values: Sequence[UserData]
) -> UserData:
    """Return the array that has these values at these flat places, and 0 elsewhere."""
    array = np.zeros(math.prod(shape), np.result_type(float, *set(map(type, values))))
    array[list(places)] = values
    return array.reshape(shape)
