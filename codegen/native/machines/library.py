"""CuPy, through which kernels reach an NVIDIA GPU."""

from importlib import import_module
from typing import Any

Cupy = Any  # the module, which is optional
GpuArray = Any  # one of its arrays


def usable_cupy() -> Cupy:
    """Return CuPy, or raise an error that says whether it or the GPU is missing."""
    try:
        cupy = import_module("cupy")
    except ImportError as error:
        raise ImportError(
            'target="cuda" needs CuPy, which could not be imported. In a clone of nvsde, run: '
            f'pip install ".[cuda]". Importing it gave: {error}'
        ) from error
    try:
        cause = None if cupy.cuda.runtime.getDeviceCount() else "it lists none"
    except cupy.cuda.runtime.CUDARuntimeError as error:
        cause = str(error)
    if cause:
        raise RuntimeError(
            f'target="cuda" needs an NVIDIA GPU and its driver. CuPy is installed, but found no '
            f'GPU that it can use ({cause}). Check nvidia-smi, or use target="cpu"'
        )
    return cupy


def free_bytes(cupy: Cupy) -> int:
    """The memory of the current GPU that could be had now."""
    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())
