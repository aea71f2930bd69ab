"""Estimates with bounds, put together: as a sum, and as the entries of an array."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..control.joining import joined, with_verdicts
from ..result import Estimate, Gradient, Sensitivity
from .errors import CONFIDENCE

_SAME_DATE = 12  # decimals of the last date, to which two schedules' dates are compared


def with_bounds(found: Estimate) -> Estimate:
    """The estimate of an ordinary payoff, with bounds as wide as a right's would be."""
    reach = found.bias + CONFIDENCE * found.stderr
    return replace(found, bounds=(float(found) - reach, float(found) + reach))


def negated(found: Estimate) -> Estimate:
    assert found.bounds
    return replace(
        found,
        value=-found.value,
        bounds=(-found.bounds[1], -found.bounds[0]),
        levels=tuple(replace(level, mean=-level.mean) for level in found.levels),
        gradient=Gradient({x: replace(d, value=-d.value) for x, d in found.gradient.items()}),
    )


def added(parts: Sequence[Estimate]) -> Estimate:
    """The estimate of the sum. It has the chances of exercise if just one part is a right."""
    if len(parts) == 1:
        return parts[0]
    rights = [part for part in parts if part.exercised is not None]
    main = (
        rights[0] if len(rights) == 1 else replace(rights[0], dates=None, exercised=None, region={})
    )
    lower, upper = (sum(part.bounds[side] for part in parts if part.bounds) for side in (0, 1))
    total = _total(parts)
    gradient = {
        x: replace(own, **_total([part.gradient[x] for part in parts]))
        for x, own in main.gradient.items()
    }
    return replace(
        with_verdicts(main, parts),
        **total | {"bias": max(upper - total["value"], total["value"] - lower)},
        bounds=(lower, upper),
        levels=tuple(level for part in parts for level in part.levels),
        gradient=Gradient(gradient),
    )


def _total(parts: Sequence[Estimate | Sensitivity]) -> dict[str, Any]:
    """The numbers of a sum. Its parts may share their noise, so their errors add."""
    return {name: sum(getattr(x, name) for x in parts) for name in ("value", "stderr", "bias")}


def in_places(entries: Sequence[Estimate], shape: tuple[int, ...]) -> Estimate:
    """The estimate whose value has this shape, from those of its entries in order."""
    whole = joined(list(zip(np.ndindex(shape), entries, strict=True)), shape)
    lower, upper = np.transpose([each.bounds for each in entries]).reshape(2, *shape)
    whole = replace(whole, bounds=(lower, upper), dates=None, exercised=None, region={})
    schedules = [each.dates for each in entries if each.dates is not None]
    if not schedules:
        return whole
    every = np.concatenate(schedules)
    keys, firsts = np.unique((every / every.max()).round(_SAME_DATE), return_index=True)
    chances = np.full((len(entries), len(keys)), math.nan)
    for row, each in zip(chances, entries, strict=True):
        if each.dates is not None:
            places = np.searchsorted(keys, (each.dates / every.max()).round(_SAME_DATE))
            row[:] = np.bincount(places, each.exercised, len(keys))
    chances = chances.reshape(*shape, -1)
    return replace(whole, dates=every[firsts], exercised=chances, region=_regions(entries, shape))


def _regions(entries: Sequence[Estimate], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Each entry's points along a last axis, which is filled up with NaN."""
    size = max(len(each.region.get("date", ())) for each in entries)
    found = {
        name: np.full((len(entries), size), math.nan) for each in entries for name in each.region
    }
    for k, each in enumerate(entries):
        for name, points in each.region.items():
            found[name][k, : len(points)] = points
    return {name: points.reshape(*shape, size) for name, points in found.items()}
