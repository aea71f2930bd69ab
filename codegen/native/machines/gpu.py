"""Kernels on an NVIDIA GPU. Each thread takes one vector of paths after another."""

import operator
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...output.stages import stage
from ...runtime.host.jit import Job, compiler_lock
from ...runtime.host.machine import Machine
from ...runtime.host.threads import PathTask, TaskResult
from ...runtime.targets.backend import FLOAT
from ...runtime.targets.target import WIDEST, Target
from ..targets import CUDA_TARGET
from ..text.backend import BLOCK_THREADS
from ..text.kernels import PRIVATE_ROLES, JobField, checked_array, kernel_source
from .library import Cupy, GpuArray, free_bytes, usable_cupy
from .reports import MergedReport

NVRTC_OPTIONS = ("--fmad=false", "--std=c++17")
MEMORY_SHARE = 0.25  # of what is free: for the rows of a batch, and again for the threads' copies
_BATCH_WORK = 4e12  # operations between reports of progress, which a GPU may take seconds for
_FULL_BATCH = 2**20  # paths, with which every thread of the largest GPU has several
_NOT_READY = 600  # cudaErrorNotReady. CuPy's `done` would take any other error for it too
_LONGEST_SLEEP = 0.01  # seconds, between looks at whether a kernel has ended


