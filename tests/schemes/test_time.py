import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE
from scipy.interpolate import CubicSpline

from tests.paper import assert_mean

x, y, t, switch = sp.symbols("x y t switch", real=True)


def test_each_side_of_a_breakpoint_uses_its_own_piece():
    rate = sp.Piecewise((1, t <= switch), (-2, t < 0.8), (3, True))
    module = nvsde.compile(SDE([x, y], [rate * x, abs(t - 0.35)], [], time=t, x0=[1, 0]))
    for when in (0.3, 0.5):  # off the grid, and on it
        end = module.simulate(1, 2, 1, params={switch: when})
        assert_allclose(end, [[math.exp(when - 2 * (0.8 - when) + 0.6), 0.2725]], rtol=1e-14)


def test_a_term_structure_of_volatility_is_exact_in_one_step():
    module = nvsde.compile(SDE(x, 0, sp.Piecewise((1, t < 0.3), (3, True)), time=t, x0=0))
    assert_mean(module.simulate(1, 1, 2**17, seed=1) ** 2, 0.3 + 9 * 0.7)
    with pytest.raises(ValueError, match=r"t = 0\.3.*on the grid"):
        module.integrate(1, np.zeros((1, 4, 1)))


def test_a_yield_curve_is_a_natural_spline_that_is_flat_outside():
    curve = nvsde.table("curve")
    module = nvsde.compile(SDE(x, curve(t), [], time=t, x0=0))
    knots, rates = [0, 0.5, 1, 2, 5], [0.01, 0.03, 0.02, 0.04, 0.035]
    end = module.simulate(6, 6000, 1, params={curve: (knots, rates)})
    area = CubicSpline(knots, rates, bc_type="natural").integrate(0, 5)
    assert_allclose(end, [[area + 0.035]], rtol=1e-7)
    assert_allclose(module.simulate(1, 4, 1, params={"curve": ([0, 2], [0, 2])}), [[0.5]])


def test_a_volatility_surface_gets_its_stratonovich_correction():
    def smile(time, level, f):
        return 0.3 + 0.1 * f.tanh(level) * (1 + time)

    times, levels = np.linspace(0, 1, 5), np.linspace(-4, 4, 401)
    surface = (times, levels, smile(times[:, None], levels, np))
    tabled = nvsde.compile(SDE(x, 0, nvsde.table("vol")(t, x), time=t, x0=0))
    written = nvsde.compile(SDE(x, 0, smile(t, x, sp), time=t, x0=0), flows="rk4")
    got = tabled.simulate(1, 16, 100, params={"vol": surface}, seed=1)
    assert_allclose(got, written.simulate(1, 16, 100, seed=1), atol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "no value"),
        (3.0, "knots, values"),
        (([0, 0], [1, 2]), "increasing"),
        (([0, 1], [1, 2, 3]), "shape"),
        (([0, 1], [1, math.nan]), "finite"),
    ],
)
def test_a_bad_table_is_refused(given, message):
    module = nvsde.compile(SDE(x, nvsde.table("curve")(t), [], time=t, x0=0))
    with pytest.raises((ValueError, TypeError), match=message):
        module.simulate(1, 1, 1, params={"curve": given})


def test_a_discontinuous_drift_reaches_its_stationary_law():
    end = nvsde.compile(SDE(x, -sp.sign(x), 1, x0=0)).simulate(16, 1024, 2**15, seed=1)
    assert_mean(abs(end), 0.5, bias=1 / 64)  # Laplace


@pytest.mark.parametrize(
    "noise", [1 + abs(x) / 2, sp.Max(1, x), sp.Piecewise((1, x < 0), (1 + x / 2, True))]
)
def test_a_kinked_diffusion_stays_a_martingale(noise):
    assert_mean(nvsde.compile(SDE(x, 0, noise, x0=0.2)).simulate(1, 128, 2**17, seed=1), 0.2)


def test_a_diffusion_that_jumps_is_refused_except_by_euler():
    model = SDE(x, 0, sp.Piecewise((1, x < 0), (2, True)), x0=0)
    with pytest.raises(nvsde.ModelError, match="Dirac"):
        nvsde.compile(model)
    assert_mean(nvsde.compile(model, scheme="euler").simulate(1, 32, 2**16, seed=1), 0)


def test_switches_that_recur_are_found_at_run_time():
    season = sp.Piecewise((1, sp.Mod(t, 1) < switch), (0, True))
    drift = [season + sp.floor(2 * t), sp.Piecewise((1, sp.sin(7 * t) > 0), (0, True))]
    model = SDE([x, y], drift, [], time=t, x0=[0, 0], params={switch: 0.1})
    exact = [0.3 + 3 + 0.8, 2.2 - 2 * math.pi / 7]
    assert_allclose(nvsde.compile(model).simulate(2.2, 1, 1)[0], exact, 1e-12)
    found = nvsde.expectation(model, y, 2.2, tol=1e-9, seed=1)
    assert found.converged and found.value == pytest.approx(exact[1], rel=1e-12)


def test_every_pulse_of_a_long_train_is_found():
    """Each is a third as long as the spacing of the scan."""
    phase = sp.Mod(t, 100)
    train = sp.Piecewise((1, (phase > 7) & (phase < 7.3)), (0, True))
    end = nvsde.compile(SDE(x, train, 0, time=t, x0=0)).simulate(60_000, 10, 1, seed=1)
    assert end.item() == pytest.approx(600 * 0.3)


def test_time_runs_backwards_through_saving_times():
    """In s = 2 - t this is dx = ((2 - s) - x) ds + dW."""
    module = nvsde.compile(nvsde.SDE(x, x - t, 1, x0=0, time=t))
    paths = module.simulate(0.0, 100, 20_000, t0=2.0, save_at=[1.0, 0.0], seed=1)[..., 0]
    s = np.array([1.0, 2.0])
    variances = -np.expm1(-2 * s) / 2
    assert paths.mean(0) == pytest.approx(3 - s - 3 * np.exp(-s), abs=4 * (0.5 / 20_000) ** 0.5)
    assert paths.var(0) == pytest.approx(variances, rel=4 * (2 / 20_000) ** 0.5)


def test_an_ito_correction_does_not_run_backwards():
    with pytest.raises(ValueError, match="cannot run backwards.*reversed time"):
        nvsde.compile(nvsde.models.heston).simulate(0.0, 4, 4, t0=1.0)
