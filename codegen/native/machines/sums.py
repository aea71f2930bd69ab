"""Sums on a GPU in the order of NumPy's, so that they have its bits.

NumPy halves a row until a piece has at most 128 numbers, and adds up a piece in eight running sums.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...runtime.ir.control import Variable, repeat, shared_out
from ...runtime.ir.memory import FlatArray, OutputArray, Scalar
from ...runtime.targets.backend import FLOAT
from .gpu import GpuKernel
from .library import Cupy, GpuArray

_PIECE, _RUNNING = 128, 8


class SumJob(NamedTuple):
    """The argument of the kernel that adds up each piece of each row."""

    paths: Scalar  # the pieces of all the rows: a thread takes one in place of a path
    pieces: Scalar  # of a row
    bounds: FlatArray  # of those
    values: FlatArray
    sums: OutputArray


def _add_pieces(job: SumJob) -> None:
    with shared_out(job.paths) as number:
        row = number / job.pieces
        first, last = (job.bounds[number - row * job.pieces + k] for k in (0, 1))
        running = [Variable(0.0, kind=FLOAT) for _ in range(_RUNNING)]
        with repeat((last - first) / _RUNNING) as turn:
            place = row * job.bounds[job.pieces] + first + turn * _RUNNING
            for k, total in enumerate(running):
                total.set(total.get() + job.values[place + k])
        sums = [total.get() for total in running]
        while len(sums) > 1:
            sums = [a + b for a, b in zip(sums[::2], sums[1::2], strict=True)]
        job.sums[number] = sums[0]


_KERNEL = GpuKernel(_add_pieces, 1, ())


@lru_cache(maxsize=64)
def _bounds(length: int) -> np.ndarray:
    """The ends of a row's pieces. Empty ones make their tree a balanced one."""
    sizes = np.array([length])
    while sizes.max() > _PIECE:
        first = np.where(sizes > _PIECE, sizes // 2 // _RUNNING * _RUNNING, sizes)
        sizes = np.column_stack([first, sizes - first]).ravel()
    return np.append(0, np.cumsum(sizes))


def row_sums(cupy: Cupy, values: GpuArray) -> GpuArray:
    """The sums along the last axis, whose length is a multiple of 8."""
    assert values.shape[-1] % _RUNNING == 0
    bounds = _bounds(values.shape[-1])
    sums = cupy.empty((*values.shape[:-1], len(bounds) - 1))
    _KERNEL(SumJob(sums.size, len(bounds) - 1, bounds, values.ravel(), sums.ravel()))
    while sums.shape[-1] > 1:
        sums = sums[..., ::2] + sums[..., 1::2]
    return sums[..., 0]
