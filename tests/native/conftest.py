import importlib.util
import sys

import pytest
from nvsde.native.machines.library import usable_cupy

from tests.native import host_cupy


def has_gpu():
    try:
        return bool(importlib.util.find_spec("cupy") and usable_cupy())
    except (ImportError, RuntimeError):
        return False


HAS_GPU = has_gpu()


@pytest.fixture(autouse=True)
def strict_compiler(monkeypatch):
    """Any warning fails a kernel. Without the optimiser it builds in half the time."""
    monkeypatch.setenv("CFLAGS", "-O0 -Wall -Wextra -pedantic -Werror")


@pytest.fixture
def gpu(monkeypatch):
    """Make target="cuda" run: on the GPU if there is one, and else on the host, block by block."""
    if not HAS_GPU:
        monkeypatch.setitem(sys.modules, "cupy", host_cupy)
        vars(host_cupy.gpu).update(peak=0, launches=[])


@pytest.fixture
def real_gpu():
    if not HAS_GPU:
        pytest.skip("it needs CuPy and an NVIDIA GPU")


@pytest.fixture
def emulated_gpu(gpu):
    """The memory and the launches of the GPU that the host stands in for."""
    if HAS_GPU:
        pytest.skip("a process keeps to one CuPy, and this one has the real one")
    return host_cupy.gpu


@pytest.fixture(params=["c", "cuda"])
def target(request, gpu):
    return request.param
