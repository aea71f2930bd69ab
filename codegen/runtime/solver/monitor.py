"""The failure monitor, which records in a kernel's report the paths that go wrong."""

from __future__ import annotations

import math

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, any_lane, count_lanes, first_lane, lane_of, lift, select, to_float
from ..ir.memory import Memory, Rows
from ..math.elementary import finite
from .dynamics import Dynamics, StepResult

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

    def __init__(
        self, report: Memory, path: Lanes, present: Lanes, size: int, payoffs: int, probes: int
    ) -> None:
        self.report, self.path = report, path
        self.size, self.probes_begin = size, probes  # of the state, and in the report
        self.alive, self.out = Variable(present), Rows(size + payoffs, path.shape)

    def note_first(self, place: int, t: Lanes) -> None:
        """Put the time t at this place of the report, unless it holds one already."""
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
            with when(due), repeat(self.size) as i:
                self.alive.set(self.alive.get() & finite(out[i]))
            failed = alive ^ self.alive.get()
            report[FAILED] = report[FAILED] + to_float(count_lanes(failed))
            with when(failed & (t < report[FAILED_AT])):
                lane = first_lane(failed)
                report[FAILED_AT], report[FAILED_PATH] = t, to_float(lane_of(self.path, lane))
                with repeat(self.size) as i:
                    report[i + HEADER] = out.memory[i * out.width + lane]
