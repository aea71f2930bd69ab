"""Forty of `python -m benchmarks.random_problems`, in batches that workers can share."""

import pytest
from scipy.stats import binom

from benchmarks.random_problems.outcomes import attempt
from benchmarks.random_problems.problems import problem

FIRST, BATCH, BATCHES = 120, 20, 2
BUDGET = 1e9  # path-steps
GIVING_UP = 0.02  # the share that may need more than that; 0.5% do at the default budget
MOST_GIVEN_UP = binom.ppf(0.99, BATCH, GIVING_UP)  # 2: chance gives more in one batch of 100


@pytest.mark.slow
@pytest.mark.parametrize("first", range(FIRST, FIRST + BATCH * BATCHES, BATCH))
def test_no_random_problem_is_wrong_and_few_give_up(first):
    numbers = range(first, first + BATCH)
    outcomes = [attempt(problem(number), budget=BUDGET, threads=1) for number in numbers]
    report = "\n".join(str(outcome) for outcome in outcomes if outcome.notable)
    assert {outcome.verdict for outcome in outcomes} <= {"ok", "GAVE UP"}, report
    assert sum(not outcome.converged for outcome in outcomes) <= MOST_GIVEN_UP, report
