"""Estimate the expectation of a payoff to a tolerance, or its quantile or shortfall."""

import argparse
import math
import re
import warnings
from collections.abc import Callable
from functools import partial

import numba

from ..estimators.expectation import expectation
from ..estimators.methods.choice import METHODS
from ..estimators.quantile import quantile, shortfall
from ..estimators.result import Estimate
from ..native.modules import TARGETS, machine_for
from ..runtime.solver.monitor import DomainError
from ..runtime.targets.cpu import JIT_DISABLED
from .ending import BadInput, Ending, ExitStatus
from .model_file import (
    add_model_argument,
    choose_model,
    choose_payoff,
    load_variables,
    split_target,
    state_names,
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    add = parser.add_argument
    add("--payoff", metavar="NAME", required=True, help="the variable that holds the payoff")
    add("-T", type=_numbers, required=True, help="the horizon, or several as 0.25,0.5,1")
    tail = parser.add_mutually_exclusive_group().add_argument
    tail("--quantile", type=_numbers, metavar="Q", help="the quantile at this level, or at several")
    tail("--shortfall", type=_numbers, metavar="Q", help="the mean beyond that quantile")
    add("--tol", type=float, help="the root mean square error, bias included")
    add("--rtol", type=float, help="the same, relative to the value; with both, the looser decides")
    add("--method", choices=METHODS, default="auto", help="default: auto")
    add("--seed", type=int, help="default: a fresh one, which is printed")
    add(
        "--set",
        metavar="NAME=NUMBER",
        action="append",
        default=[],
        help="a parameter or a starting value; may be repeated",
    )
    add(
        "--wrt",
        metavar="NAME[=TOL]",
        action="append",
        default=[],
        help="a derivative, or S,S for a second, with its own tolerance if any; may be repeated",
    )
    add(
        "--bump",
        metavar="NAME=NUMBER",
        action="append",
        default=[],
        help="take the derivatives in NAME as differences by this much; may be repeated",
    )
    add("--threads", type=int, help="default: one for each processor")
    add("--target", choices=TARGETS, default="cpu", help="default: cpu")
    add("--budget", type=float, help="the most path-steps; default: about a minute of one core")
    add("--json", action="store_true", help="print the estimate as JSON")


def run(arguments: argparse.Namespace) -> Ending:
    if arguments.tol is None and arguments.rtol is None:
        raise BadInput("give --tol, an absolute error, or --rtol, a relative one.")
    estimator, values = _estimator(arguments), _read_settings("--set", arguments.set, "kappa=2")
    path, name = split_target(arguments.model)
    variables = load_variables(path)
    sde = choose_model(variables, name, path)
    payoff = choose_payoff(variables, arguments.payoff, sde, path)
    starts = {name: values.pop(name) for name in state_names(sde) if name in values}
    if numba.config.DISABLE_JIT and arguments.target == "cpu":
        raise BadInput(JIT_DISABLED)
    try:
        machine_for(arguments.target)
    except (ImportError, RuntimeError) as error:
        raise BadInput(str(error)) from error
    keys = ("T", "tol", "rtol", "method", "seed", "threads", "budget", "target")
    options = {key: getattr(arguments, key) for key in keys}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)  # the estimate holds these
        try:
            found = estimator(sde, payoff, x0=starts or None, params=values, **options)
        except (ValueError, TypeError, DomainError) as error:
            advice = r"pass (?:params|x0)=\{'(.*)': \.\.\.\}"
            raise BadInput(re.sub(advice, r"use --set \1=NUMBER", str(error))) from error
    status = ExitStatus.HOLDS if found.converged else ExitStatus.FAILS
    if arguments.json:
        return Ending(found.to_json(), status, "\n".join(found.warnings))
    return Ending(str(found), status)


def _numbers(text: str) -> float | list[float]:
    """One number, or a list of those that commas separate."""
    try:
        return list(map(float, text.split(","))) if "," in text else float(text)
    except ValueError:
        message = f"give a number, or several as in 0.25,0.5,1, not {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _estimator(arguments: argparse.Namespace) -> Callable[..., Estimate]:
    """The function that was asked for, with the arguments that only it takes."""
    if arguments.quantile is None and arguments.shortfall is None:
        tolerances = _read_settings("--wrt", [x for x in arguments.wrt if "=" in x], "S=1e-3")
        names = (x.partition("=")[0].strip() for x in arguments.wrt)
        wrt = {name: tolerances.get(name) for name in names}
        bump = _read_settings("--bump", arguments.bump, "S=1")
        return partial(expectation, wrt=wrt or None, bump=bump or None)
    if arguments.wrt or arguments.bump:
        raise BadInput("a quantile or a shortfall has no derivatives here. Drop --wrt and --bump.")
    if arguments.shortfall is None:
        return partial(quantile, q=arguments.quantile)
    return partial(shortfall, q=arguments.shortfall)


def _read_settings(option: str, settings: list[str], example: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for setting in settings:
        name, _, text = map(str.strip, setting.rpartition("="))
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not name or not math.isfinite(number):
            raise BadInput(
                f"{option} takes a name and a finite number, as in {example}, not {setting!r}."
            )
        if name in values:
            raise BadInput(f"{option} gives {name} twice.")
        values[name] = number
    return values
