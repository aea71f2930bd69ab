import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from nvsde import SDE
from scipy import special, stats

from examples.literature import SABR
from tests.assertions import assert_mean
from tests.references import CIR_LAPLACE

x, y = sp.symbols("x y", nonnegative=True)
u, beta, sigma = sp.symbols("u beta sigma", real=True)
dW, dZ = nvsde.wiener("dW dZ")


def cev(rule):
    return nvsde.compile(SDE(x, 0, sigma * x**beta, boundary={x: rule} if rule else None, x0=1))


def test_absorbed_brownian_motion_is_exact_on_a_coarse_grid():
    end = nvsde.compile(SDE(x, -0.5, 1, boundary={x: "absorb"}, x0=1)).simulate(1, 4, 2**18, seed=1)
    assert_mean(end == 0, stats.norm.cdf(-0.5) + math.e * stats.norm.cdf(-1.5))


def test_brownian_motion_reflected_at_both_ends_has_the_cosine_as_an_eigenfunction():
    model = SDE(u, 0, 1, domain={u: (0, 1)}, boundary={u: "reflect"}, x0=0.1)
    end = nvsde.compile(model).simulate(0.3, 2, 2**18, seed=1)
    assert_mean(np.cos(np.pi * end), math.cos(0.1 * np.pi) * math.exp(-0.15 * np.pi**2))
    assert end.min() >= 0 and end.max() <= 1


def test_reflected_brownian_motion_with_drift_is_exact_on_a_coarse_grid():
    end = nvsde.compile(SDE(x, -1, 1, boundary={x: "reflect"}, x0=0)).simulate(1, 2, 2**18, seed=1)
    assert_mean(end <= 0.5, stats.norm.cdf(1.5) - math.exp(-1) * stats.norm.cdf(0.5))


def test_other_variables_see_an_absorbed_one_stand_still():
    model = SDE([x, u], [-1, x + 1], [[1e-9], [0]], boundary={x: "absorb"}, x0=[0.5, 0])
    end = nvsde.compile(model).simulate(2, 200, 4, seed=1)
    np.testing.assert_allclose(end, [[0, 2.125]] * 4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 0.25, 0.5, 0.75])
def test_absorbed_cev_dies_as_often_as_it_should(power):
    end = cev("absorb").simulate(2, 256, 2**16, params={beta: power, sigma: 1.5}, seed=1)
    dead = special.gammaincc(0.5 / (1 - power), 1 / (2 * 2.25 * (1 - power) ** 2 * 2))
    assert_mean(end < 1e-12, dead, bias=2 / 256)
    assert_mean(end, 1)


def test_reflected_cev_is_a_squared_bessel_process():
    end = cev("reflect").simulate(2, 128, 2**17, params={beta: 0.25, sigma: 1}, seed=1)
    assert_mean(end**1.5, 1 + 0.75 * 0.5 * 2, bias=1 / 128)


def test_cev_at_beta_one_is_black_scholes():
    module = cev("absorb")
    noise, eta = module.noise(1, 3, 50, seed=1)
    got = module.integrate(1, noise, eta, params={beta: 1, sigma: 0.9})
    np.testing.assert_allclose(got, np.exp(0.9 * noise.sum(1) - 0.405), rtol=1e-13)


def test_sabr_at_beta_one_stays_a_martingale_where_the_volatility_outruns_the_step():
    options = {"params": {"beta": 1, "nu": 0.6, "rho": -0.3}, "x0": [0.5, 0.2]}
    forwards = nvsde.compile(nvsde.models.sabr).simulate(5, 32, 50_000, seed=1, **options)[:, 0]
    assert forwards.std() < 1
    assert_mean(forwards, 0.5)


def test_cev_without_a_rule_raises_and_suggests_one():
    module = cev(None)
    with pytest.raises(module.DomainError, match="absorb"):
        module.simulate(2, 64, 1000, params={beta: 0.5, sigma: 1.5}, seed=1)


