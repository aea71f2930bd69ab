"""Running kernels on threads. A pool for each call survives fork and nests."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .arguments import whole_number

BRIEF = 2e7  # operations that take a few milliseconds: not worth a thread


def thread_count(threads: Any) -> int:
    if threads is not None:
        return whole_number("threads", threads, 1)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def over_paths(
    task: Callable[[int, int, np.ndarray], Any],
    paths: int,
    work: float,
    threads: int,
    open_ended: bool = False,
) -> Sequence[Any]:
    """task(first, last, stop) over ranges of paths, in order. `work` counts operations in all,
    or the fewest if it is `open_ended`, as with jumps.

    Long work leaves this thread free to see Ctrl-C, which sets stop[0] for the kernels to read.
    """
    stop = np.zeros(1, np.int64)
    if work < (BRIEF if threads > 1 else 20 * BRIEF) and not open_ended:
        return [task(0, paths, stop)]
    parts = 1 if threads == 1 else min(16 * threads, max(int(4 * work / BRIEF), 2 * threads))
    size = -(-paths // (32 * parts)) * 32
    with ThreadPoolExecutor(threads) as pool:
        try:
            starts = range(0, paths, size)
            futures = [pool.submit(task, k, min(k + size, paths), stop) for k in starts]
            return [future.result() for future in futures]
        finally:
            stop[0] = 1
