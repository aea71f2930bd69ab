"""`simulate`: a module's paths, with labels."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from fractions import Fraction
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import xarray as xr

from ..compiler.modules import module_of
from ..model.sde import SDE, arrays_of
from ..output.progress import Bar
from ..output.stages import showing_stages
from ..runtime.data.arguments import chosen_seed, real_number, whole_number
from ..runtime.host.inputs import with_defaults
from .auto_steps import FIRST_STEPS, find_steps
from .dataset import as_dataset, check_names
from .paired_paths import Pairing
from .step_check import walk_and_check

_LONG_STEPS = "at which a step of"  # in each verdict of a module on the drift's rates


def simulate(
    sde: SDE,
    T: float,
    steps: int | Literal["auto"],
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
    first_step: int = 0,
    scheme: str = "nv",
    flows: str = "auto",
    progress: bool | None = None,
    check: bool = True,
    target: str = "cpu",
) -> xr.Dataset:
    """Paths as an xarray Dataset, with a variable for each state over ("path", "time").

    A family of variables has a further axis for each index. It keeps every time of the grid unless
    `save_at` lists some. The seed, the scheme and the parameters are its attributes, and a
    parameter that differs between paths is a coordinate.

    With `check`, a few paths are also walked on a finer grid, and it warns if the steps visibly
    bias a variable's mean or variance. `steps="auto"` takes steps that pass that check.

    `scheme`, `flows` and `target` are those of `compile`, and `progress` is that of `expectation`.
    The other arguments, and the paths, are those of the module's `simulate`.

    >>> from nvsde.models import heston
    >>> data = simulate(heston, T=1.0, steps=12, paths=1000, seed=1)
    >>> data.S.dims, data.S.shape, data.attrs["seed"]
    (('path', 'time'), (1000, 13), 1)
    """
    with showing_stages(progress):
        module = module_of(sde, scheme, flows, target)
    check_names(module.STATE)
    simulator, seed, bar = module._SIMULATOR, chosen_seed(seed), Bar(progress)
    if check not in (True, False):
        raise TypeError(f"check must be True or False, not {check!r}")
    if (is_auto := isinstance(steps, str)) and steps != "auto":
        raise TypeError(f'steps must be a whole number or "auto", not {steps!r}')
    count = FIRST_STEPS if is_auto else whole_number("steps", steps, 1)

    @lru_cache(maxsize=1)
    def times(count: int) -> Any:
        span = real_number("t0", t0), real_number("T", T)
        return _grid_times(*span, count) if save_at is None else save_at

    options = {"seed": seed, "increments": increments, "eta": eta, "rtol": rtol}
    inputs = {"x0": x0, "params": params, "t0": t0, "atol": atol, "first_step": first_step}

    def run_for(steps: int) -> Any:
        given = {"save_at": times(steps), "threads": threads, **options, **inputs}
        return simulator.read_run(T, steps, paths, **given)

    def settings(steps: int, run: Any) -> dict[str, Any]:
        first = run.source.first_step
        found = {"model": sde.name, "scheme": scheme, "flows": flows, "steps": steps, **options}
        found |= {"t0": float(t0), "T": float(T), "atol": _storable(atol)}
        return found | {"first_step": first, "next_step": first + run.grid.steps}

    run, arrays = run_for(count), arrays_of(sde)
    for text in simulator.notes(run) if arrays else run.warnings:  # they may be why it fails
        warnings.warn(text, stacklevel=2)
    if arrays:  # imported here, so that other models do not wait for it
        from .array_paths import as_array_dataset, checked_paths, paths_on_found_steps

        with showing_stages(progress), closing(bar):
            if is_auto:
                found = paths_on_found_steps(module, run_for, bar.update)
            else:
                found = checked_paths(module, run, count, check, bar.update)
        if found.warning:
            warnings.warn(found.warning, stacklevel=2)
        labels = times(found.steps), settings(found.steps, found.run)
        return as_array_dataset(simulator, arrays.system.variables, found, *labels)
    pairing, fault = Pairing(module, run, params, bar.update), None

    def advised(text: str) -> str:
        """The text of a fault in the steps, with the split scheme's advice if that would help."""
        from .split_advice import split_advice  # a run that passes needs no analysis

        values, step = with_defaults(simulator.model, params), (T - t0) / count
        advice = "" if scheme == "split" else split_advice(sde, values, T, step)
        return f"{text.rstrip('.')}. {advice}" if advice else text

    with showing_stages(progress), closing(bar):
        try:
            if is_auto:
                count, pairing, walked, fault = find_steps(
                    pairing, lambda n: simulator.grid(run.parameters.setup, T, n, t0, times(n))
                )
            elif check:
                walked, fault = walk_and_check(pairing)
            else:
                walked = pairing.walk(run)
        except module.DomainError as error:
            if _LONG_STEPS in str(error):
                error.args = (advised(str(error)),)
            raise
    texts = [advised(text) if _LONG_STEPS in text else text for text in walked.warnings]
    for text in [*texts, *([advised(fault.warning(pairing, count, is_auto))] if fault else [])]:
        warnings.warn(text, stacklevel=2)
    states = simulator.joined(walked.states)
    return as_dataset(module, states, times(count), params, settings(count, pairing.run))


def _grid_times(t0: float, T: float, steps: int) -> np.ndarray:
    """The times of an even grid.

    Each is the float nearest to its decimal, so that `sel(time=0.3)` finds it.
    """
    first, last = Fraction(repr(t0)), Fraction(repr(T))
    unit = first.denominator * last.denominator * steps
    start, step = int(first * unit), int((last - first) * unit / steps)
    return np.fromiter(((start + k * step) / unit for k in range(steps + 1)), float, steps + 1)


def _storable(atol: Any) -> float | str | None:
    return atol if atol is None or isinstance(atol, int | float) else str(atol)
