"""Runs `expectation` on random problems with known answers. Exits with 1 if a converged answer is
wrong, or if fewer than 95% converge."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .families import FAMILIES
from .outcomes import attempt, summary, targets_met
from .problems import question_of
from .store import load


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.random_problems", description=__doc__)
    add = parser.add_argument
    add("--first", type=int, default=0, help="the number of the first problem")
    add("--count", type=int, default=100, help="how many numbers to take")
    add("--family", nargs="+", choices=FAMILIES, metavar="NAME", help="skip the other families")
    add("--budget", type=float, help="path-steps for each problem; by default, nvsde's own")
    add("--method", default="auto", help="the method of `expectation`")
    add("--truths", type=Path, metavar="FILE", help="a JSON file that keeps truths between runs")
    add("--verbose", action="store_true", help="also print the problems that pass")
    options = parser.parse_args(arguments)

    numbers = range(options.first, options.first + options.count)
    chosen = [n for n in numbers if question_of(n)[0] in (options.family or FAMILIES)]
    if options.first < 0 or not chosen:
        parser.error("no problem is chosen: --first is 0 or more, and --count must reach a family")
    try:
        problems = load(chosen, options.truths)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    outcomes = []
    for problem in problems:
        outcomes.append(attempt(problem, budget=options.budget, method=options.method, threads=1))
        if options.verbose or outcomes[-1].verdict != "ok":
            print(outcomes[-1], flush=True)
    print(summary(outcomes))
    return 0 if targets_met(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
