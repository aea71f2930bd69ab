"""Kernels that the system's C compiler builds, kept in the user's cache."""

import contextlib
import ctypes
import hashlib
import operator
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...emit.cache import PREFIX, private_folder
from ...emit.files import write_atomically
from ...output.stages import stage
from ...runtime.host.jit import Job, compiler_lock
from ...runtime.host.machine import Machine
from ...runtime.targets.backend import FLOAT
from ...runtime.targets.cpu import processor
from ...runtime.targets.target import Target
from ..targets import C_TARGET
from ..text.kernels import CKernel, checked_array, kernel_source

_FLAGS = ("-std=c11", "-O2", "-march=native", "-fno-math-errno", "-fPIC", "-shared")
# GCC may park an AVX-512 mask in an MMX register, and not run `emms` before it returns. The x87
# unit shares those registers, so the thread's next LAPACK call or long double would then be NaN.
_X86_FLAGS = ("-mno-mmx",) if platform.machine().lower() in ("x86_64", "amd64") else ()
_CHECKSUM = hashlib.sha256().digest_size  # bytes after a library's own, which no loader reads
_SHOWN = 2000  # characters of a compiler's complaint


def compiler_command() -> tuple[str, ...]:
    """The compiler that CC names, or the system's, with our flags and then those of CFLAGS."""
    given = shlex.split(os.environ.get("CC", ""))
    names = given[:1] or ["cc", "gcc", "clang"]
    if (found := next(filter(None, map(shutil.which, names)), None)) is None:
        missing = f"CC names {given[0]!r}, which" if given else "each of cc, gcc and clang"
        raise RuntimeError(
            f'target="c" needs a C compiler, but {missing} is not on the PATH. Install GCC or '
            'Clang, set CC to one, or use target="cpu", which needs none'
        )
    return found, *given[1:], *_FLAGS, *_X86_FLAGS, *shlex.split(os.environ.get("CFLAGS", ""))


def _run(command: Sequence[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise RuntimeError(
            f"The C compiler failed, with status {done.returncode}. Check CC and CFLAGS, or use "
            f'target="cpu".\n{shlex.join(command)}\n{done.stderr[:_SHOWN]}'
        )
    return done.stdout


@cache
def _version(command: tuple[str, ...]) -> str:
    return _run([*command[: command.index(_FLAGS[0])], "--version"])


def _is_intact(path: Path) -> bool:
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        return hashlib.sha256(data[:-_CHECKSUM]).digest() == data[-_CHECKSUM:]
    return False


def library_from(source: str) -> ctypes.CDLL:
    """Load the library of this source, which is built unless the cache holds it."""
    command, cache_folder = compiler_command(), private_folder()
    key = repr((source, command, _version(command), processor()))
    name = PREFIX + hashlib.sha256(key.encode()).hexdigest()[:32]
    kept = cache_folder and cache_folder / f"{name}.so"
    if kept and _is_intact(kept):
        with contextlib.suppress(OSError):  # a disk may forbid running its files
            return ctypes.CDLL(str(kept))
    with tempfile.TemporaryDirectory() as folder:
        text, built = (Path(folder, name + suffix) for suffix in (".c", ".so"))
        text.write_text(source, encoding="ascii")
        _run([*command, str(text), "-o", str(built), "-lm"])
        if kept:
            data = built.read_bytes()
            with contextlib.suppress(OSError):  # read-only or full
                write_atomically(kept.with_suffix(".c"), source, 0o600)
                write_atomically(kept, data + hashlib.sha256(data).digest(), 0o700)
        return ctypes.CDLL(str(built))


class _BuiltKernel:
    """A kernel that is built on first use. A call releases the GIL."""

    def __init__(self, body: Callable[..., None]) -> None:
        self.body = body
        self.function: Any = None

    def _compiled(self, job: Job) -> Any:
        kernel, source = kernel_source(self.body, job, C_TARGET)
        function = library_from(source)[kernel.name]
        function.restype, function.argtypes = None, _argument_types(kernel)
        self.values = operator.attrgetter(*(field.path for field in kernel.fields))
        self.kernel = kernel
        return function

    def __call__(self, job: Job) -> None:
        if self.function is None:
            with compiler_lock(), stage("machine code"):
                self.function = self.function or self._compiled(job)
        arguments = [
            checked_array(x, field.kind).ctypes.data if field.is_array else x
            for field, x in zip(self.kernel.fields, self.values(job), strict=True)
        ]
        heap = np.empty(self.kernel.heap_bytes, np.uint8)
        self.function(*arguments, *[heap.ctypes.data] * bool(heap.size))


def _argument_types(kernel: CKernel) -> list[Any]:
    types: list[Any] = [
        ctypes.c_void_p if x.is_array else ctypes.c_double if x.kind == FLOAT else ctypes.c_int64
        for x in kernel.fields
    ]
    return types + [ctypes.c_void_p] * bool(kernel.heap_bytes)


class CMachine(Machine):
    """This processor, through the system's C compiler."""

    def __init__(self) -> None:
        compiler_command()

    @property
    def target(self) -> Target:
        return C_TARGET

    def kernel(
        self, name: str, body: Callable[..., None], width: int, models: Sequence[Any]
    ) -> Callable[[Job], None]:
        return _BuiltKernel(body)
