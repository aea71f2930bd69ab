"""Which grids an estimate starts on."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from scipy.stats import norm

S, t = sp.Symbol("S", positive=True), sp.Symbol("t", real=True)
VOL = nvsde.table("vol", ("previous", "linear"))
MODEL = nvsde.SDE(S, 0, VOL(t, S), time=t, x0=100)


def surface(pieces):
    """A noise in proportion to the price, so that Black's formula holds; and its variance."""
    times, levels = np.linspace(0, 1, pieces + 1) ** 2, np.array([0, 1e4])
    vols = 0.2 + 0.1 * np.cos(np.arange(pieces + 1))
    return {VOL: (times, levels, np.outer(vols, levels))}, vols[:-1] ** 2 @ np.diff(times)


@pytest.mark.slow
@pytest.mark.parametrize(("pieces", "starts_coarse"), [(20, True), (4, False)])
def test_many_knots_in_time_put_most_paths_on_one_step_in_each_piece(pieces, starts_coarse):
    params, variance = surface(pieces)
    found = nvsde.expectation(MODEL, sp.Max(S - 100, 0), 1, tol=0.01, params=params, seed=1)
    assert found.converged
    assert found.value == pytest.approx(100 * (2 * norm.cdf(variance**0.5 / 2) - 1), abs=0.03)
    assert ("coarse grids" in found.devices) == starts_coarse
    finest = found.levels[-1]
    assert (found.cost < finest.samples * finest.steps) == starts_coarse
