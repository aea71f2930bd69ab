"""What `exercise` refuses, and the forms of its result."""

import json
import pickle

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, ModelError, at, exercise, fixings, integral

x, K, t = sp.symbols("x K t", real=True)
WALK = SDE(x, 0, 1, x0=0, time=t)
REWARD = sp.exp(-t) * sp.Max(K - x, 0)
RIGHT = exercise(REWARD, [0.5, 1])


def estimate(payoff, sde=WALK, **options):
    return nvsde.expectation(sde, payoff, 1, **{"tol": 0.01, "seed": 1, **options})


@pytest.mark.parametrize(
    "dates, message",
    [
        ([1, 0.5], "finite and increasing"),
        ([0.5, 0.5], "finite and increasing"),
        ([], "one or more"),
        ([-1, 1], "Time starts at 0"),
        ([0], "at least one after it"),
        (1, "at any time, give None"),
        ([t], "sequence of numbers"),
    ],
)
def test_bad_dates_are_refused(dates, message):
    with pytest.raises(ModelError, match=message):
        exercise(x, dates)


def test_a_right_inside_another_is_refused():
    with pytest.raises(ModelError, match="holds another exercise"):
        exercise(1 + RIGHT)


@pytest.mark.parametrize(
    "payoff", [sp.Max(RIGHT, 1), RIGHT**2, x * RIGHT, integral(RIGHT), RIGHT > 1]
)
def test_a_payoff_must_be_linear_in_a_right(payoff):
    with pytest.raises(ModelError, match="not linear in `exercise`"):
        estimate(payoff, params={K: 0})


@pytest.mark.parametrize(
    "reward, dates",
    [
        (at(x, 0.75), [0.5, 1]),
        (sp.Piecewise((at(x, 0.75), t > 0.7), (0, True)), None),
        (fixings(x, [0.75, 1]).mean(), [0.5, 1]),
        (fixings(x, [2, 3]).max(), [0.5, 1]),
        (at(x, 1), [0.25, 0.5]),
    ],
)
def test_a_reward_that_reads_the_future_is_refused(reward, dates):
    with pytest.raises(ModelError, match="reads the future"):
        estimate(exercise(reward, dates))


@pytest.mark.parametrize(
    "options, message",
    [({"method": "mc"}, "Drop method"), ({"wrt": [t]}, "dates of exercise are fixed")],
)
def test_settings_that_mean_nothing_for_it_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        estimate(RIGHT, params={K: 0}, **options)


def test_what_cannot_fit_a_policy_refuses_a_right(tmp_path):
    with pytest.raises(ValueError, match="after T = 1"):
        estimate(exercise(x, [1, 2]))
    with pytest.raises(ModelError, match="Only `expectation`"):
        nvsde.quantile(WALK, RIGHT, 1, 0.5, tol=0.1)
    with pytest.raises(ModelError, match="Only `expectation`"):
        nvsde.generate(WALK, tmp_path / "walk.py", payoff=RIGHT)
    u, i = sp.IndexedBase("u", shape=(3,)), sp.Symbol("i", integer=True)
    kept = SDE.from_equations({u[i]: nvsde.wiener("dW", shape=(3,))[i]}, x0={u: np.zeros(3)})
    with pytest.raises(ModelError, match="must be written out"):
        estimate(exercise(u[0]), kept)


def test_a_model_without_time_takes_the_rewards_t():
    assert estimate(RIGHT, SDE(x, 0, 1, x0=0), params={K: 0}) == estimate(RIGHT, params={K: 0})


def test_an_estimate_is_stored_shown_and_plotted():
    found = estimate({"$put$": RIGHT, "short": -RIGHT}, params={K: [0, 1]})
    assert pickle.loads(pickle.dumps([found, RIGHT])) == [found, RIGHT]
    lower, upper = json.loads(found.to_json())["bounds"]
    assert lower[0] == (-np.array(upper[1])).tolist() == found["$put$"].bounds[0].tolist()
    assert "of the paths stop before the last date" in str(found) and "upper" in found._repr_html_()
    figure = found.plot()
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes[1::2]] == ["exercise region"] * 4
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(found.exercised[0, 0].cumsum())