@pytest.mark.parametrize(
    ("start", "alpha", "nu", "rho", "T", "price"), SABR.values(), ids=list(SABR)
)
def test_sabr_reaches_the_published_price(start, alpha, nu, rho, T, price):
    volvol, link = sp.symbols("nu rho")
    model = SDE.from_equations(
        {x: y * sp.sqrt(x) * dW, y: volvol * y * dZ},
        correlation={(dW, dZ): link},
        boundary={x: "absorb"},
    )
    params = {volvol: nu, link: rho}
    end = nvsde.compile(model).simulate(T, 160, 2**17, x0=[start, alpha], params=params, seed=1)
    assert_mean(np.maximum(start - end[:, 0], 0), price, bias=0.002 * price)


def test_wright_fisher_with_rare_mutation_keeps_its_moments():
    a, b = 0.05, 0.1
    drift, noise = a * (1 - u) - b * u, sp.sqrt(u * (1 - u))
    model = SDE(u, drift, noise, domain={u: (0, 1)}, boundary={u: "reflect"}, x0=a / (a + b))
    end = nvsde.compile(model).simulate(8, 512, 2**16, seed=1)
    rate, mean = 1 + 2 * (a + b), a / (a + b)
    second = (2 * a + 1) * mean / rate
    assert_mean(end, mean)
    assert_mean(end**2, second + (mean**2 - second) * math.exp(-8 * rate), bias=0.1 / 64)


def test_an_epidemic_near_extinction_conserves_people_and_dies_as_a_branching_diffusion():
    S, I, R = sp.symbols("S I R", nonnegative=True)
    infect, recover = 2 * S * I / 1e6, I
    model = SDE(
        [S, I, R],
        [-infect, infect - recover, recover],
        [[-sp.sqrt(infect), 0], [sp.sqrt(infect), -sp.sqrt(recover)], [0, sp.sqrt(recover)]],
        boundary={S: "absorb", I: "absorb"},
        x0=[1e6, 2, 100],
    )
    end = nvsde.compile(model).simulate(3, 192, 2**16, seed=1)
    np.testing.assert_allclose(end.sum(1), 1e6 + 102, rtol=1e-12)
    assert_mean(end[:, 1] == 0, math.exp(-2 * 2 / 3 / (1 - math.exp(-3))), bias=0.3 / 64)


def test_chemical_langevin_reflected_at_zero_reaches_its_stationary_law():
    model = SDE(x, 1 - x, [[1, -sp.sqrt(x)]], boundary={x: "reflect"}, x0=1)
    end = nvsde.compile(model).simulate(8, 512, 2**16, seed=1)
    # The density is (1 + x)^3 exp(-2x) on x > 0: a gamma law in 1 + x, cut at 1.
    assert_mean(end, 2 * special.gammaincc(5, 2) / special.gammaincc(4, 2) - 1, bias=1 / 64)


@pytest.mark.parametrize(
    "model",
    [
        SDE(u, u**2, [], x0=1),
        SDE(u, 0, u**2, calculus="stratonovich", x0=1),
        SDE(u, sp.exp(u) + sp.sin(u), 1, x0=1),
    ],
    ids=["closed drift", "closed noise", "numeric"],
)
def test_an_explosion_is_reported_as_one(model):
    module = nvsde.compile(model)
    with pytest.raises(module.DomainError, match="explode"):
        module.simulate(2, 64, 200, seed=1)


@given(
    st.sampled_from(["absorb", "reflect"]),
    st.sampled_from([0, 0.1, 0.5, 0.9, 1 - 1e-12, 1]),
    st.sampled_from([0, 1e-12, 0.3, 10]),
    st.sampled_from([0, 1e-200, 1e-6, 1, 1e9]),
    st.integers(1, 30),
)
def test_any_bounded_cev_stays_in_its_domain(rule, power, size, start, steps):
    end = cev(rule).simulate(1, steps, 200, x0=start, params={beta: power, sigma: size}, seed=1)
    assert np.isfinite(end).all() and end.min() >= 0


