import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE

from tests.assertions import assert_mean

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


@pytest.mark.parametrize(
    ("is_on", "T", "share"),
    [
        (sp.Mod(t, 1) < 0.25, 86_400, 0.25),
        (sp.sin(2 * sp.pi * t) > 0.999, 3000, math.acos(0.999) / math.pi),
    ],
)
def test_a_switch_with_more_periods_than_the_first_scan_can_see(is_on, T, share):
    module = nvsde.compile(SDE(x, sp.Piecewise((1, is_on), (0, True)), [], x0=0, time=t))
    assert module.simulate(T, 1, 1).item() == pytest.approx(share * T, rel=1e-7)
    with pytest.raises(ValueError, match="switches in time too often"):
        module.simulate(1e9, 1, 1)
