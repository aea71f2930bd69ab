"""Probing the drift's rates in a kernel, and telling afterwards if the steps were too long."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..ir.control import when
from ..ir.lanes import Lanes, Real, first_lane, lane_of, lift, to_word
from ..math.elementary import at_least, sqrt
from ..targets.backend import WORD
from .grid import Grid
from .monitor import PROBE_ABOVE, PROBES, FailureMonitor

MOST_PROBES = 12
_PROBED_PATHS = 32  # a closed form cannot blow up, so after the start these few paths speak for all
_TURNS = 16  # that groups of so many paths take, so 512 paths have some probed at every step
RUNAWAY = 10  # a rate of growth times the substep, at which RK2 gains 61 and not 22,000
_STIFF = 100  # times the rate of what must be followed: its steps cost about as much more


def _is_stiff(rates: np.ndarray, span: float) -> bool:
    """Whether a decay is far faster than the run, and than any growth or oscillation."""
    decays = -rates.real * np.sign(span) > abs(rates.imag)
    followed = abs(rates).max(where=~decays, initial=1 / abs(span))
    return bool(abs(rates).max(where=decays, initial=0) > _STIFF * followed)


class Stability(NamedTuple):
    """How the drift is stepped, and where the values that `jacobian` gives lie in its matrix."""

    degree: int  # of the method's polynomial; 0 for a closed form, which is stable at any step
    substeps: float
    entries: Sequence[tuple[int, int]]
    constant: bool
    multiples: Sequence[tuple[int, float]] = ()  # if entries share values: (which, times what)
    is_costly: bool = False  # to find, so that after the start only a few paths are probed
    reads_tables: bool = False  # which takes half as long as a step, so the other paths take turns

    @property
    def size(self) -> int:
        """The number of values."""
        return 1 + max(self.multiples)[0] if self.multiples else len(self.entries)

    @property
    def room(self) -> int:
        """The probes' part of a report, at its end. Each has its step and the values."""
        return MOST_PROBES * (self.size + 1)

    def rates(self, values: np.ndarray) -> np.ndarray:
        """The Jacobian's eigenvalues."""
        if self.multiples:
            values = np.array([values[k] * times for k, times in self.multiples])
        jacobian = np.zeros([1 + max(map(max, self.entries))] * 2)
        jacobian[tuple(zip(*self.entries, strict=True))] = values
        return np.linalg.eigvals(jacobian)

    def bounds(self) -> Sequence[Mapping[int, float]]:
        """Sums of weight * |value|, of which the largest is at least every rate."""
        rows: dict[int, Counter[int]] = {}
        for k, (i, _) in enumerate(self.entries):
            which, times = self.multiples[k] if self.multiples else (k, 1)
            rows.setdefault(i, Counter()).update({which: abs(times)})
        sums = list(rows.values())
        return [reduce(operator.or_, sums)] if self.multiples else sums

    def speed(self, values: Sequence[Real]) -> Lanes:
        """Return about the fastest rate, in a kernel. Unlike the bounds, it is free of units."""
        if self.multiples:
            values = [lift(values[k]) * times for k, times in self.multiples]
        entries, rows = dict(zip(self.entries, map(lift, values), strict=True)), dict[int, Lanes]()
        for (i, j), entry in entries.items():
            if (j, i) in entries:
                rate = abs(entry) if i == j else sqrt(abs(entry * entries[j, i]))
                rows[i] = rows[i] + rate if i in rows else rate
        return reduce(at_least, rows.values(), lift(0.0))

    def safe_bound(self, steps: int) -> float:
        """The |rate| * step below which the method cannot be unstable.

        A constant Jacobian acts at every step, so that even a slow growth counts: at z = iy a
        method of degree p gains at most y^(p + 1) / 2 (y^4 / 8 for p = 2) in each substep.
        """
        if not (self.constant and self.degree):
            return self.substeps
        allowed = math.log(10) / (steps * self.substeps)
        slow = (2 * allowed) ** 0.5 if self.degree == 1 else (8 * allowed) ** 0.25
        return self.substeps * min(1.0, slow)

    def probe(
        self, monitor: FailureMonitor, values: Callable[[], Sequence[Real]], k: Lanes, h: Lanes
    ) -> None:
        """Before step k, keep the values if h times a bound on the rates has doubled."""
        report, is_due = monitor.report, lift(True)
        if (is_sparing := self.is_costly or not self.degree) or self.reads_tables:
            group = lane_of(monitor.path, lift(0, WORD)) / _PROBED_PATHS
            is_due = k.equals(0) | group.equals(0)
            is_due |= False if is_sparing else ((k + group) & (_TURNS - 1)).equals(0)
        with when(is_due), when(probed := monitor.alive.get()):
            found, bound = [h, *map(lift, values())], lift(0.0)
            for row in self.bounds():
                terms = [abs(found[which + 1]) * weight for which, weight in row.items()]
                bound = at_least(sum(terms[1:], terms[0]), bound)
            suspect = probed & (bound * abs(h) > report[PROBE_ABOVE])
            with when(suspect, likely=False):
                self.record(monitor, suspect, found)
                report[PROBE_ABOVE] = lane_of(bound * abs(h), first_lane(suspect)) * 2.0

    def record(self, monitor: FailureMonitor, lanes: Lanes, found: Sequence[Real]) -> None:
        """Keep a step and the values, from the first of these lanes, if there is room."""
        report = monitor.report
        with when(report[PROBES] < MOST_PROBES):
            first = to_word(report[PROBES]) * len(found) + monitor.probes_begin
            for place, value in enumerate(found):
                report[first + place] = lane_of(value, first_lane(lanes))
            report[PROBES] = report[PROBES] + 1.0

    def suspects(self, reports: Sequence[np.ndarray]) -> list[tuple[float, np.ndarray]]:
        """The step and the values at each state that may be stiff, the mildest first."""
        if not any(report[PROBES] for report in reports):
            return []
        rows = [r[-self.room :].reshape(MOST_PROBES, -1)[: int(r[PROBES])] for r in reports]
        probes = np.concatenate(rows)
        probes = np.unique(probes[(abs(probes) < 1e50).all(axis=1)], axis=0)
        return [(row[0], row[1:]) for row in probes[np.argsort(abs(probes).max(axis=1))]]

    def _fails(self, rates: np.ndarray, h: float, steps: int) -> bool:
        """Whether so many steps of h are unstable at these rates, or too long for an exact flow."""
        z = rates * (h / self.substeps)
        if not self.degree:  # an exact flow is stable, but its splitting misses what is faster
            return bool((abs(z) > 1).any())
        factor = sum(z**k / math.factorial(k) for k in range(self.degree + 1))
        spurious = np.log(np.maximum(abs(factor), 1e-300)) - np.maximum(z.real, 0)
        lasting = self.constant & (spurious * steps * self.substeps > math.log(10))
        sudden = (abs(z) > 1) & (spurious > -1e-9) & (abs(factor) > 1)
        return bool((lasting | sudden | (z.real > RUNAWAY)).any())

    def stiffness(self, reports: Sequence[np.ndarray], grid: Grid) -> str | None:
        """Why the steps were too long, if they were."""
        for h, values in self.suspects(reports):
            if self._fails(rates := self.rates(values), h, grid.steps):
                fastest, span = abs(rates).max(), grid.runs.step @ grid.runs.steps
                margin = 1.25 if self.degree else 4  # for stability, or for accuracy
                needed = max(
                    grid.steps + 1, math.ceil(margin * fastest * abs(span) / self.substeps)
                )
                while self._fails(rates, span / needed, needed):
                    needed *= 2
                if (rates.real * np.sign(h)).max() > fastest / 2 and self.degree:
                    return (
                        f"the drift grows at a rate of {fastest:.4g}, which a step of {h:.4g} "
                        "cannot follow. Either the solution explodes, or it needs at least "
                        f"{needed} steps"
                    )
                is_stiff = _is_stiff(rates, span)
                return (
                    f"the drift {'is stiff: it ' * is_stiff}has a rate of {fastest:.4g}, at which "
                    f"a step of {h:.4g} is {'unstable' if self.degree else 'too long'}. Use at "
                    f"least {needed} steps" + ', or scheme="stiff"' * is_stiff
                )
        return None

    def is_stiff(self, reports: Sequence[np.ndarray], grid: Grid) -> bool:
        """Whether the stiff scheme would save steps at a state that was probed."""
        span = grid.runs.step @ grid.runs.steps
        return any(_is_stiff(self.rates(values), span) for _, values in self.suspects(reports))
