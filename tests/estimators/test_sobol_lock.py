"""SciPy before 1.15 must not be asked for Sobol points by two threads at once."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from nvsde.estimators.sobol import digit_tables
from scipy.stats import qmc

build = digit_tables.__wrapped__  # past the memo, which other tests fill


@pytest.fixture
def busy(monkeypatch):
    """An event that is set while SciPy is at work. A second caller meanwhile fails."""
    busy, sobol = threading.Event(), qmc.Sobol

    def slow_sobol(*arguments, **options):
        assert not busy.is_set()
        busy.set()
        time.sleep(0.1)
        engine = sobol(*arguments, **options)
        busy.clear()
        return engine

    monkeypatch.setattr(qmc, "Sobol", slow_sobol)
    return busy


def test_threads_build_their_tables_in_turn(busy):
    with ThreadPoolExecutor(3) as pool:
        one, two, three = pool.map(build, [1, 2, 3])
    assert (three[: len(two)] == two).all() and (two[: len(one)] == one).all()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_a_child_forked_meanwhile_can_build_its_own(busy):
    (thread := threading.Thread(target=build, args=(2,))).start()
    busy.wait(60)
    child = multiprocessing.get_context("fork").Process(target=build, args=(3,))
    child.start()
    child.join(60)
    child.kill()
    thread.join()
    assert child.exitcode == 0
