"""The examples of docs/gallery.md, at small settings."""

import numpy as np
import pytest

from examples import (
    asian,
    balanced_network,
    barrier,
    calibration,
    double_well,
    epidemic,
    kuramoto,
    local_volatility,
    qubit,
    swaption,
    swift_hohenberg,
)
from tests.assertions import assert_converged, assert_mean


@pytest.fixture
def figure(tmp_path):
    yield (path := tmp_path / "figure.png")
    assert path.read_bytes().startswith(b"\x89PNG")


def test_the_asian_call_is_the_published_value_to_1e_5(figure):
    runs = asian.main(figure, tolerances=(1e-3, 4e-6), finest_mc=1e-3)
    assert runs["qmc"][-1].converged
    assert runs["qmc"][-1].value == pytest.approx(0.0604735, abs=1e-5)


def test_the_barrier_call_has_its_greeks_even_beside_the_barrier(figure):
    spots = (85.5, 100)
    for spot, row in zip(spots, barrier.main(figure, spots, tol=0.01), strict=True):
        for found, truth in zip(row, barrier.exact(spot), strict=True):
            assert abs(found.value - truth) < 4 * found.stderr < 0.2 * truth


@pytest.mark.slow
def test_a_local_volatility_surface_reprices_its_calls(tmp_path):
    fit = local_volatility.main(tmp_path / "figure.png", tol=0.03)
    assert abs(fit.fun).max() < 0.1
    assert (fit.x[::5] > fit.x[4::5] + 0.05).all()  # the skew of a negative correlation


def test_calibration_recovers_the_parameters(figure):
    fit = calibration.main(figure, tol=5e-3)
    assert fit.success and fit.x == pytest.approx(calibration.TRUTH, rel=0.05)


def test_the_escape_time_matches_quadrature(figure):
    temperatures = (0.5, 0.2)
    for temperature, found in zip(
        temperatures, double_well.main(figure, temperatures), strict=True
    ):
        assert_converged(found, double_well.exact(temperature), tols=3)


def test_strongly_coupled_oscillators_have_the_order_of_the_mean_field(figure):
    [found] = kuramoto.main(figure, sizes=[100], couplings=[5, 6])
    expected = [kuramoto.exact(5), kuramoto.exact(6)]
    assert found.values == pytest.approx(expected, abs=1 / 100)  # the size's own effect


@pytest.mark.slow
def test_a_balanced_network_fires_near_its_mean_field_rate(figure):
    [rate] = balanced_network.main(figure, size=2500, inputs=200, drives=[30])
    assert rate == pytest.approx(balanced_network.exact(30, 200), abs=1)  # as the gallery says


@pytest.mark.slow
def test_the_pattern_has_its_spectrum_on_the_ring_and_off_it(figure):
    k, power = swift_hohenberg.main(figure, size=32, T=500)
    is_own = np.tri(32, dtype=bool) & (np.arange(32) < 16)[:, None]  # not another mode's conjugate
    for low, high in [(0.5, 0.9), (0.9, 2)]:
        ratios = (power / swift_hohenberg.exact(k))[is_own & (low < k) & (k < high)]
        assert_mean(ratios, 1)


@pytest.mark.slow
def test_the_qubits_records_average_to_the_master_equation(figure):
    excited = qubit.main(figure)
    errors = abs(excited.mean("path") - qubit.exact(excited.time.values))
    assert (errors < 4 * excited.std("path") / len(excited) ** 0.5 + 1e-3).all()


@pytest.mark.slow
def test_the_bermudan_swaption_has_its_value_on_a_grid(figure):
    assert_converged(swaption.main(figure, tol=0.002), swaption.ON_A_GRID, tols=2)


@pytest.mark.slow
def test_the_epidemic_is_recovered_and_its_posterior_agrees_with_the_fit(figure):
    best, draws = epidemic.main(figure, rounds=150)
    assert best.converged
    for name, truth in epidemic.TRUTH.items():
        assert abs(best.params[name] - truth) < 3 * best.stderr[name]
        # The posterior is skewed along a ridge, which puts its mean a standard error from its top.
        low, high = draws[name].quantile([0.16, 0.84])
        assert low < best.params[name] < high
        assert best.params[name] - low < 2 * best.stderr[name]  # on the side without that tail
