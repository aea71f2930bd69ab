"""Runs `expectation` on random problems with known answers. Exits with 1 if a converged answer is
wrong, or if fewer than 95% converge. With --paths it runs `simulate`, and exits with 1 if paths are
wrong without a warning, if over 2% of the right ones are warned about, or if "auto" raises.
With --target it exits with 1 if that target's answer to some problem is not Numba's."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from . import derivative_tolerances, outcomes, path_outcomes, targets
from .arrays.families import ARRAY_FAMILIES
from .arrays.problems import (
    ARRAY_STEPPINGS,
    array_path_problem,
    array_problem,
    array_question_of,
    array_stepping_of,
)
from .families import FAMILIES
from .path_families import PATH_FAMILIES, STEPPINGS
from .path_problems import stepping_of
from .problems import question_of
from .store import load


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.random_problems", description=__doc__)
    add = parser.add_argument
    add("--first", type=int, default=0, help="the number of the first problem")
    add("--count", type=int, default=100, help="how many numbers to take")
    add("--family", nargs="+", metavar="NAME", help="skip the other families")
    add("--truths", type=Path, metavar="FILE", help="a JSON file that keeps truths between runs")
    add("--verbose", action="store_true", help="also print the problems that pass")
    add("--arrays", action="store_true", help="take the problems whose models keep their indices")
    add("--target", choices=targets.TARGETS, help="compare that target's answers with Numba's")
    add = parser.add_argument_group("expectation").add_argument
    add("--budget", type=float, help="path-steps for each problem; by default, nvsde's own")
    add("--method", default="auto", help="the method of `expectation`")
    add("--tolerances", action="store_true", help="take those with derivatives, to a tolerance")
    add = parser.add_argument_group("simulate").add_argument
    add("--paths", action="store_true", help="take the problems of `simulate`")
    add(
        "--steps",
        nargs="+",
        choices=dict.fromkeys([*STEPPINGS, *ARRAY_STEPPINGS]),
        help="skip the other kinds of steps",
    )
    add(
        "--patience",
        type=float,
        default=path_outcomes.PATIENCE,
        metavar="SECONDS",
        help="for the reruns that tell whether a warning was needed",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.paths:
        judge, families, kind_of = path_outcomes, PATH_FAMILIES, stepping_of
        attempt = partial(judge.attempt, patience=options.patience)
    else:
        judge, families, kind_of = outcomes, FAMILIES, question_of
        attempt = partial(judge.attempt, budget=options.budget, method=options.method, threads=1)
    if options.tolerances:
        if options.paths or options.target:
            parser.error("--tolerances asks `expectation` on the CPU: drop --paths and --target")
        asked = {"budget": options.budget, "method": options.method, "threads": 1}
        attempt = partial(derivative_tolerances.attempt, **asked)
    if options.target:
        judge = targets
        attempt = partial(targets.attempt, target=options.target, budget=options.budget)
    if options.arrays:
        families, kind_of = (
            ARRAY_FAMILIES,
            array_stepping_of if options.paths else array_question_of,
        )
    if options.arrays and options.truths:
        parser.error("the truths of --arrays are quickly found, and are not kept: drop --truths")
    if options.steps and not options.paths:
        parser.error("--steps chooses among the problems of `simulate`: add --paths")
    if unknown := [name for name in options.family or () if name not in families]:
        parser.error(f"no family is named {unknown[0]!r}: choose from {', '.join(families)}")

    kinds = {n: kind_of(n) for n in range(options.first, options.first + options.count)}
    chosen = [
        number
        for number, (family, kind) in kinds.items()
        if family in (options.family or [family]) and kind in (options.steps or [kind])
    ]
    chosen = [n for n in chosen if not options.tolerances or " " in kinds[n][1]]  # as "call S"
    if options.first < 0 or not chosen:
        parser.error("no problem is chosen: --first is 0 or more, and --count must reach a family")
    try:
        if options.arrays:
            problems = map(array_path_problem if options.paths else array_problem, chosen)
        else:
            problems = load(chosen, options.truths, paths=options.paths)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    found = []
    for problem in problems:
        found.append(attempt(problem))
        if options.verbose or found[-1].notable:
            print(found[-1], flush=True)
    print(judge.summary(found, families))
    return 0 if judge.targets_met(found) else 1


if __name__ == "__main__":
    sys.exit(main())
