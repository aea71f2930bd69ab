"""The controller's log, and how it acts on what a check reports."""

import logging

import pytest
import sympy as sp
from nvsde import SDE, expectation
from nvsde.estimators.checks import catalogue
from nvsde.estimators.checks.catalogue import SampleCheck
from nvsde.estimators.checks.failed_check import FailedCheck, too_few

x, a = sp.symbols("x a", real=True)
DECAY = SDE(x, -a * x, 1, x0=1)
WELLS = SDE(x, a * x - x**3, 0.5, x0=0.1)
TRAP = SDE(x, -a * x - x**3, 1, x0=1)
SLOW_RUNS = {
    "Stepping by split": (DECAY, x**2, 1, {"params": {a: 1e5}, "method": "mc"}),
    "for the drift's rates": (DECAY, x**2, 1, {"params": {a: 100}, "method": "mc", "scheme": "nv"}),
    "Trying the stiff scheme": (TRAP, x**2, 1, {"params": {a: 1e5}, "method": "mc"}),
    "without the pathwise derivative in x": (WELLS, x, 4, {"params": {a: 1}, "wrt": [x]}),
    "Using importance sampling": (WELLS, x > 2, 4, {"params": {a: 1}, "tol": 1e-14}),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cause", SLOW_RUNS)
def test_the_log_says_why_a_run_was_slow(cause, caplog):
    *arguments, options = SLOW_RUNS[cause]
    with caplog.at_level(logging.INFO, "nvsde"):
        found = expectation(*arguments, seed=1, **{"tol": 0.02, "budget": 2e7} | options)
    assert cause in caplog.text
    assert caplog.messages[-1].startswith(f"[{found.cost:,} path-steps]")


def test_the_log_is_silent_unless_it_is_asked_for(caplog):
    expectation(DECAY, x**2, 1, tol=0.02, params={a: 100}, method="mc", seed=1)
    assert caplog.records == []


def with_check(test, monkeypatch, **options):
    monkeypatch.setattr(catalogue, "CHECKS", (*catalogue.CHECKS, SampleCheck("new", test)))
    return expectation(WELLS, x**2, 1, tol=0.02, params={a: 1}, seed=1, **options)


def many_paths(run, outcome):
    sample = outcome.terms[0]
    return too_few("Too few paths.", sample, outputs=[0]) if sample.size < 10**5 else None


@pytest.mark.parametrize("method", ["auto", "mc", "mlmc-nv"])
def test_a_new_check_gets_its_remedy_under_every_method(method, monkeypatch):
    found = with_check(many_paths, monkeypatch, method=method)
    assert found.converged and found.checks["new"] and found.levels[0].samples >= 10**5


def test_a_check_whose_remedy_is_beyond_the_budget_stands(monkeypatch):
    with pytest.warns(UserWarning, match="Too few paths"):
        found = with_check(many_paths, monkeypatch, budget=10**6)
    assert not found.converged and not found.checks["new"]
    assert found.stderr == float("inf") and found.cost < 10**6


def test_a_check_of_the_steps_leaves_the_bias_unknown(monkeypatch):
    with pytest.warns(UserWarning, match="Too long"):
        found = with_check(lambda *_: FailedCheck("Too long.", biased=True), monkeypatch)
    assert not found.converged and found.bias == float("inf") > found.stderr
