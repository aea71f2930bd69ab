"""A kernel's report on the host: blank before the call, and put into words after it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .description import Model, Setup
from .monitor import FAILED, FAILED_AT, FAILED_PATH, HEADER, PROBE_ABOVE, TOO_MANY_PARTS, UNRESOLVED


def blank_report(model: Model, steps: int) -> np.ndarray:
    """Return the report that a kernel starts from, for a run of so many steps."""
    stability = model.stability
    report = np.zeros(model.probes_begin + (stability.room if stability else 0))
    report[FAILED_AT] = report[TOO_MANY_PARTS] = report[UNRESOLVED] = math.inf
    report[PROBE_ABOVE] = stability.safe_bound(steps) if stability else 0
    return report


def unresolved_motion(reports: Sequence[np.ndarray]) -> str | None:
    """Return a warning if fixed steps of the stiff scheme skipped motion that matters."""
    if (t := min(report[UNRESOLVED] for report in reports)) == math.inf:
        return None
    return (
        f"at t = {t:.6g} a variable that is fast beside the step was unstable, oscillated, or "
        "was far from linear over its own spread. Long steps can get such motion wrong, and a few "
        "more steps do not show it. Pass rtol and atol"
    )


def failure(
    model: Model, setup: Setup, reports: Sequence[np.ndarray], paths: int, is_stiff: bool = False
) -> str | None:
    """What went wrong first, if any path failed."""
    if fault := model.events and model.events.fault(model, reports):
        return str(fault)
    if (t := min(report[TOO_MANY_PARTS] for report in reports)) < math.inf:
        advice = (
            ". Steps must also follow a fast variable that grows, that random jumps move or read, "
            "or that a barrier watches: use more steps, or rtol in simulate"
            if model.is_implicit
            else '. The drift is stiff there, so use scheme="stiff"' * is_stiff
        )
        return (
            f"At t = {t:.6g} a step had to be cut into more parts than are allowed. The solution "
            "may explode or leave its domain there, an implicit solve may not converge, or a "
            f"tolerance may be too small, as is rtol without atol for a variable at 0{advice}"
        )
    count = int(sum(report[FAILED] for report in reports))
    if not count:
        return None
    first = min(reports, key=lambda report: report[FAILED_AT])
    causes, fixes = [], {}
    for i, name in enumerate(model.state):
        x = first[HEADER + i]
        ends = setup.domain.get(i, (-math.inf, math.inf))
        low, high = (np.take(end, int(first[FAILED_PATH])) if np.ndim(end) else end for end in ends)
        if math.isnan(x):
            causes.append(f"{name} became NaN")
            fixes["NaN"] = (
                "It exploded within that step, or reached a state or time at which a "
                "coefficient is not defined. Use "
                "more steps or, if the solution reaches an edge, give its domain and a boundary "
                '("absorb" or "reflect")'
            )
        elif math.isinf(x):
            causes.append(f"{name} exploded to {x}")
            fixes["inf"] = (
                "If more steps do not help, the solution explodes or a coefficient is infinite"
            )
        elif not low <= x <= high:
            causes.append(f"{name} = {x} left its domain [{low}, {high}]")
            fixes["edge"] = (
                f'If the solution reaches that end, declare boundary={{{name}: "absorb"}} or '
                '"reflect"; if not, use more steps'
            )
    what = ", ".join(causes[:4]) or "the step was not valid"
    return ". ".join(
        [
            f"{count} of {paths} paths failed. The first did at t = {first[FAILED_AT]:.6g}: {what}",
            *filter(None, [model.advice, *fixes.values()]),
        ]
    )
