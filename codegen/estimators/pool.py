"""Running tasks here, on threads or on an executor, with their results in a fixed order."""

import contextlib
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from ..runtime.threads import thread_count
from .task import Done, Task, run_task

_QUEUED = 256  # tasks in flight on an executor of unknown size


class Pool(contextlib.ExitStack):
    """Leaving it cancels whatever has not started, so Ctrl-C waits for one short task at most."""

    def __init__(self, threads: Any, executor: Any, progress: bool | None) -> None:
        super().__init__()
        if hasattr(executor, "get_executor"):  # a Dask client; pure=False keeps it from hashing
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a Dask Client or a concurrent.futures executor, "
                f"not {type(executor).__name__}"
            )
        self.threads, self.executor = thread_count(threads), executor
        self.local: ThreadPoolExecutor | None = None
        self.bar = self.enter_context(_Bar(progress))

    def results(self, tasks: Iterable[Task], module: ModuleType, brief: bool) -> Iterator[Done]:
        if self.executor is None and (brief or self.threads == 1):
            yield from (run_task(task, module) for task in tasks)
            return
        running: deque[Future[Done]] = deque()
        try:
            for task in tasks:
                running.append(self._submit(task, module))
                if len(running) >= (_QUEUED if self.executor else 4 * self.threads):
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            for future in running:
                future.cancel()

    def _submit(self, task: Task, module: ModuleType) -> Future[Done]:
        if self.executor is None:
            self.local = self.local or self.enter_context(ThreadPoolExecutor(self.threads))
            return self.local.submit(run_task, task, module)
        if task.function is not None and not isinstance(self.executor, ThreadPoolExecutor):
            task = replace(task, function=_Shipped(task.function))
        future: Future[Done] = self.executor.submit(run_task, task)
        return future


class _Shipped:
    """A function for another process: by value where cloudpickle is installed, so lambdas work."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        try:
            pickler = import_module("cloudpickle")
        except ImportError:
            pickler = pickle
        try:
            self.pickled = pickler.dumps(function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"The payoff cannot be sent to a worker: {error}. Write it as a SymPy expression "
                "or a module-level function, or install cloudpickle."
            ) from error

    def __call__(self, states: np.ndarray) -> Any:
        return pickle.loads(self.pickled)(states)


class _Bar(contextlib.ExitStack):
    """By default it appears after a second, on a terminal or in a notebook."""

    def __init__(self, wanted: bool | None) -> None:
        super().__init__()
        watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        self.shown = watched if wanted is None else wanted
        self.start, self.forced = time.monotonic(), bool(wanted)
        self.progress: Any = None

    def update(self, done: float, total: float) -> None:
        if not self.shown or (not self.forced and time.monotonic() < self.start + 1):
            return
        if self.progress is None:
            from rich.console import Console
            from rich.progress import Progress

            progress = Progress(console=Console(stderr=True), transient=not self.forced)
            self.progress, self.task = self.enter_context(progress), progress.add_task("sampling")
        self.progress.update(self.task, completed=done, total=max(done, total))
