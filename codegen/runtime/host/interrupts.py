"""Keeping a Ctrl-C that a library would swallow."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise again, on leaving, whatever Ctrl-C raised inside the block.

    A signal that comes while LLVM works is handled in the next Python code to run. That is often a
    callback from C or a finaliser, where Python prints the exception and goes on.
    """
    handler, report = signal.getsignal(signal.SIGINT), sys.unraisablehook
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield  # Ctrl-C raises nothing here
        return
    raised: list[BaseException] = []

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    def report_others(ignored: sys.UnraisableHookArgs) -> None:
        if ignored.exc_value not in raised:
            report(ignored)

    try:
        signal.signal(signal.SIGINT, remember)
        sys.unraisablehook = report_others
        yield
    finally:
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0] from None
