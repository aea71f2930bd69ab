"""The data that a model with arrays keeps as its defaults. Its code never depends on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...runtime.data.labels import dense_array, is_sparse, label_name
from ...runtime.data.layout import checked_numbers, family_name
from ..errors import ModelError, as_model_error
from ..expressions import listing
from .declarations import Declared
from .domains import keyed
from .families import variable_of
from .system import ArraySystem


class ArrayDefaults(NamedTuple):
    """Copies of the values that were given with the model, by name."""

    params: Mapping[str, Any]
    x0: Mapping[str, Any]


def read_defaults(system: ArraySystem, keywords: Mapping[str, Any]) -> ArrayDefaults:
    """Check and copy `params`, and the starts that are not formulas."""
    known = {x.name: x for x in system.given_parameters}
    params, x0 = {}, {}
    for key, value in keyed(keywords.get("params"), "params").items():
        name = label_name(key) if label_name(key) in known else family_name(key)
        if name in params:
            raise ModelError(f"params gives {name} twice. Keep one.")
        if name in system.tables:
            with as_model_error():
                params[name] = tuple(map(np.copy, system.tables[name].arrays(name, value)))
        elif name in known:
            params[name] = _copied(f"The value of {name}", known[name], value)
        else:
            raise ModelError(
                f"params names {key}, which is not a parameter of this model. Its parameters: "
                f"{listing([*known, *system.tables])}."
            )
    variables = {x.name: x for x in system.variables}
    for key, value in keyed(keywords.get("x0"), "x0").items():
        name = variable_of(key).name if isinstance(key, sp.Basic) else family_name(key)
        if name not in system.starts:
            x0[name] = _copied(f"x0 for {name}", variables[name], value)
    return ArrayDefaults(dict(sorted(params.items())), x0)


def _copied(what: str, declared: Declared, value: Any) -> Any:
    """A number, or a copy of an array that cannot be changed by accident."""
    axes = len(declared.shape)
    with as_model_error():
        numbers = checked_numbers(what, value, axes, declared.is_complex, declared.is_column)
    if numbers.ndim not in (0, axes):
        raise ModelError(
            f"{what} has the shape {numbers.shape}, but {declared.name} has {declared.shape}. "
            "Pass a value for each path to simulate."
        )
    if is_sparse(numbers):
        return value.tocsr(copy=True)  # its derivatives follow the order of its own links
    numbers = dense_array(numbers).copy()
    numbers.flags.writeable = False
    return numbers if numbers.ndim else numbers.item()


def data_key(defaults: ArrayDefaults) -> list[Any]:
    """What tells these defaults from others. Adding 0 makes one number of 0 and −0."""

    def key(value: Any) -> Any:
        if isinstance(value, tuple):
            return list(map(key, value))
        parts = [value.indptr, value.indices, value.data] if is_sparse(value) else [value]
        return [np.shape(value), *((np.asarray(x, complex) + 0).tobytes() for x in parts)]

    return [{name: key(value) for name, value in each.items()} for each in defaults]
