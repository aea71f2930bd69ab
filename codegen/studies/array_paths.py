"""The paths of a model with arrays, checked, as a Dataset with an axis for each index."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..model.arrays.declarations import Declared
from ..runtime.arrays.launcher import ArrayRun
from ..runtime.arrays.simulator import ArraySimulator
from ..runtime.data.labels import is_sparse
from ..runtime.data.layout import part_names
from ..runtime.host.simulator import Progress
from .array_check import ArrayCheck, middle_node
from .auto_steps import FIRST_STEPS, MOST_GROWTH, MOST_WORK
from .dataset import AXES, labelled
from .paired_paths import also_saving

_MOST_ATTRIBUTE = 4096  # entries of a parameter that is kept: HDF5 holds 64 KB in an attribute


class ArrayPaths(NamedTuple):
    steps: int
    run: ArrayRun
    states: np.ndarray  # (path, time, real number)
    warning: str | None


def checked_paths(
    module: ModuleType, run: ArrayRun, steps: int, check: bool, progress: Progress
) -> ArrayPaths:
    """Take the run's paths, and check their steps."""
    nodes = middle_node(run)[: int(check)]
    states = module._SIMULATOR.walk(run._replace(grid=also_saving(run.grid, nodes)), progress)
    asked, warning = states.shape[1] - len(nodes), None
    try:
        starts = {int(node): states[:, asked] for node in nodes}
        if check and (fault := ArrayCheck(module, run).fault(starts)):
            warning = fault.warning(steps, is_auto=False)
    except module.DomainError as error:
        warning = f"the steps could not be checked, as the paths of the check failed. {error}"
    return ArrayPaths(steps, run, states[:, :asked], warning)


def paths_on_found_steps(
    module: ModuleType, run_for: Callable[[int], ArrayRun], progress: Progress
) -> ArrayPaths:
    """Multiply the steps until they pass the check, and take the run's paths on them."""
    steps = FIRST_STEPS
    while True:
        run, fault = run_for(steps), None
        room = min(MOST_WORK / (max(run.paths, 16) * steps * run.data.plan().work), MOST_GROWTH)
        try:
            fault = ArrayCheck(module, run, is_thorough=True).fault({})
            if not fault or room < 2:
                states = module._SIMULATOR.walk(run, progress)
                return ArrayPaths(steps, run, states, fault.warning(steps, True) if fault else None)
        except module.DomainError:  # shorter steps may keep the paths sound
            if room < 2:
                raise
        wanted = max(fault.growth, 2) if fault else MOST_GROWTH / 2
        steps *= 2 ** min(math.ceil(math.log2(wanted)), math.floor(math.log2(room)))


def _dimensions(
    variables: Sequence[Declared], shapes: Mapping[str, tuple[int, ...]]
) -> list[list[str]]:
    """The names of each variable's axes: its indices, with a suffix where one's name is taken."""
    sizes = dict.fromkeys([*AXES, *(x.name for x in variables)], 0)
    found = []
    for variable in variables:
        names = []
        for name, size in zip(variable.letters, shapes[variable.name], strict=False):
            while sizes.setdefault(name, size) != size:
                name += f"_{variable.name}"
            names.append(name)
        found.append(names)
    return found


def as_array_dataset(
    simulator: ArraySimulator,
    variables: Sequence[Declared],
    paths: ArrayPaths,
    times: Any,
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """Label the paths. Small parameters become attributes, and swept ones coordinates."""
    inputs, data, last = paths.run.data.inputs, {}, 0
    axes = _dimensions(variables, inputs.shapes)
    for variable, names in zip(variables, axes, strict=True):
        parts, shape = [], inputs.shapes[variable.name]
        for _ in variable.arrays:
            own = paths.states[..., last : (last := last + math.prod(shape))]
            parts.append(own.reshape(*own.shape[:2], *shape))
        data[variable.name] = ([*AXES, *names], parts[0] + 1j * parts[1] if parts[1:] else parts[0])
    indices = {
        k: np.arange(n)
        for (names, x) in data.values()
        for k, n in zip(names[2:], x.shape[2:], strict=True)
    }
    shared, swept = dict[str, Any](), dict[str, Any]()
    for form in (x for x in simulator.model.parameters if x.name not in simulator.model.derived):
        value = inputs.values[form.name]
        if isinstance(value, int):
            shared[form.name] = value
        elif not is_sparse(value) and (
            value.ndim == 1 or (len(value) == 1 and value.size <= _MOST_ATTRIBUTE)
        ):
            titles = part_names(form.name) if form.is_complex else [form.name]
            for name, part in zip(titles, (value.real, value.imag), strict=False):
                is_number = value.shape == (1,)
                (swept if len(value) > 1 else shared)[name] = (
                    part.item() if is_number else part.flatten()
                )
    for name, (*knots, values) in inputs.tables.items():
        shared |= {f"{name} knots {k}": x.copy() for k, x in enumerate(knots)} | {
            name: values.flatten()
        }
    return labelled(data, len(paths.states), times, shared, swept, settings, indices)
