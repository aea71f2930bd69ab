"""Runs `expectation` on random problems with delays and known answers. Exits with 1 if a converged
answer is wrong, or if fewer than 95% converge. With --paths it runs `simulate`, and exits with 1 if
paths are wrong without a warning, if over 2% of the right ones are warned about, or if "auto"
raises."""

import sys
from collections.abc import Sequence
from functools import partial

from .. import outcomes, path_outcomes
from ..options import command_line
from .families import FAMILIES
from .problems import path_problem, problem, question_of, stepping_of


def main(arguments: Sequence[str] | None = None) -> int:
    parser = command_line("delays", __doc__, FAMILIES)
    parser.add_argument("--paths", action="store_true", help="take the problems of `simulate`")
    options, found = parser.parse_args(arguments), []
    if options.paths:
        judge, kind_of, draw = path_outcomes, stepping_of, path_problem
        attempt = path_outcomes.attempt
    else:
        judge, kind_of, draw = outcomes, question_of, problem
        attempt = partial(outcomes.attempt, budget=options.budget, threads=1)
    for number in range(max(options.first, 0), options.first + options.count):
        if kind_of(number)[0] in (options.family or FAMILIES):
            found.append(attempt(draw(number)))
            if options.verbose or found[-1].notable:
                print(found[-1], flush=True)
    if not found:
        parser.error("no problem is chosen: --count must reach a family")
    print(judge.summary(found, FAMILIES))
    return 0 if judge.targets_met(found) else 1


if __name__ == "__main__":
    sys.exit(main())
