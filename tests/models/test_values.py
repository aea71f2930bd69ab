"""Each model of the catalogue against a value that owes nothing to nvsde."""

import math

import mpmath
import numpy as np
import nvsde
import pytest
from scipy import integrate, sparse, special, stats

from examples.cases import CASES
from examples.exact import (
    black_scholes_call,
    fourier_call,
    heston_call,
    heston_characteristic,
    merton_call,
    siegert_time,
)
from examples.literature import SABR
from tests.assertions import assert_mean
from tests.references import CIR_LAPLACE

LEVELS = (0.01, 0.25, 0.5, 0.75, 0.99)


def module(name):
    return nvsde.compile(getattr(nvsde.models, name))


def simulate(name, T, steps, paths=400_000, **options):
    """One array for each state variable."""
    return np.moveaxis(module(name).simulate(T, steps, paths, seed=1, **options), -1, 0)


def stderr(sample):
    return sample.std() / math.sqrt(len(sample))


def assert_law(sample, law):
    for level in LEVELS:
        assert_mean(sample < law.ppf(level), level)


def call(S, K, discount):
    return discount * np.maximum(S - K, 0)


def square_root_law(x, level, rate, sigma, T):
    """Of dx = (level − rate x) dt + σ√x dW."""
    scale = sigma**2 * -math.expm1(-rate * T) / (4 * rate)
    return stats.ncx2(4 * level / sigma**2, x * math.exp(-rate * T) / scale, scale=scale)


def test_black_scholes_is_its_solution_path_by_path():
    dW = np.random.default_rng(1).normal(0, 0.5, (100, 4, 1))
    solution = 100 * np.exp(0.05 - 0.2**2 / 2 + 0.2 * dW.sum(axis=1))
    np.testing.assert_allclose(module("black_scholes").integrate(1, dW), solution, rtol=1e-13)
    assert_mean(call(*simulate("black_scholes", 1, 1), 100, math.exp(-0.05)), black_scholes_call())


@pytest.mark.parametrize(("sigma", "beta", "T"), [(2, 0.5, 1), (8, 0.5, 2), (2.5, 0.75, 3)])
def test_cev_has_its_noncentral_chi_square_call_and_chance_of_ruin(sigma, beta, T):
    r, c = 0.05, 1 - beta
    clock = sigma**2 * -math.expm1(-2 * r * c * T) / (2 * r * c)
    spot, strike = (y ** (2 * c) / (c * c * clock) for y in (100, 100 * math.exp(-r * T)))
    price = 100 * stats.ncx2.sf(strike, 2 + 1 / c, spot)
    price -= 100 * math.exp(-r * T) * stats.ncx2.cdf(spot, 1 / c, strike)
    (S,) = simulate("cev", T, 256, 100_000, params={"sigma": sigma, "beta": beta})
    assert_mean(call(S, 100, math.exp(-r * T)), price)
    ruin = special.gammaincc(1 / (2 * c), spot / 2)
    assert_mean(S == 0, ruin, variance=ruin * (1 - ruin))


def test_heston_has_its_fourier_prices():
    S, _ = simulate("heston", 1, 32)
    for K in (80, 100, 120):
        assert_mean(call(S, K, math.exp(-0.02)), heston_call(K=K))


def test_double_heston_has_its_fourier_prices():
    def characteristic(u):
        fast = heston_characteristic(u, T=1, v=0.02, kappa=3, theta=0.025, xi=0.4, rho=-0.7)
        slow = heston_characteristic(u, T=1, v=0.03, kappa=0.5, theta=0.04, xi=0.2, rho=-0.4)
        return fast * slow

    S, _, _ = simulate("double_heston", 1, 32)
    for K in (80, 100, 120):
        price = fourier_call(characteristic, S=100, K=K, T=1, r=0.02)
        assert_mean(call(S, K, math.exp(-0.02)), price)


def test_three_halves_has_its_fourier_prices_and_a_square_root_reciprocal():
    v0, kappa, theta, xi, rho = 0.04, 20, 0.05, 2, -0.7
    z = 2 * kappa * theta / (xi**2 * v0 * math.expm1(kappa * theta))

    def characteristic(u):
        b = 0.5 + (kappa - 1j * u * xi * rho) / xi**2
        a = mpmath.sqrt(b * b + u * (u + 1j) / xi**2) - b
        c = 2 * (a + b) + 1
        return complex(mpmath.gammaprod([c - a], [c]) * z**a * mpmath.hyp1f1(a, c, -z))

    S, v = simulate("three_halves", 1, 32)
    assert_law(1 / v, square_root_law(1 / v0, kappa + xi**2, kappa * theta, xi, 1))
    for K in (100, 120):
        price = fourier_call(characteristic, S=100, K=K, T=1, r=0.02)
        assert_mean(call(S, K, math.exp(-0.02)), price)


