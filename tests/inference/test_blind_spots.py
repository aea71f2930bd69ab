"""What two grids, or all the particles, could miss alike is followed or reported."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from nvsde import SDE
from scipy import stats
from sympy.stats import Normal, Poisson, StudentT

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


def test_no_bridge_leads_particles_away_from_the_jump_that_explains_a_row():
    model = SDE(x, sp.sin(x) / 10**9, 0.3, events=[nvsde.event({x: x + 1.5}, rate=0.5)])
    work = {"steps": 32, "particles": 20_000, "seed": 1}
    run = nvsde.filter(model, pd.Series([5, 6.5]), observe={"y": x}, **work)
    jumps = np.arange(9)
    truth = np.log(stats.poisson.pmf(jumps, 0.5) @ stats.norm.pdf(1.5, 1.5 * jumps, 0.3))
    assert abs(run.loglik - truth) < 4 * run.stderr < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_a_far_move_is_found_although_a_heavy_tailed_error_could_explain_the_row(seed):
    seen, z = {"y": x + 0.1 * StudentT("Z", 4)}, np.linspace(-9, 9, 400_001)
    run = nvsde.filter(SDE(x, 0, 1, x0=0), pd.Series([5.0], [1]), observe=seen, t0=0, seed=seed)
    truth = np.log(stats.norm.pdf(z) @ stats.t.pdf(5 - z, 4, scale=0.1) * (z[1] - z[0]))
    assert run.loglik == pytest.approx(truth, abs=0.3)


def test_particles_that_land_alike_are_absorbed_apart():
    model, work = SDE(S, 0, 1, boundary={S: "absorb"}), {"steps": 1, "particles": 5000, "seed": 1}
    run = nvsde.filter(model, pd.Series([0.05, 0.4]), observe={"y": S}, **work)
    truth = np.log(stats.norm.pdf(0.35) - stats.norm.pdf(0.45))
    assert run.loglik == pytest.approx(truth, abs=0.15)  # four errors of 20,000 coins at 4%


def test_a_logarithm_can_be_read_on_an_absorbing_end():
    model = SDE(S, S / 2, S, domain={S: (60, sp.oo)}, boundary={S: "absorb"})
    run = nvsde.filter(model, pd.Series(np.log([100, 60, 60])), observe={"y": sp.log(S)}, seed=1)
    assert run.loglik == pytest.approx(np.log(2 * stats.norm.cdf(np.log(0.6))), abs=0.2)


def test_a_law_in_the_models_own_start_is_sent_to_the_filters():
    with pytest.raises(nvsde.ModelError, match="x0 of filter"):
        nvsde.filter(SDE(x, 0, 1, x0=Normal("X", 0, 1)), pd.Series([1.0]), observe={"y": x})
