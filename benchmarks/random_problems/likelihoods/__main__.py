"""Runs `filter` on random problems with known answers. Exits with 1 if a log-likelihood or a
state is wrong, or if fewer than 90% converge."""

import argparse
import sys
from collections.abc import Sequence

from . import verdicts
from .families import FAMILIES
from .problems import family_of, problem


def main(arguments: Sequence[str] | None = None) -> int:
    name = "python -m benchmarks.random_problems.likelihoods"
    parser = argparse.ArgumentParser(name, description=__doc__)
    add = parser.add_argument
    add("--first", type=int, default=0, help="the number of the first problem")
    add("--count", type=int, default=100, help="how many numbers to take")
    add("--family", nargs="+", choices=FAMILIES, metavar="NAME", help="skip the other families")
    add("--budget", type=float, help="path-steps for each problem; by default, nvsde's own")
    add("--verbose", action="store_true", help="also print the problems that pass")
    options, found = parser.parse_args(arguments), []
    for number in range(max(options.first, 0), options.first + options.count):
        if family_of(number) in (options.family or FAMILIES):
            found.append(verdicts.attempt(problem(number), budget=options.budget, threads=1))
            if options.verbose or found[-1].verdict != "ok":
                print(found[-1], flush=True)
    if not found:
        parser.error("no problem is chosen: --count must reach a family")
    print(verdicts.summary(found))
    return 0 if verdicts.targets_met(found) else 1


if __name__ == "__main__":
    sys.exit(main())
