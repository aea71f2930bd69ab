"""The time of a path-step on six models, beside other ways to simulate them from Python."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import QuantLib as ql

from . import peer_cases, peer_solvers, timing
from .floor import noise_alone
from .peer_cases import Case

STEPS = 64
OURS, SHORT, FLOOR = "nvsde", "with normal32", "its normals alone"
BY_HAND = ("Numba loop", "NumPy", "JAX scan")
LIBRARIES = ("diffrax", "sdepy", "QuantLib")
ON_ARRAYS = {
    "NumPy": peer_solvers.numpy_loop,
    "JAX scan": peer_solvers.jax_scan,
    "diffrax": peer_solvers.diffrax_euler,
    "sdepy": peer_solvers.sdepy_euler,
}

Price = Callable[
    [int], tuple[float, float]
]  # from a seed to the mean payoff and its standard error


@dataclass(frozen=True)
class Entry:
    """One way to run a contender. `prepare(steps, paths)` does the set-up."""

    contender: str
    setting: str
    prepare: Callable[[int, int], Price]
    share: int = 1  # a slow contender is timed on this many times fewer paths


@dataclass(frozen=True)
class Result:
    entry: Entry
    pace: timing.Timing  # in nanoseconds for a path-step
    compilation: float  # seconds


def in_batches(set_up: Callable, case: Case, batch: int | None, steps: int, paths: int) -> Price:
    """Array code is fastest on batches that stay in the processor's cache."""
    size = min(batch or paths, paths)
    solve = set_up(case, steps, size)

    def price(seed: int) -> tuple[float, float]:
        batches = paths // size
        ends = map(solve, range(seed * batches, (seed + 1) * batches))
        payoffs = np.concatenate([case.payoff(end) for end in ends])
        if (len(payoffs), payoffs.dtype) != (paths, np.float64):
            raise SystemExit(f"got {len(payoffs)} payoffs in {payoffs.dtype} for {paths} paths")
        return payoffs.mean(), payoffs.std() / math.sqrt(paths)

    return price


def entries(case: Case, quick: bool) -> list[Entry]:
    def batched(name: str, set_up: Callable, batch: int | None) -> Entry:
        setting = f"batches of {batch}" if batch else "–"
        return Entry(name, setting, partial(in_batches, set_up, case, batch))

    def engine(setting: str, **scheme: int) -> Entry:
        price = partial(peer_solvers.quantlib_price, case, **scheme)
        return Entry("QuantLib", setting, lambda *size: partial(price, *size), share=4)

    found = [
        batched(OURS, peer_solvers.ours, None),
        batched(SHORT, partial(peer_solvers.ours, increments="normal32"), None),
        batched("Numba loop", peer_solvers.numba_loop, None),
    ]
    for batch in ((256, 1024) if case is peer_cases.BASKET else (4096, 16384))[quick:]:
        found += [batched(name, set_up, batch) for name, set_up in ON_ARRAYS.items()]
    if case is peer_cases.HESTON:
        found.append(engine("QE"))
        found.append(engine("full truncation", scheme=ql.HestonProcess.FullTruncation))
    elif case is peer_cases.BLACK_SCHOLES or case is peer_cases.BASKET:
        found.append(engine("–"))
    return found


def reference(case: Case, paths: int) -> tuple[float, float]:
    """The exact value, or else the hand-written loop on a grid eight times finer."""
    if case.exact is not None:
        return case.exact, 0.0
    return in_batches(peer_solvers.numba_loop, case, None, 8 * STEPS, paths)(0)


def contest(case: Case, quick: bool) -> dict[Entry, Result]:
    paths = (2**14 if quick else 2**16) // (16 if case is peer_cases.BASKET else 1)
    runs = {entry: entry.prepare(STEPS, paths // entry.share) for entry in entries(case, quick)}
    floor = Entry(FLOOR, "–", noise_alone)
    runs[floor] = floor.prepare(STEPS, paths * case.drivers // 2)
    timings, (expected, doubt) = timing.race(runs, 1 if quick else 5), reference(case, paths)
    drawn = timings.pop(floor)
    timing.check(FLOOR, drawn.answer, 1, math.sqrt(2 / (paths * case.drivers * STEPS)))
    results = {floor: Result(floor, drawn.scaled(1e9 / (paths * STEPS)), 0)}
    for entry, result in timings.items():
        (mean, stderr), name = result.answer, f"{entry.contender} on {case.name}"
        # nvsde is allowed only the bias of the reference.
        is_peer = entry.contender not in (OURS, SHORT)
        bias = case.euler_bias / STEPS * ((case.exact is None) / 8 + is_peer)
        timing.check(name, mean, expected, math.hypot(stderr, doubt), bias)
        pace = result.scaled(1e9 * entry.share / (paths * STEPS))
        results[entry] = Result(entry, pace, max(result.first - result.mean, 0))
    return results


def fastest(results: dict[Entry, Result]) -> dict[str, Result]:
    """Each contender's best setting, with the longest of its first calls: later ones share work."""
    best = {}
    for name in dict.fromkeys(entry.contender for entry in results):
        own = [result for entry, result in results.items() if entry.contender == name]
        winner = min(own, key=lambda result: result.pace.mean)
        best[name] = Result(winner.entry, winner.pace, max(r.compilation for r in own))
    return best


def print_contests(contests: dict[str, dict[str, Result]]) -> None:
    def grid(title: str, names: tuple[str, ...], cell: Callable[[Result], str]) -> None:
        print(title, end="\n\n")
        rows = [
            [model, *(cell(results[name]) if name in results else "–" for name in names)]
            for model, results in contests.items()
        ]
        timing.print_table(["model", *names], rows)

    def against(results: dict[str, Result], names: tuple[str, ...]) -> tuple[timing.Ratio, str]:
        name = min(results.keys() & names, key=lambda name: results[name].pace.mean)
        return results[name].pace.over(results[OURS].pace), name

    everyone = (OURS, *BY_HAND, *LIBRARIES)
    title = f"Nanoseconds for a path-step, with {STEPS} steps on one core."
    grid(title, (OURS, FLOOR, SHORT, *everyone[1:]), lambda result: f"{result.pace.mean:.1f}")
    compilers = (OURS, "Numba loop", "JAX scan", "diffrax")
    grid("Seconds to compile.", compilers, lambda result: f"{result.compilation:.1f}")
    grid("The fastest of the settings tried.", everyone[2:], lambda result: result.entry.setting)
    rows = []
    for model, results in contests.items():
        ratio, name = against(results, LIBRARIES)
        ceiling = results[name].pace.mean / results[FLOOR].pace.mean
        measure = f"{model}: against the fastest library, {name} ({ceiling:.1f}× with a free step)"
        rows.append(timing.at_least(measure, ratio, 10))
    for model, results in contests.items():
        ratio, name = against(results, BY_HAND)
        short = results[name].pace.mean / results[SHORT].pace.mean
        figure = f"{ratio}; {short:.2f}× {SHORT}"
        rows.append(timing.reported(f"{model}: against the fastest by hand, {name}", figure))
    timing.print_table(timing.TARGETS, rows)
