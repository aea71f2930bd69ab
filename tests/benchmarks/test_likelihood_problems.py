"""The truths of benchmarks/random_problems/likelihoods agree, and nvsde finds them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from scipy import stats
from sympy.stats import density

from benchmarks.random_problems.likelihoods.__main__ import main
from benchmarks.random_problems.likelihoods.families import FAMILIES
from benchmarks.random_problems.likelihoods.grids import Diffusion, Rounded
from benchmarks.random_problems.likelihoods.problems import problem, written
from benchmarks.random_problems.likelihoods.records import Reading, Schedule
from benchmarks.random_problems.likelihoods.verdicts import attempt
from benchmarks.random_problems.symbols import centre, length, z

TOL = 0.05
SURE = 0.05 * TOL
WHEN = Schedule(2.0, 0.2, np.array([1, 3, 2, 1, 4, 2, 2, 1, 5, 3.0]))
VALUES = {"rate": 0.8, "sigma": 0.5, "length": 1.5, "centre": -3, "start": 0, "spread": 0}
VALUES |= {
    "width": 0.4,
    "blur": 0.3,
    "mu": 0.1,
    "beta": 0.6,
    "lam": 0.5,
    "leap": -0.2,
    "delta": 0.3,
}


def solved(processes, readings, p):
    """Each process's truth for data from the first."""
    random = np.random.default_rng(1)
    state = processes[0].simulate(p, WHEN, random)
    data = {name: reading.draw(p, state, random) for name, reading in readings.items()}
    data["a"][3] = np.nan
    return [process.solve(p, WHEN, readings, data, TOL) for process in processes]


def on_grid(name, place, span, kind=Diffusion, **more):
    sde = FAMILIES[name].sde
    return kind(sde.state[0].name, place, sde.drift[0], sde.diffusion[0, 0], span, **more)


@pytest.mark.parametrize(
    ("name", "place", "spread"),
    [
        ("exp-lognormal", length * sp.exp(0.4 * z), 0.7),
        ("sinh", centre + length * sp.sinh(0.4 * z), 0),
    ],
)
def test_a_grid_agrees_with_kalman_in_disguise(name, place, spread):
    family = FAMILIES[name]
    processes = [family.process, on_grid(name, place, (-6, 6))]
    kalman, grid = solved(processes, family.readings, VALUES | {"spread": spread})
    assert grid.loglik == pytest.approx(kalman.loglik, abs=SURE)
    for kind in ("filtered", "smoothed"):
        (one,), (other,) = getattr(kalman, kind).values(), getattr(grid, kind).values()
        assert np.all(abs(one - other) < 0.02 * one[1])


@pytest.mark.parametrize(
    ("name", "place", "span", "more"),
    [
        ("cir-exact", length * z**2, (0, 4), {"start": 1}),
        ("cir-broken-exact", length * z**2, (0, 4), {"start": 1, "rate": 0.1, "sigma": 0.6}),
        ("cev-exact", length * sp.exp(z), (-4, 4), {"sigma": 0.4}),
        ("merton-exact", length * sp.exp(z), (-4, 4), {"lam": 0}),
    ],
)
def test_a_grid_agrees_with_closed_densities(name, place, span, more):
    family, grid = FAMILIES[name], on_grid(name, place, span, Rounded, walls=(True, False))
    on_nodes, closed = solved([grid, family.process], family.readings, VALUES | more)
    assert on_nodes.loglik == pytest.approx(closed.loglik, abs=SURE)


def test_mertons_grid_without_jumps_agrees_with_kalman():
    walk = replace(FAMILIES["exp-lognormal"].process, A=[[0]])
    p = VALUES | {"lam": 0, "mu": 0.5**2 / 2, "reach": 6}
    kalman, grid = solved([walk, FAMILIES["merton"].process], FAMILIES["merton"].readings, p)
    assert grid.loglik == pytest.approx(kalman.loglik, abs=SURE)


def test_a_volatility_that_hardly_moves_gives_normal_returns():
    family, y = FAMILIES["volatility-exact"], np.cumsum([0.1, -0.2, 0.05, 0.3])
    p = VALUES | {"length": 1e-4, "sigma": 1e-4}
    found = family.process.solve(p, Schedule(0, 0.5, np.ones(4)), family.readings, {"y": y}, TOL)
    returns = stats.norm.logpdf(np.diff(y, prepend=0), 0, np.sqrt(0.5 * np.exp(p["centre"])))
    assert found.loglik == pytest.approx(returns.sum(), abs=SURE)


def test_the_master_equation_gives_survivors_plus_arrivals():
    family, p, alive = FAMILIES["births-exact"], {"lam": 4, "rate": 1, "n": 5}, np.exp(-0.6)
    when, k = Schedule(0, 0.3, np.array([2.0])), np.arange(6)
    found = family.process.solve(p, when, family.readings, {"a": np.array([7.0])}, TOL)
    chance = stats.binom.pmf(k, 5, alive) @ stats.poisson.pmf(7 - k, 4 * (1 - alive))
    assert found.loglik == pytest.approx(np.log(chance))


@pytest.mark.parametrize("law", ["LogNormal", "Gamma", "Binomial", "NegativeBinomial"])
def test_laws_have_sympys_parameters(law):
    reading = Reading(law, 3, sp.Rational(3, 10))
    expected = float(density(written("a", reading))(2))
    assert reading.density(np.array(2.0), {}, {}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("tols", "sds", "verdict"), [(3, 0.2, "ok"), (5, 0, "WRONG"), (0, 0.4, "WRONG STATES")]
)
def test_answers_far_from_the_truth_are_wrong(monkeypatch, tols, sds, verdict):
    asked = replace(problem(0), states="smoothed")
    mean, sd = asked.truth.smoothed["x"]
    means = xr.DataArray([mean + sds * sd], {"statistic": ["mean"]}, ("statistic", "time"))
    loglik = asked.truth.loglik + tols * asked.tol
    found = SimpleNamespace(loglik=loglik, converged=True, states={"x": means})
    monkeypatch.setattr(type(asked), "estimate", lambda self: found)
    assert attempt(asked).verdict == verdict


def test_a_few_problems_are_solved():
    assert main(["--first", "0", "--count", "2"]) == 0


@pytest.mark.slow
def test_ten_problems_are_solved():
    assert main(["--first", "5", "--count", "10"]) == 0
