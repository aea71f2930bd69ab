"""Threads, processes and clusters, and stopping them."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde.estimators.sampling import pool

SDE = nvsde.models.clark_cameron
U, S = SDE.state
PAYOFFS = (sp.cos(U), S)
TOLERANCES = {"mc": 1e-3, "qmc": 2e-4, "mlmc-nv": 5e-4}  # each takes dozens of tasks
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def estimate(method, payoff=PAYOFFS, **options):
    found = nvsde.expectation(
        SDE, payoff, 1, tol=TOLERANCES[method], method=method, seed=5, **options
    )
    assert found.converged
    return found


@cache
def on_one_thread(method):
    return estimate(method, threads=1)


@pytest.mark.parametrize("method", TOLERANCES)
def test_threads_give_the_bits_of_one_thread(method):
    assert estimate(method, threads=3) == on_one_thread(method)
    with ThreadPoolExecutor(2) as executor:
        assert estimate(method, executor=executor) == on_one_thread(method)
        assert executor.submit(int).result() == 0  # it is the caller's, and stays open


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_processes_give_the_bits_of_one_thread(start):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {start} here")
    strike = 0.5

    def closure(states):
        return np.maximum(states[:, 0] - strike, 0)

    expected = estimate("mc", closure, threads=1)
    with ProcessPoolExecutor(2, multiprocessing.get_context(start)) as executor:
        assert estimate("mc", closure, executor=executor) == expected
        assert estimate("qmc", executor=executor) == on_one_thread("qmc")


def test_a_long_run_sends_its_tasks_in_batches_with_the_same_bits(monkeypatch):
    sizes = []

    class Recording(ThreadPoolExecutor):
        def submit(self, function, tasks, *rest):
            sizes.append(len(tasks))
            return super().submit(function, tasks, *rest)

    monkeypatch.setattr(pool, "_RAMP", 1)
    monkeypatch.setattr(pool, "_QUEUED", 2)
    with Recording(2) as executor:
        assert estimate("mc", executor=executor) == on_one_thread("mc")
    assert max(sizes) > 2


def test_a_payoff_that_cannot_be_pickled_is_refused():
    lock = threading.Lock()
    with ProcessPoolExecutor(1) as executor, pytest.raises(TypeError, match="cannot be sent"):
        estimate("mc", lambda states: states[:, 0] + lock.locked(), executor=executor)


def test_a_worker_of_another_version_refuses_its_task():
    with pytest.raises(RuntimeError, match="the client has 0.0"):
        pool.sample([], "nvsde_0", "0.0")


def test_an_error_on_a_thread_reaches_the_caller_and_leaves_no_thread():
    def payoff(states):
        if threading.current_thread() is not threading.main_thread():
            raise KeyError("from the payoff")
        return states[:, 0]

    before = set(threading.enumerate())
    with pytest.raises(KeyError, match="from the payoff"):
        estimate("mc", payoff, threads=2)
    assert set(threading.enumerate()) <= before


@posix_only
@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_bits_of_one_thread(tmp_path):
    distributed = pytest.importorskip("distributed")

    def isolate():
        """An empty cache for each worker, and a count of what it compiles."""
        from numba.core import event

        os.environ["NVSDE_CACHE_DIR"] = str(tmp_path / f"cache-{os.getpid()}")
        event.register("numba:compile", recorder := event.RecordingListener())
        sys.compilations = recorder

    def kernels_compiled():
        starts = [e.data["dispatcher"] for _, e in sys.compilations.buffer if e.is_start]
        return sum(start.__name__.startswith("sample") for start in starts)

    class Killer(distributed.WorkerPlugin):
        """The first worker to begin its fourth task dies in it, with results not yet fetched."""

        begun = 0

        def transition(self, key, start, finish, **_):
            self.begun += finish == "executing"
            if self.begun == 4 and finish == "executing":
                try:
                    (tmp_path / "killed").touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster) as client:
        client.register_worker_callbacks(isolate)
        client.register_plugin(Killer(), name="killer")
        first = set(client.run(os.getpid).values())
        assert estimate("mlmc-nv", executor=client) == on_one_thread("mlmc-nv")
        assert (tmp_path / "killed").exists()
        client.wait_for_workers(2, timeout=120)
        assert estimate("mlmc-nv", executor=client) == on_one_thread("mlmc-nv")
        assert len(first & set(client.run(os.getpid).values())) == 1
        assert max(client.run(kernels_compiled).values()) == 1
    assert len(list(tmp_path.glob("cache-*/modules/*.py"))) >= 2


INTERRUPTED = """
import signal, sys, threading, nvsde
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
sde, calls = nvsde.models.clark_cameron, iter(range(10**9))
def payoff(states):
    if next(calls) == 100:
        print("sampling", flush=True)
    return states[:, 0]
try:
    nvsde.expectation(sde, payoff, 1, tol=1e-6, method="mc", budget=1e18, threads=int(sys.argv[1]))
except KeyboardInterrupt:
    print("stopped with", threading.active_count(), "thread")
"""


@posix_only
@pytest.mark.parametrize("threads", ["1", "2"])
def test_ctrl_c_stops_a_run_that_would_take_hours(threads):
    command = [sys.executable, "-c", INTERRUPTED, threads]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "sampling\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped with 1 thread\n"
        finally:
            child.kill()
