"""Watching paths for failure in a kernel, and explaining it afterwards."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, any_lane, count_lanes, first_lane, lane_of, lift, select, to_float
from ..ir.memory import Memory, Rows
from ..math.elementary import finite
from .description import Dynamics, Model, Setup, StepResult

# A report holds these, then the state at the first failure, the events' part, and the probes.
FAILED, FAILED_AT, FAILED_PATH, NEAR_EDGE, PROBES, PROBE_ABOVE, TOO_MANY_PARTS, UNRESOLVED = range(
    8
)
# The path-steps that jumps and the parts of steps came to, and those in search of a condition.
EXTRA_STEPS, SEARCH_STEPS, HEADER = range(8, 11)


class DomainError(ArithmeticError):
    """A path left the domain, stopped being finite, or was stepped unstably."""


class FailureMonitor:
    """Fills a report while one vector of paths is stepped. `out` gets the results that are due."""

    def __init__(self, model: Model, report: Memory, path: Lanes, present: Lanes) -> None:
        self.model, self.report, self.path = model, report, path
        self.alive, self.out = Variable(present), Rows(len(model.state) + model.payoffs, path.shape)

    def note_first(self, place: int, t: Lanes) -> None:
        self.report[place] = select(self.report[place].equals(math.inf), t, self.report[place])

    def check(self, dynamics: Dynamics, advanced: StepResult, t: Lanes, due: Lanes) -> None:
        """Record the paths that this step lost. If output is due, it is checked too."""
        report, alive, out = self.report, self.alive.get(), self.out
        if advanced.near_edge is not False:
            with when(alive & advanced.near_edge):
                report[NEAR_EDGE] = 1.0
        with when(due | any_lane(alive & ~lift(advanced.valid)), likely=False):
            out.write(dynamics.finish([lift(x) for x in advanced.carried]))
            self.alive.set(alive & advanced.valid)
            with when(due), repeat(len(self.model.state)) as i:
                self.alive.set(self.alive.get() & finite(out[i]))
            failed = alive ^ self.alive.get()
            report[FAILED] = report[FAILED] + to_float(count_lanes(failed))
            with when(failed & (t < report[FAILED_AT])):
                lane = first_lane(failed)
                report[FAILED_AT], report[FAILED_PATH] = t, to_float(lane_of(self.path, lane))
                with repeat(len(self.model.state)) as i:
                    report[i + HEADER] = out.memory[i * out.width + lane]


def probes_begin(model: Model) -> int:
    return HEADER + len(model.state) + (model.events.room if model.events else 0)


def blank_report(model: Model, steps: int) -> np.ndarray:
    stability = model.stability
    report = np.zeros(probes_begin(model) + (stability.room if stability else 0))
    report[FAILED_AT] = report[TOO_MANY_PARTS] = report[UNRESOLVED] = math.inf
    report[PROBE_ABOVE] = stability.safe_bound(steps) if stability else 0
    return report


def unresolved_motion(reports: Sequence[np.ndarray]) -> str | None:
    """Why fixed steps of the stiff scheme are in doubt, if they are."""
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
        low, high = (end[int(first[FAILED_PATH])] if np.ndim(end) else end for end in ends)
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
