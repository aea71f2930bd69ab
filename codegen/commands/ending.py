"""How a command ends."""

from dataclasses import dataclass
from enum import IntEnum


class ExitStatus(IntEnum):
    HOLDS = 0
    FAILS = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    FAULT = 4
    INTERRUPTED = 130


@dataclass(frozen=True)
class Ending:
    output: str = ""  # for standard output
    status: ExitStatus = ExitStatus.HOLDS
    remark: str = ""  # for standard error


class BadInput(Exception):
    """An error that is the user's to fix, and so is shown without a traceback."""
