"""BLAS's limit on threads belongs to the caller."""

import threading

from nvsde.estimators.variance_reduction.linear_algebra import one_thread
from threadpoolctl import threadpool_info, threadpool_limits


def limits():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_the_limit_is_restored_when_the_first_thread_to_come_is_the_first_to_leave():
    inside, may_leave = threading.Event(), threading.Event()

    def second():
        with one_thread():
            inside.set()
            may_leave.wait()

    with threadpool_limits(2, "blas"):
        before, other = limits(), threading.Thread(target=second, daemon=True)
        with one_thread():
            other.start()
            inside.wait(0.2)  # its chance to overlap
        may_leave.set()
        other.join()
        assert limits() == before
