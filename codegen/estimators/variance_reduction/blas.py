"""Holding BLAS to one thread, and giving the caller's limit back."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_turn = threading.RLock()

if hasattr(os, "register_at_fork"):  # or a child could inherit the lock and the limit for good
    os.register_at_fork(
        before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_turn.release
    )


@contextmanager
def one_thread() -> Iterator[None]:
    """Run the block's BLAS on one thread: on a busy machine, more take 50 times as long.

    Callers take turns, which is brief as their matrices are small. The limit may be the whole
    process's, so one that entered during another's turn would find 1, and restore that.
    """
    with _turn, _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> Any:
    return ThreadpoolController()
