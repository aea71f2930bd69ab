"""The user's cache of generated modules.

An entry is named by a digest of the request and of nvsde's own source, so a warm start does no
algebra. Its last line is a checksum of the rest; one that fails it is written anew. Where
there is no folder to trust, a module lives in memory alone.
"""

import contextlib
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Mapping
from functools import cache, partial, update_wrapper
from importlib import resources
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import platformdirs

from ..output.stages import stage
from ..runtime.host.folders import made_private
from ..runtime.host.interrupts import interruptible
from ..runtime.solver.monitor import DomainError
from .files import write_atomically

PREFIX = "nvsde_"
_lock = threading.RLock()


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def cache_folder() -> Path:
    return Path(os.environ.get("NVSDE_CACHE_DIR") or platformdirs.user_cache_dir("nvsde"))


def private_folder() -> Path | None:
    """The cache, if it is ours alone."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = cache_folder() / "modules"
        if folder.is_absolute() or os.environ.get("NVSDE_CACHE_DIR"):  # else there is no home
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if made_private(folder):
                return folder.absolute()
    return None


@cache
def _own_digest() -> str:
    templates = resources.files("nvsde.templates")
    root = Path(__file__).parent.parent
    files = [*root.rglob("*.py"), *Path(str(templates)).rglob("*.jinja")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()


def _signed(source: str) -> str:
    return f"{source}# sha256 {hashlib.sha256(source.encode()).hexdigest()}\n"


def _intact(path: Path) -> str | None:
    with contextlib.suppress(OSError, UnicodeError):
        text = path.read_bytes().decode()
        source = text[: text.rfind("# sha256 ")]
        return source if _signed(source) == text else None
    return None


class _Module(ModuleType):
    """A module that pickles with its source, so that its receiver needs no shared files."""

    def __reduce__(self) -> tuple[Any, ...]:
        return module_from, (self.__name__, self._source)


class _Function(partial[Any]):
    """A function that pickles with its module, which another process could not import."""

    owner: ModuleType | None = None  # if that is not the one of its name

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.owner or sys.modules[self.func.__module__], self.func.__name__)

    def __repr__(self) -> str:
        return repr(self.func)

    def __get__(self, *_: Any) -> "_Function":
        """Return itself, so that `help` shows it as a function and not as an instance."""
        return self


def cached_module(request: str | None, render: Callable[[], str]) -> ModuleType:
    """The module for a request, which `render` writes if the cache does not hold it.

    Without a request to name it, the source is written each time and stands for itself.
    """
    if request is None:
        with _lock, interruptible():
            source = render()
        return cached_module(source, lambda: source)
    name = PREFIX + hashlib.sha256(f"{_own_digest()}{request}".encode()).hexdigest()[:32]
    return _load(name, render)


class _ModuleWithDefaults(ModuleType):
    """A module with arrays and the data of its defaults, which its source and its kernels lack."""

    def __reduce__(self) -> tuple[Any, ...]:
        return with_defaults, self._made_from


def with_defaults(
    module: ModuleType, params: Mapping[str, Any], x0: Mapping[str, Any]
) -> ModuleType:
    """A module with arrays, as one that has these defaults and shares its kernels."""
    if not (params or x0):
        return module
    bound = _ModuleWithDefaults(module.__name__)
    members = vars(bound)
    members.update(vars(module), _made_from=(module, params, x0))
    members["_SIMULATOR"] = module._SIMULATOR.with_defaults(params, x0)
    for key in (key for key in module.__all__ if isinstance(members[key], _Function)):
        own = members[key].func
        function = FunctionType(own.__code__, members, key, own.__defaults__)
        function.__kwdefaults__ = own.__kwdefaults__
        members[key] = update_wrapper(_Function(function), own)
        members[key].owner = bound
    return bound


def module_from(name: str, source: str) -> ModuleType:
    """The module that another process had under this name."""
    return _load(name, lambda: source)


def _load(name: str, render: Callable[[], str]) -> ModuleType:
    with _lock:
        if name not in sys.modules:
            with interruptible():
                sys.modules[name] = _executed(name, *_stored(name, render))
        return sys.modules[name]


def _stored(name: str, render: Callable[[], str]) -> tuple[str, Path | None]:
    if (folder := private_folder()) is None:
        return render(), None
    path = folder / f"{name}.py"
    if (source := _intact(path)) is None:
        source = render()
        try:
            write_atomically(path, _signed(source), 0o600)
        except OSError:  # read-only or full
            return source, None
    return source, path


def _executed(name: str, source: str, path: Path | None) -> ModuleType:
    module = _Module(name)
    members = vars(module)
    if path:
        members["__file__"] = str(path)
    exec(compile(source, path or f"<{name}>", "exec"), members)  # the text that was checked
    members.update(_source=source, DomainError=DomainError)  # one class, in every process
    if "Kernel" in members:
        members["Kernel"].compiling = partial(stage, "machine code")
    for key in members.get("__all__", ()):
        if isinstance(members[key], FunctionType):
            members[key] = update_wrapper(_Function(members[key]), members[key])
    return module


def cache_files() -> list[Path]:
    """Every file that nvsde or Numba put in the cache, and no other."""
    folder = cache_folder() / "modules"
    patterns = [f"{PREFIX}*.{suffix}" for suffix in ("py", "c", "so")]
    patterns += [f".{PREFIX}*.tmp", f"__pycache__/{PREFIX}*"]
    return sorted(path for pattern in patterns for path in folder.glob(pattern))
