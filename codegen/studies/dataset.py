"""Paths as an xarray Dataset, which records how they were made."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from ..model.errors import ModelError
from ..runtime.data.arguments import real_array
from ..runtime.data.layout import Layout, entry_name
from ..runtime.host.inputs import with_defaults
from ..runtime.solver.description import Model

AXES = ("path", "time")
_XARRAYS_OWN = "coordinates"  # an attribute that it writes to a file


def check_names(state: Sequence[str]) -> None:
    """Refuse variables whose names a Dataset cannot hold."""
    if taken := [name for name in state if name in AXES]:
        raise ModelError(
            f"The variable {taken[0]} has the name of one of the Dataset's axes. Rename it, or "
            "take a bare array from compile(sde).simulate."
        )


def as_dataset(
    module: ModuleType, x: np.ndarray, save_at: Any, params: Any, settings: Mapping[str, Any]
) -> xr.Dataset:
    """Label the paths `x`. The parameters and the settings, unless None, become attributes."""
    model: Model = module._MODEL
    is_complex = model.layout.complex if model.layout else ()
    variables = {
        name: (AXES, x[..., k] if name in is_complex else x[..., k].real)
        for k, name in enumerate(module.STATE)
    }
    return labelled(variables, len(x), save_at, *_parameters(model, params), settings, {})


def labelled(
    variables: Mapping[str, tuple[Sequence[str], np.ndarray]],
    paths: int,
    save_at: Any,
    shared: Mapping[str, Any],
    swept: Mapping[str, np.ndarray],
    settings: Mapping[str, Any],
    indices: Mapping[str, np.ndarray],
) -> xr.Dataset:
    """The Dataset of these variables, each with its axes. `indices` label any further axes."""
    coordinates: dict[str, Any] = {
        "path": np.arange(paths),
        "time": real_array("save_at", save_at).copy(),
        **indices,
    }
    taken = list(coordinates)
    coordinates |= {name: ("path", values) for name, values in _apart(swept, taken).items()}
    attributes = {name: value for name, value in settings.items() if value is not None}
    attributes |= _apart(shared, [*settings, _XARRAYS_OWN])
    names = [*variables, *coordinates, *attributes]
    is_complex = any(np.iscomplexobj(values) for _, values in variables.values())
    if is_complex or not all(map(_is_netcdf_name, names)):
        _prefer_h5netcdf()
    return xr.Dataset(variables, coordinates, attributes)


def _prefer_h5netcdf() -> None:
    """Make it xarray's first choice, since netCDF4 can neither write such data nor read it back.

    The option is global: a Dataset has no way to name its own engine.
    """
    order = xr.get_options()["netcdf_engine_order"]
    xr.set_options(netcdf_engine_order=list(dict.fromkeys(["h5netcdf", *order])))
    xr.backends.refresh_engines()  # readers keep the order that they first saw


def _is_netcdf_name(name: str) -> bool:
    """Whether netCDF's C library stores this name as it is."""
    starts_well = name[:1].isalnum() or name[:1] == "_" or not name[:1].isascii()
    return starts_well and name == unicodedata.normalize("NFC", name).rstrip()


def _apart(parameters: Mapping[str, Any], taken: Sequence[str]) -> dict[str, Any]:
    """The parameters under their own names, with a prefix where a name is taken."""
    return {f"parameter {name}" if name in taken else name: x for name, x in parameters.items()}


def _parameters(model: Model, params: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The parameters that the paths share, in forms that netCDF takes; and those that are swept.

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
