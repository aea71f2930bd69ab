"""A slice of `python -m benchmarks.random_formulas`, and its reference against SymPy."""

import numpy as np
import pytest
import sympy as sp

from benchmarks.random_formulas.checks import outcome
from benchmarks.random_formulas.models import RandomModel, dW, i, n, random_data, u
from benchmarks.random_formulas.reference import Reference


def test_the_reference_has_the_correction_and_the_brackets_of_a_ring():
    model = RandomModel({u[i]: (u[i] + u[(i + 1) % n]) * dW[i]}, [], sp.S.Zero)
    reference = Reference(model, data := random_data(0, 3, 1))
    fields = data[u] + np.roll(data[u], -1)
    np.testing.assert_allclose(reference.stratonovich_drift(0), -fields / 2, atol=1e-9)
    np.testing.assert_allclose(reference.noise_along_noise(0)[1, 0], [fields[1], 0, 0], atol=1e-9)


@pytest.mark.parametrize("number", range(2, 12))
def test_random_verdicts_and_drifts_are_those_of_the_model_written_out(number):
    assert outcome("verdict", number)[0].startswith("right")
    assert outcome("drift", number) == ("right", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "number"),
    [
        ("euler", 0),
        ("euler", 7),
        ("euler", 45),
        ("nv", 11),
        ("reverse", 3),
        ("reverse", 1066),
        ("nv", 1022),
        ("drift", 1),
    ],
)
def test_random_steps_and_derivatives_are_those_of_the_model_written_out(check, number):
    assert outcome(check, number) == ("right", "")
