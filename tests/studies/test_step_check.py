"""The check of `simulate` and `steps="auto"`, against laws that are known."""

import math
import re

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, dt
from scipy.integrate import dblquad
from scipy.special import i0e

from tests.assertions import assert_mean

pytestmark = pytest.mark.filterwarnings("error")

x, y, t, rate, size = sp.symbols("x y t rate size", real=True)
z = sp.Symbol("z", complex=True)
REVERTING = SDE(x, -rate * x, size, x0=0, params={rate: 1, size: 1})
PENDULUM = SDE([x, y], [y, -sp.sin(x) - rate * y], [[0], [size]], x0=[0, 0])


def warning_of(*arguments, **options):
    with pytest.warns(UserWarning) as caught:
        nvsde.simulate(*arguments, seed=1, **options)
    return str(caught[-1].message)


@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
def test_the_warning_has_the_variable_the_bias_and_steps_that_cure_it(unit):
    """NV's stationary variance is h / (2 sinh h) for 1/2, and the fine grid has little bias."""
    run = {"paths": 10_000, "save_at": [19], "params": {size: unit}}
    text = warning_of(REVERTING, 19, 10, **run)
    found = re.search(
        r"variance of x .* 19 is too low by about (\S+) .* at least (\d+) steps", text
    )
    assert float(found[1]) / unit**2 == pytest.approx(0.5 - 0.95 / math.sinh(1.9), rel=0.25)
    assert_mean((nvsde.simulate(REVERTING, 19, int(found[2]), seed=1, **run).x / unit) ** 2, 0.5)


@pytest.mark.parametrize(("steps", "paths"), [(100, 3000), (40_000, 1), (40_000, 40)])
def test_short_steps_pass_and_the_paths_keep_their_bits(steps, paths):
    run = {"T": 10.0, "steps": steps, "paths": paths, "seed": 1, "save_at": [10, 0, 2.5, 1 / 3]}
    checked = nvsde.simulate(REVERTING, **run)
    assert checked.identical(nvsde.simulate(REVERTING, **run, check=False))
    assert np.array_equal(checked.x, nvsde.compile(REVERTING).simulate(**run)[..., 0])


def test_it_can_be_left_out_and_needs_no_other_kernel():
    kernels = nvsde.compile(REVERTING)._SIMULATOR.kernels
    nvsde.simulate(REVERTING, 19, 10, 1000, check=False)
    before = set(kernels)
    warning_of(REVERTING, 19, 10, 1000)
    assert set(kernels) == before


def test_a_transient_is_judged_only_if_it_is_saved():
    """A pendulum falls from near the top, and comes to rest."""
    run = {"x0": [3, 0], "params": {rate: 2, size: 0}, "scheme": "euler"}
    assert "at t = 8 " in warning_of(PENDULUM, 60, 1000, 100, save_at=[8, 60], **run)
    nvsde.simulate(PENDULUM, 60, 1000, 100, save_at=[60], **run)


def test_shot_noise_that_decays_within_a_step_is_warned_of():
    shots = SDE.from_equations({x: -200 * x * dt + nvsde.poisson("dN", rate=50)}, x0=0)
    assert "too high" in warning_of(shots, 10, 1000, 2000, save_at=[10])
    found = nvsde.simulate(shots, 0.2, "auto", 2000, save_at=[0.2], seed=1)
    assert_mean(found.x, 0.25)  # by Campbell's theorem


def test_one_long_path_whose_energy_creeps_is_warned_of():
    """No stretch that the first round can afford shows a visible error."""
    run = {"x0": [1, 0], "params": {rate: 0, size: 0}, "save_at": [40_000]}
    assert "too few" in warning_of(PENDULUM, 40_000, 1_000_000, 1, **run)


@pytest.mark.slow
def test_a_pendulum_that_runs_hot_is_warned_of_although_its_paths_part():
    run = {"params": {rate: 1e-3, size: 0.02}, "save_at": [10_000]}
    assert re.search("variance of y .* too high", warning_of(PENDULUM, 10_000, 50_000, 4000, **run))


def test_the_end_of_a_sweep_is_not_lost_among_its_other_paths():
    rates = np.geomspace(0.01, 9, 2000)
    assert "parameters of path 1999" in warning_of(REVERTING, 10, 100, 2000, params={rate: rates})
    nvsde.simulate(REVERTING, 10, 1000, 2000, params={rate: rates}, save_at=[10])


def test_three_point_increments_are_checked_where_normal_ones_are_exact():
    """One such step gives a variance of 3.4, where it is e² - e."""
    growth = SDE(x, 0, x, x0=1, calculus="stratonovich")
    nvsde.simulate(growth, 1, 1, 100_000)
    assert "variance of x" in warning_of(growth, 1, 1, 100_000, increments="three_point")


def test_a_complex_variable_that_runs_backwards_is_checked():
    turning = SDE(z, sp.I * z, [], x0=1)
    assert re.search(
        r"mean of (re|im)\(z\) at t = 0 ", warning_of(turning, 0, 200, 1, t0=9, scheme="euler")
    )


def test_a_tolerance_that_is_too_loose_is_warned_of():
    """A bounded noise has no rate that would shorten the steps."""
    crossed = SDE([x, y], [0, 0], sp.diag(sp.cos(y), sp.sin(x)), x0=[0, 0])
    assert "Lower rtol" in warning_of(crossed, 10, 1, 1000, atol=100)
    nvsde.simulate(crossed, 10, 1, 1000, atol=0.1)


