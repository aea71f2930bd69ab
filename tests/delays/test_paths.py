"""Paths with delays, against the method of steps and plain NumPy."""

import importlib.util
import pickle
import tracemalloc

import numpy as np
import nvsde
import pytest
import scipy.sparse
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE, delayed, dt
from scipy.integrate import solve_ivp

from tests.delays.problems import FEEDBACK, TABLED, a, by_steps, dW, observed_order, s, t, tau, x

n, i, j = sp.symbols("n i j", integer=True)
u, A, lag = sp.IndexedBase("u", (n,)), sp.IndexedBase("A", (n, n)), sp.IndexedBase("lag", (n, n))
dB = nvsde.wiener("dB", shape=(n,))


def end_of(model, T, steps, **given):
    return nvsde.compile(model).simulate(T, steps, 1, seed=1, **given).ravel()[-1]


@pytest.mark.parametrize("delay", [0, 0.004, 0.05, 0.737, 1, 5])
@pytest.mark.parametrize("save_at", [None, [0.123, 1.01, 1.011, 3]], ids=["even", "uneven"])
def test_any_delay_has_an_error_of_order_two(delay, save_at):
    for steps in (24, 96, 384, 1536):
        found = end_of(FEEDBACK, 3, steps, params={tau: delay, s: 0}, save_at=save_at)
        assert abs(found - by_steps(3, delay)) < 0.15 * (3 / steps) ** 2


def test_a_start_that_leaves_the_history_keeps_order_two():
    given = {"x0": 1, "params": {tau: 0.73, s: 0, "past": ([-1, 0], [0, 0])}}
    for steps in (24, 96, 384):
        assert abs(end_of(TABLED, 3, steps, **given) - by_steps(3 - 0.73, 0.73)) < (3 / steps) ** 2


def test_a_run_is_continued_from_its_path_as_a_table():
    def run(T, steps, past, **more):
        given = {"params": {tau: 0.5, s: 1, "past": past}, "seed": 1, "check": False}
        return nvsde.simulate(TABLED, T, steps, 1, **given, **more).x[0]

    whole, first = run(4, 64, ([-1, 0], [1, 1])), run(2, 32, ([-1, 0], [1, 1]))
    assert_allclose(run(4, 32, first, t0=2, first_step=32), whole[32:], atol=1e-12)


@pytest.mark.slow
def test_mackey_and_glasss_equation_follows_a_fine_reference():
    def slope(now, then):
        return 0.2 * then / (1 + then**10) - 0.1 * now

    piece = lambda _: [1.2]  # noqa: E731
    for k in range(8):
        field = lambda at, now, past=piece: slope(now, past(at - 17)[0])  # noqa: E731
        span = 17 * k, 17 * k + 17
        piece = solve_ivp(field, span, piece(17 * k), dense_output=True, rtol=1e-11, atol=1e-12).sol
    model = SDE(x(t), slope(x(t), x(t - 17)), [], x0=1.2)
    errors = [end_of(model, 136, 2**k) - piece(136)[0] for k in range(9, 13)]
    assert observed_order(errors) == pytest.approx(2, abs=0.05)
    assert abs(errors[-1]) < 1e-4


def network_by_euler(term, weights, lags, start, dW, h):
    """du = (−u + Σ weight · term(delayed u, u)) dt + dW, with straight lines between nodes."""
    path, nodes = [start], np.arange(len(start))
    for k, noise in enumerate(dW):
        place, past = (k - lags / h).clip(0), np.array([*path, path[-1]])
        low = place.astype(int)
        heard = past[low, nodes] + (place - low) * (past[low + 1, nodes] - past[low, nodes])
        now = path[-1]
        path.append(now + h * ((weights * term(heard, now[:, None])).sum(1) - now) + noise)
    return path[-1]


def network(term):
    pull = sp.Sum(A[i, j] * term(delayed(u[j], lag[i, j]), u[i]), (j, 0, n - 1))
    return SDE.from_equations({u[i]: (pull - u[i]) * dt + dB[i]})


def links(size, longest):
    random = np.random.default_rng(size)
    weights = random.normal(size=(size, size)) * (random.random((size, size)) < 0.4) / 3
    lags = random.uniform(-0.1, 1, (size, size)).clip(0) * longest
    return weights, lags, random.normal(size=size)


