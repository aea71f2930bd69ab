"""The work that one call has done in all its attempts, and the most that it may do."""

import math
from dataclasses import dataclass

from ...output.progress import Bar

DEFAULT_WORK = 1.5e12  # operations: about a minute on one core
_OVERRUN = 1.5  # times its worth, at which a run is given up however little seems to be left


@dataclass
class WorkBudget:
    given: float | None  # by the user, in path-steps
    bar: Bar
    steps: int = 0
    operations: float = 0
    whole: "WorkBudget | None" = None  # of which it is a part
    worth: float = math.inf  # the path-steps ahead, beyond which its run is given up

    def part(self, worth: float = math.inf) -> "WorkBudget":
        """What is left, for a run that counts its cost from 0 and so plans as it would alone."""
        left = None if self.given is None else max(self.given - self.steps, 1)
        return WorkBudget(left, self.bar, 0, self.operations, self, worth)

    def spend(self, steps: int, operations_each: int) -> None:
        self.steps += steps
        self.operations += steps * operations_each
        if self.whole:
            self.whole.spend(steps, operations_each)

    def is_worthless(self, forecast: float) -> bool:
        """Whether a run that was only worth making cheaply should end, at this whole cost."""
        return max(forecast - self.steps, self.steps / _OVERRUN) > self.worth  # spent is gone

    def expect(self, forecast: float) -> None:
        """Show the progress towards this whole cost. 0 is no forecast."""
        if self.whole:
            self.whole.expect(forecast and forecast + self.whole.steps - self.steps)
        else:
            self.bar.update(self.steps, forecast)

    def limit(self, operations_each: int) -> float:
        """The cost in path-steps at which the budget runs out, if each takes so much work."""
        left = max(DEFAULT_WORK - self.operations, 0) / operations_each
        most = self.steps + left if self.given is None else float(self.given)
        return min(most, _OVERRUN * self.worth)  # which keeps its trials in proportion
