"""Running kernels on threads. A pool for each call survives fork and nests."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from ..data.arguments import whole_number
from ..data.labels import UserData
from ..targets.target import WIDEST

BRIEF = 2e7  # operations that take a few milliseconds: not worth a thread
_REPORTS = 100  # of progress: one for each percent
TaskResult = TypeVar("TaskResult")
PathTask = Callable[[int, int, np.ndarray], TaskResult]  # of first, last and stop


def thread_count(threads: UserData) -> int:
    """Return the checked number of threads, by default one for each usable processor."""
    if threads is not None:
        return whole_number("threads", threads, 1)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def over_paths(
    task: PathTask[TaskResult],
    paths: int,
    work: float,
    threads: int,
    open_ended: bool = False,
    done: Callable[[int], None] | None = None,
) -> Sequence[TaskResult]:
    """Return task(first, last, stop) for ranges of the paths, in order.

    `work` counts the operations in all, or the fewest if it is `open_ended`, as with jumps. `done`
    is told how many paths are finished. Long work leaves this thread free to see Ctrl-C, which sets
    stop[0] for the kernels to read.
    """
    stop = np.zeros(1, np.int64)
    report = done or (lambda _: None)
    if work < (BRIEF if threads > 1 else 20 * BRIEF) and not open_ended:
        results = [task(0, paths, stop)]
        report(paths)
        return results
    parts = 1 if threads == 1 else min(16 * threads, max(int(4 * work / BRIEF), 2 * threads))
    parts = max(parts, _REPORTS) if done else parts
    size = -(-paths // (WIDEST * parts)) * WIDEST
    with ThreadPoolExecutor(threads) as pool:
        try:
            starts = range(0, paths, size)
            futures = [pool.submit(task, k, min(k + size, paths), stop) for k in starts]
            for first, future in zip(starts, futures, strict=True):
                future.result()
                report(min(first + size, paths))
            return [future.result() for future in futures]
        finally:
            stop[0] = 1
