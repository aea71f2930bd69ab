"""Compares random models with arrays with the same models written out in numbers: the verdict on
commutativity, the Stratonovich drift, the steps of Euler and NV in both layouts, and the reverse
pass. Exits with 1 if any differs."""

import argparse
import sys
from collections import Counter

from .checks import CHECKS, outcome
from .models import random_model


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.random_formulas", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--count", type=int, default=20, help="how many numbers to take")
    parser.add_argument("--check", nargs="+", choices=CHECKS, default=list(CHECKS))
    options, faults = parser.parse_args(), 0
    for name in options.check:
        counts = Counter()
        for number in range(options.first, options.first + options.count):
            word, why = outcome(name, number)
            counts[word] += 1
            faults += word.isupper()
            if word.isupper() or why:
                print(
                    name, number, word, why[:300], "|", random_model(number).equations, flush=True
                )
        print(f"{name}: {dict(counts)}", flush=True)
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
