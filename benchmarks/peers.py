"""nvsde beside hand-written Numba, NumPy and JAX, and beside diffrax, sdepy and QuantLib."""

import os
import tempfile
from pathlib import Path

from . import timing


def hold_to_one_core() -> None:
    """BLAS and XLA size their pools when they load, and their threads inherit the affinity."""
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process to a core: JAX may use several.\n")
    else:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    os.environ["JAX_PLATFORMS"] = "cpu"


def run(quick: bool, figures: Path | None) -> None:
    from . import peer_cases, peer_contest, work_precision  # only once the process is pinned

    timing.print_machine(quick, "jax", "diffrax", "sdepy", "QuantLib")
    results = {case.name: peer_contest.contest(case, quick) for case in peer_cases.CASES}
    best = {name: peer_contest.fastest(result) for name, result in results.items()}
    peer_contest.print_contests(best)

    # QuantLib's Euler step is the cheaper, but QE reaches an error sooner.
    heston = peer_cases.HESTON.name
    others = best[heston].keys() - {"QuantLib", peer_contest.FLOOR, peer_contest.SHORT}
    entries = [result.entry for name, result in best[heston].items() if name in others]
    entries += [entry for entry in results[heston] if entry.setting == "QE"]
    work_precision.report(work_precision.measure(entries, quick), figures)


def main() -> None:
    parser = timing.command_line(__doc__)
    timing.add_figures_option(parser)
    options = parser.parse_args()
    hold_to_one_core()
    with tempfile.TemporaryDirectory() as empty:  # so that our compilation is timed cold too
        os.environ.update(timing.caches_in(empty))
        run(options.quick, options.figures)


if __name__ == "__main__":
    main()
