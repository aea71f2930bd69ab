"""Runs `filter` on random problems with known answers. Exits with 1 if a log-likelihood or a
state is wrong, or if fewer than 90% converge."""

import sys
from collections.abc import Sequence

from ..options import command_line
from . import verdicts
from .families import FAMILIES
from .problems import family_of, problem


def main(arguments: Sequence[str] | None = None) -> int:
    parser = command_line("likelihoods", __doc__, FAMILIES)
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
