"""The time to an accuracy, beside the earlier releases, which are taken from git history.

Each version runs in a process of its own, warm and on one thread, and they take turns. With
`--brief` only today's code is timed, and the last release runs once to check each answer.
"""

import io
import math
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import ExitStack
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean, geometric_mean, mode
from typing import Any, NamedTuple

import numpy as np

from . import timing
from .timing import at_least, at_most

FIRST, LAST = RELEASES = "c8bf00e", "aad2613"
NOW = "now"
FAR, CALL, BARRIER, ROUGH = "far call", "Heston call", "Heston barrier", "rough put"
ROUGH_VALUE, ROUGH_ERROR = 7.65, 0.02
LEFT_OUT = {  # what a release cannot write, or takes minutes over
    FIRST: {"local-volatility call", "35 puts on five dates", "worst-of note", ROUGH},
    LAST: {ROUGH},
}
SLOWEST = 5  # of the twelve problems, in the last release: they count in the geometric mean
FINITE_DIFFERENCES = 50, 100, 50  # times, prices and variances
COLD_ROUNDS = 2
BRIEF = 0.15  # seconds: in a shorter run, it counts that another version had the processor's caches
PATIENCE = 2  # seconds on one problem, after which the first release gets no further seed


class Run(NamedTuple):
    seconds: float
    value: Any
    tol: float
    converged: bool
    devices: tuple[str, ...]


Runs = Mapping[str, Sequence[Run]]  # of one problem: by version, one for each seed


def unpack(revision: str, folder: Path) -> Path:
    """Lay the package out in the folder as an install would."""
    for part, place in (("codegen", "."), ("templates", "templates"), ("generated", "generated")):
        archive = subprocess.check_output(["git", "archive", f"{revision}:{part}"], cwd=timing.ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "nvsde" / place, filter="data")
    return folder


def _enter(package: Path | None, cache: str) -> None:
    os.environ.update(timing.caches_in(cache))
    warnings.simplefilter("ignore", UserWarning)
    if package:
        sys.path.insert(0, str(package))
    import nvsde

    assert not package or Path(nvsde.__file__).is_relative_to(package)


@cache
def _problem(name: str) -> Any:
    from .accuracy_problems import PROBLEMS
    from .hard_problems import HARD

    return PROBLEMS[name] if name in PROBLEMS else HARD[name]()


def _run(name: str, seed: int) -> Run:
    problem = _problem(name)
    seconds, found = timing.timed(lambda: problem.estimate(seed))
    return Run(seconds, found.value, found.tol, found.converged, getattr(found, "devices", ()))


def _warm_run(name: str, seed: int) -> Run:
    """The run, made again if it was brief or compiled anything, as any seed may be the first to."""

    def compiled() -> int:
        return sum(1 for _ in Path(os.environ["NVSDE_CACHE_DIR"]).rglob("*"))

    before, run = compiled(), _run(name, seed)
    return run if compiled() == before and run.seconds > BRIEF else _run(name, seed)


def worker(package: Path | None, folder: Path) -> ProcessPoolExecutor:
    """A new process with an empty cache."""
    arguments = (package, tempfile.mkdtemp(dir=folder))
    return ProcessPoolExecutor(1, get_context("spawn"), _enter, arguments)


def take_turns(
    workers: Mapping[str, ProcessPoolExecutor], name: str, seeds: int, brief: bool
) -> Runs:
    """Each version's warm runs, after they have all compiled at once."""
    found: dict[str, list[Run]] = {v: [] for v in workers if name not in LEFT_OUT.get(v, ())}
    first = {version: workers[version].submit(_run, name, 0) for version in found}
    wait(first.values())
    for seed in range(seeds):
        for version, runs in found.items():
            if brief and version != NOW:
                runs[:] = [first[version].result()]
            elif version != FIRST or sum(run.seconds for run in runs) < PATIENCE:
                runs.append(workers[version].submit(_warm_run, name, seed).result())
    warm = [NOW] if brief else found
    print(name, {v: [round(x.seconds, 3) for x in found[v]] for v in warm}, file=sys.stderr)
    return found


