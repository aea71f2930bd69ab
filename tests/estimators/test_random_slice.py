"""A slice of `python -m benchmarks.random_problems`: no converged answer is wrong."""

import pytest

from benchmarks.random_problems.outcomes import attempt, targets_met
from benchmarks.random_problems.problems import problem

COUNT = 12  # too few for any to give up
BUDGET = 3e8  # path-steps, or a few seconds


@pytest.mark.slow
def test_the_first_random_problems_meet_the_targets():
    outcomes = [attempt(problem(number), budget=BUDGET, threads=1) for number in range(COUNT)]
    report = "\n".join(str(outcome) for outcome in outcomes if outcome.verdict != "ok")
    assert not any(outcome.raised for outcome in outcomes), report
    assert targets_met(outcomes), report