def test_the_spurious_variance_of_a_slow_variable_is_warned_of():
    averaging = SDE([x, y], [-1e5 * x, x**2 - y], [[2e5**0.5], [0]], x0=[0, 1])
    assert "variance of y" in warning_of(averaging, 3, 30, 200, scheme="stiff", save_at=[3])


def test_a_growth_that_the_stiff_scheme_follows_in_the_same_parts_on_any_grid_is_warned_of():
    growing = SDE(x, x - x**2, [], x0=1e-6)
    assert "too high" in warning_of(growing, 10, 1, 1, scheme="stiff")


def test_automatic_steps_give_the_law_and_the_paths_of_their_number():
    found = nvsde.simulate(REVERTING, 100, "auto", 10_000, seed=1)
    assert_mean(found.x[:, -1] ** 2, 0.5)
    assert found.attrs["steps"] <= 1024  # where the bias is 0.2%
    assert found.identical(nvsde.simulate(REVERTING, 100, found.attrs["steps"], 10_000, seed=1))


def test_a_late_fast_spell_is_not_lost_in_the_average_over_a_calm_half():
    speed = sp.Piecewise((0.005, t < 0.9), (700, True))
    trap = SDE(x, -speed * x, sp.Piecewise((0.5, t < 0.9), (1, True)), x0=0, time=t)
    assert "variance of x" in warning_of(trap, 1, 1040, 580, save_at=[1], scheme="euler")


def test_a_large_offset_does_not_hide_a_variance():
    assert "variance of x" in warning_of(SDE(x, 1e9 - x, 1, x0=1e9), 19, 10, 10_000)


def test_a_pulse_that_every_coarse_grid_steps_over_is_found():
    """It is a day's burst in a year of monthly steps, and adds √π to the variance."""
    burst = SDE(x, 0, 0.01 + sp.exp(-((t - 100.3) ** 2) / 2), x0=0, time=t)
    assert "variance of x" in warning_of(burst, 365, 12, 2000, save_at=[365])
    found = nvsde.simulate(burst, 365, "auto", 2000, save_at=[365], seed=1)
    assert_mean(found.x**2, 0.0365 + 0.02 * math.sqrt(2 * math.pi) + math.sqrt(math.pi))


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"rtol": 1e-3, "atol": 1e-3}, marks=pytest.mark.slow)]
)
def test_steps_that_hold_a_whole_number_of_cycles_are_warned_of(options):
    """Halves and thirds of a step all read the cycle at its crest."""
    hourly = SDE(x, 0, 1 + 0.8 * sp.cos(2 * sp.pi * t), x0=0, time=t)
    assert "variance of x" in warning_of(hourly, 48 * 365, 365, 500, save_at=[48 * 365], **options)


def test_automatic_steps_find_the_pulses_of_a_rate_although_jumps_alone_are_exact():
    seasonal = nvsde.poisson("dN", rate=10 * sp.exp(200 * (sp.cos(2 * sp.pi * (t - 0.3)) - 1)))
    counting = SDE.from_equations({x: seasonal}, x0=0, time=t)
    assert_mean(nvsde.simulate(counting, 64, "auto", 100, seed=1).x[:, -1], 640 * i0e(200))


def test_a_threshold_that_a_fast_drift_passes_and_leaves_within_a_step_is_warned_of():
    """After a dose in x, y peaks at a half."""
    peak = nvsde.event({size: 1}, when=(y > 0.3) & (size < 1))
    dosed = SDE([x, y, size], [-2 * x, 2 * x - y, 0], [[0], [y / 10], [0]], events=[peak])
    with pytest.warns(UserWarning, match="rate of 2"):
        nvsde.compile(dosed).simulate(720, 30, 8, x0=[1, 0, 0])
    assert nvsde.simulate(dosed, 720, "auto", 8, x0=[1, 0, 0])["size"][:, -1].all()


def test_automatic_steps_get_past_unstable_ones():
    found = nvsde.simulate(
        REVERTING, 1, "auto", 2000, params={rate: 300}, scheme="euler", seed=1, save_at=[1]
    )
    assert_mean(found.x**2, 1 / 600)


@pytest.mark.slow
def test_automatic_steps_do_not_get_past_an_explosion():
    exploding = SDE(x, x**2, [], x0=1)
    with pytest.raises(nvsde.DomainError, match="explode"):
        nvsde.simulate(exploding, 2, "auto", 1, save_at=[2])


@pytest.mark.parametrize(
    ("bad", "message"), [({"steps": "Auto"}, '"auto"'), ({"check": "no"}, "True")]
)
def test_bad_arguments_are_refused(bad, message):
    with pytest.raises(TypeError, match=message):
        nvsde.simulate(REVERTING, 1, paths=1, **{"steps": 4} | bad)


@pytest.mark.slow
def test_steps_that_are_searched_in_halves_are_compared_with_finer_ones_than_those():
    """Any long step is cut into the same parts. The mean interval is a double integral."""
    spike = nvsde.event({x: -5, y: y + 1}, when=x > 12)
    neuron = SDE([x, y], [x**2 + 0.5, 0], [[1.3], [0]], x0=[-5, 0], events=[spike])

    def rise(u, v):
        return math.exp(2 * ((u**3 - v**3) / 3 + 0.5 * (u - v)) / 1.3**2)

    interval = 2 / 1.3**2 * dblquad(rise, -5, 12, lambda v: v - 12, lambda v: v)[0]
    counts = nvsde.simulate(neuron, 120, "auto", 400, save_at=[20, 120], seed=1).y
    assert_mean(counts[:, 1] - counts[:, 0], 100 / interval, bias=0.025 * 100 / interval)
