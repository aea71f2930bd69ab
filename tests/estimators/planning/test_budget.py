"""The cost of an estimate is that of every attempt, whether it was kept or not."""

import pytest
import sympy as sp
from nvsde import SDE, DomainError, expectation
from nvsde.estimators.control import attempts
from nvsde.estimators.control.splitting import SplitChoice
from nvsde.estimators.sampling.launcher import Launcher

x, a = sp.symbols("x a", real=True)
RIDGE = SDE(x, a * x - x**3, 0.5, x0=0.1)  # pathwise derivatives give way to differences
FAST = SDE(x, -a * x, 100, x0=1)  # NV gives way to the stiff scheme
CALLS = {
    "derivatives": (RIDGE, x, 4, {"tol": 0.02, "params": {a: 1}, "wrt": [x]}),
    "schemes": (FAST, x**2, 1, {"tol": 0.02, "params": {a: 1e4}, "method": "mc"}),
    "tolerances": (RIDGE, x**2, 4, {"rtol": 0.02, "params": {a: 1}}),
}


@pytest.fixture(autouse=True)
def without_the_split_scheme(monkeypatch):
    """It would take FAST in one step, which leaves the budget nothing to decide."""
    monkeypatch.setattr(attempts, "split_choice", lambda problem: SplitChoice("", helps=False))


@pytest.mark.parametrize("name", CALLS)
def test_the_cost_is_every_step_that_a_kernel_took(name, monkeypatch):
    launchers, launch = [], Launcher.__init__
    monkeypatch.setattr(
        Launcher, "__init__", lambda *args: launchers.append(args[0]) or launch(*args)
    )
    *arguments, options = CALLS[name]
    found = expectation(*arguments, seed=1, threads=1, **options)
    assert found.converged and found.cost == sum(launcher.steps for launcher in launchers)


def test_a_linear_model_is_found_stiff_within_a_small_budget():
    found = expectation(FAST, x**2, 1, tol=1e-3, params={a: 1e6}, budget=5e4, seed=1)
    assert found.converged and found.value == pytest.approx(100**2 / 2e6, abs=4e-3)


def test_a_spent_budget_keeps_the_stiff_estimate():
    """The stationary mean of x² is 1/200, and NV would need two million steps."""
    with pytest.warns(UserWarning):
        found = expectation(
            FAST, x**2, 1, tol=1e-7, params={a: 1e6}, budget=1e4, method="mc", seed=1
        )
    assert not found.converged and found.scheme == "stiff" and found.cost < 2e4
    assert found.value == pytest.approx(1 / 200, rel=0.5)


def test_failing_paths_are_not_refined_far_past_the_budget(monkeypatch):
    monkeypatch.setattr("nvsde.estimators.methods.choice._TRIAL", 0)
    with pytest.raises(DomainError, match="The budget allows no more than .* steps, so raise it"):
        expectation(SDE(x, x**2, 0.1, x0=1), x, 2, tol=0.01, budget=1e4, seed=1, scheme="euler")
