"""The time to an accuracy, beside an earlier release that is taken from git history.

Each version runs in a process of its own, warm and on one thread, and they take turns.
"""

import io
import math
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean, geometric_mean, mode
from typing import NamedTuple

from . import timing
from .timing import at_least, at_most

RELEASE = "c8bf00e"
FAR, DIGITAL, CALL = "far call", "Heston digital", "Heston call"
COLD_ROUNDS = 3
WARM_ROUNDS = 2  # of each seed, since any may be the first to compile a variance reduction


class Run(NamedTuple):
    seconds: float
    value: float
    tol: float
    converged: bool
    devices: tuple[str, ...]


def unpack(revision: str, folder: Path) -> None:
    """Lay the package out as an install would."""
    for part, place in (("codegen", "."), ("templates", "templates"), ("generated", "generated")):
        archive = subprocess.check_output(["git", "archive", f"{revision}:{part}"], cwd=timing.ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "nvsde" / place, filter="data")


def _enter(package: Path | None, cache: str) -> None:
    os.environ.update(timing.caches_in(cache))
    warnings.simplefilter("ignore", UserWarning)
    if package:
        sys.path.insert(0, str(package))
    import nvsde

    assert not package or Path(nvsde.__file__).is_relative_to(package)


def _run(name: str, seed: int, rounds: int = 1) -> Run:
    from .accuracy_problems import PROBLEMS

    timings = [timing.timed(lambda: PROBLEMS[name].estimate(seed)) for _ in range(rounds)]
    seconds, found = min(timings, key=lambda each: each[0])
    return Run(seconds, found.value, found.tol, found.converged, getattr(found, "devices", ()))


def worker(package: Path | None, folder: Path) -> ProcessPoolExecutor:
    """A new process with an empty cache."""
    arguments = (package, tempfile.mkdtemp(dir=folder))
    return ProcessPoolExecutor(1, get_context("spawn"), _enter, arguments)


def warm_runs(release: Path, names: list[str], seeds: int) -> dict[str, list[list[Run]]]:
    """For each problem, the release's runs and ours."""
    with worker(release, release) as old, worker(None, release) as new:
        found = {}
        for name in names:
            turns = [
                [side.submit(_run, name, seed, WARM_ROUNDS).result() for side in (old, new)]
                for seed in range(seeds)
            ]
            found[name] = [list(side) for side in zip(*turns, strict=True)]
        return found


def first_call_ratio(release: Path) -> float:
    best = {release: math.inf, None: math.inf}
    for package in [*best] * COLD_ROUNDS:
        with worker(package, release) as side:
            best[package] = min(best[package], side.submit(_run, CALL, 0).result().seconds)
    return best[None] / best[release]


def main() -> None:
    from .accuracy_problems import FAR_VALUE, PROBLEMS

    parser = timing.command_line(__doc__)
    parser.add_argument("--seeds", type=int, default=8, help="whose times are averaged")
    options = parser.parse_args()
    timing.print_machine(options.quick)
    names = [CALL, DIGITAL, FAR] if options.quick else list(PROBLEMS)
    with tempfile.TemporaryDirectory() as folder:
        unpack(RELEASE, Path(folder))
        runs = warm_runs(Path(folder), names, 1 if options.quick else options.seeds)
        cold = first_call_ratio(Path(folder))
    rows, seconds, gains = [], {}, {}
    for name, (old, new) in runs.items():
        if not all(run.converged for run in new):
            raise SystemExit(f"{name} did not converge")
        seconds[name] = before, now = [fmean(run.seconds for run in side) for side in (old, new)]
        theirs, ours = (fmean(run.value for run in side) for side in (old, new))
        expected = FAR_VALUE if name == FAR else theirs
        timing.check(name, ours, expected, new[0].tol * math.sqrt(2 / len(new)), new[0].tol)
        if name != FAR:
            gains[name] = before / now
        usual = mode(run.devices for run in new)
        gain = f"{gains[name]:.1f}×" if name in gains else "–"
        rows.append([name, f"{1e3 * before:,.0f}", f"{1e3 * now:,.1f}", gain, ", ".join(usual)])
    timing.print_table(
        ["problem", "release, ms", "now, ms", "speed-up", "variance reduction"], rows
    )
    targets = [
        at_least("geometric mean of the speed-ups", geometric_mean(gains.values()), 10),
        at_least("the least of them", min(gains.values()), 1),
        at_most(
            "the far call, over the release's digital", seconds[FAR][1] / seconds[DIGITAL][0], 0.1
        ),
        at_most("first call with an empty cache, over the release's", cold, 1.5),
    ]
    timing.print_table(timing.TARGETS, targets)


if __name__ == "__main__":
    main()
