"""The bridge from functions of `Lanes` to Numba.

Stored modules outlive versions of Numba. So whatever is private to it is used only to save time,
and there is a way on without it.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from types import FunctionType
from typing import Any

import numba

from ..ir.lanes import Lanes, lift
from ..ir.memory import Memory
from ..targets.backend import MASK, UNIFORM, Handle
from ..targets.cpu import JIT_DISABLED, processor, warn_without_fma
from ..targets.intrinsic import KernelArgument, NumbaObject, as_intrinsic
from ..targets.target import Target
from .interrupts import interruptible
from .machine_code import machine_code_cache

Job = Any  # named tuples of `Scalar` and `FlatArray`, nested to any depth, or a leaf of those


def _refuse_without_jit(*_: object) -> None:
    """Raise if Numba's compiler is switched off."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(JIT_DISABLED)


def _inside_kernel(argument: KernelArgument) -> Memory | Lanes:
    """Return an array as `Memory`, and a number as uniform `Lanes`."""
    if argument.is_array:
        return Memory(argument.value, argument.kind, argument.is_writable)
    return Lanes(argument.value, argument.kind, UNIFORM)


def staged(body: Callable[..., Lanes | None], target: Target | None = None) -> NumbaObject:
    """Return `body` as a Numba function of one tuple, for the target or else this processor.

    `body` gets arrays as `Memory` and numbers as `Lanes`. The function returns the truth value that
    `body` returns, or True.
    """
    if numba.config.DISABLE_JIT:
        return _refuse_without_jit

    def write(arguments: Sequence[KernelArgument]) -> Handle:
        result = body(*map(_inside_kernel, arguments))
        return lift(True if result is None else result, MASK).value

    return as_intrinsic(write, target)


_body: NumbaObject = None  # each kernel has its own copy of these globals, with its own body


def _launch(job: tuple[object, ...]) -> None:
    """Run a kernel. This is the one function that Numba sees."""
    _body(job)


@cache
def compiler_lock() -> NumbaObject:
    """Return Numba's lock, made to be held across a fork.

    Otherwise the child would wait for ever for a thread that was compiling.
    """
    try:
        from numba.core.compiler_lock import global_compiler_lock as lock
    except ImportError:
        lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


def _leaves(job: Job, prefix: str = "") -> Iterator[str]:
    """Yield the dotted names of a job's numbers and arrays."""
    for name, part in job._asdict().items():
        yield from _leaves(part, f"{prefix}{name}.") if isinstance(part, tuple) else [prefix + name]


def regrouped(like: Job, flat: Iterator[object]) -> Job:
    """The next values, in named tuples as those of `like` are."""
    if not isinstance(like, tuple):
        return next(flat)
    return type(like)(*(regrouped(part, flat) for part in like))


class Kernel:
    """`body` compiled on first use, releasing the GIL, and cached on disk under `name`.

    It is called with a named tuple of numbers, flat arrays and further named tuples. `body`
    gets the same with `Lanes` and `Memory` in their places.

    The name must identify the code. Numba numbers the entries of an index without a lock, so two
    processes can swap theirs. Hence an index for each kernel, processor and version of Numba.
    """

    # Surrounds each compilation. nvsde sets it in the modules that it loads, to show the stage.
    compiling: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext

    def __init__(self, name: str, body: Callable[..., None], target: Target) -> None:
        self.name, self.body, self.target, self.lock = name, body, target, compiler_lock()
        self.dispatcher: NumbaObject = None

    def __call__(self, job: Job) -> None:
        if self.dispatcher is None:
            _refuse_without_jit()
            with self.lock, interruptible(), Kernel.compiling():
                warn_without_fma()
                self.dispatcher = self.dispatcher or self._compile(job)
        self.dispatcher(self.flattened(job))

    def _compile(self, given: Job) -> NumbaObject:
        """Return Numba's dispatcher for jobs like this one, from the cache if it is there."""
        self.flattened = operator.attrgetter(*_leaves(given))  # Numba is quickest on a plain tuple
        job, layout = numba.typeof(self.flattened(given)), regrouped(given, itertools.count())
        body = staged(lambda *flat: self.body(regrouped(layout, iter(flat))), self.target)
        machine = (
            processor(),
            tuple(self.target),
            numba.__version__,
            str(getattr(numba.config, "OPT", "")),
        )
        name = f"{self.name}_{hashlib.sha256(repr(machine).encode()).hexdigest()[:8]}"
        # Loading from the cache imports the function's module: name one that always exists.
        namespace = {"__name__": "numba", "_body": body}
        function = FunctionType(_launch.__code__, namespace, name)
        function.__qualname__ = name
        # The first try fails on a Numba whose private parts differ, but Ctrl-C must end both.
        with contextlib.suppress(Exception), interruptible():
            # Kernels make no Numba arrays, and without its allocator they load sooner.
            dispatcher = numba.njit(nogil=True, fastmath=False, _nrt=False)(function)
            with contextlib.suppress(RuntimeError, OSError):  # no file, or no folder to trust
                dispatcher._cache = machine_code_cache(function)
            dispatcher.compile((job,))
            dispatcher.disable_compile()
            return dispatcher
        return numba.njit([(job,)], nogil=True, fastmath=False)(function)
