"""The stiff scheme, against Lyapunov's equation, Radau and closed forms."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE
from scipy.linalg import solve_continuous_lyapunov

from benchmarks import stiff_cases
from tests.assertions import assert_converged, assert_mean

x, y, t, rate = sp.symbols("x y t rate", real=True)
TRAP = SDE(x, rate * (sp.sin(t) - x), 0.3 * sp.sqrt(2 * rate), x0=5, time=t, params={rate: 1e5})


def stiff(sde):
    return nvsde.compile(sde, scheme="stiff")


def assert_has_the_traps_law(ends):
    """At T = 1 it is normal, about sin 1."""
    assert_mean(ends, math.sin(1), variance=0.09)
    assert ends.var() == pytest.approx(0.09, rel=4 * math.sqrt(2 / len(ends)))


def assert_covariance(sample, expected):
    errors = np.sqrt((expected**2 + np.outer(*[np.diag(expected)] * 2)) / len(sample))
    assert (abs(np.cov(sample.T) - expected) < 4.5 * errors).all()


@pytest.mark.parametrize("fast", [10, 1e4, 1e8])
def test_a_linear_system_has_lyapunovs_covariance_after_one_step(fast):
    drift, noise = sp.Matrix([[-1, 1], [-rate, -rate]]), sp.diag(1, sp.sqrt(rate))
    module = stiff(SDE([x, y], list(drift * sp.Matrix([x, y])), noise, x0=[3, 50]))
    A, B = (np.array(m.subs(rate, fast), float) for m in (drift, noise))
    ends = module.simulate(20.0, 1, 20_000, params={rate: fast}, seed=1)
    assert_covariance(ends, solve_continuous_lyapunov(A, -B @ B.T))


@pytest.mark.parametrize("fast", [1e3, 1e8])
def test_a_fast_variable_forgets_its_start_and_keeps_its_variance(fast):
    ends = stiff(TRAP).simulate(1.0, 10, 20_000, params={rate: fast}, seed=1)[:, 0]
    assert_has_the_traps_law(ends)


def test_noise_replays_and_threads_change_no_bit():
    module = stiff(TRAP)
    ends = module.simulate(1.0, 4, 70, seed=2, threads=2)
    assert np.array_equal(ends[:3], module.simulate(1.0, 4, 3, seed=2, threads=1))
    assert np.array_equal(ends, module.integrate(1.0, *module.noise(1.0, 4, 70, seed=2)))
    with pytest.raises(ValueError, match="normal increments"):
        module.simulate(1.0, 4, 3, increments="three_point")


@pytest.mark.slow
def test_the_heat_equation_on_a_hundred_nodes_takes_fifty_steps():
    ends, places = stiff(stiff_cases.heat(100)).simulate(1.0, 50, 1024, seed=1), [0, 10, 49]
    s = (np.array(places) + 1) / 101
    assert_covariance(ends[:, places], (np.minimum.outer(s, s) - np.outer(s, s)) / 2)


@pytest.mark.parametrize(("T", "accuracy"), [(40, 1e-3), (1e5, 1e-2)])
def test_robertsons_kinetics_keep_their_mass(T, accuracy):
    sde = stiff_cases.robertson()
    ends = stiff(sde).simulate(T, 50, 256, seed=1)
    assert ends.mean(0) == pytest.approx(stiff_cases.radau(sde, T), rel=accuracy)
    assert ends.sum(1) == pytest.approx(1, abs=1e-12)


def test_the_weak_order_is_two_with_noise_that_does_not_commute():
    """The step's mean, by Gauss-Hermite quadrature over its increments, errs as h³."""
    module = stiff(SDE([x, y], [y - x, -y], [[y, 0], [0, x]], x0=[1, 0.5]))
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    first, second, eta = (a.ravel() for a in np.meshgrid(nodes, nodes, [-1.0, 1.0], indexing="ij"))
    chances = np.einsum("i,j,k->ijk", weights, weights, [0.5, 0.5]).ravel() / (2 * np.pi)
    moments = sp.Matrix([[-2, 2, 1], [0, -2, 1], [1, 0, -2]])  # of x², xy and y²

    def error(h):
        dW = np.column_stack([first, second])[:, None] * math.sqrt(h)
        exact = (np.array((moments * h).evalf().exp(), complex).real @ [1, 0.5, 0.25])[0]
        return chances @ module.integrate(h, dW, eta[:, None])[:, 0] ** 2 - exact

    assert math.log2(error(0.01) / error(0.005)) == pytest.approx(3, abs=0.1)


def test_a_solve_that_fails_names_the_time():
    module = stiff(SDE(x, x**2, 1e-9, x0=1))
    with pytest.raises(module.DomainError, match=r"t = (0\.9|1)"):
        module.simulate(2.0, 20, 32, seed=1)


def test_fixed_steps_through_a_sudden_transition_warn_of_its_time():
    module = stiff(stiff_cases.van_der_pol())
    with pytest.warns(UserWarning, match=r"t = 80[67].*unstable.*rtol"):  # (3/2 − log 2)·1000
        module.simulate(1000.0, 1000, 8, seed=1)


@pytest.mark.filterwarnings("error")
def test_a_slow_variable_gains_the_right_amount_from_a_far_start():
    fed = SDE([x, y], [-1e5 * x, 1e5 * x**4], [[1e-3], [0]], x0=[1, 0])
    assert stiff(fed).simulate(1.0, 10, 32, seed=1)[:, 1].mean() == pytest.approx(0.25, rel=0.01)


