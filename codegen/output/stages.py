"""The stage of a long compilation, on the line of the progress bar.

LLVM and SymPy do not call back while they work, so a thread draws the line. It ends with its stage,
and so is not alive when a process pool forks.
"""

import math
import multiprocessing
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import monotonic

from .progress import draw, is_shown

_DELAY, _INTERVAL = 2.0, 0.5  # seconds of compiling before the first drawing, and between drawings
_PAUSE = 1.0  # seconds between two stages, beyond which the second begins a new compilation


@dataclass
class _Compilation:
    """What the process is compiling. Kernels compile on worker threads, so all threads share it."""

    stages: list[str] = field(default_factory=list)  # that are open, the innermost last
    wanted: list[bool | None] = field(default_factory=list)  # `progress`, of each open call
    began: float = 0.0  # moved on by each pause
    paused: float = -math.inf

    def enter(self, name: str) -> None:
        if not self.stages:
            pause = monotonic() - self.paused
            self.began = self.began + pause if pause < _PAUSE else monotonic()
        self.stages.append(name)

    def leave(self, name: str) -> None:
        self.stages.remove(name)
        self.paused = monotonic()

    @property
    def seconds(self) -> float:
        return monotonic() - self.began

    @property
    def is_shown(self) -> bool:
        """Whether to draw. A pool's workers never do, as they share their parent's terminal."""
        return is_shown([None, *self.wanted][-1]) and not multiprocessing.parent_process()


_compilation = _Compilation()


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Show "compiling: name" within this, once the compilation has taken two seconds.

    Stages may follow one another or nest. The line is erased at the end.
    """
    if not _compilation.is_shown:
        yield
        return
    ended = threading.Event()
    drawing = threading.Thread(target=_keep_drawing, args=(name, ended), daemon=True)
    _compilation.enter(name)
    try:
        drawing.start()
        yield
    finally:
        ended.set()
        _compilation.leave(name)
        if drawing.is_alive():
            drawing.join()


@contextmanager
def showing_stages(progress: bool | None) -> Iterator[None]:
    """Let a call's `progress` decide whether the stages within this are shown."""
    is_shown(progress)  # which checks it
    _compilation.wanted.append(progress)
    try:
        yield
    finally:
        _compilation.wanted.remove(progress)


def _keep_drawing(name: str, ended: threading.Event) -> None:
    is_drawn, wait = False, _DELAY - _compilation.seconds
    while wait <= 0 or not ended.wait(wait):
        if _compilation.stages[-1:] == [name]:
            draw(f"compiling: {name}, {_compilation.seconds:.0f} s")
            is_drawn = True
        wait = _INTERVAL
    if is_drawn:
        draw("", "\r")
