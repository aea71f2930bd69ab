"""The bridge from functions of `Lanes` to Numba, and its cache on disk."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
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


class Kernel:
    """`body` compiled on first use, releasing the GIL, and cached on disk under `name`.

    The name must identify the code. Numba itself goes by file time, and two signatures under one
    name can race between processes, so each kernel gets a function and an index of its own.
    """

    def __init__(self, name: str, body: Callable[..., None]) -> None:
        # Loading from the cache imports the function's module: name one that always exists.
        namespace = {"__name__": "numba", "_body": staged(body)}
        self.function = FunctionType(_launch.__code__, namespace, name)
        self.function.__qualname__ = name
        self.dispatcher: Any = None

    def __call__(self, job: tuple[Any, ...]) -> None:
        if self.dispatcher is None:
            with global_compiler_lock:
                self.dispatcher = self.dispatcher or self._compile(numba.typeof(job))
        self.dispatcher(job)

    def _compile(self, job: Any) -> Any:
        def attempt(cache: bool) -> Any:
            return numba.njit([(job,)], nogil=True, cache=cache)(self.function)

        with contextlib.suppress(Exception):
            return attempt(cache=True)
        with contextlib.suppress(Exception):  # a damaged entry raises whatever unpickling does
            numba.njit(cache=True)(self.function).recompile()  # empties the index
            return attempt(cache=True)
        return attempt(cache=False)  # no folder can be written, or the fault is not the cache's
