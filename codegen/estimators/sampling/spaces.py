"""Where the outputs of a kernel lie until they are moments: in the host's memory, or a GPU's."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from ...native.machines.library import free_bytes, usable_cupy

SpaceArray = Any  # NumPy's or CuPy's

# Older versions of NumPy leave their pairwise rule beyond the size of their buffer.
_PAIRWISE = 8192 if np.lib.NumpyVersion(np.__version__) < "2.4.0" else math.inf
_GPU_TASKS = 256  # a GPU's usual lead over one core, so that a task takes it about as long
_GPU_COPIES = 32  # of a batch's outputs, that must fit: a few, for each scenario and each feature
_GPU_BATCH = 2**26  # numbers. With so many, the calls around the kernel take little of the time


class HostSpace:
    """NumPy's arrays."""

    xp: Any = np
    tasks_at_once = 1  # of those whose size suits one core

    def on_host(self, x: SpaceArray) -> np.ndarray:
        return np.asarray(x)

    def sums(self, x: SpaceArray) -> SpaceArray:
        """The sums along the last axis, by NumPy's pairwise rule. BLAS would round by processor."""
        if (count := x.shape[-1]) <= _PAIRWISE:
            return x.sum(-1)
        half = count // 16 * 8
        return self.sums(x[..., :half]) + self.sums(x[..., half:])

    def largest(self, x: SpaceArray, count: int) -> np.ndarray:
        """So many of the largest values along the last axis, in no order."""
        return np.asarray(
            x if x.shape[-1] <= count else np.partition(x, -count)[..., -count:].copy()
        )

    def chunks_at_once(self, numbers: int) -> int:
        """How many chunks of so many outputs to take in one call of the kernel: a power of 2."""
        return 1


class GpuSpace(HostSpace):
    """CuPy's arrays, whose sums have NumPy's bits."""

    tasks_at_once = _GPU_TASKS

    def __init__(self) -> None:
        self.xp = usable_cupy()

    def on_host(self, x: SpaceArray) -> np.ndarray:
        return np.asarray(self.xp.asnumpy(x))

    def sums(self, x: SpaceArray) -> SpaceArray:
        from ...native.machines.sums import row_sums  # here, so that other targets do not wait

        return row_sums(self.xp, x)

    def largest(self, x: SpaceArray, count: int) -> np.ndarray:
        return self.on_host(self.xp.sort(x)[..., -count:])

    def chunks_at_once(self, numbers: int) -> int:
        fitting = min(free_bytes(self.xp) // (8 * _GPU_COPIES), _GPU_BATCH) // numbers
        return 1 << max(fitting.bit_length() - 1, 0)


HOST = HostSpace()


def space_of(module: ModuleType) -> HostSpace:
    """The space in which a module's kernels write."""
    return GpuSpace() if module._MACHINE.target.has_grid else HOST
