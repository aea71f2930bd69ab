"""How the stiff scheme cuts its steps does not change the law, and when it is advised."""

import nvsde
import pytest
import sympy as sp
from nvsde import SDE

from benchmarks import stiff_cases
from tests.assertions import assert_converged, assert_mean

x, y, z, rate, slow, fast = sp.symbols("x y z rate slow fast", real=True)
v = sp.Symbol("v", positive=True)

# x has the mean 100 and the variance 100. One variable reads its square, and one has it as a rate.
READ = SDE(
    [x, y, z],
    [rate * (100 - x), (x - 100) ** 2 / 100 + x / 100 - y, 10 * (100 - x * z)],
    [[sp.sqrt(rate * (100 + x))], [0], [0]],
    x0=[100, 2, 1],
)


@pytest.mark.parametrize("speed", [30, 1e3, 1e6])
def test_a_fast_variables_variance_does_not_depend_on_what_reads_it(speed):
    ends = nvsde.compile(READ, scheme="stiff").simulate(1.0, 20, 2000, params={rate: speed}, seed=1)
    assert_mean((ends[:, 0] - 100) ** 2, 100)
    assert_mean(ends[:, 1], 2)


def test_nor_on_a_tolerance_near_its_spread():
    run = {"params": {rate: 1e5}, "seed": 1, "atol": [30, 0.1, 1]}
    ends = nvsde.compile(READ, scheme="stiff").simulate(0.1, 2, 2000, **run)
    assert_mean((ends[:, 0] - 100) ** 2, 100)


def test_nor_on_whether_its_noise_is_skewed_where_the_path_happens_to_be():
    """A path below 0.57 has noise that would call for short parts, were it at rest there."""
    factor = SDE(v, 200 * (0.8 - v), 4.8 * sp.sqrt(v), x0=2.8)
    ends = nvsde.compile(factor, scheme="stiff").simulate(1.0, 2, 20_000, seed=1)
    assert_mean((ends - 0.8) ** 2, variance := 0.8 * 4.8**2 / 400, bias=0.05 * variance)


@pytest.mark.slow
def test_expectation_resolves_a_fast_factor_only_while_the_payoff_remembers_it():
    """The stationary variance is ξ² θ / 2κ."""
    fed = SDE([v, y], [1e6 * (1 - v), v**2 - y], [[200 * sp.sqrt(v)], [0]], x0=[1, 1])
    found = nvsde.expectation(fed, 50 * (v - 1) ** 2, 5, tol=0.1, seed=1)
    assert_converged(found, 1, tols=2)


def test_a_pendulum_that_turns_faster_than_the_step_keeps_its_temperature():
    """By Gibbs's law, the variance of its speed is σ² over twice the friction."""
    pendulum = SDE([x, y], [y, -sp.sin(x) - x / 3 - y / 30], [[0], [0.12]], x0=[0, 0])
    ends = nvsde.compile(pendulum, scheme="stiff").simulate(1600.0, 1000, 200, seed=1)
    assert_mean(ends[:, 1] ** 2, 0.12**2 * 15, bias=0.02)


def test_the_ladders_still_follow_a_fast_rate_that_changes_within_one_step():
    sde = stiff_cases.robertson()
    ends = nvsde.compile(sde, scheme="stiff").simulate(1e7, 1, 32, seed=1)
    assert ends.mean(0) == pytest.approx(stiff_cases.radau(sde, 1e7), rel=0.05)


@pytest.mark.parametrize("steps", [10_000, 20_000])
@pytest.mark.parametrize("follows", [0, 1e5])
def test_a_slow_oscillator_keeps_its_energy(steps, follows):
    duffing = SDE([x, y, z], [y, x - x**3, rate * (x**2 - z)], [], x0=[0, 2, 0])
    [[a, b, _]] = nvsde.compile(duffing, scheme="stiff").simulate(
        2000.0, steps, 1, params={rate: follows}
    )
    assert b**2 / 2 + a**4 / 4 - a**2 / 2 == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("turning", "decay", "options", "is_stiff"),
    [
        (1e4, 0, {}, False),
        (0, 50, {}, False),
        (1e4, 1e5, {}, False),
        (1, 1e5, {}, True),
        (1, -10, {"atol": 1e-3}, False),
        (1, 1e17, {"atol": 1e-3}, True),
    ],
)
def test_an_error_advises_it_only_for_a_fast_decay(turning, decay, options, is_stiff):
    model = SDE([x, y, z], [slow * y, -slow * sp.sin(x), -fast * sp.sinh(z)], [], x0=[1, 0, 0.1])
    with pytest.raises(nvsde.DomainError) as caught:
        nvsde.compile(model).simulate(1.0, 4, 1, params={slow: turning, fast: decay}, **options)
    assert ("stiff" in str(caught.value)) == is_stiff
