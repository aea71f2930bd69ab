"""Events on dates and on conditions, in a generated module."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, DomainError, dt, event, poisson, wiener

from tests.assertions import assert_mean

x, v, n, t, a, b = sp.symbols("x v n t a b", real=True)

DOSED = SDE(
    x,
    -x,
    [],
    time=t,
    events=[event({x: x + t}, at=[0.7, a, 9]), event({x: 2 * x}, at=0.7)],
    x0=1,
    params={a: 0.3},
)
FIRST = math.exp(-0.3) + 0.3
SECOND = 2 * (FIRST * math.exp(-0.4) + 0.7)


@pytest.mark.parametrize("steps", [1, 7, 10])
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_a_value_saved_on_a_date_is_the_one_after_its_events(steps, kind):
    saved = nvsde.compile(DOSED).simulate(1, steps, 1, save_at=np.array([0.1 + 0.2, 0.7, 1], kind))
    assert saved.ravel() == pytest.approx([FIRST, SECOND, SECOND * math.exp(-0.3)], rel=1e-13)


def test_a_restart_on_a_date_does_not_repeat_its_event():
    simulate = nvsde.compile(DOSED).simulate
    assert simulate(0.7, 3, 1, t0=0.3, x0=[FIRST])[0, 0] == pytest.approx(SECOND)
    with pytest.warns(UserWarning, match="dated t = 0 does not happen"):
        simulate(1, 1, 1, params={a: 0})


def test_a_date_must_lie_on_the_grid_of_the_callers_noise():
    module, state = nvsde.compile(DOSED), np.ones(1)
    for k in range(7):
        module.step(state, k * 0.1, 0.1, np.empty(0), 1.0, module.pack())
    assert state[0] == pytest.approx(SECOND)
    with pytest.raises(ValueError, match="date lies inside"):
        module.step(state, 0, 0.5, np.empty(0), 1.0, module.pack())
    with pytest.raises(ValueError, match="inside one of the 3 steps"):
        module.integrate(1, np.empty((1, 3, 0)))
    with pytest.raises(ValueError, match="date cannot differ between paths"):
        module.simulate(1, 1, 2, params={a: [0.1, 0.2]})


BALL = SDE([x, v], [v, -10], [], x0=[5, 0], events=[event({v: -0.8 * v}, when=x <= 0)])


@pytest.mark.parametrize("steps", [1, 7, 300])
def test_a_ball_bounces_where_it_lands_however_long_the_step(steps):
    # It lands at t = 1, 2.6 and 3.88, and leaves the last time at 5.12.
    [[height, speed]] = nvsde.compile(BALL).simulate(4, steps, 1)
    assert (height, speed) == pytest.approx((5.12 * 0.12 - 5 * 0.12**2, 5.12 - 1.2), abs=1e-6)


def test_endless_bounces_are_an_error():
    with pytest.raises(DomainError, match="fire without end at t = 9"):
        nvsde.compile(BALL).simulate(10, 10, 1)


RENEWED = SDE(
    [x, n],
    [a, 0],
    [[1], [0]],
    events=[event({x: b}, when=x > 1), event({n: n + 1}, when=x > 1)],
    x0=[0, 0],
    params={a: 3, b: 0},
)


@pytest.mark.parametrize("steps", [1, 16])
def test_the_bridge_finds_every_crossing_of_a_brownian_motion(steps):
    # The count is the whole part of the running maximum, and x + n is the free motion.
    module = nvsde.compile(RENEWED)
    dW, _ = module.noise(2, steps, 200_000, seed=1)
    position, count = module.integrate(2, dW).T
    assert position + count == pytest.approx(6 + dW.sum((1, 2)), abs=1e-6) and position.max() <= 1

    def passes(level):
        below, mirror = (math.erfc((level + s * 6) / 2) / 2 for s in (-1, 1))
        return below + math.exp(6 * level) * mirror

    assert_mean(count, sum(map(passes, range(1, 25))))
    assert_mean(count >= 8, passes(8))


def test_a_start_inside_the_condition_fires_at_once():
    assert (nvsde.compile(RENEWED).simulate(1e-6, 1, 10, x0=[5, 0], seed=1)[:, 1] == 1).all()


@pytest.mark.parametrize(
    ("reset", "message"), [(2, "inside its own condition"), (1, "without end")]
)
def test_a_reset_must_leave_its_condition(reset, message):
    with pytest.raises(DomainError, match=message):
        nvsde.compile(RENEWED).simulate(2, 4, 100, params={b: reset}, seed=1)


def test_a_jump_sets_off_a_condition_and_that_another():
    carries = [event({x: 0, v: v + 1}, when=x >= 3), event({v: 0, n: n + 1}, when=sp.Eq(v, 2))]
    dN = poisson("dN", rate=20)
    model = SDE.from_equations({x: dN, v: 0, n: 0, a: dN}, events=carries, x0=[0, 0, 0, 0])
    module = nvsde.compile(model)
    *digits, total = module.simulate(1, 1, 1000, seed=1).T
    assert np.array_equal([total % 3, total // 3 % 2, total // 6], digits)
    assert math.isinf(module.STRONG_ORDER)


def test_a_flag_and_a_clock_in_the_condition_give_a_refractory_period():
    # Each cycle is a first passage of mean 1/2 and variance 1/8, and then a rest of 1/4.
    awake, since = sp.symbols("awake since", real=True)
    events = [
        event({x: 0, awake: 0, since: t, n: n + 1}, when=(x > 1) & (awake > 0)),
        event({awake: 1}, when=(t > since + 0.25) & (awake < 1)),
    ]
    equations = {x: awake * (2 * dt + wiener("dW")), awake: 0, since: 0, n: 0}
    model = SDE.from_equations(equations, events=events, time=t, x0=[0, 1, 0, 0])
    counts = nvsde.compile(model).simulate(30, 150, 20_000, save_at=[6, 30], seed=1)[..., 3]
    assert_mean(counts[:, 1] - counts[:, 0], 24 / 0.75)
