"""Samples that lack the paths that matter, and biases that coarse grids hide."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, at, expectation, integral, survives
from nvsde.estimators.checks.tails import tail_of
from nvsde.estimators.sampling.design import Design
from nvsde.estimators.sampling.moments import moments_of
from nvsde.estimators.sampling.statistics import Sample
from scipy.integrate import quad
from scipy.stats import beta, norm

from tests.assertions import assert_converged

x, a = sp.symbols("x a", real=True)
BROWNIAN = SDE(x, 0, 1, x0=0)


def test_an_estimate_lists_the_checks_that_it_passed():
    found = expectation(SDE(x, -x, 1, x0=0), x**2, 1, tol=0.01, seed=1, method="mlmc-nv")
    names = ["tolerance", "time scales", "spread", "tails", "branches", "levels", "audit"]
    assert found.checks == dict.fromkeys(names, True) and "audit" in str(found)


def tail(samples):
    moments = moments_of([samples.reshape(1, 1, -1)], covariances=False)
    return tail_of(Sample(Design((), ()), 0, None, 0, moments=moments))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tail_is_heavy_only_if_it_is_so_at_every_depth(sign):
    rng = np.random.default_rng(1)
    normal, pareto = rng.normal(size=2**16), rng.pareto(1.4, 2**16)
    assert tail(sign * pareto).unseen > (2**16) ** (1 / 1.4 - 1) / 0.4  # the true mass beyond 1/n
    assert tail(sign * normal).unseen == 0
    assert tail(sign * (normal + 1000 * (np.arange(2**16) < 20))).unseen == 0


def test_an_exploding_moment_is_not_passed_as_converged():
    """Fourier inversion gives 39.7, and a million paths about 16."""
    market = {"r": 0, "kappa": 0.3, "theta": 0.09, "xi": 0.9, "rho": 0.7}
    heston = nvsde.models.heston
    call, options = sp.Max(heston.state[0] - 100, 0), {"x0": {"v": 0.09}, "budget": 1e8}
    with pytest.warns(UserWarning):
        found = expectation(heston, call, 15, tol=3, params=market, seed=1, **options)
    assert "heavy tail" in found.warnings[0]
    assert not found.converged and not found.checks["tails"] and found.stderr == math.inf


RARE = {
    "digital": (1000 * sp.Heaviside(x - 4.2), 1000 * norm.sf(4.2)),
    "kink": (1e4 * sp.Max(x - 4.4, 0), 1e4 * (norm.pdf(4.4) - 4.4 * norm.sf(4.4))),
    "window": (sp.Piecewise((1000, abs(x - 1) < 2e-5), (0, True)), 0.04 * norm.pdf(1)),
    "barrier": (1000 * (1 - survives(x < 4.4)), 2000 * norm.sf(4.4)),
    "fixing": (at(1000 * sp.Heaviside(x - 2.1), 0.25), 1000 * norm.sf(4.2)),
    "joint": (
        1000 * sp.Heaviside(at(x, 0.5) - 1.9) * sp.Heaviside(at(x, 0.5) - x - 1.9),
        1000 * norm.sf(1.9 * 2**0.5) ** 2,
    ),
    "occupation": (
        1e4 * integral(sp.Heaviside(x - 4.1)),
        1e4 * quad(lambda s: norm.sf(4.1 / s**0.5), 0, 1)[0],
    ),
    "barrier to a date": (1000 * (1 - at(survives(x < 2.2), 0.25)), 2000 * norm.sf(4.4)),
    "time after a barrier": (
        1e4 * integral(1 - survives(x < 4.3)),
        2e4 * quad(lambda s: norm.sf(4.3 / s**0.5), 0, 1)[0],
    ),
    "occupation to a date": (
        4e4 * at(integral(sp.Heaviside(x - 2.05)), 0.25),
        1e4 * quad(lambda s: norm.sf(4.1 / s**0.5), 0, 1)[0],
    ),
    "weighted fixings": (
        sum(1000 * at(sp.Heaviside(x - 2.2), k / 32) for k in range(1, 9)),
        1000 * sum(norm.sf(2.2 / (k / 32) ** 0.5) for k in range(1, 9)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RARE)
@pytest.mark.usefixtures("either_way")
def test_a_rare_branch_beside_a_common_term_is_sampled(name):
    rare, truth = RARE[name]
    found = expectation(BROWNIAN, x + rare, 1, tol=truth / 5, seed=1)
    assert_converged(found, truth, tols=4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "payoff",
    [lambda s: s[:, 0] + 1000 * (s[:, 0] > 4.2), x + 500 * (1 + sp.tanh(200 * (x - 4.2)))],
    ids=["numpy", "smooth"],
)
@pytest.mark.usefixtures("either_way")
def test_a_rare_term_without_a_branch_to_read_is_sampled(payoff, seed):
    found = expectation(BROWNIAN, payoff, 1, tol=2e-3, seed=seed)
    assert_converged(found, 1000 * norm.sf(4.2), tols=4)


@pytest.mark.usefixtures("sampled")
def test_a_jump_that_every_scrambling_cuts_alike_is_in_the_error_bar():
    """Of each 256 strata, 128.05 lie beyond the jump."""
    chance = 128.05 / 256
    payoff = x / 1000 + sp.Heaviside(x - a)
    for seed in range(5):
        found = expectation(BROWNIAN, payoff, 1, tol=2e-5, params={a: norm.isf(chance)}, seed=seed)
        assert_converged(found, chance, tols=4)


@pytest.mark.usefixtures("sampled")
def test_a_rare_branch_beyond_the_budget_is_named():
    with pytest.warns(UserWarning, match=r"had x - 5 > 0 true"):
        payoff = x + 1e6 * sp.Heaviside(x - 5)
        found = expectation(BROWNIAN, payoff, 1, tol=0.01, seed=1, budget=1e5)
    assert not found.converged and not found.checks["branches"]


@pytest.mark.usefixtures("sampled")
def test_a_branch_that_is_out_of_reach_costs_little():
    plain, capped = (expectation(BROWNIAN, e, 1, tol=1e-3, seed=1) for e in (x, sp.Min(x, 1e4)))
    assert capped.converged and capped.cost < 2 * plain.cost


MOSTLY_ABOVE = integral(sp.Piecewise((1, x > 0), (0, True))) > 0.95


def test_an_event_out_of_a_coarse_grids_reach_is_not_taken_for_a_rare_one():
    """On 8 steps from 0, the time above 0 cannot pass 15/16. The truth is the arcsine law."""
    found = expectation(BROWNIAN, MOSTLY_ABOVE, 1, tol=0.01, seed=1)
    assert_converged(found, 2 / math.pi * math.acos(0.95**0.5), tols=4)


def test_an_audit_that_fails_after_another_check_keeps_its_objection(monkeypatch):
    """The search for the event is given up at once, and no finer grid is allowed."""
    monkeypatch.setattr("nvsde.estimators.checks.failed_check._SEARCH", 0)
    monkeypatch.setattr("nvsde.estimators.checks.audit._FINER_LEVELS", 40)
    with pytest.warns(UserWarning):
        found = expectation(BROWNIAN, MOSTLY_ABOVE, 1, tol=0.01, seed=1)
    assert [name for name, passed in found.checks.items() if not passed] == ["spread", "audit"]
    assert "same payoff" in found.warnings[0] and "the bias is unknown" in found.warnings[1]
    assert not found.converged and found.bias == math.inf


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_bias_that_stalls_near_an_end_is_found_by_the_audit(seed):
    """The grids of 32 and 64 steps agree, and both are 4.5 tol low. By T the law is a beta."""
    up, down, sigma = 0.59, 0.054, 0.664
    noise = sigma * sp.sqrt(x * (1 - x))
    model = SDE(x, up * (1 - x) - down * x, noise, x0=0.7, domain={x: (0, 1)})
    found = expectation(model, x > 0.95, 27, tol=0.0036, seed=seed)
    truth = beta.sf(0.95, 2 * up / sigma**2, 2 * down / sigma**2)
    assert_converged(found, truth, tols=3)
