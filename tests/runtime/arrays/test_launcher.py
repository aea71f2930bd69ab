"""Threads that share one path, Ctrl-C, and the reports of paths that fail."""

import signal
import threading

import numpy as np
import nvsde
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from nvsde import SDE, dt, event

from tests.loops.forms import A, dW, i, j, n, numbers, over, u, v
from tests.runtime.arrays.linear import NETWORK, given


def scattered(size):
    """A sparse matrix whose rows have from 0 to about 20 links."""
    random = np.random.default_rng(1)
    rows, columns = random.integers(size, size=(2, 8 * size))
    return scipy.sparse.csr_array((random.normal(0, 0.1, 8 * size), (rows, columns)), (size, size))


@pytest.fixture
def seats(monkeypatch):
    """Return the list that gets the number of threads of each of a module's launches."""

    def watch(module):
        members, counts = type(module._SIMULATOR.launcher).launch.__globals__, []
        launch = members["_on_threads"]
        monkeypatch.setitem(
            members,
            "_on_threads",
            lambda jobs, *rest: counts.append(len(jobs)) or launch(jobs, *rest),
        )
        return counts

    return watch


def assert_same_on_any_threads(module, seats, **call):
    counts, alone = seats(module), module.simulate(0.1, 20, 1, seed=1, threads=1, **call)
    for threads in (2, 3):
        counts.clear()
        assert_array_equal(module.simulate(0.1, 20, 1, seed=1, threads=threads, **call), alone)
        assert counts[0] == threads
    return alone


def test_threads_that_share_a_large_path_change_no_bit(seats):
    params = {"A": scattered(30_001), "omega": 1, "s": 0.3}
    assert_same_on_any_threads(nvsde.compile(NETWORK), seats, x0=numbers(30_001), params=params)


@pytest.mark.slow
def test_nor_do_they_with_a_mean_field_a_stencil_and_events(seats):
    drift = over(u[j] ** 2) / n + u[(i + 1) % n] - u[i] ** 3
    spike = event({u[i]: 0, v[i]: v[i] + 1, u[j]: u[j] + A[j, i]}, when=u[i] > 1)
    model = SDE.from_equations({u[i]: drift * dt + dW[i], v[i]: 0}, events=[spike])
    call = {"x0": {u: numbers(100_001), v: 0}, "params": {A: scattered(100_001)}}
    [end] = assert_same_on_any_threads(nvsde.compile(model), seats, **call)
    assert end[100_001:].sum() > 10_000


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_path_that_would_take_days_and_leaves_no_thread(threads, monkeypatch):
    module, call = nvsde.compile(NETWORK), {"x0": 0, "threads": threads, "seed": 1}
    call["params"] = {"A": -scipy.sparse.eye_array(100_000), "omega": 1, "s": 0.3}
    before, alive = module.simulate(0.1, 2, 1, **call), threading.active_count()
    members = type(module._SIMULATOR.launcher).launch.__globals__
    wait = members["wait"]

    def pressed(*arguments, **options):
        wait(*arguments, **options)  # while which the kernel gets under way
        signal.default_int_handler(signal.SIGINT, None)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setitem(members, "wait", pressed)
        module.simulate(1, 10**9, 1, **call)
    assert threading.active_count() == alive
    assert_array_equal(module.simulate(0.1, 2, 1, **call), before)


def test_a_failure_names_its_path_and_its_entry():
    starts = np.zeros((3, 20))
    starts[2, 17] = 1e300
    params = {"A": 500 * scipy.sparse.eye_array(20), "omega": 0, "s": 0}
    with pytest.raises(nvsde.DomainError, match=r"on path 2, u\[17\] had left its domain"):
        nvsde.compile(NETWORK).simulate(1, 10, 3, x0=starts, params=params)


def test_a_run_that_memory_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="Ask for fewer paths or times"):
        nvsde.compile(NETWORK).simulate(1, 1, 10**12, **given(100))
