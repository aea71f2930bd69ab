"""The Heston step beside hand-written Numba; threads, latency, scaling and memory."""

import argparse
import json
import os
import subprocess
import sys
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean

import numpy as np
import nvsde
from llvmlite import binding

from . import timing, yardsticks
from .floor import noise_alone
from .timing import at_least, at_most, check, race, ratio, reported, seeded, with_generator

STEPS = 64
AVX2 = "+64bit,+cmov,+cx8,+cx16,+sse,+sse2,+sse3,+ssse3,+sse4.1,+sse4.2,+popcnt,+avx,+avx2,+fma"
AVX2 += ",+f16c,+bmi,+bmi2,+lzcnt,+movbe"

Paces = dict[str, Sequence[float]]  # by contender

simulate = partial(
    nvsde.compile(nvsde.models.heston).simulate,
    1.0,
    x0=yardsticks.START,
    params=yardsticks.PARAMS,
    seed=timing.FIRST_SEED,
    threads=1,
)


def mean_payoff(ends: np.ndarray) -> float:
    return np.maximum(ends[:, 0] - yardsticks.STRIKE, 0).mean()


def call(paths: int, **options: object) -> float:
    return mean_payoff(simulate(STEPS, paths, **options))


def step_times(paths: int, rounds: int) -> Paces:
    """Nanoseconds for a path-step in each round, payoff included."""
    calls = {
        "nvsde, random η": seeded(call, paths),
        "nvsde, alternating η": seeded(call, paths, eta="alternate"),
        "nvsde, normal32": seeded(call, paths, increments="normal32"),
        "hand-vectorised NV": partial(yardsticks.vector_nv, paths, STEPS),
        "hand scalar NV": with_generator(yardsticks.scalar_nv, paths, STEPS),
        "hand Euler": with_generator(yardsticks.scalar_euler, paths, STEPS),
    }
    results = race(calls | {"nvsde's normals alone": noise_alone(STEPS, paths)}, rounds)
    for name in calls:
        yardsticks.check_call(name, results[name].answer, paths)
    check("the noise", results["nvsde's normals alone"].answer, 1, (paths * STEPS) ** -0.5)
    return {name: result.scaled(1e9 / (paths * STEPS)).times for name, result in results.items()}


def step_times_on_avx2(quick: bool) -> Paces:
    """Numba reads its target when imported, so this takes a new process."""
    command = [sys.executable, "-m", "benchmarks.speed", "--steps-as-json", *["--quick"] * quick]
    limit = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": AVX2}
    return json.loads(subprocess.check_output(command, env=os.environ | limit, cwd=timing.ROOT))


def step_rows(ns: Paces, avx2: Paces) -> list[tuple[str, ...]]:
    ours, vector, euler = ns["nvsde, random η"], ns["hand-vectorised NV"], ns["hand Euler"]
    rows = [
        at_least("speed against the hand-vectorised NV, random η", ratio(vector, ours), 1),
        at_least("the same, alternating η", ratio(vector, ns["nvsde, alternating η"]), 1.2),
        at_least("speed against hand Euler", ratio(euler, ours), 2.5 if avx2 else 1),
    ]
    short, name = ratio(euler, ns["nvsde, normal32"]), "the same, with normal32"
    rows.append(at_least(name, short, 4.5) if avx2 else reported(name, short))
    if avx2:
        limited = ratio(avx2["hand Euler"], avx2["nvsde, random η"])
        rows.append(reported("against hand Euler, with Numba limited to AVX2", limited))
    floor = ratio(ours, ns["nvsde's normals alone"])
    return [*rows, reported("time of a step against its normals alone", floor)]


def scaling_rows(paths: int, rounds: int) -> list[tuple[str, ...]]:
    sizes = {
        "base": (STEPS, paths, 1),
        "paths": (STEPS, 10 * paths, 1),
        "steps": (10 * STEPS, paths, 1),
        "threads": (STEPS, 10 * paths, 2),
    }
    runs = {name: seeded(simulate, s, p, threads=t) for name, (s, p, t) in sizes.items()}
    results = race(runs, rounds)
    for name, result in results.items():
        ends = result.answer
        yardsticks.check_call(f"scaling the {name}", mean_payoff(ends), len(ends))
    if not np.array_equal(results["threads"].answer, results["paths"].answer):
        raise SystemExit("two threads gave other paths than one")
    base, more_paths, more_steps, two = results.values()
    extra = [round(memory_beyond_output(partial(run, 1)) / 1024) for run in runs.values()]
    return [
        at_least("speed of two threads against one", more_paths.over(two), 1.8),
        at_most("time for ten times the paths", more_paths.over(base), 11),
        at_most("time for ten times the steps", more_steps.over(base), 11),
        (
            "peak heap beyond the output: base, ten times the paths, the steps, two threads",
            ", ".join(map(str, extra)) + " KiB",
            "a few blocks (256 KiB)",
            timing.met(max(extra) <= 256),
        ),
    ]


def memory_beyond_output(run: Callable[[], np.ndarray]) -> int:
    """Bytes that Python, NumPy and Numba allocate. A kernel's own rows are on the stack."""
    tracemalloc.start()
    try:
        output = run()
        return tracemalloc.get_traced_memory()[1] - output.nbytes
    finally:
        tracemalloc.stop()


def one_path_rows(steps: int, rounds: int) -> list[tuple[str, ...]]:
    """One path has no mean to check: it must be the first path of a call with many."""
    calls = 1000
    results = race(
        {
            "short": lambda seed: [simulate(10, 1, seed=seed, threads=None) for _ in range(calls)][
                -1
            ],
            "long": seeded(simulate, steps, 1),
            "hand": with_generator(yardsticks.scalar_nv, 1, steps),
        },
        rounds,
    )
    for name, length in (("short", 10), ("long", steps)):
        np.testing.assert_allclose(results[name].answer[0], simulate(length, 8)[0], rtol=1e-9)
    short, long, hand = results.values()
    times = f"{1e9 * long.mean / steps:.1f} and {1e9 * hand.mean / steps:.1f} ns a step"
    return [
        at_most("a warm call with one path of 10 steps", 1e6 * short.mean / calls, 100, " µs"),
        at_least(
            f"one path of {steps:,} steps against hand scalar NV ({times})", hand.over(long), 1
        ),
    ]


def main() -> None:
    parser = timing.command_line(__doc__)
    parser.add_argument("--steps-as-json", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    paths, long, rounds = (2**14, 10**5, 2) if options.quick else (2**17, 10**7, 20)
    ns = step_times(paths, rounds)
    if options.steps_as_json:
        print(json.dumps(ns))
        return
    has_avx512 = binding.get_host_cpu_features().get("avx512f", False)
    avx2 = step_times_on_avx2(options.quick) if has_avx512 else {}
    timing.print_machine(options.quick)
    print(f"Heston with ρ = 0, {paths:,} paths of {STEPS} steps, one thread, {rounds} seeds.\n")
    columns = {"ns for a path-step": ns} | ({"limited to AVX2": avx2} if avx2 else {})
    timing.print_table(
        ["contender", *columns],
        [[name, *(f"{fmean(column[name]):.2f}" for column in columns.values())] for name in ns],
    )
    timing.print_table(
        timing.TARGETS,
        step_rows(ns, avx2) + scaling_rows(paths, rounds // 2) + one_path_rows(long, rounds // 2),
    )


if __name__ == "__main__":
    main()
