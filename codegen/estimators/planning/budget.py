"""The work that one call has done in all its attempts, and the most that it may do."""

from dataclasses import dataclass

from ...output.progress import Bar

_DEFAULT = 1.5e12  # operations: about a minute on one core


@dataclass
class WorkBudget:
    given: float | None  # by the user, in path-steps
    bar: Bar
    steps: int = 0
    operations: float = 0

    def spend(self, steps: int, operations_each: int) -> None:
        self.steps += steps
        self.operations += steps * operations_each

    def limit(self, operations_each: int) -> float:
        """The cost in path-steps at which the budget runs out, if each takes so much work."""
        left = max(_DEFAULT - self.operations, 0) / operations_each
        return self.steps + left if self.given is None else float(self.given)
