"""Runs lists of horizons, `quantile` and `shortfall` on random problems with known answers. Exits
with 1 if a converged answer is wrong, or if fewer than 95% converge."""

import argparse
import sys
from collections.abc import Sequence

from .. import outcomes
from .problems import KINDS, LAWS, problem, question_of


def main(arguments: Sequence[str] | None = None) -> int:
    name = "python -m benchmarks.random_problems.horizons"
    parser = argparse.ArgumentParser(name, description=__doc__)
    add = parser.add_argument
    add("--first", type=int, default=0, help="the number of the first problem")
    add("--count", type=int, default=100, help="how many numbers to take")
    add("--family", nargs="+", choices=LAWS, metavar="NAME", help="skip the other families")
    add("--question", nargs="+", choices=KINDS, help="skip the other questions")
    add("--budget", type=float, help="path-steps for each problem; by default, nvsde's own")
    add("--verbose", action="store_true", help="also print the problems that pass")
    options, found = parser.parse_args(arguments), []
    for number in range(max(options.first, 0), options.first + options.count):
        family, question = question_of(number)
        if family in (options.family or LAWS) and question in (options.question or KINDS):
            found.append(outcomes.attempt(problem(number), budget=options.budget, threads=1))
            if options.verbose or found[-1].notable:
                print(found[-1], flush=True)
    if not found:
        parser.error("no problem is chosen: --count must reach a family and a question")
    print(outcomes.summary(found, LAWS))
    return 0 if outcomes.targets_met(found) else 1


if __name__ == "__main__":
    sys.exit(main())
