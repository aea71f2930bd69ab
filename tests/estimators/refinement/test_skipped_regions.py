"""Barriers round a region that a step enters and leaves, or at which a gap is not finite."""

import math

import pytest
import sympy as sp
from nvsde import SDE, exit_time, survives

from tests.assertions import assert_solves

x, v = sp.symbols("x v", real=True)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("condition", "noise", "entry"),
    [
        ((x - 2.5) * (x - 5) > 0, [], 2),
        (sp.exp(-((x - 50) ** 2)) < 0.5, [], 49.5 - math.sqrt(math.log(2))),
        pytest.param((x - 2.5) * (x - 3) * (x + 100) > 0, 0.5, 2, marks=slow),
        pytest.param(sp.log(3 - x) > -1, 0.1, 2.5 - math.exp(-1), marks=slow),
    ],
    ids=str,
)
def test_an_exit_is_found_on_a_far_longer_horizon(condition, noise, entry):
    assert_solves(entry, SDE(x, 1, noise, x0=0.5), exit_time(condition), 1e4, 5e-3, tols=3)


def test_a_path_that_turns_between_nodes_breaks_a_flat_barrier():
    thrown = SDE([x, v], [v, -10], [], x0=[0, 10])
    assert_solves(1 - math.sqrt(0.02), thrown, exit_time(x < 4.9), 1e4, 1e-3, tols=3)


def test_no_brownian_path_passes_over_a_thin_band():
    bands = [(x - 2) * (x - 2.001) > 0, sp.Max(2 - x, x - 2.001) > 0]
    truth = [math.erf(2 / math.sqrt(200))] * 2  # by reflection
    assert_solves(truth, SDE(x, 0, 1, x0=0), list(map(survives, bands)), 100, 2e-3, tols=3)


def test_a_path_may_blow_up_just_after_its_exit():
    assert_solves(1, SDE(x, sp.exp(x), [], x0=0), exit_time(x < 50), 10, 1e-3, tols=3)
