"""One estimate from those of some of its values, which were made apart."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..result import Estimate, Gradient, Level, Sensitivity

_NUMBERS = ("value", "stderr", "bias")

Part = tuple[Any, Estimate]
"""An index into the whole value, and the estimate of what lies there."""


def joined(parts: Sequence[Part], shape: tuple[int, ...]) -> Estimate:
    """The estimate whose value has this shape. The part that cost most names its method."""
    estimates = [found for _, found in parts]
    main = max(estimates, key=lambda found: found.cost)
    whole = partial(_whole, parts, shape)
    shares = [math.nan if each.capped is None else each.capped for each in estimates]
    wanted = dict.fromkeys(x for each in estimates for x in each.gradient)
    numbers: dict[str, Any] = {x: whole([getattr(each, x) for each in estimates]) for x in _NUMBERS}
    return replace(
        with_verdicts(main, estimates),
        **numbers,
        levels=_levels(parts, shape),
        gradient=Gradient({x: _derivative(parts, shape, x) for x in wanted}),
        tol=whole([each.tol for each in estimates]) if main.rtol else main.tol,
        capped=whole(shares) if any(each.capped is not None for each in estimates) else None,
    )


def with_verdicts(found: Estimate, parts: Sequence[Estimate]) -> Estimate:
    """The estimate with the verdicts, warnings and techniques of all these, and their cost."""
    names = dict.fromkeys(name for part in parts for name in part.checks)
    return replace(
        found,
        converged=all(part.converged for part in parts),
        cost=sum(part.cost for part in parts),
        extrapolated=any(part.extrapolated for part in parts),
        warnings=tuple(dict.fromkeys(text for part in parts for text in part.warnings)),
        checks={name: all(part.checks.get(name, True) for part in parts) for name in names},
        devices=tuple(dict.fromkeys(name for part in parts for name in part.devices)),
    )


def _derivative(parts: Sequence[Part], shape: tuple[int, ...], wanted: Any) -> Sensitivity:
    """A derivative of all the values. It is 0 for a part that does not read the variable."""
    owners = [part for part in parts if wanted in part[1].gradient]
    each = [found.gradient[wanted] for _, found in owners]
    numbers: dict[str, Any]
    numbers = {name: _whole(owners, shape, [getattr(x, name) for x in each]) for name in _NUMBERS}
    return replace(min(each, key=lambda x: x.method), **numbers)  # "differences", if any took them


def _whole(
    parts: Sequence[Part], shape: tuple[int, ...], numbers: Sequence[Any], elsewhere: float = 0
) -> np.ndarray:
    """The array that has each part's numbers in its place. A table's derivative has more axes."""
    further = np.shape(numbers[0])[np.ndim(parts[0][1].value) :]
    kind = complex if any(map(np.iscomplexobj, numbers)) else float
    whole = np.full((*shape, *further), elsewhere, kind)
    for (index, _), own in zip(parts, numbers, strict=True):
        whole[index] = own
    return whole


def _levels(parts: Sequence[Part], shape: tuple[int, ...]) -> tuple[Level, ...]:
    """The terms of all the parts, with those of one size together. A term adds 0 to other parts."""
    alike: dict[tuple[int, int, int], list[tuple[Part, Level]]] = {}
    for part in parts:
        for level in part[1].levels:
            alike.setdefault((level.steps, level.level, level.samples), []).append((part, level))
    found = []
    for size in sorted(alike):
        owners, levels = zip(*alike[size], strict=True)
        numbers = {
            name: _whole(owners, shape, [getattr(level, name) for level in levels], elsewhere)
            for name, elsewhere in (("mean", 0), ("variance", 0), ("kurtosis", math.nan))
        }
        found.append(replace(levels[0], cost=sum(level.cost for level in levels), **numbers))
    return tuple(found)


def by_horizon(estimates: Sequence[Estimate]) -> Estimate:
    """The estimates of the same payoffs at several horizons, which become the last axis."""
    shape = np.shape(estimates[0].value)
    parts = [((*[slice(None)] * len(shape), k), found) for k, found in enumerate(estimates)]
    return joined(parts, (*shape, len(estimates)))


def with_axis(found: Estimate, name: str, values: np.ndarray) -> Estimate:
    """The estimate with these labels for its last axis. A parameter keeps its name."""
    arrays = {key: x[..., None] for key, x in found.arrays.items()}
    while name in arrays:
        name += "_"
    arrays[name] = values
    spread = (x.copy() for x in np.broadcast_arrays(*arrays.values()))
    return replace(found, arrays=dict(zip(arrays, spread, strict=True)))
