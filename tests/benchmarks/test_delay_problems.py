"""A slice of `python -m benchmarks.random_problems.delays`, and checks of its truths."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from benchmarks.random_problems.delays.__main__ import main
from benchmarks.random_problems.delays.families import FAMILIES
from benchmarks.random_problems.delays.problems import problem
from benchmarks.random_problems.parts import Redraw
from tests.delays.problems import by_steps

PLAIN = {"a": 0, "b": -1, "c": 0, "s": 1, "tau": 1, "tau2": 0}
PLAIN |= {"start": 1, "level": 1, "swing": 0, "omega": 0}


def process(family, T, **values):
    return FAMILIES[family].process(PLAIN | values, np.linspace(0, T, 4001))


@pytest.mark.parametrize("delay", [0, 0.0437, 0.73, 1.99, 5])
def test_the_mean_is_that_of_the_method_of_steps(delay):
    assert process("feedback", 2, tau=delay).mean(2) == pytest.approx(by_steps(2, delay), abs=1e-6)


def test_a_start_that_leaves_the_history_is_felt_one_delay_later():
    found = process("table", 3, tau=0.73, past=([-1, 0], [0, 0]))
    assert found.mean(3) == pytest.approx(by_steps(3 - 0.73, 0.73), abs=1e-6)


def test_the_stationary_covariance_is_a_wave_within_one_delay():
    found, variance = process("feedback", 30), (1 + math.sin(1)) / (2 * math.cos(1))
    for lag in (0, 0.4, 1):
        wave = variance * math.cos(lag) - math.sin(lag) / 2
        assert found.covariance(30 - lag, 30) == pytest.approx(wave, abs=1e-4)


def test_a_delay_beyond_the_horizon_leaves_a_brownian_motion_with_drift():
    found = process("two-delays", 2, tau=3)
    assert found.integrated_square() == pytest.approx(2 / 3 + 2, abs=1e-6)


def test_a_complex_gain_follows_the_method_of_steps():
    found = process("complex", 2, b=-0.3, c=1, tau=0.7)
    assert complex(*found.means[-1]) == pytest.approx(by_steps(2, 0.7, -0.3 + 1j), abs=1e-6)


def test_a_link_carries_its_source_after_its_own_delay():
    links = {"A": np.array([[0, 2], [0, 0]]), "length": np.array([[9, 1], [7, 9]]), "speed": 2}
    found = process("dense", 2, **links)
    assert found.covariance(2, 2) == pytest.approx(2 + 4 * 1.5**3 / 3, abs=1e-5)
    assert found.means[-1] == pytest.approx([5, 1])


def test_noise_with_no_delay_gives_a_lognormal_variance():
    found = process("noise", 2, a=0.4, s=0.2, s2=0.3, tau=0)
    assert found.covariance(2, 2) == pytest.approx(math.exp(-1.6) * math.expm1(0.5), rel=1e-5)


def test_noise_that_reads_only_the_history_obeys_the_isometry():
    found = process("noise", 1, a=0.4, s=0, s2=0.3, tau=2, swing=1, omega=3)
    exact, _ = quad(lambda r: math.exp(0.8 * (r - 1)) * (1 + math.sin(3 * (r - 2))) ** 2, 0, 1)
    assert found.covariance(1, 1) == pytest.approx(0.09 * exact, rel=1e-5)


def test_births_with_no_delay_have_the_variance_of_yules_process():
    found = process("births", 1, b=1, tau=0)
    assert found.covariance(1, 1) == pytest.approx(math.e * (math.e - 1), rel=1e-5)


def test_the_logistic_reference_is_exact_over_two_delays():
    found = process("logistic", 2, b=1, level=0.5, size=1)
    assert found.mean(2) == pytest.approx(0.5 * math.exp(1.5 - math.expm1(0.5)), rel=1e-6)


def test_growth_that_the_transform_cannot_hold_is_refused():
    with pytest.raises(Redraw, match="grows too fast"):
        process("feedback", 40, b=1, tau=0)


def test_a_problem_depends_on_its_number_alone():
    assert problem(1) == problem(1) != problem(3)


@pytest.mark.slow
def test_random_problems_with_delays_meet_the_targets(capsys):
    chosen = ["--count", "70", "--family", "table", "noise", "sparse"]
    assert main(chosen) == 0, capsys.readouterr().out
