"""Events that only keep a contract's books give the payoff that a user would have written."""

import math

import nvsde
import pytest
import sympy as sp
from nvsde import SDE, at, event, exit_time, integral, survives
from nvsde.estimators.control.contracts import without_bookkeeping
from nvsde.estimators.planning.run import Call
from nvsde.estimators.problem.arguments import read_problem
from scipy.stats import norm

from tests.assertions import assert_converged

x, t, clock, paid, B = sp.symbols("x t clock paid B", real=True)
alive = sp.Symbol("alive", integer=True)
knock_out = event({alive: 0}, when=(x > B) & (alive > 0))
goes_on = sp.Piecewise((alive, x < 1), (0, True))
calls = event({paid: paid + (alive - goes_on) * t, alive: goes_on}, at=[1, 2, 3])


def model(*events, drift=0, speed=0):
    state, noise = [x, alive, paid, clock], [[1], [0], [0], [0]]
    params = {B: 1} if any(each.when is not None for each in events) else {}
    start = [0, 1, 0, 0]
    return SDE(state, [drift, 0, 0, speed], noise, time=t, events=events, x0=start, params=params)


def rewritten(sde, payoff, T=2, x0=None, wrt=None, method="auto"):
    """The payoff that is sampled in its place, or None if the events stay."""
    problem = read_problem(sde, payoff, T, x0, None, wrt, None)
    found = without_bookkeeping(Call(method, "auto", 0, 1, None, None), problem)
    return None if found.sde.events else found.payoffs[0]


def test_a_flag_becomes_a_barrier_and_its_clock_an_exit_time():
    assert rewritten(model(knock_out), alive * x**2) == survives(x <= B) * x**2
    assert rewritten(model(knock_out, speed=alive), clock) == exit_time(x <= B)
    assert rewritten(model(knock_out), integral(alive)) == exit_time(x <= B)
    stamp = event({alive: 0, paid: t}, when=(x > B) & (alive > 0))
    assert rewritten(model(stamp), paid + alive * t) == exit_time(x <= B)


@pytest.mark.parametrize(("T", "second"), [(2, x), (2.5, at(x, 2))])
def test_dated_books_are_written_out_up_to_the_horizon(T, second):
    payoff = rewritten(model(calls), paid, T)
    for first_value, second_value, owed in [(2, 0, 1), (0, 2, 2), (0, 0, 0)]:
        values = {at(x, 1): first_value, second: second_value, alive: 1, paid: 0}
        assert payoff.xreplace({k: sp.S(v) for k, v in values.items()}) == owed


def test_events_stay_where_a_payoff_would_differ_or_gain_nothing():
    assert rewritten(model(knock_out, drift=-alive), alive * x) is None  # the model reads the flag
    assert rewritten(model(knock_out), integral(alive * x)) is None
    assert rewritten(model(knock_out), alive * x, x0={alive: 0}) is None
    assert rewritten(model(knock_out), alive * x, method="mc") is None
    assert rewritten(model(knock_out, speed=alive), integral(clock)) is None
    assert rewritten(model(calls), paid, wrt=[t]) is None
    assert rewritten(model(calls), paid, T=2 - 1e-13) is None
    assert rewritten(model(calls, drift=-(x**3)), paid) is None
    with_dividend = model(calls, event({x: x - 1}, at=[1]))
    problem = read_problem(with_dividend, paid, 2, None, None, None, None)
    assert without_bookkeeping(Call("auto", "auto", 0, 1, None, None), problem) is problem


@pytest.mark.slow
def test_a_barrier_event_has_the_chance_of_the_reflection_principle_and_a_pathwise_delta():
    found = nvsde.expectation(model(knock_out), alive, 2, tol=1e-4, wrt=[x, B], seed=1)
    assert_converged(found, 2 * norm.cdf(1 / math.sqrt(2)) - 1, tols=3)
    assert found.gradient[x].method == "pathwise"
    slope = math.sqrt(2) * norm.pdf(1 / math.sqrt(2))
    assert found.gradient[B].value == pytest.approx(slope, abs=4 * found.gradient[B].stderr)
