"""Watching paths for failure and stiffness in a kernel, and explaining it afterwards."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .control import Memory, Rows, Variable, repeat, when
from .description import Dynamics, Model, Outcome, Setup, Stability
from .elementary import at_least, finite
from .grid import Grid
from .lanes import Lanes, Real, any_lane, count_lanes, first_lane, lane_of, lift, to_float, to_word

# A report holds these, then the state at the first failure, then the probes of the Jacobian.
FAILED, FAILED_AT, FAILED_PATH, NEAR_EDGE, PROBES, ALARM, HEADER = range(7)
MOST_PROBES = 12
_SCOUTS = 32  # a closed form cannot blow up, so after the start these few paths speak for all
_RUNAWAY = 10  # a rate of growth times the substep, at which RK2 gains 61 and not 22,000


class DomainError(ArithmeticError):
    """A path left the domain, stopped being finite, or was stepped unstably."""


class Watch:
    """Fills a report while one vector of paths is stepped."""

    def __init__(self, model: Model, report: Memory, path: Lanes, present: Lanes) -> None:
        self.model, self.report, self.path = model, report, path
        self.alive = Variable(present)

    def probe(self, dynamics: Dynamics, carried: Rows, k: Lanes, t: Lanes, h: Lanes) -> None:
        """Look at the drift's Jacobian before step k."""
        stability = self.model.stability
        if dynamics.jacobian is not None and stability is not None:
            watched = self.alive.get()
            if not stability.order:
                watched = watched & (k.equals(0) | (self.path < _SCOUTS))
            with when(watched):
                self._record(stability, dynamics.jacobian(carried.read(), t + h * 0.5), h, watched)

    def _record(
        self, stability: Stability, entries: Sequence[Real], h: Lanes, watched: Lanes
    ) -> None:
        """Keep the entries each time that h times a bound on the eigenvalues has doubled."""
        report = self.report
        sums: dict[int, Lanes] = {}
        for (i, _), entry in zip(stability.entries, map(lift, entries), strict=True):
            sums[i] = sums[i] + abs(entry) if i in sums else abs(entry)
        bound = lift(0.0)
        for total in sums.values():
            bound = at_least(total, bound)
        suspect = watched & (bound * h > report[ALARM])
        with when(suspect, likely=False), when(report[PROBES] < MOST_PROBES):
            lane = first_lane(suspect)
            row = to_word(report[PROBES]) * (len(entries) + 1) + HEADER + len(self.model.state)
            for k, value in enumerate([h, *entries]):
                report[row + k] = lane_of(value, lane)
            report[PROBES] = report[PROBES] + 1.0
            report[ALARM] = lane_of(bound * h, lane) * 2.0

    def check(self, dynamics: Dynamics, outcome: Outcome, t: Lanes, due: Lanes, out: Rows) -> None:
        """Record the paths that this step lost. If output is due, `out` gets it, checked too."""
        report, alive = self.report, self.alive.get()
        if outcome.near_edge is not False:
            with when(alive & outcome.near_edge):
                report[NEAR_EDGE] = 1.0
        with when(due | any_lane(alive & ~lift(outcome.valid)), likely=False):
            out.write(dynamics.finish([lift(x) for x in outcome.carried]))
            self.alive.set(alive & outcome.valid)
            with when(due), repeat(len(self.model.state)) as i:
                self.alive.set(self.alive.get() & finite(out[i]))
            failed = alive ^ self.alive.get()
            report[FAILED] = report[FAILED] + to_float(count_lanes(failed))
            with when(failed & (t < report[FAILED_AT])):
                lane = first_lane(failed)
                report[FAILED_AT], report[FAILED_PATH] = t, to_float(lane_of(self.path, lane))
                with repeat(len(self.model.state)) as i:
                    report[i + HEADER] = out.memory[i * out.width + lane]


def _tolerable(stability: Stability, steps: int) -> float:
    """The |eigenvalue| times substep below which the method cannot be called unstable.

    A constant Jacobian acts at every step, so that even a slow growth counts: at z = iy a method
    of order p gains at most y^(p + 1) / 2 (y^4 / 8 for p = 2) in each substep.
    """
    if not stability.constant or not stability.order:
        return 1.0
    allowed = math.log(10) / (steps * stability.substeps)
    return min(1.0, (2 * allowed) ** 0.5 if stability.order == 1 else (8 * allowed) ** 0.25)


def blank_report(model: Model, steps: int) -> np.ndarray:
    stability = model.stability
    probes = MOST_PROBES * (len(stability.entries) + 1) if stability else 0
    report = np.zeros(HEADER + len(model.state) + probes)
    report[FAILED_AT] = math.inf
    if stability:
        report[ALARM] = _tolerable(stability, steps) * stability.substeps
    return report


def _unstable(stability: Stability, rates: np.ndarray, h: float, steps: int) -> bool:
    z = rates * (h / stability.substeps)
    if not stability.order:  # an exact flow is stable, but its splitting misses what is faster
        return bool((abs(z) > 1).any())
    factor = sum(z**k / math.factorial(k) for k in range(stability.order + 1))
    spurious = np.log(np.maximum(abs(factor), 1e-300)) - np.maximum(z.real, 0)
    lasting = stability.constant & (spurious * steps * stability.substeps > math.log(10))
    sudden = (abs(z) > 1) & (spurious > -1e-9) & (abs(factor) > 1)
    return bool((lasting | sudden | (z.real > _RUNAWAY)).any())


def suspect_steps(model: Model, reports: Sequence[np.ndarray]) -> np.ndarray:
    """A row for each state that may be stiff: the step, and the Jacobian's entries."""
    assert model.stability is not None
    start, size = HEADER + len(model.state), len(model.stability.entries) + 1
    probes = np.concatenate([r[start:].reshape(-1, size)[: int(r[PROBES])] for r in reports])
    return np.unique(probes[(abs(probes) < 1e50).all(axis=1)], axis=0)


def stiffness(model: Model, reports: Sequence[np.ndarray], grid: Grid) -> str | None:
    """Why the steps were unstable, if they were. The mildest such state is the one to go by."""
    stability, n = model.stability, len(model.state)
    if stability is None or not any(report[PROBES] for report in reports):
        return None
    steps, span = grid.steps, grid.segments[1::3] @ grid.segments[2::3]
    probes = suspect_steps(model, reports)
    for h, *entries in probes[np.argsort(abs(probes).max(axis=1))]:
        jacobian = np.zeros((n, n))
        jacobian[tuple(zip(*stability.entries, strict=True))] = entries
        rates = np.linalg.eigvals(jacobian)
        if _unstable(stability, rates, h, steps):
            fastest = abs(rates).max()
            margin = 1.25 if stability.order else 4  # for stability, or for accuracy
            needed = max(steps + 1, math.ceil(margin * fastest * span / stability.substeps))
            while _unstable(stability, rates, span / needed, needed):
                needed *= 2
            if rates.real.max() > fastest / 2 and stability.order:
                return (
                    f"the drift grows at a rate of {fastest:.4g}, which a step of {h:.4g} cannot "
                    f"follow. Either the solution explodes, or it needs at least {needed} steps"
                )
            return (
                f"the drift is stiff: it has a rate of {fastest:.4g}, at which a step of {h:.4g} "
                f"is {'unstable' if stability.order else 'too long'}. Use at least {needed} steps"
            )
    return None


def failure(model: Model, setup: Setup, reports: Sequence[np.ndarray], paths: int) -> str | None:
    """What went wrong first, if any path failed."""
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
