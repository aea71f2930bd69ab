"""Runs lists of horizons, `quantile` and `shortfall` on random problems with known answers. Exits
with 1 if a converged answer is wrong, or if fewer than 95% converge."""

import sys
from collections.abc import Sequence

from .. import outcomes
from ..options import command_line
from .problems import KINDS, LAWS, problem, question_of


def main(arguments: Sequence[str] | None = None) -> int:
    parser = command_line("horizons", __doc__, LAWS)
    parser.add_argument("--question", nargs="+", choices=KINDS, help="skip the other questions")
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
