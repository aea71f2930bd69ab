"""The options that the commands for horizons, exercise, likelihoods and delays share."""

import argparse
from collections.abc import Collection


def command_line(
    name: str, description: str | None, families: Collection[str]
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"python -m benchmarks.random_problems.{name}", description=description
    )
    add = parser.add_argument
    add("--first", type=int, default=0, help="the number of the first problem")
    add("--count", type=int, default=100, help="how many numbers to take")
    add("--family", nargs="+", choices=families, metavar="NAME", help="skip the other families")
    add("--budget", type=float, help="path-steps for each problem; by default, nvsde's own")
    add("--verbose", action="store_true", help="also print the problems that pass")
    return parser
