"""The user's cache of generated modules.

An entry is named by a digest of the request and of nvsde's own source, so a warm start does no
algebra. Its last line is a checksum of the rest; one that fails it is written anew.
"""

import atexit
import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from importlib import resources
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

import platformdirs

from .files import write_atomically

_PREFIX = "nvsde_"
_lock = threading.RLock()


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def cache_folder() -> Path:
    return Path(os.environ.get("NVSDE_CACHE_DIR") or platformdirs.user_cache_dir("nvsde"))


def _private_folder() -> Path:
    """The cache, if it is ours alone: whoever can write there can run code as us."""
    with contextlib.suppress(OSError):
        folder = cache_folder() / "modules"
        if folder.is_absolute() or "NVSDE_CACHE_DIR" in os.environ:  # else there is no home
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(mode=0o700, exist_ok=True)
            status = folder.stat()
            if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
                return folder.absolute()
    return _temporary_folder()


@cache
def _temporary_folder() -> Path:
    folder, owner = tempfile.mkdtemp(prefix="nvsde-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # not from a forked child
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)


@cache
def _own_digest() -> str:
    templates = resources.files("nvsde.templates")
    root = Path(__file__).parent.parent
    files = [*root.glob("*/*.py"), *Path(str(templates)).glob("*.jinja")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()


def _signed(source: str) -> str:
    return f"{source}# sha256 {hashlib.sha256(source.encode()).hexdigest()}\n"


def _intact(path: Path) -> str | None:
    with contextlib.suppress(OSError, UnicodeError):
        text = path.read_bytes().decode()
        source = text[: text.rfind("# sha256 ")]
        return source if _signed(source) == text else None
    return None


def cached_module(request: str, render: Callable[[], str]) -> ModuleType:
    """The module for a request, which `render` writes if the cache does not hold it."""
    name = _PREFIX + hashlib.sha256(f"{_own_digest()}{request}".encode()).hexdigest()[:32]
    with _lock:
        if name in sys.modules:
            return sys.modules[name]
        path = _private_folder() / f"{name}.py"
        source = _intact(path)
        if source is None:
            source = render()
            try:
                write_atomically(path, _signed(source), 0o600)
            except OSError:  # read-only or full
                path = _temporary_folder() / path.name
                write_atomically(path, _signed(source), 0o600)
        spec = spec_from_file_location(name, path)
        assert spec is not None
        module = module_from_spec(spec)
        exec(compile(source, path, "exec"), vars(module))  # the text that was checked
        module.__dict__["_source"] = source
        sys.modules[name] = module
        return module


def cache_files() -> list[Path]:
    """Every file that nvsde or Numba put in the cache, and no other."""
    folder = cache_folder() / "modules"
    patterns = (f"{_PREFIX}*.py", f".{_PREFIX}*.tmp", f"__pycache__/{_PREFIX}*")
    return sorted(path for pattern in patterns for path in folder.glob(pattern))
