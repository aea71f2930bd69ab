"""Runs `expectation` on random problems of early exercise with known answers. Exits with 1 if an
answer, a derivative or a pair of bounds is wrong, or if fewer than 90% converge."""

import sys
from collections.abc import Sequence

from ..options import command_line
from . import verdicts
from .families import FAMILIES
from .problems import pairing_of, problem


def main(arguments: Sequence[str] | None = None) -> int:
    parser = command_line("exercise", __doc__, FAMILIES)
    options, found = parser.parse_args(arguments), []
    for number in range(max(options.first, 0), options.first + options.count):
        if pairing_of(number)[0] in (options.family or FAMILIES):
            found.append(verdicts.attempt(problem(number), budget=options.budget, threads=1))
            if options.verbose or found[-1].notable:
                print(found[-1], flush=True)
    if not found:
        parser.error("no problem is chosen: --count must reach a family")
    print(verdicts.summary(found))
    return 0 if verdicts.targets_met(found) else 1


if __name__ == "__main__":
    sys.exit(main())
