"""The share of paths on which an exit time is cut off at the horizon."""

import json
import math
import pickle

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, exit_time
from scipy.stats import norm

x, level = sp.symbols("x level", real=True)
BROWNIAN = SDE(x, 0, 1, x0=0)


def chance_of_staying_below(height, T):
    """By the reflection principle."""
    return 2 * norm.cdf(height / math.sqrt(T)) - 1


def bound(share, found):
    """Four standard errors of a share of independent paths."""
    return 4 * np.sqrt(share * (1 - share) / found.levels[-1].samples)


@pytest.fixture(scope="module")
def found():
    payoffs = {"time": exit_time(x < 1), "end": x}
    return nvsde.expectation(BROWNIAN, payoffs, 2, tol=0.005, seed=1)


def test_it_is_the_chance_of_outlasting_the_horizon(found):
    share = chance_of_staying_below(1, 2)
    assert abs(found["time"].capped - share) < bound(share, found)
    assert math.isnan(found["end"].capped)


def test_it_is_printed_and_stored(found):
    share = found.capped[0]
    assert f"{100 * share:.3g}%, - of the paths reached the cap" in str(found)
    assert json.loads(found.to_json())["capped"] == [share, None]
    assert found.to_frame()["capped"]["time"] == share
    assert pickle.loads(pickle.dumps(found)) == found


def test_a_payoff_without_an_exit_time_has_none():
    found = nvsde.expectation(BROWNIAN, x**2, 1, tol=0.01, seed=1)
    assert found.capped is None and "capped" not in found.to_dict() and "cap" not in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mc", "mlmc-nv"])
def test_a_share_of_nothing_is_stored_too(method):
    found = nvsde.expectation(BROWNIAN, exit_time(abs(x) < 1), 100, tol=0.02, seed=1, method=method)
    assert found.to_dict()["capped"] == 0


@pytest.mark.slow
def test_each_level_of_a_long_strip_has_its_own_whatever_the_threads():
    heights = np.linspace(0.5, 2, 40)
    asked = {"rtol": 0.02, "params": {level: heights}, "seed": 1, "method": "mc"}
    one, two = (
        nvsde.expectation(BROWNIAN, exit_time(x < level), 2, threads=k, **asked) for k in (1, 2)
    )
    shares = chance_of_staying_below(heights, 2)
    assert (abs(one.capped - shares) < bound(shares, one)).all() and one == two
