"""What each detector of mesh refinement earns. Every random problem on which it changes the mesh
or the order is run again without it."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

from nvsde.estimators.refinement import refine
from nvsde.estimators.refinement.scales import LowOrder, is_unresolved

from .random_problems.outcomes import attempt
from .random_problems.store import load


@contextmanager
def watching(without: str = "") -> Iterator[set[str]]:
    """Collect the names of the detectors that find something, with one of them switched off."""
    fired: set[str] = set()

    def watched(detector):
        def detect(pilot):
            for found in () if detector.__name__ == without else detector(pilot):
                is_order = isinstance(found, LowOrder)
                if found.assured < inf if is_order else is_unresolved(found, pilot):
                    fired.add(detector.__name__)
                yield found

        return detect

    by_name = {detector.__name__: watched(detector) for detector in refine.DETECTORS}
    table = {by_name[detector.__name__]: cause for detector, cause in refine.DETECTORS.items()}
    with patch.multiple(refine, DETECTORS=table, **by_name):
        yield fired


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.detectors", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--count", type=int, default=300, help="how many problems to take")
    parser.add_argument("--budget", type=float, default=2e8, help="path-steps for each problem")
    parser.add_argument("--truths", type=Path, metavar="FILE", help="keeps truths between runs")
    options = parser.parse_args()
    pairs = defaultdict(list)
    for problem in load(list(range(options.first, options.first + options.count)), options.truths):
        with watching() as fired:
            usual = attempt(problem, budget=options.budget, threads=1)
        if usual.notable:
            print("with all:", usual, flush=True)
        for name in sorted(fired):
            with watching(without=name):
                pairs[name].append(
                    (usual, off := attempt(problem, budget=options.budget, threads=1))
                )
            if off.verdict != usual.verdict:
                print(f"without {name}:", off, flush=True)
    print("| detector | fires on | wrong without it | lost | gained | worst miss | cost |")
    print("|---" * 7 + "|")
    for name in (detector.__name__ for detector in refine.DETECTORS):
        both = [(on, off) for on, off in pairs[name] if on.converged and off.converged]
        cells = [
            len(pairs[name]),
            sum(off.wrong or off.wrong_derivative for _, off in pairs[name]),
            sum(on.converged > off.converged for on, off in pairs[name]),
            sum(on.converged < off.converged for on, off in pairs[name]),
            f"{max((abs(off.miss) for _, off in pairs[name] if off.converged), default=0):.1f}",
            f"{geometric_mean([off.found.cost / on.found.cost for on, off in both] or [1]):.2f}",
        ]
        print(f"| {name} | {' | '.join(map(str, cells))} |")
    print('"lost" and "gained" count convergence. The miss is in tolerances, and the cost a ratio.')


if __name__ == "__main__":
    main()