def test_sabr_has_the_price_of_benchop_case_one():
    F, _ = simulate("sabr", 2, 128, 200_000)
    assert_mean(call(F, 0.5, 1), SABR["BENCHOP I"].price)
    assert_mean(F, 0.5)


def test_ornstein_uhlenbeck_has_its_normal_law():
    law = stats.norm(math.exp(-1), 0.5 * math.sqrt(-math.expm1(-2) / 2))
    assert_law(*simulate("ornstein_uhlenbeck", 1, 32), law)


def test_cir_has_its_noncentral_chi_square_law():
    assert_law(*simulate("cir", 2, 32), square_root_law(0.03, 0.5 * 0.04, 0.5, 0.1, 2))


def test_cir_has_its_laplace_transform_where_it_keeps_touching_zero():
    (x,) = simulate("cir", 1, 64, x0=[0.3], params={"kappa": 0.1, "theta": 0.4, "sigma": 2})
    assert_mean(np.exp(-x), CIR_LAPLACE)


def test_hull_white_has_its_normal_law_and_reprices_its_curve():
    a, sigma, T, times = 0.1, 0.01, 10, np.linspace(0, 10, 81)
    (r,) = simulate("hull_white", T, 80, 100_000, save_at=times)
    mean = 0.04 - 0.02 * math.exp(-T / 2) + (sigma * math.expm1(-a * T) / a) ** 2 / 2
    deviation = sigma * math.sqrt(-math.expm1(-2 * a * T) / (2 * a))
    assert_law(r[:, -1], stats.norm(mean, deviation))
    bond = math.exp(-0.04 * T - 0.04 * math.expm1(-T / 2))  # exp(−∫f)
    assert_mean(np.exp(-integrate.trapezoid(r, times)), bond)


def test_wright_fisher_fixes_with_kimuras_probability():
    (x,) = simulate("wright_fisher", 16, 2048, 20_000)
    assert set(x) == {0, 1}
    assert_mean(x, math.expm1(-2 * 0.3) / math.expm1(-2))


def test_wright_fisher_loses_heterozygosity_at_unit_rate_without_selection():
    (x,) = simulate("wright_fisher", 1, 256, 100_000, params={"s": 0})
    assert_mean(x * (1 - x), 0.3 * 0.7 * math.exp(-1))


def test_sir_agrees_with_a_fine_euler_simulation_and_keeps_its_population():
    generator, h = np.random.default_rng(1), 0.01
    s, i = np.full(10_000, 990.0), np.full(10_000, 10.0)
    for _ in range(2000):
        events = h * np.array([0.5 * s * i / 1000, 0.25 * i])
        infected, recovered = events + np.sqrt(events) * generator.standard_normal(events.shape)
        s, i = s - infected, np.maximum(i + infected - recovered, 0)
    S, I, R = simulate("sir", 20, 400, 50_000)
    for ours, theirs in ((S, s), (I, i), (I**2, i**2)):
        bound = 4 * math.hypot(stderr(ours), stderr(theirs))
        assert ours.mean() == pytest.approx(theirs.mean(), abs=bound)
    np.testing.assert_allclose(S + I + R, 1000, rtol=1e-12)


def test_sir_without_infection_dies_out_as_fellers_diffusion():
    _, I, _ = simulate("sir", 12, 512, 50_000, params={"beta": 0})
    assert_mean(I, 10 * math.exp(-3))
    assert_mean(I == 0, math.exp(-2 * 10 / math.expm1(3)))


def test_clark_cameron_has_its_moments():
    U, _ = simulate("clark_cameron", 1, 32)
    assert_mean(np.cos(U), CASES["Clark–Cameron"].exact)
    assert_mean(U**2, 5 / 6)


def test_langevin_settles_to_the_gibbs_law():
    def weight(q, power):
        return q**power * math.exp(-2 * (q**4 / 4 - q**2 / 2))

    total, second = (integrate.quad(weight, -6, 6, args=(power,))[0] for power in (0, 2))
    q, p = simulate("langevin", 20, 800, 100_000)
    assert_mean(q**2, second / total)
    assert_law(p, stats.norm(0, math.sqrt(1 / 2)))


def duffing_force(q, p):
    return -q + 0.2 * p - q**3 - q**2 * p


def test_duffing_van_der_pol_converges_to_scipys_solution_without_noise():
    exact = integrate.solve_ivp(
        lambda _, y: [y[1], duffing_force(*y)], (0, 5), [1, 0], rtol=1e-12, atol=1e-12
    ).y[:, -1]
    coarse, fine = (
        np.abs(simulate("duffing_van_der_pol", 5, steps, 1, params={"sigma": 0})[:, 0] - exact)
        for steps in (1000, 2000)
    )
    assert coarse.max() / fine.max() == pytest.approx(4, rel=0.05)


