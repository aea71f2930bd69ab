"""Numba's cache on disk, made safe.

Its classes are private to Numba, so callers must be ready for anything here to raise.
"""

from __future__ import annotations

import contextlib
import hashlib
import pickle
from pathlib import Path
from types import FunctionType

from ..targets.intrinsic import NumbaObject
from .folders import made_private


def machine_code_cache(function: FunctionType) -> NumbaObject:
    """Return a cache for the function's dispatcher, or raise if there is no folder to trust."""
    from numba.core.caching import CompileResultCacheImpl, FunctionCache
    from numba.core.serialize import dumps

    # Python runs bytecode from this folder, so it is trusted as far as the module is.
    beside = Path(function.__code__.co_filename).parent / "__pycache__"

    def check_folder(folder: str) -> None:
        if Path(folder) != beside and not made_private(Path(folder)):
            raise PermissionError(f"others could change {folder}")

    class Private:
        """Refuses a folder that others could change. Numba then tries its next place."""

        def ensure_cache_path(self: NumbaObject) -> None:
            check_folder(self.get_cache_path())
            super().ensure_cache_path()  # type: ignore[misc]

    class CheckedCode(CompileResultCacheImpl):
        """Gives each entry a checksum, as Numba would run damaged machine code."""

        _locator_classes = tuple(
            type(locator.__name__, (Private, locator), {})
            for locator in CompileResultCacheImpl._locator_classes
        )

        def reduce(self, result: NumbaObject) -> tuple[bytes, bytes]:
            data = dumps(super().reduce(result))
            return self._checksum(data), data

        def rebuild(self, context: NumbaObject, entry: tuple[bytes, bytes]) -> NumbaObject:
            checksum, data = entry
            if checksum != self._checksum(data):
                return None
            return super().rebuild(context, pickle.loads(data))

        def _checksum(self, data: bytes) -> bytes:
            return hashlib.sha256(self.filename_base.encode() + data).digest()

    class ForgivingCache(FunctionCache):
        """Takes an entry that cannot be read for a miss, and skips one that cannot be written."""

        _impl_class = CheckedCode

        def load_overload(self, signature: NumbaObject, context: NumbaObject) -> NumbaObject:
            with contextlib.suppress(Exception):  # a damaged file raises whatever unpickling does
                # The public method first imports all of Numba's library, which kernels do not use.
                return self._load_overload(signature, context)
            return None

        def save_overload(self, signature: NumbaObject, result: NumbaObject) -> None:
            with contextlib.suppress(Exception):
                self.flush()  # saving reads the index, which may be what was damaged
                super().save_overload(signature, result)

    cache = ForgivingCache(function)
    if not isinstance(cache._impl, CheckedCode):
        raise TypeError("this version of Numba would skip the checksum")
    check_folder(cache.cache_path)  # the environment can name other locators
    return cache
