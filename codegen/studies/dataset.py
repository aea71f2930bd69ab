"""`simulate`: a module's paths, with labels."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import xarray as xr

from ..compiler.modules import module_of
from ..estimators.progress import Bar
from ..model.errors import ModelError
from ..model.sde import SDE
from ..runtime.arguments import chosen_seed, real_array, real_number, whole_number
from ..runtime.description import Model
from ..runtime.inputs import with_defaults
from ..runtime.layout import Layout, entry_name

_AXES = ("path", "time")
_XARRAYS_OWN = "coordinates"  # an attribute that it writes to a file


def simulate(
    sde: SDE,
    T: float,
    steps: int,
    paths: int,
    *,
    x0: Any = None,
    params: Any = None,
    seed: int | None = None,
    save_at: Sequence[float] | np.ndarray | None = None,
    t0: float = 0.0,
    threads: int | None = None,
    increments: str = "normal",
    eta: str = "random",
    rtol: float | None = None,
    atol: Any = None,
    scheme: str = "nv",
    flows: str = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Paths as an xarray Dataset, with a variable for each state over ("path", "time").

    It keeps every time of the grid unless `save_at` lists some. The seed, the scheme and the
    parameters are its attributes, and a parameter that differs between paths is a coordinate.
    `scheme` and `flows` are those of `compile`, and `progress` is that of `expectation`. The other
    arguments, and the paths, are those of the module's `simulate`.

    >>> from nvsde.models import heston
    >>> data = simulate(heston, T=1.0, steps=12, paths=1000, seed=1)
    >>> data.S.dims, data.S.shape, data.attrs["seed"]
    (('path', 'time'), (1000, 13), 1)
    """
    module = module_of(sde, scheme, flows)
    if taken := [name for name in module.STATE if name in _AXES]:
        raise ModelError(
            f"The variable {taken[0]} has the name of one of the Dataset's axes. Rename it, or "
            "take a bare array from compile(sde).simulate."
        )
    seed, steps, bar = chosen_seed(seed), whole_number("steps", steps, 1), Bar(progress)
    if save_at is None:
        save_at = _grid_times(real_number("t0", t0), real_number("T", T), steps)
    options = {"seed": seed, "increments": increments, "eta": eta, "rtol": rtol}
    inputs = {"x0": x0, "params": params, "save_at": save_at, "t0": t0, "atol": atol}
    try:
        x = module._SIMULATOR.simulate(
            T, steps, paths, threads=threads, progress=bar.update, **options, **inputs
        )
    finally:
        bar.close()
    model: Model = module._MODEL
    is_complex = model.layout.complex if model.layout else ()
    variables = {
        name: (_AXES, x[..., k] if name in is_complex else x[..., k].real)
        for k, name in enumerate(module.STATE)
    }
    shared, swept = _parameters(model, params)
    coordinates: dict[str, Any] = {
        "path": np.arange(len(x)),
        "time": real_array("save_at", save_at).copy(),
    }
    coordinates |= {name: ("path", values) for name, values in _apart(swept, _AXES).items()}
    settings = {"model": sde.name, "scheme": scheme, "flows": flows, "steps": steps, **options}
    settings |= {"t0": float(t0), "T": float(T), "atol": _storable(atol)}
    attributes = {name: value for name, value in settings.items() if value is not None}
    return xr.Dataset(
        variables, coordinates, attributes | _apart(shared, [*settings, _XARRAYS_OWN])
    )


def _grid_times(t0: float, T: float, steps: int) -> np.ndarray:
    """Each is the float nearest to its decimal, so that `sel(time=0.3)` finds it."""
    first, last = Fraction(repr(t0)), Fraction(repr(T))
    unit = first.denominator * last.denominator * steps
    start, step = int(first * unit), int((last - first) * unit / steps)
    return np.fromiter(((start + k * step) / unit for k in range(steps + 1)), float, steps + 1)


def _storable(atol: Any) -> float | str | None:
    return atol if atol is None or isinstance(atol, int | float) else str(atol)


def _apart(parameters: Mapping[str, Any], taken: Sequence[str]) -> dict[str, Any]:
    """Under their own names, unless those are taken."""
    return {f"parameter {name}" if name in taken else name: x for name, x in parameters.items()}


def _parameters(model: Model, params: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Those that the paths share, as numbers and flat arrays, which netCDF takes; and the rest.

    They are copies, since the caller may go on to reuse an array.
    """
    given = with_defaults(model, params)
    values = {name: real_array(name, given[name]) for name in model.defaults}
    swept = {name: value.copy() for name, value in values.items() if value.ndim}
    shared: dict[str, Any] = {
        name: value.item() for name, value in values.items() if not value.ndim
    }
    for name, shape in (model.layout or Layout({}, ())).shapes.items():
        entries = [entry_name(name, index) for index in np.ndindex(shape)]
        for form in ("{}", "re({})", "im({})"):
            if any(form.format(entry) in shared for entry in entries):
                numbers = [shared.pop(form.format(entry), math.nan) for entry in entries]
                shared[form.format(name)] = np.array(numbers)
    for name, table in model.tables.items():
        *axes, data = table.arrays(name, given[name])
        shared |= {f"{name} knots {k}": knots.copy() for k, knots in enumerate(axes)}
        shared[name] = data.flatten()
    return shared, swept