def test_duffing_van_der_pol_converges_to_a_fine_euler_path_on_the_same_noise():
    h, paths = 2.0**-14, 200
    dW = np.random.default_rng(1).normal(0, math.sqrt(h), (2**14, paths))
    q, p = np.ones(paths), np.zeros(paths)
    for increment in dW:  # Euler is Milstein here, since the noise does not move q
        q, p = q + p * h, p + duffing_force(q, p) * h + 0.5 * q * increment

    def error(steps):
        increments = dW.T.reshape(paths, steps, -1).sum(axis=2, keepdims=True)
        x = module("duffing_van_der_pol").integrate(1, increments)
        return np.sqrt(np.mean((x - np.column_stack([q, p])) ** 2))

    assert error(16) / error(128) == pytest.approx(8, rel=0.3)


def test_kubo_is_a_rotation_path_by_path():
    dW = np.random.default_rng(1).normal(0, 1, (100, 10, 1))
    angle = 10 + 0.5 * dW.sum(axis=1)
    rotated = np.hstack([np.cos(angle), np.sin(angle)])
    np.testing.assert_allclose(module("kubo").integrate(10, dW), rotated, atol=1e-13)


def jump_factor(u, gain):
    """Of the characteristic function, for one compensated jump a year with E exp(sJ) = gain(s)."""
    return np.exp(gain(1j * u) - 1 - 1j * u * (gain(1) - 1))


def test_merton_gives_its_series_in_one_step():
    (S,) = simulate("merton", 1, 1)
    assert_mean(call(S, 100, math.exp(-0.05)), merton_call())


@pytest.mark.parametrize("K", [70, 100, 130])
def test_kou_gives_its_fourier_prices_in_one_step(K):
    def characteristic(u):
        jumps = jump_factor(u, lambda s: 0.4 * 10 / (10 - s) + 0.6 * 5 / (5 + s))
        return np.exp(-(0.16**2) * u * (u + 1j) / 2) * jumps

    (S,) = simulate("kou", 1, 1)
    assert_mean(call(S, K, math.exp(-0.05)), fourier_call(characteristic, S=100, K=K, T=1, r=0.05))


def test_bates_gives_its_fourier_price():
    def characteristic(u):
        heston = heston_characteristic(u, T=1, v=0.04, kappa=2, theta=0.04, xi=0.3, rho=-0.7)
        return heston * jump_factor(u, lambda s: np.exp(-0.1 * s + (0.15 * s) ** 2 / 2))

    S, _ = simulate("bates", 1, 32)
    assert_mean(
        call(S, 100, math.exp(-0.02)), fourier_call(characteristic, S=100, K=100, T=1, r=0.02)
    )


def test_hawkes_has_its_first_two_moments():
    def slopes(_, means):
        rate, count, rate_rate, rate_count, count_count = means
        return [
            2 - rate,
            rate,
            5 * rate - 2 * rate_rate,
            rate + 2 * count + rate_rate - rate_count,
            rate + 2 * rate_count,
        ]

    means = integrate.solve_ivp(slopes, (0, 4), [1, 0, 1, 0, 0], rtol=1e-10).y[:, -1]
    rate, count = simulate("hawkes", 4, 128)
    for sample, mean in zip([rate, count, rate**2, rate * count, count**2], means, strict=True):
        assert_mean(sample, mean)


def test_the_neuron_fires_at_siegerts_rate():
    _, counts = simulate("integrate_and_fire", 40, 1600, paths=20_000, save_at=[20, 40])
    assert_mean((counts[:, 1] - counts[:, 0]) / 20, 1 / siegert_time())


def test_the_gene_network_follows_its_master_equation_in_one_step():
    shape = (2, 25, 120)
    state = active, mrna, protein = np.indices(shape).reshape(3, -1)
    rates = [1 - active, 0.05 * active * protein, 10 * active, 2 * mrna, 4 * mrna, 0.5 * protein]
    generator = sparse.diags_array(-sum(rates))
    for rate, change in zip(rates, np.kron(np.eye(3, dtype=int), [[1], [-1]]), strict=True):
        target = np.ravel_multi_index(state + change[:, None], shape, mode="clip")
        generator += sparse.coo_array((rate, (target, np.arange(len(rate)))), generator.shape)
    start = (active == 1) & (mrna == 0) & (protein == 0)
    chances = sparse.linalg.expm_multiply(3 * generator.tocsc(), start.astype(float))
    sample = simulate("gene_network", 3, 1)
    for read in (lambda s: s[0], lambda s: s[1] == 0, lambda s: s[2], lambda s: s[2] > 30):
        assert_mean(read(sample), chances @ read(state))
