"""The bridge from functions of `Lanes` to Numba, and its cache on disk."""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from numba.core import types
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.extending import intrinsic

from .control import Memory
from .lanes import BUILDERS, MASK, Lanes, lift


def staged(body: Callable[..., Lanes | None]) -> Any:
    """A Numba function of one tuple. `body` gets arrays as `Memory` and numbers as `Lanes`.

    It returns the truth value that `body` returns, or True.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments: list[Memory | Lanes] = []
        for position, kind in enumerate(signature.args[0]):
            value = builder.extract_value(values[0], position)
            if isinstance(kind, types.Array):
                if kind.ndim != 1 or kind.layout != "C":
                    raise TypeError(f"got {kind}; pass a contiguous one-dimensional array")
                data = context.make_array(kind)(context, builder, value).data
                arguments.append(Memory(data, context.get_data_type(kind.dtype)))
            else:
                arguments.append(Lanes(value))
        BUILDERS.append(builder)
        try:
            result = body(*arguments)
            return lift(True if result is None else result, MASK).value
        finally:
            BUILDERS.pop()

    return intrinsic(lambda _, arguments: (types.boolean(arguments), lower))


def best_width(operations: int) -> int:
    """Paths per vector: several registers' worth hides latency, until the code grows too long."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    register = 8 if "+avx512f" in features else 4
    return register * (4 if operations <= 400 else 2 if operations <= 1500 else 1)


_body: Any = None  # each kernel has its own copy of these globals, with its own body


def _launch(job: tuple[Any, ...]) -> None:
    _body(job)


class _CheckedCode(CompileResultCacheImpl):
    """Numba would run damaged machine code, so each entry carries a checksum."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        data = dumps(super().reduce(result))
        return self._checksum(data), data

    def rebuild(self, context: Any, entry: tuple[bytes, bytes]) -> Any:
        checksum, data = entry
        if checksum != self._checksum(data):
            return None
        return super().rebuild(context, pickle.loads(data))

    def _checksum(self, data: bytes) -> bytes:
        return hashlib.sha256(self.filename_base.encode() + data).digest()


class _ForgivingCache(FunctionCache):
    """An entry that cannot be read is a miss, and one that cannot be written is let go."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # a damaged file raises whatever unpickling does
            # The public method first imports all of Numba's library, of which kernels use none.
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            self.flush()  # saving reads the index, which may be what was damaged
            super().save_overload(signature, result)


class Kernel:
    """`body` compiled on first use, releasing the GIL, and cached on disk under `name`.

    The name must identify the code. Numba numbers the entries of an index without a lock, so two
    processes can swap theirs. Hence an index for each kernel, processor and version of Numba.
    """

    guards_forks = False

    def __init__(self, name: str, body: Callable[..., None]) -> None:
        self.name, self.body = name, body
        self.dispatcher: Any = None
        if not Kernel.guards_forks and hasattr(os, "register_at_fork"):
            # A child forked while another thread compiles would wait for that thread for ever.
            Kernel.guards_forks, lock = True, global_compiler_lock
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
            )

    def __call__(self, job: tuple[Any, ...]) -> None:
        if self.dispatcher is None:
            with global_compiler_lock:
                self.dispatcher = self.dispatcher or self._compile(numba.typeof(job))
        self.dispatcher(job)

    def _compile(self, job: Any) -> Any:
        target = (cpu_target.target_context.codegen().magic_tuple(), numba.__version__)
        name = f"{self.name}_{hashlib.sha256(repr(target).encode()).hexdigest()[:8]}"
        # Loading from the cache imports the function's module: name one that always exists.
        namespace = {"__name__": "numba", "_body": staged(self.body)}
        function = FunctionType(_launch.__code__, namespace, name)
        function.__qualname__ = name
        dispatcher = numba.njit(nogil=True, _nrt=False)(function)  # kernels allocate nothing
        with contextlib.suppress(RuntimeError, OSError):  # no file, or no folder to write in
            dispatcher._cache = _ForgivingCache(function)
        dispatcher.compile((job,))
        dispatcher.disable_compile()
        return dispatcher
