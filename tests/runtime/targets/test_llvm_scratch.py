"""Kernels on a thread with little stack. An overflow kills the process, so each has its own."""

import subprocess
import sys
import tracemalloc

import numba
import numpy as np
import pytest
from nvsde.runtime.host.jit import staged
from nvsde.runtime.ir.control import repeat
from nvsde.runtime.ir.lanes import to_float
from nvsde.runtime.ir.memory import Rows
from nvsde.runtime.targets.backend import UNIFORM

ON_ONE_MEGABYTE = """
import threading
from concurrent.futures import ThreadPoolExecutor
import numpy as np, nvsde, sympy as sp
threading.stack_size(2**20)
n, rho = {size}, sp.Symbol("rho")
x = sp.symbols(f"x:{{n}}")
correlation = sp.Matrix(n, n, lambda i, j: 1 if i == j else rho)
module = nvsde.compile(nvsde.SDE(x, [0] * n, sp.eye(n), correlation=correlation, x0=[0] * n))
dW, values = np.random.default_rng(1).normal(size=(2, 1, n)), [0.1, 0.6]
def run():
    found = {call}
    for end, increments, value in zip(found, dW, values):
        factor = np.linalg.cholesky(value + (1 - value) * np.eye(n))
        np.testing.assert_allclose(end, factor @ increments[0], atol=1e-12)
ThreadPoolExecutor(1).submit(run).result()
"""
SWEEP = "module.integrate(1, dW, params={rho: values}, threads=1)"
STEP = "[module.step(np.zeros(n), 0.0, 1.0, dW[0, 0], 1.0, module.pack({rho: 0.1}))]"


def summing(arrays, rows):
    """A function that fills so many arrays with 0, 1, 2, ... and adds up entry k of each."""

    def body(k, total):
        for array in [Rows(rows, UNIFORM) for _ in range(arrays)]:
            with repeat(k + 1) as row:
                array[row] = to_float(row)
            total[0] = total[0] + array[k]

    lanes = staged(body)
    return numba.njit(lambda k, total: lanes((k, total)))


def test_arrays_of_more_than_any_stack_work_and_are_freed():
    add_up, total = summing(20, 2**17), np.zeros(1)
    add_up(2**17 - 1, total)
    assert total == 20 * (2**17 - 1)
    tracemalloc.start()
    add_up(1, total)
    left, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert left < 2**20 and most > 20 * 2**20


def test_arrays_of_more_than_any_memory_raise_an_error():
    with pytest.raises(MemoryError, match="work arrays"):
        summing(2, 2**58)(1, np.zeros(1))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "call"), [(260, SWEEP), (300, STEP)], ids=["sweep", "step"])
def test_hundreds_of_correlated_drivers_run_on_one_megabyte_of_stack(size, call):
    subprocess.run([sys.executable, "-c", ON_ONE_MEGABYTE.format(size=size, call=call)], check=True)
