"""Users' kernels go through LLVM's optimiser. The slow tests' do too, and it changes no bit.

So what the quick tests show of kernels that skip it holds for the user's as well.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from tests.kernel_kinds import SAMPLES

pytestmark = pytest.mark.slow


def test_slow_tests_run_with_the_optimiser():
    @numba.njit(numba.int64())
    def total():
        so_far = 0
        for k in range(1000):
            so_far += k
        return so_far

    assert numba.config.OPT == 3
    assert "499500" in total.inspect_llvm(())  # the loop has been folded


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_kernel_has_the_same_bits_without_the_optimiser(kind):
    code = f"import json, tests.kernel_kinds as k; print(json.dumps(k.SAMPLES[{kind!r}]('cpu')))"
    child = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"NUMBA_OPT": "0"},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert json.loads(child.stdout) == SAMPLES[kind]("cpu")
