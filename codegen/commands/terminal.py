"""Writing to a terminal of any encoding, and keeping other output out of ours."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import TextIO

from ..model.spelling import spelled_for


@contextlib.contextmanager
def stdout_diverted() -> Iterator[None]:
    """Send to standard error whatever a model file, or a process that it starts, prints."""
    with contextlib.ExitStack() as undo:
        _flush()
        with contextlib.suppress(OSError):  # one of the two may be closed
            saved = os.dup(1)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, 1)
            os.dup2(2, 1)
        undo.callback(_flush)
        undo.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield


def _flush() -> None:
    if sys.stdout is not None:
        sys.stdout.flush()


def show(text: str, stream: TextIO | None) -> None:
    """Print the text, if any, spelling out in ASCII what the stream cannot encode."""
    if not text or stream is None:
        return
    try:
        print(spelled_for(stream, text), file=stream, flush=True)
    except OSError as error:
        # Python would fail to flush it again on exit, and change the status.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` may leave early
            raise


def remark(text: str) -> None:
    """Print to standard error. A failure there has nowhere to be reported."""
    with contextlib.suppress(OSError):
        show(text, sys.stderr)
