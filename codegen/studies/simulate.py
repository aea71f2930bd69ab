"""`simulate`: a module's paths, with labels."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import xarray as xr

from ..compiler.modules import module_of
from ..estimators.progress import Bar
from ..model.sde import SDE
from ..runtime.arguments import chosen_seed, real_number, whole_number
from .dataset import as_dataset, check_names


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
    check_names(module.STATE)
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
    settings = {"model": sde.name, "scheme": scheme, "flows": flows, "steps": steps, **options}
    settings |= {"t0": float(t0), "T": float(T), "atol": _storable(atol)}
    return as_dataset(module, x, save_at, params, settings)


def _grid_times(t0: float, T: float, steps: int) -> np.ndarray:
    """Each is the float nearest to its decimal, so that `sel(time=0.3)` finds it."""
    first, last = Fraction(repr(t0)), Fraction(repr(T))
    unit = first.denominator * last.denominator * steps
    start, step = int(first * unit), int((last - first) * unit / steps)
    return np.fromiter(((start + k * step) / unit for k in range(steps + 1)), float, steps + 1)


def _storable(atol: Any) -> float | str | None:
    return atol if atol is None or isinstance(atol, int | float) else str(atol)