@pytest.mark.parametrize(
    ("noise", "ends"),
    [(x**0.6, (0, sp.oo)), (sp.sqrt(x - 0.01), (0.01, sp.oo)), (sp.sqrt(x * (1 - x)), (0, 1))],
    ids=["CKLS", "shifted", "Jacobi"],
)
def test_an_end_that_the_drift_feeds_needs_no_rule(noise, ends):
    model = SDE([x, y], [y - x, 0], [[noise], [0]], domain={x: ends}, x0=[0.1, 0.04])
    end = nvsde.compile(model).simulate(2, 128, 2**17, seed=1)[:, 0]
    assert_mean(end, 0.04 + 0.06 * math.exp(-2), bias=0.02 / 64)


def test_a_negative_square_root_factor_mirrors_a_positive_one():
    model = SDE(u, -0.04 - 0.1 * u, 2 * sp.sqrt(-u), domain={u: (-sp.oo, 0)}, x0=-0.3)
    assert_mean(np.exp(nvsde.compile(model).simulate(1, 64, 2**18, seed=1)), CIR_LAPLACE)


@pytest.mark.parametrize("dimension", [0.5, 1.5, 3])
def test_an_absorbing_end_that_the_drift_repels_is_hit_as_a_bessel_process_hits_it(dimension):
    hit = special.gammaincc(1 - dimension / 2, 0.125) if dimension < 2 else 0
    for drift, noise, start in ((sigma, 2 * sp.sqrt(x), 0.25), ((sigma - 1) / (2 * x), 1, 0.5)):
        module = nvsde.compile(SDE(x, drift, noise, boundary={x: "absorb"}, x0=start))
        end = module.simulate(1, 4, 2**18, params={sigma: dimension}, seed=1)
        assert_mean(end == 0, hit)
        assert end.max() < 100


def test_mean_reverting_cir_is_absorbed_as_a_time_changed_bessel_process_is():
    model = SDE(x, 1.5 - x, 2 * sp.sqrt(x), boundary={x: "absorb"}, x0=0.5)
    hit = special.gammaincc(0.25, 0.25 / math.expm1(1))
    assert_mean(nvsde.compile(model).simulate(1, 8, 2**18, seed=1) == 0, hit)
    found = nvsde.expectation(model, x < 1e-12, 1, tol=3e-3, seed=1)
    assert found.converged and abs(found.value - hit) < 3 * 3e-3


@pytest.mark.parametrize(("power", "start"), [(0, 0.5), (0, -0.5), (1, -0.5)])
def test_a_whole_power_given_at_run_time_holds_on_the_whole_line(power, start):
    module = nvsde.compile(SDE(u, 0, u**beta, calculus="stratonovich"))
    noise, _ = module.noise(1, 64, 200, seed=1)
    exact = start * np.exp(noise.sum(1)) if power else start + noise.sum(1)
    np.testing.assert_allclose(
        module.integrate(1, noise, x0=start, params={beta: power}), exact, 1e-9
    )


def test_rounding_does_not_take_a_path_past_an_end_that_it_tends_to():
    model = SDE(u, 2 * u * (1 - u), 3 * u * (1 - u), domain={u: (0, 1)}, x0=0.999)
    assert nvsde.compile(model).simulate(5, 128, 20_000, seed=1).max() == 1


def test_a_capped_local_volatility_compiles_and_is_a_martingale():
    model = SDE(x, 0, sp.Min(0.5, 0.2 / x) * x, x0=0.4)
    assert_mean(nvsde.compile(model).simulate(1, 64, 2**15, seed=1), 0.4)


def test_a_step_across_a_pole_that_attracts_fails():
    module = nvsde.compile(SDE([u, beta], [1 / (beta - u), 1 / (u - beta)], sp.eye(2), x0=[0.3, 0]))
    with pytest.raises(module.DomainError):
        module.simulate(1, 16, 1000, seed=1)


def test_a_removable_singularity_of_the_drift_may_be_crossed():
    end = nvsde.compile(SDE(u, sp.sin(u) / u, 1, x0=0.1)).simulate(1, 16, 1000, seed=1)
    assert end.min() < 0