def check(name: str, runs: Runs) -> None:
    """Stop unless every run converged, and their mean is the truth's or else the last release's."""
    from .accuracy_problems import FAR_VALUE

    if not all(run.converged for run in runs[NOW]):
        raise SystemExit(f"{name} did not converge")
    means = {version: np.mean([run.value for run in each], 0) for version, each in runs.items()}
    expected = {FAR: FAR_VALUE, ROUGH: ROUGH_VALUE}.get(name, means.get(LAST))
    tol = runs[NOW][0].tol
    stderr = tol * math.sqrt(1 / len(runs[NOW]) + 1 / len(runs.get(LAST, runs[NOW])))
    bias = tol + ROUGH_ERROR * (name == ROUGH)
    for ours, theirs in np.broadcast(means[NOW], expected):
        timing.check(name, ours, theirs, stderr, bias)


def first_call_ratio(release: Path, folder: Path) -> float:
    seconds = {release: [], None: []}
    for package in [*seconds] * COLD_ROUNDS:
        with worker(package, folder) as side:
            seconds[package].append(side.submit(_run, CALL, 0).result().seconds)
    return fmean(seconds[None]) / fmean(seconds[release])


def finite_differences(seeds: int) -> tuple[float, float]:
    """QuantLib's mean time for the Heston barrier, and its value."""
    from .quantlib import down_and_out_call

    timings = [
        timing.timed(lambda: down_and_out_call(*FINITE_DIFFERENCES)) for _ in range(seeds + 1)
    ]
    return fmean(seconds for seconds, _ in timings[1:]), timings[0][1]


def targets(times: Mapping[str, Mapping[str, float]], peer: float, cold: float) -> list[Any]:
    """The rows of the table of targets, from each problem's mean time by version."""
    from .hard_problems import HARD

    twelve = sorted((name for name in times if name not in HARD), key=lambda x: -times[x][LAST])
    counted = [*(name for name in times if name in HARD and name != ROUGH), *twelve[:SLOWEST]]
    gains = {
        release: {
            name: each[release] / each[NOW] for name, each in times.items() if release in each
        }
        for release in RELEASES
    }
    mean = geometric_mean(gains[LAST][name] for name in counted)
    rows = [
        at_least(f"the hard problems and the {SLOWEST} slowest others: geometric mean", mean, 5)
    ]
    for release, each in gains.items():
        name = min(each, key=each.get)
        rows.append(at_least(f"the least speed-up over {release}: {name}", each[name], 1))
    rows.append(
        at_most(
            "the Heston barrier, over QuantLib's finite differences", times[BARRIER][NOW] / peer, 2
        )
    )
    rows += [at_most("the rough put", times[ROUGH][NOW], 1, " s")] if ROUGH in times else []
    return [*rows, at_most(f"first call with an empty cache, over {LAST}'s", cold, 1.5)]


def main() -> None:
    from .accuracy_problems import PROBLEMS
    from .hard_problems import HARD

    parser = timing.command_line(__doc__)
    parser.add_argument("--seeds", type=int, default=8, help="whose times are averaged")
    parser.add_argument("--brief", action="store_true", help="time only today's code")
    options = parser.parse_args()
    releases, timed = ([LAST], [NOW]) if options.brief else (RELEASES, [*RELEASES, NOW])
    timing.print_machine(options.quick, "QuantLib")
    names, seeds = ([CALL, BARRIER], 1) if options.quick else ([*HARD, *PROBLEMS], options.seeds)
    rows, times = [], {}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        packages = {**{each: unpack(each, folder / each) for each in releases}, NOW: None}
        workers = {v: stack.enter_context(worker(each, folder)) for v, each in packages.items()}
        for name in names:
            check(name, runs := take_turns(workers, name, seeds, options.brief))
            times[name] = {v: fmean(run.seconds for run in each) for v, each in runs.items()}
            if name == BARRIER:
                peer, price = finite_differences(seeds)
                gap = price - fmean(run.value for run in runs[NOW])
            means = (f"{1e3 * times[name][v]:,.1f}" if v in runs else "–" for v in timed)
            each = " ".join(f"{1e3 * run.seconds:.0f}" for run in runs[NOW])
            rows.append([name, *means, each, ", ".join(mode(run.devices for run in runs[NOW]))])
        cold = None if options.brief else first_call_ratio(packages[LAST], folder)
    timing.print_table(
        ["problem", *(f"{v}, ms" for v in timed), "each seed", "variance reduction"], rows
    )
    print(f"QuantLib's finite differences take {1e3 * peer:.1f} ms, and differ by {gap:+.4f}.\n")
    if cold is not None:
        timing.print_table(timing.TARGETS, targets(times, peer, cold))


if __name__ == "__main__":
    main()
