"""A progress bar on standard error.

It is one line, redrawn after a carriage return, which notebooks understand as terminals do. Rich's
needs ipywidgets in a notebook, and a thread that would be alive when a process pool forks.
"""

import contextlib
import sys
from datetime import timedelta
from time import monotonic

_DELAY, _INTERVAL = 1.0, 0.1  # seconds before the first drawing, and between drawings
_CELLS, _COLUMNS = 24, 64


class Bar:
    """A progress bar. Unless asked for, it shows only in a long, watched run, and is erased."""

    def __init__(self, wanted: bool | None) -> None:
        self.shown, self.kept = is_shown(wanted), bool(wanted)
        self.start = monotonic()
        self.due = self.start + (0 if wanted else _DELAY)
        self.done, self.total, self.drawn = 0.0, 0.0, False
        self.unit = "path-steps"

    def update(self, done: float, total: float) -> None:
        """Redraw with this work done. The total is a forecast, and 0 where there is no new one."""
        self.done, self.total = done, max(done, total or self.total)
        if self.shown and (now := monotonic()) >= self.due:
            self.due, self.drawn = now + _INTERVAL, True
            share = done / self.total
            left = timedelta(seconds=round(min((now - self.start) * (1 / share - 1), 1e9)))
            draw(f"sampling [{'#' * int(share * _CELLS):{_CELLS}}] {share:4.0%}, {left} left")

    def close(self) -> None:
        if self.drawn and self.kept:
            draw(f"sampled {self.done:.3g} {self.unit} in {monotonic() - self.start:.1f} s", "\n")
        elif self.drawn:
            draw("", "\r")


def is_shown(wanted: bool | None) -> bool:
    """Whether to show progress: as the user asked, or else on a terminal or in a notebook."""
    if wanted not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {wanted!r}")
    if wanted is not None:
        return wanted
    with contextlib.suppress(AttributeError, ValueError):  # standard error is absent or closed
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


def draw(line: str, end: str = "") -> None:
    """Write over the current line of standard error."""
    with contextlib.suppress(AttributeError, ValueError, OSError):  # no reason to lose the result
        sys.stderr.write(f"\r{line:{_COLUMNS}}{end}")
        sys.stderr.flush()