@pytest.mark.parametrize(
    ("term", "in_numpy", "is_whole"),
    [
        (lambda far, own: far - own, lambda far, own: far - own, False),
        pytest.param(
            lambda far, own: sp.sin(far - own),
            lambda far, own: np.sin(far - own),
            True,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda far, own: sp.tanh(far - own),
            lambda far, own: np.tanh(far - own),
            False,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["linear", "separable", "for each pair"],
)
@pytest.mark.parametrize("held", [np.asarray, scipy.sparse.csr_array])
def test_a_network_with_a_delay_for_each_link_follows_numpy(term, in_numpy, is_whole, held):
    weights, lags, start = links(21, 1.5)
    lags = (lags * 32).round() / 32 if is_whole else lags
    dW = np.random.default_rng(1).normal(size=(1, 320, 21)) / 32**0.5
    module, given = (
        nvsde.compile(network(term), scheme="euler"),
        {A: held(weights), lag: held(lags)},
    )
    found = module.integrate(10, dW, None, x0={u: start}, params=given)
    assert_allclose(
        found[0], network_by_euler(in_numpy, weights, lags, start, dW[0], 1 / 32), atol=1e-11
    )


@pytest.mark.slow
def test_the_bits_depend_on_neither_the_lanes_nor_the_threads_nor_the_target():
    weights, lags, start = links(600, 0.5)
    model = network(lambda far, own: far / 20)
    given = {"x0": {u: start}, "params": {A: weights, lag: lags}, "seed": 1, "save_at": [0.333, 2]}
    alone = nvsde.compile(model).simulate(2, 200, 1, threads=1, **given)
    for target, paths, threads in [("cpu", 1, 2), ("cpu", 16, 1), ("c", 1, 1)]:
        module = nvsde.compile(model, target=target)
        assert_array_equal(module.simulate(2, 200, paths, threads=threads, **given)[:1], alone)


def test_each_path_may_have_its_own_delay():
    delays, module = [0.3, 1, 0], nvsde.compile(FEEDBACK)
    swept = module.simulate(3, 60, 3, params={tau: delays, s: 1}, seed=1)
    for k, delay in enumerate(delays):
        assert swept[k] == module.simulate(3, 60, 3, params={tau: delay, s: 1}, seed=1)[k]


def test_integrate_replays_simulate():
    module, given = nvsde.compile(FEEDBACK), {"params": {tau: 0.37, s: 1}}
    noise = module.noise(3, 50, 2, seed=1, **given)
    assert_array_equal(
        module.integrate(3, *noise, **given), module.simulate(3, 50, 2, seed=1, **given)
    )


@pytest.mark.slow
def test_a_complex_variable_turns_by_its_delayed_value():
    z = sp.Symbol("z", complex=True)
    model = SDE(z, sp.I * delayed(z, 0.7), [], history=1)
    assert end_of(model, 2, 1000) == pytest.approx(by_steps(2, 0.7, 1j), abs=1e-5)


@pytest.mark.slow
def test_a_delayed_formula_reads_the_time_and_its_own_delays_earlier():
    p, q = sp.symbols("p q", real=True)
    model = SDE([p, q], [1, delayed(t * delayed(p, 0.5), 1)], [], time=t, history=[t, 0])
    assert end_of(model, 3, 600) == pytest.approx(
        sp.integrate((t - 1) * (t - 1.5), (t, 0, 3)), abs=1e-4
    )


def test_memory_does_not_follow_the_horizon():
    def peak(T):
        tracemalloc.start()
        end_of(FEEDBACK, T, 100 * T, params={tau: 1, s: 1})
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)
    assert peak(3000) < 2 * peak(30)


def test_the_check_warns_of_steps_that_are_too_long_for_a_delay():
    given = {"params": {tau: 1.4, s: 1}, "seed": 1, "save_at": [60]}
    with pytest.warns(UserWarning, match="variance of x"):
        nvsde.simulate(FEEDBACK, 60, 64, 4000, **given)
    variance = nvsde.simulate(FEEDBACK, 60, "auto", 4000, **given).x.var().item()
    assert variance == pytest.approx((1 + np.sin(1.4)) / (2 * np.cos(1.4)), rel=0.1)


@pytest.mark.slow
def test_a_generated_module_stands_alone_and_a_model_pickles(tmp_path):
    model = pickle.loads(
        pickle.dumps(SDE.from_equations({x(t): -x(t - tau) * dt + s * dW}, history=a))
    )
    path = nvsde.generate(model, tmp_path / "feedback.py")
    spec = importlib.util.spec_from_file_location("feedback", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    found = module.simulate(3, 300, 1, params={"tau": 1, "s": 0, "a": 2}, seed=1)
    assert found.item() == pytest.approx(2 * by_steps(3, 1), abs=1e-4)
    assert "import nvsde" not in path.read_text() and "from nvsde" not in path.read_text()


def test_a_model_without_delays_holds_none_of_their_code():
    source = nvsde.compile(SDE.from_equations({u[i]: dB[i]}))._source
    assert "class DelayLines" not in source
    assert "class DelayLines" in nvsde.compile(FEEDBACK)._source


def test_a_late_start_changes_nothing():
    late = end_of(FEEDBACK, 1.7e9 + 5, 10_000, t0=1.7e9, params={tau: 1, s: 0})
    assert late == pytest.approx(by_steps(5, 1), abs=1e-6)


def test_a_constant_history_needs_no_memory_beyond_the_horizon():
    assert end_of(FEEDBACK, 2, 10, params={tau: 1e12, s: 0}) == pytest.approx(-1)


@pytest.mark.slow
def test_a_pulse_in_a_swept_history_is_found():
    pulse = sp.Piecewise((100 * a, abs(t + 0.445) < 0.005), (0, True))
    model = SDE(x(t), x(t - 1), [], history=pulse)
    data = nvsde.simulate(model, 1, "auto", 2, params={a: [1, 2]}, seed=1)
    assert_allclose(data.x[:, -1], [1, 2], rtol=0.03)


@pytest.mark.slow
def test_a_sum_may_run_over_delays_alone():
    weights, lags = sp.IndexedBase("weights", (n,)), sp.IndexedBase("lags", (n,))
    model = SDE(x(t), -sp.Sum(weights[j] * x(t - lags[j]), (j, 0, n - 1)), [], x0=1)
    found = end_of(model, 3, 300, params={weights: [0.25, 0, 0.75], lags: [0.6, 2, 0.6]})
    assert found == pytest.approx(by_steps(3, 0.6), abs=1e-4)
