import math

import pytest
import sympy as sp
from nvsde import SDE, expectation

x = sp.Symbol("x", real=True)


def test_a_run_on_steps_that_are_too_long_does_not_replace_a_better_one():
    """The stationary mean of x² is 1/2000. The budget allows one run that resolves the rate."""
    decay, options = SDE(x, -1000 * x, 1, x0=0), {"method": "mc", "scheme": "nv", "seed": 1}
    with pytest.warns(UserWarning) as caught:
        found = expectation(decay, x**2, 1, rtol=0.001, budget=1e6, **options)
    assert "an earlier run" in str(caught[-1].message)
    assert not found.converged and found.bias == math.inf
    assert found.value == pytest.approx(1 / 2000, abs=4 * found.stderr)
