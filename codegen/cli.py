"""The `nvsde` command."""

import argparse
import sys
import traceback
from collections.abc import Sequence
from importlib.metadata import version

from .commands import cache, check, estimate, generate
from .commands.ending import BadInput, ExitStatus
from .commands.terminal import remark, show, stdout_diverted
from .model.errors import ModelError
from .model.spelling import for_print

COMMANDS = {"check": check, "generate": generate, "estimate": estimate, "cache": cache}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with stdout_diverted():
            ending = COMMANDS[arguments.command].run(arguments)
    except (BadInput, ModelError) as error:
        remark(f"nvsde {arguments.command}: {error}")
        return ExitStatus.BAD_INPUT
    except KeyboardInterrupt:
        return ExitStatus.INTERRUPTED
    except Exception:  # Python's own status, 1, would read as a verdict
        remark(f"{traceback.format_exc()}nvsde stopped on an unexpected error.")
        return ExitStatus.FAULT
    try:
        show(ending.output, sys.stdout)
    except OSError as error:
        remark(f"nvsde {arguments.command}: cannot write the output: {error.strerror}.")
        return ExitStatus.FAULT
    remark(ending.remark)
    return ending.status


class _Parser(argparse.ArgumentParser):
    def format_help(self) -> str:
        return for_print(super().format_help())


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="nvsde",
        description="A compiler for stochastic differential equations.",
        epilog="Exit status: 0 holds, 1 fails, 2 bad input, 3 undecided, 4 unexpected error.",
    )
    parser.add_argument("--version", action="version", version=f"nvsde {version('nvsde')}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        command.configure(
            commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        )
    return parser