class GpuKernel:
    """A kernel that is compiled on first use.

    A job's arrays are CuPy's, or NumPy's that are copied as the kernel reads and writes them.
    """

    def __init__(self, body: Callable[..., None], width: int, models: Sequence[Any]) -> None:
        self.body, self.width, self.models = body, width, models
        self.function: Any = None

    def _compiled(self, cupy: Cupy, job: Job) -> Any:
        self.kernel, source = kernel_source(self.body, job, CUDA_TARGET)
        self.values = operator.attrgetter(*(field.path for field in self.kernel.fields))
        function = cupy.RawKernel(source, self.kernel.name, options=NVRTC_OPTIONS)
        function.compile()
        return function

    def __call__(self, job: Job) -> None:
        cupy = usable_cupy()
        if self.function is None:
            with compiler_lock(), stage("machine code"):
                self.function = self.function or self._compiled(cupy, job)
        given = list(zip(self.kernel.fields, self.values(job), strict=True))
        own = self.kernel.heap_bytes + sum(x.nbytes for f, x in given if f.role in PRIVATE_ROLES)
        blocks = _blocks(cupy, self.function, -(-job.paths // self.width), own)
        launch = _Launch(cupy, blocks, self.models)
        arguments = [launch.argument(*each) for each in given]
        if self.kernel.heap_bytes:
            arguments.append(cupy.empty((blocks, BLOCK_THREADS, self.kernel.heap_bytes), np.uint8))
        launch.run(partial(self.function, (blocks,), (BLOCK_THREADS,), tuple(arguments)))


def _blocks(cupy: Cupy, function: Any, vectors: int, own_bytes: int) -> int:
    """How many blocks take so many vectors, if each thread needs so much memory of its own.

    All of them run at once, as a last wave of a few would leave the GPU half idle.
    """
    occupancy = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
    each = occupancy(function.kernel.ptr, BLOCK_THREADS, 0)
    resident = cupy.cuda.Device().attributes["MultiProcessorCount"] * each
    blocks = min(-(-vectors // BLOCK_THREADS), resident)
    if not own_bytes:
        return int(blocks)
    free = free_bytes(cupy)
    if not (fitting := int(MEMORY_SHARE * free) // (own_bytes * BLOCK_THREADS)):
        raise MemoryError(
            f"Each thread of the GPU needs {own_bytes / 2**20:,.1f} MiB for this model and these "
            f"steps, so {BLOCK_THREADS} of them do not fit a quarter of the {free / 2**20:,.0f} "
            'MiB that are free. Use target="cpu"'
        )
    return int(min(blocks, fitting))


class _Launch:
    """The arguments of one call on the GPU, and what must come back from it."""

    def __init__(self, cupy: Cupy, blocks: int, models: Sequence[Any]) -> None:
        self.cupy, self.blocks, self.reporters = cupy, blocks, iter(models)
        self.fetches: list[Callable[[], object]] = []
        self.stop: GpuArray = None

    def argument(self, field: JobField, x: Any) -> Any:
        """A number or an array of the job, as the kernel takes it."""
        if not field.is_array:
            return np.float64(x) if field.kind == FLOAT else np.int64(operator.index(x))
        cupy, host = self.cupy, checked_array(x, field.kind)
        if isinstance(x, cupy.ndarray):
            return x
        if not host.size:
            return np.uint64(0)
        if field.role in PRIVATE_ROLES:
            return self._copies(field, host)
        there = cupy.empty(host.shape, host.dtype)
        if field.is_read or field.role == "stop":
            there.set(host)
        if field.is_written or field.role == "stop":
            self.fetches.append(partial(there.get, out=host))
        if field.role == "stop":
            self.stop = there
        return there

    def _copies(self, field: JobField, host: np.ndarray) -> GpuArray:
        """A copy of a private array for each thread, as (block, place, thread)."""
        copies, start = self.cupy.zeros((self.blocks, host.size, BLOCK_THREADS), host.dtype), host
        if field.role == "counter":
            self.fetches.append(lambda: np.add(host, copies.sum((0, 2)).get(), out=host))
            return copies
        if field.role == "report":
            report = MergedReport(next(self.reporters), host)
            self.fetches.append(partial(report.take_in, self.cupy, copies))
            start = report.without_counts
        if start.any():
            copies[:] = self.cupy.asarray(start)[:, None]
        return copies

    def run(self, start: Callable[[], None]) -> None:
        """Start the kernel and fetch its results. Ctrl-C is seen meanwhile, and stops it."""
        if not self.fetches:  # they stay there, and later work waits for them
            return start()
        cuda, stream = self.cupy.cuda, self.cupy.cuda.get_current_stream()
        stream.synchronize()  # or the word to stop could overtake the arguments
        began = time.perf_counter()
        try:
            start()
            while cuda.runtime.streamQuery(stream.ptr) == _NOT_READY:
                time.sleep(min((time.perf_counter() - began) / 100, _LONGEST_SLEEP))
        except BaseException:
            if self.stop is not None:
                beside = cuda.Stream(non_blocking=True)
                self.stop.set(np.ones(1, np.int64), stream=beside)
                beside.synchronize()
            raise
        for fetch in self.fetches:
            fetch()
        return None


class GpuMachine(Machine):
    """CuPy's current GPU."""

    def __init__(self) -> None:
        usable_cupy()

    @property
    def target(self) -> Target:
        return CUDA_TARGET

    def kernel(
        self, name: str, body: Callable[..., None], width: int, models: Sequence[Any]
    ) -> Callable[[Job], None]:
        return GpuKernel(body, width, models)

    def over_paths(
        self,
        task: PathTask[TaskResult],
        paths: int,
        work: float,
        threads: int,
        open_ended: bool = False,
        done: Callable[[int], None] | None = None,
        arrays: Sequence[np.ndarray] = (),
    ) -> Sequence[TaskResult]:
        """Take the paths in batches, whose share of the arrays fits the GPU's memory."""
        room = MEMORY_SHARE * free_bytes(usable_cupy())
        fitting = paths * room / max(sum(x.nbytes for x in arrays), 1)
        size = int(min(fitting, max(paths * _BATCH_WORK / work, _FULL_BATCH)))
        size = size // WIDEST * WIDEST or max(size, 1)
        stop, results = np.zeros(1, np.int64), []
        for first in range(0, paths, size):
            results.append(task(first, last := min(first + size, paths), stop))
            if stop[0]:
                break
            if done:
                done(last)
        return results
