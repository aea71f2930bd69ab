"""What two grids, or all the particles, could miss alike is followed or reported."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from nvsde import SDE
from scipy import stats
from sympy.stats import Normal, Poisson

x, t, width = sp.symbols("x t width", real=True)
S, v = sp.symbols("S v", positive=True)
QUICK = {"seed": 1, "threads": 1, "budget": 2e7}


def test_a_cycle_that_fits_evenly_between_rows_is_not_read_at_one_phase():
    counts = pd.Series([9, 12, 10], [14.0, 28.0, 42.0])
    rate = sp.exp(x) * (1 + sp.cos(2 * sp.pi * t)) * 10 / 14
    seen = {"y": Poisson("Y", nvsde.integral(rate))}
    run = nvsde.filter(SDE(x, 0, 1e-6, time=t, x0=0), counts, observe=seen, t0=0, **QUICK)
    assert run.converged
    assert run.loglik == pytest.approx(stats.poisson.logpmf(counts, 10).sum(), abs=0.1)


def test_kalmans_filter_finds_a_short_pulse():
    dose = sp.exp(-(((t - 7.37) / width) ** 2)) / (width * sp.sqrt(sp.pi))
    levels = pd.Series(1.0 * (np.arange(31) > 7))
    model = SDE(x, dose, 0.1, time=t)
    run = nvsde.filter(model, levels, observe={"y": x}, params={width: 0.002})
    assert run.loglik == pytest.approx(30 * stats.norm.logpdf(0, 0, 0.1), abs=1e-3)


def test_a_row_that_only_an_unseen_jump_explains_is_reported():
    model = SDE(x, 0, 0.01, events=[nvsde.event({x: x + Normal("J", 0, 0.2)}, rate=1e-7)])
    levels = pd.Series(np.repeat([0.0, 0.2], 10))
    with pytest.warns(UserWarning, match="collapsed at the row at time 10"):
        assert not nvsde.filter(model, levels, observe={"y": x}, **QUICK).converged


def test_a_bridge_whose_hidden_noise_can_vanish_is_reported():
    model = SDE([S, v], [0, 0.08 - 2 * v], sp.diag(sp.sqrt(v * (1 + S**2)), sp.sqrt(v)))
    with pytest.warns(UserWarning, match="near the end of its domain|was not met") as caught:
        run = nvsde.filter(
            model, pd.Series([1.01], [0.1]), observe={"y": S}, x0=[1, 0.04], t0=0, **QUICK
        )
    assert not run.converged
    assert any("near the end of its domain" in str(each.message) for each in caught)
