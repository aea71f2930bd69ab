"""The cost of an estimate is that of every attempt, whether it was kept or not."""

import pytest
import sympy as sp
from nvsde import SDE, expectation
from nvsde.estimators.sampling.launcher import Launcher

x, a = sp.symbols("x a", real=True)
RIDGE = SDE(x, a * x - x**3, 0.5, x0=0.1)  # pathwise derivatives give way to differences
FAST = SDE(x, -a * x, 100, x0=1)  # NV gives way to the stiff scheme
CALLS = {
    "derivatives": (RIDGE, x, 4, {"tol": 0.02, "params": {a: 1}, "wrt": [x]}),
    "schemes": (FAST, x**2, 1, {"tol": 0.02, "params": {a: 1e4}, "method": "mc"}),
    "tolerances": (RIDGE, x**2, 4, {"rtol": 0.02, "params": {a: 1}}),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_cost_is_every_step_that_a_kernel_took(name, monkeypatch):
    launchers, launch = [], Launcher.__init__
    monkeypatch.setattr(
        Launcher, "__init__", lambda *args: launchers.append(args[0]) or launch(*args)
    )
    *arguments, options = CALLS[name]
    found = expectation(*arguments, seed=1, threads=1, **options)
    assert found.converged and found.cost == sum(launcher.steps for launcher in launchers)
