"""The true root mean square error of every method over 100 seeds, as a share of the tolerance."""

import time
import warnings

import numpy as np

from examples.cases import CASES, METHODS, applies

from . import timing


def main() -> None:
    quick = timing.command_line(__doc__).parse_args().quick
    seeds = range(20 if quick else 100)
    timing.print_machine(quick)
    warnings.simplefilter("ignore")  # kurtosis, on the digital's fine levels
    errors, times = [], []
    for name, case in CASES.items():
        shares, seconds = {}, {}
        for method in (m for m in METHODS if applies(m, name)):
            case.estimate(method, seed=len(seeds))
            start = time.process_time()
            found = [case.estimate(method, seed=seed, threads=1) for seed in seeds]
            seconds[method] = (time.process_time() - start) / len(seeds)
            misses = np.array([estimate.value - case.exact for estimate in found])
            shares[method] = np.sqrt(np.mean(misses**2)) / case.tol
            if not all(estimate.converged for estimate in found):
                raise SystemExit(f"{method} did not converge on {name}")
        cells = [f"{shares[m]:.2f}" if m in shares else "refused" for m in METHODS]
        errors.append([name, f"{case.tol:g}", *cells, timing.met(max(shares.values()) <= 1.1)])
        cells = [f"{1e3 * seconds[m]:.1f}" if m in seconds else "–" for m in METHODS]
        ratio = seconds["auto"] / min(t for m, t in seconds.items() if m != "auto")
        times.append([name, *cells, f"{ratio:.2f}×", timing.met(ratio <= 2)])
    timing.print_table(["error / tol", "tol", *METHODS, "at most 1.1"], errors)
    timing.print_table(["milliseconds", *METHODS, "auto / best", "at most 2×"], times)


if __name__ == "__main__":
    main()
