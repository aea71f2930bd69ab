"""The fit, the schedule and the reading of a reward, each alone."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from nvsde import SDE, fixings, integral, survives
from nvsde.estimators.exercise.reward import reward_of
from nvsde.estimators.exercise.ridges import Regression
from nvsde.estimators.exercise.schedule import dates_for_any_time, schedule_of
from nvsde.estimators.sampling.sobol import first_points
from nvsde.runtime.solver.grid import Interval
from scipy.stats import qmc

x, y, t = sp.symbols("x y t", real=True)
PAIR = SDE([x, y], [0, 0], sp.eye(2), time=t)


@pytest.mark.parametrize("unit, offset", [(1, 0), (1e-9, 0), (1e3, 1e9)])
def test_ridges_find_a_kink_along_any_direction_in_any_units(unit, offset):
    rng = np.random.default_rng(1)
    features = rng.standard_normal((4, 2000))
    features[3] = 2 * features[0]  # it adds nothing
    targets = np.hypot(features[0] - 2 * features[1] + features[2] - 1, 0.1)
    regression = Regression.of(unit * features + offset, np.ones(2000), unit * targets)
    fit, residuals = regression.fitted(6, None, False, rng)
    assert residuals.std() < 0.01 * unit
    centred = np.vstack([np.ones(2000), unit * features + offset - fit.centres[:, None]])
    values = fit.linear @ centred + fit.heights @ np.hypot(fit.ridges @ centred, 1)
    assert values == pytest.approx(unit * targets - residuals, abs=1e-6 * unit)


@given(st.integers(8, 300), st.floats(0.01, 0.99), st.sampled_from([1, 4, 64]))
def test_every_segment_has_whole_cells_and_they_reach_each_date(count, cut, parts):
    cuts = [0, cut, 1]
    dates, sparsity = dates_for_any_time(count, cuts, may_jump=True)
    schedule = schedule_of(dates, sparsity, cuts, np.linspace(0, 1, 41) ** 2).divided(parts)
    intervals, segments = (
        np.reshape(a, (-1, n)) for a, n in zip(schedule.rows, (7, 3), strict=True)
    )
    assert not (segments[:, 2] % parts).any() and cut in dates[sparsity == 2]
    for row in map(Interval._make, intervals):
        _, step, steps = segments[int(row.first_segment) :][: int(row.segments)].T
        assert steps.sum() == row.steps and row.start + step @ steps == pytest.approx(row.date)


def test_the_bridge_gives_independent_increments():
    schedule = schedule_of(np.array([1.0]), np.array([2]), [0, 0.1, 0.7, 1], None)
    (shares, deviations), normals = schedule.bridge.reshape(-1, 2).T, np.eye(3)
    path, end = [np.zeros(3)], deviations[-1] * normals[-1]
    for share, deviation, z in zip(shares[:-1], deviations, normals, strict=False):
        path.append(path[-1] + share * (end - path[-1]) + deviation * z)
    increments = np.diff([*path, end], axis=0)
    assert increments @ increments.T == pytest.approx(np.diag([0.1, 0.6, 0.3]))


def test_the_first_points_are_sobols():
    words = first_points(64, 8).view(np.uint64).reshape(64, 8) / 2.0**64
    assert {*map(tuple, words)} == {*map(tuple, qmc.Sobol(8, scramble=False).random(64))}


def test_a_discount_and_what_has_accrued_are_taken_out_of_a_reward():
    discount, coupons = sp.exp(-integral(y)), fixings(x, [1, 2]).sum()
    found = reward_of(PAIR, 3 * (coupons + discount * sp.Min(x, y)))
    assert (found.paid, found.scale, found.rest) == (3 * coupons, discount, 3 * sp.Min(x, y))
    assert found.groups == ((-x, -y),) and found.functionals == (integral(y),)


def test_a_knock_out_scales_a_reward_only_if_nothing_accrues_after_it():
    alive = survives(x > 0)
    assert reward_of(PAIR, alive * y).scale == alive
    assert reward_of(PAIR, alive * y + integral(x)).scale == 1
    assert reward_of(PAIR, (1 - alive) * y).functionals == (alive,)
