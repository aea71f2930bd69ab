"""The checks of a sample, in the order in which they are made."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..methods.outcome import Outcome
from ..planning.run import Run
from .branches import branches
from .failed_check import FailedCheck
from .rare_events import rare_events
from .spread import spread
from .stragglers import stragglers
from .tails import tails
from .telescope import telescope


class SampleCheck(NamedTuple):
    """A check reads a run and its outcome. It changes neither, though it may draw pilot paths."""

    name: str  # in `Estimate.checks`
    test: Callable[[Run, Outcome], FailedCheck | None]
    applies: Callable[[Run, Outcome], Any] = lambda run, outcome: True


CHECKS = (
    SampleCheck("events", rare_events, lambda run, _: run.compiled.model.events),
    SampleCheck("stragglers", stragglers, lambda run, _: run.compiled.has_exit_times),
    SampleCheck("tails", tails),
    SampleCheck("spread", spread),
    SampleCheck("branches", branches),
    SampleCheck("levels", telescope, lambda _, outcome: outcome.differences),
)


def check_sample(run: Run, outcome: Outcome) -> dict[str, FailedCheck | None]:
    """The verdicts up to the first that fails, whose remedy would change what the rest read."""
    verdicts: dict[str, FailedCheck | None] = {}
    for check in CHECKS:
        if check.applies(run, outcome) and not any(verdicts.values()):
            verdicts[check.name] = check.test(run, outcome)
    return verdicts
