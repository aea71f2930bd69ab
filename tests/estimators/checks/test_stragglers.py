"""One path in a thousand falls from beside its exit into a deep well."""

import nvsde
import pytest
import sympy as sp

x = sp.Symbol("x", real=True)
WELL, EXIT = nvsde.SDE(x, x - x**3, 0.2, x0=0.45), nvsde.exit_time((x > -2) & (x < 0.5))


@pytest.mark.slow
def test_trapped_paths_are_not_thrown_out_by_long_steps():
    """They stay for 10⁶ on average, so they add about 10⁻³ of the cap: 46 tolerances here."""
    with pytest.warns(UserWarning, match="A few paths last beyond"):
        found = nvsde.expectation(WELL, EXIT, 1e5, tol=2, seed=1, budget=1e8)
    assert not found.converged and not found.checks["stragglers"]
