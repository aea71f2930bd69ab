"""Running tasks here, on threads or on an executor, with their results in a fixed order."""

import contextlib
import itertools
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cache, cached_property
from importlib import import_module, metadata
from types import ModuleType
from typing import Any, Protocol, TypeAlias

import numpy as np

from ...emit.cache import module_from
from ...runtime.host.threads import thread_count
from .launcher import run_task
from .task import Task

_QUEUED = 256  # batches in flight on an executor of unknown size
_RAMP, _LARGEST = 16, 16  # a batch gains a task after so many batches, up to so many tasks


class OtherTask(Protocol):
    """A task that is not a sample of walks, and so runs itself."""

    @property
    def source(self) -> str: ...

    def run(self, module: ModuleType, stop: threading.Event | None = None) -> Any: ...


AnyTask: TypeAlias = Task | OtherTask


class Pool(contextlib.ExitStack):
    """Runs tasks. Leaving it cancels what has not started, and stops threads between kernels."""

    def __init__(self, threads: Any, executor: Any) -> None:
        super().__init__()
        if isinstance(executor, type):
            raise TypeError(f"executor is the class {executor.__name__}. Pass an instance of it")
        if hasattr(executor, "get_executor"):  # a Dask client; pure=False keeps it from hashing
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a Dask Client or a concurrent.futures executor, "
                f"not {type(executor).__name__}"
            )
        self.threads, self.executor = thread_count(threads), executor
        self.local: ThreadPoolExecutor | None = None

    def results(self, tasks: Iterable[AnyTask], module: ModuleType, brief: bool) -> Iterator[Any]:
        """The results of a sample's tasks, in order. `brief` says that threads would not pay."""
        if self.executor is None and (brief or self.threads == 1):
            yield from (_run(task, module, None) for task in tasks)
            return
        running: deque[Future[list[Any]]] = deque()
        stop, queued = threading.Event(), 4 * self.threads if self.executor is None else _QUEUED
        try:
            for future in self._submitted(iter(tasks), module, stop):
                running.append(future)
                if len(running) >= queued:
                    yield from running.popleft().result()
            while running:
                yield from running.popleft().result()
        finally:
            stop.set()
            for future in running:
                future.cancel()

    def _submitted(
        self, tasks: Iterator[AnyTask], module: ModuleType, stop: threading.Event
    ) -> Iterator[Future[list[Any]]]:
        """Submit the tasks. A scheduler spends milliseconds on each, so long runs send batches.

        Each task has its own result, so the sums do not depend on how they travelled.
        """
        executor = self.executor
        if executor is None:
            executor = self.local = self.local or self.enter_context(
                ThreadPoolExecutor(self.threads)
            )
        if type(executor) is ThreadPoolExecutor:  # a subclass may leave this interpreter
            yield from (executor.submit(_run_all, [task], module, stop) for task in tasks)
            return
        for sent, first in enumerate(tasks):
            batch = [first, *itertools.islice(tasks, min(sent // _RAMP, _LARGEST - 1))]
            if isinstance(first, Task) and first.function is not None:
                function = _Shipped(first.function)
                batch = [
                    replace(task, function=function) for task in batch if isinstance(task, Task)
                ]
            yield executor.submit(sample, batch, module.__name__, _version())


def _run(task: AnyTask, module: ModuleType, stop: threading.Event | None) -> Any:
    return run_task(task, module, stop) if isinstance(task, Task) else task.run(module, stop)


def _run_all(tasks: list[AnyTask], module: ModuleType, stop: threading.Event | None) -> list[Any]:
    return [_run(task, module, stop) for task in tasks]


@cache
def _version() -> str:
    return metadata.version("nvsde")


def sample(tasks: list[AnyTask], module: str, version: str) -> list[Any]:
    """Run tasks on a worker. Kernels trust their arguments, so the versions must agree."""
    if version != _version():
        raise RuntimeError(
            f"A worker has nvsde {_version()} and the client has {version}. Install one version."
        )
    return _run_all(tasks, module_from(module, tasks[0].source), None)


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
            other = ", or install cloudpickle" if pickler is pickle else ""
            raise TypeError(
                f"The payoff cannot be sent to a worker: {error}. Write it as a SymPy expression "
                f"or as a function in a module that workers can import{other}."
            ) from error

    @cached_property
    def _function(self) -> Any:
        return pickle.loads(self.pickled)

    def __call__(self, states: np.ndarray) -> Any:
        return self._function(states)
