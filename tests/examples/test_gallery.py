"""The examples of docs/gallery.md, at small settings."""

import pytest

from examples import asian, barrier, calibration, double_well, kuramoto, local_volatility, qubit
from tests.assertions import assert_converged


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
    [found] = kuramoto.main(figure, sizes=[20], couplings=[6])
    assert found.item() == pytest.approx(kuramoto.exact(6), abs=1 / 20)  # the size's own effect


@pytest.mark.slow
def test_the_qubits_records_average_to_the_master_equation(figure):
    excited = qubit.main(figure)
    errors = abs(excited.mean("path") - qubit.exact(excited.time.values))
    assert (errors < 4 * excited.std("path") / len(excited) ** 0.5 + 1e-3).all()
