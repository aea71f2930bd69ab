"""A slice of `python -m benchmarks.random_problems --arrays`, and checks of its truths."""

from itertools import count, islice

import numpy as np
import pytest

from benchmarks.random_problems import outcomes, path_outcomes
from benchmarks.random_problems.__main__ import main
from benchmarks.random_problems.arrays.families import ARRAY_FAMILIES
from benchmarks.random_problems.arrays.oracles import Moments, contagion
from benchmarks.random_problems.arrays.payoffs import ARRAY_PAYOFFS
from benchmarks.random_problems.arrays.problems import (
    array_path_problem,
    array_problem,
    array_question_of,
    array_stepping_of,
)


def test_a_rings_variance_is_the_sum_over_its_modes():
    values = {"T": 0.7, "u": np.zeros(6), "speed": 3, "c": 1, "omega": 0.5, "s": 2}
    rates = 0.5 + 6 * (1 - np.cos(2 * np.pi * np.arange(6) / 6))
    end = ARRAY_FAMILIES["ring"].dynamics(values).at(0.7)
    np.testing.assert_allclose(
        np.diag(end.covariance), np.mean(-2 * np.expm1(-1.4 * rates) / rates)
    )


def test_agents_without_links_are_chains_of_two_states():
    caught = np.array([1.0, 3.0])
    end = contagion(1, np.array([0, 1]), caught, np.zeros((2, 2)), 2).at(0.4)
    steady = caught / (caught + 2)
    np.testing.assert_allclose(end.mean, steady + ([0, 1] - steady) * np.exp(-0.4 * (caught + 2)))


def test_a_shared_normal_leaves_the_mean_of_the_largest_entry():
    found = ARRAY_PAYOFFS["largest"].mean(lambda _: Moments(np.zeros(3), np.eye(3) + 5), {"T": 1})
    assert found == pytest.approx(1.5 / np.sqrt(np.pi))


def test_truths_are_not_kept_in_a_file(capsys):
    with pytest.raises(SystemExit):
        main(["--arrays", "--truths", "truths.json"])
    assert "drop --truths" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "question",
    [
        ("plate", "calls"),
        ("ring", "squares speed u"),
        ("neighbour-driven", "each-square"),
        ("square-roots", "entries"),
        ("contagion", "entries"),
    ],
)
def test_random_expectations_on_arrays_meet_the_targets(question):
    numbers = islice((k for k in count() if array_question_of(k) == question), 4)
    found = [outcomes.attempt(array_problem(k)) for k in numbers]
    assert outcomes.targets_met(found), "\n".join(map(str, found))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["graph", "balanced", "hawkes"])
def test_random_paths_of_arrays_meet_the_targets(family):
    numbers = islice((k for k in count() if array_stepping_of(k)[0] == family), 7)
    found = [path_outcomes.attempt(array_path_problem(k), patience=0.3) for k in numbers]
    assert path_outcomes.targets_met(found), "\n".join(map(str, found))
    assert {"ok", "warned"} <= {x.verdict for x in found}
