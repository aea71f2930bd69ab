"""Expressions nested too deeply for SymPy and the compiler, which both recurse."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import ModelError


@contextmanager
def refusing_deep_nesting() -> Iterator[None]:
    """Turn a `RecursionError` into a `ModelError`. Each entry point is within this."""
    try:
        yield
    except RecursionError:
        raise ModelError(
            "An expression is nested too deeply: working on it passed Python's limit of "
            f"{sys.getrecursionlimit():,} calls. Flatten it, as by writing a recurrence as one "
            "sum or a chain of Piecewise as one; tabulate it with nvsde.table; or raise "
            "sys.setrecursionlimit."
        ) from None
