"""A slice of `python -m benchmarks.random_problems --paths`: no paths are silently wrong."""

from itertools import count, islice

import pytest
from scipy.stats import binom

from benchmarks.random_problems.path_outcomes import MOST_FALSE_ALARMS, attempt, targets_met
from benchmarks.random_problems.path_problems import path_problem, stepping_of

CHOSEN = {  # how many of each: few models, since compiling takes the time
    ("ornstein-uhlenbeck", "fixed"): 2,
    ("shot-noise", "fixed"): 1,
    ("shot-noise", "auto"): 1,
    ("ageing", "adaptive"): 3,
    ("square-root", "stiff"): 1,
}
FIRST, BATCH, BATCHES = 100, 20, 2  # of the slow tests, which workers can share


def test_the_first_random_paths_meet_the_targets():
    outcomes = [
        attempt(path_problem(number), patience=0.5)
        for kind, many in CHOSEN.items()
        for number in islice((n for n in count() if stepping_of(n) == kind), many)
    ]
    assert targets_met(outcomes), "\n".join(str(o) for o in outcomes if o.notable)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(FIRST, FIRST + BATCH * BATCHES, BATCH))
def test_no_random_paths_are_silently_wrong_and_few_alarms_are_false(first):
    """Chance gives more false alarms than are allowed in one batch of 100."""
    outcomes = [attempt(path_problem(n), patience=0.5) for n in range(first, first + BATCH)]
    verdicts = [outcome.verdict for outcome in outcomes]
    report = "\n".join(str(outcome) for outcome in outcomes if outcome.notable)
    assert "SILENT" not in verdicts and "RAISED" not in verdicts, report
    assert verdicts.count("FALSE ALARM") <= binom.ppf(0.99, BATCH, MOST_FALSE_ALARMS), report
    assert verdicts.count("ok") >= BATCH / 2, report  # to warn or raise is no way to pass