def test_a_loose_tolerance_still_gives_a_fast_variable_its_law():
    ends = stiff(TRAP).simulate(1.0, 10, 4000, seed=1, atol=100)[:, 0]
    assert_has_the_traps_law(ends)


def test_a_fast_square_root_process_keeps_its_gamma_law():
    """Its shape is 1, so the fourth central moment is 9."""
    ends = stiff(SDE(x, 300 * (1 - x), sp.sqrt(600 * x), x0=1)).simulate(1.0, 5, 4000, seed=1)
    assert ends.var() == pytest.approx(1, abs=4 * math.sqrt(8 / len(ends)))


def test_a_fast_oscillation_is_warned_of_and_a_jump_that_reads_a_fast_variable_refused():
    ringing = SDE([x, y], [1e4 * y, -1e4 * (x + x**3 / 1000) - 2 * y], [[0], [0.2]], x0=[1, 0])
    with pytest.warns(UserWarning, match="oscillated"):
        stiff(ringing).simulate(3.0, 100, 8, seed=1)
    reads = nvsde.event({y: y + x}, rate=20)
    module = stiff(SDE([x, y], [-1e5 * x, 0], [[450], [0]], x0=[0, 0], events=[reads]))
    with pytest.raises(module.DomainError, match="move or read"):
        module.simulate(1.0, 20, 8, seed=1)


def test_an_explicit_scheme_names_the_stiff_one():
    module = nvsde.compile(TRAP, scheme="euler")
    with pytest.raises(module.DomainError, match='scheme="stiff"'):
        module.simulate(1.0, 10, 32, seed=1)


def test_expectation_picks_it_and_a_time_average_has_no_spurious_variance():
    """The cubic term moves nothing, but keeps x from being a linear factor."""
    trap = SDE(x, TRAP.drift[0] - x**3, TRAP.diffusion, x0=TRAP.x0, time=TRAP.time)
    found = nvsde.expectation(
        trap, nvsde.integral(x**2) ** 2, 1, tol=1e-3, params={rate: 1e5}, seed=1
    )
    assert (found.scheme, found.converged) == ("stiff", True)
    assert found.value == pytest.approx((0.59 - math.sin(2) / 4) ** 2, abs=3e-3)


@pytest.mark.parametrize("payoff", [y < 1.01, nvsde.survives(y < 1.01)])
@pytest.mark.slow
def test_a_threshold_inside_the_spurious_variance_is_not_called_converged(payoff):
    """The truth is 1, and every grid that this budget allows gives about a half."""
    averaging = SDE([x, y], [-1e6 * x, x**2], [[2e6**0.5], [0]], x0=[0, 0])
    with pytest.warns(UserWarning, match="too long"):
        found = nvsde.expectation(averaging, payoff, 1.0, tol=0.02, seed=1, budget=1e7)
    assert not found.converged


@pytest.mark.parametrize("scheme", ["auto", "stiff"])
def test_a_rotation_is_not_stiff_and_ladders_do_not_hide_its_bias(scheme):
    """The radius is a diffusion of its own, which the same model without the rotation gives."""
    pull = 1.5 * (1 - x**2 - y**2)
    drift = [pull * x - rate * y, pull * y + rate * x]
    cycle = SDE([x, y], drift, 0.15 * sp.eye(2), x0=[0.4, -0.1], params={rate: 50})
    found = nvsde.expectation(cycle, x**2 + y**2 > 0.88, 1.0, tol=0.01, seed=1, scheme=scheme)
    still = nvsde.compile(cycle).simulate(1.0, 64, 40_000, params={rate: 0}, seed=1)
    assert found.scheme == scheme.replace("auto", "nv")
    assert found.value == pytest.approx(((still**2).sum(1) > 0.88).mean(), abs=0.03)


def test_jumps_of_a_fast_variable_need_steps_that_follow_it():
    kicks = nvsde.event({x: x + 1}, rate=5)
    module = stiff(SDE([x, y], [-1e3 * x, 1e3 * x**2], [[1e-3], [0]], x0=[0, 0], events=[kicks]))
    with pytest.raises(module.DomainError, match="rtol in simulate"):
        module.simulate(1.0, 10, 32, seed=1)
    # Each jump adds a half, and the square of the mean adds 1000 * 0.005².
    gained = module.simulate(1.0, 10, 512, seed=1, rtol=1e-3, atol=1e-3)[:, 1]
    assert_mean(gained, 2.5 + 0.025)


@pytest.mark.slow
def test_expectation_resolves_a_fast_variable_that_is_not_normal():
    """Long steps would give this variable a normal law, whose fourth moment is not 1."""
    quartic = SDE(x, -300 * x**3, 600**0.5, x0=1)
    found = nvsde.expectation(quartic, x**4, 1.0, tol=0.03, seed=1, scheme="stiff")
    assert_converged(found, 1, tols=3)


def test_a_threshold_event_may_kick_a_fast_variable():
    """Each of three kicks adds a half to y."""
    z = sp.Symbol("z", real=True)
    kicks = nvsde.event({x: x + 1, z: 0}, when=z > 0.3)
    sde = SDE([x, y, z], [-1e3 * x, 1e3 * x**2, 1], [[1e-3], [0], [0]], x0=[0] * 3, events=[kicks])
    ends = stiff(sde).simulate(1.0, 7, 32, seed=1, rtol=1e-5, atol=1e-5)
    assert ends[:, 1] == pytest.approx(1.5, rel=0.01)
