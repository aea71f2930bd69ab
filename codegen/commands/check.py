"""Print a model's analysis, and optionally require that its fields commute."""

import argparse

from ..analysis.analyze import analyze
from .ending import Ending, ExitStatus
from .model_file import add_model_argument, load_model

_STATUS = {True: ExitStatus.HOLDS, False: ExitStatus.FAILS, None: ExitStatus.UNDECIDED}


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    parser.add_argument(
        "--require",
        choices=("commutative", "exact"),
        help="exit with 1 if the Brownian fields (commutative) or all the fields (exact) do not "
        "commute, and with 3 if that is undecided",
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(arguments: argparse.Namespace) -> Ending:
    analysis = analyze(load_model(arguments.model))
    report = analysis.to_json() if arguments.json else str(analysis)
    if arguments.require is None:
        return Ending(report)
    verdict = analysis.exactness if arguments.require == "exact" else analysis.commutativity
    return Ending(report, _STATUS[verdict.holds], f"--require {arguments.require}: {verdict}")
