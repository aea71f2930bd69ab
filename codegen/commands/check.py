"""Print a model's analysis, and optionally require a verdict."""

import argparse
from collections.abc import Sequence
from typing import Any

import sympy as sp

from ..analysis.analyze import Analysis, analyze
from ..analysis.verdict import Verdict
from .ending import BadInput, Ending, ExitStatus
from .model_file import add_model_argument, choose_model, load_variables, split_target

_STATUS = {True: ExitStatus.HOLDS, False: ExitStatus.FAILS, None: ExitStatus.UNDECIDED}
_MEMBERS = {"commutative": "commutativity", "exact": "exactness", "hormander": "hormander"}


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    parser.add_argument(
        "--require",
        action="append",
        default=[],
        choices=(*_MEMBERS, "conserves"),
        help="exit with 1 if that fails and with 3 if it is undecided: that the Brownian fields "
        "commute, that all the fields do, Hörmander's condition, or that each invariant is one; "
        "may be repeated",
    )
    parser.add_argument(
        "--invariant",
        metavar="NAME",
        action="append",
        default=[],
        help="the variable that holds a quantity which should be conserved; may be repeated",
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(arguments: argparse.Namespace) -> Ending:
    if "conserves" in arguments.require and not arguments.invariant:
        raise BadInput("--require conserves needs a quantity. Name its variable after --invariant.")
    path, name = split_target(arguments.model)
    variables = load_variables(path)
    analysis = analyze(choose_model(variables, name, path))
    conserved = [_conservation(analysis, variables, name) for name in arguments.invariant]
    report = analysis.to_json() if arguments.json else str(analysis)
    if not arguments.require:
        return Ending(report)
    verdicts = {
        name: getattr(analysis, _MEMBERS[name]) if name in _MEMBERS else _weakest(conserved)
        for name in arguments.require
    }
    remark = "\n".join(f"--require {name}: {verdict}" for name, verdict in verdicts.items())
    return Ending(report, _STATUS[_weakest(list(verdicts.values())).holds], remark)


def _conservation(analysis: Analysis, variables: dict[str, Any], name: str) -> Verdict:
    if not isinstance(variables.get(name), sp.Basic):
        raise BadInput(f"--invariant {name}: the file has no SymPy expression of that name.")
    return analysis.conserves(variables[name])


def _weakest(verdicts: Sequence[Verdict]) -> Verdict:
    return min(verdicts, key=lambda verdict: (False, None, True).index(verdict.holds))