def test_an_undefined_coefficient_is_not_mistaken_for_absorption():
    model = SDE([x, u], [0, 0], sp.diag(sp.sqrt(u), 1), boundary={x: "absorb"}, x0=[5, 0.5])
    with pytest.raises(nvsde.DomainError, match="x became NaN"):
        nvsde.compile(model).simulate(1, 16, 100, seed=1)


def test_a_flow_that_overshoots_a_regular_end_into_a_root_is_absorbed_at_that_end():
    model = SDE(u, 0, sp.sqrt(u * (1 - u)), domain={u: (0.01, 0.99)}, boundary={u: "absorb"})
    assert_mean(nvsde.compile(model).simulate(2, 128, 2**16, x0=0.7, seed=1), 0.7)


def test_two_square_roots_that_feed_each_other_need_no_rule():
    model = SDE([x, y], [y - x, x - y], sp.diag(sp.sqrt(x), sp.sqrt(y)), x0=[0.15, 0.05])
    end = nvsde.compile(model).simulate(1, 64, 2**16, seed=1)
    assert_mean(end[:, 0], 0.1 + 0.05 * math.exp(-2))


def test_the_law_at_one_end_leaves_the_noise_of_another_coordinate_normal():
    noise, rules = [[sp.sqrt(x * (1 - x))], [1]], {u: "absorb"}
    domain = {x: (0, 1), u: (0, sp.oo)}
    model = SDE([x, u], [0.01 - x, 0], noise, domain=domain, boundary=rules, x0=[0.01, 1])
    end = nvsde.compile(model).simulate(1, 32, 2**16, seed=1)
    assert_mean(end[:, 1] == 0, 2 * stats.norm.cdf(-1))


def test_a_boundary_reads_the_truncated_state_under_euler():
    noise = sp.diag(sp.sqrt(x), sp.sqrt(x))
    model = SDE([x, y], [0.1 - x, 1], noise, boundary={y: "reflect"}, x0=[0.1, 5])
    end = nvsde.compile(model, scheme="euler").simulate(1, 32, 2**14, seed=1)
    assert_mean(end[:, 1], 6)


def test_a_stage_that_passes_an_end_does_not_spoil_the_coordinates_that_read_it():
    drift = [u**2 * (1 - x) - x, 0]
    model = SDE([x, u], drift, [[sp.sqrt(x * (1 - x))], [x]], domain={x: (0, 1)}, x0=[0.3, 0.5])
    assert_mean(nvsde.compile(model).simulate(1, 8, 2**16, seed=1)[:, 1], 0.5)


def test_the_cube_of_a_reflected_brownian_motion_leaves_its_end():
    third = sp.Rational(1, 3)
    cube = SDE(x, 3 * x**third, 3 * x ** (2 * third), boundary={x: "reflect"}, x0=0.2**3)
    assert_mean(nvsde.compile(cube).simulate(1, 50, 2**15, seed=1) ** (2 / 3), 0.2**2 + 1)


def test_a_lone_coordinate_is_absorbed_independently_of_a_correlated_pair():
    state = sp.symbols("a b c", nonnegative=True)
    noise, pair = [[0, 1, 0], [0, 0, 1], [1, 0, 0]], [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]]
    model = SDE(state, [0] * 3, noise, correlation=pair, boundary=dict.fromkeys(state, "absorb"))
    absorbed = nvsde.compile(model).simulate(1, 1, 2**16, x0=[0.7] * 3, seed=1) == 0
    assert_mean(absorbed[:, 0] & absorbed[:, 2], (2 * stats.norm.sf(0.7)) ** 2)


@pytest.mark.parametrize("steps", [1, 100, 130, 500])
def test_a_step_that_may_touch_both_absorbing_ends_stops_at_the_first(steps):
    """It is a bounded martingale. From 126 steps on, the law is the series of images."""
    band = SDE(x, 0, 1, domain={x: (0, 0.1)}, boundary={x: "absorb"}, x0=0.02)
    assert_mean(nvsde.compile(band).simulate(5.0, steps, 20_000, seed=1), 0.02)
