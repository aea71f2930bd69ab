"""Checks target="cuda" against the CPU, and times it beside a CuPy kernel, JAX and diffrax.

It needs an NVIDIA GPU, the extra `cuda`, diffrax, and JAX with CUDA. Times are of the whole call,
with the copy to the host, as a mean over seeds.
"""

import sys
from collections.abc import Callable
from functools import partial
from statistics import mean
from typing import Any

import cupy
import numpy as np
import nvsde
from nvsde import models

from . import gpu_peers, timing
from .accuracy_problems import PROBLEMS
from .c_target import by_module, check_call

MOST_NANOSECONDS, LEAST_RATIO = 0.03, 3
SEEDS = range(1, 9)
LIBRARIES = {
    "JAX scan": gpu_peers.jax_scan,
    "JAX scan, unrolled by 8": partial(gpu_peers.jax_scan, unroll=8),
    "JAX scan, unrolled, rbg keys": partial(gpu_peers.jax_scan, generator="rbg", unroll=8),
    "diffrax": gpu_peers.diffrax_euler,
}


def mean_seconds(run: Callable[[int], Any], seeds: range = SEEDS) -> tuple[float, float, Any]:
    """The time of the first call, the mean of the later ones, and the last answer."""
    first, _ = timing.timed(partial(run, 0))
    runs = [timing.timed(partial(run, seed)) for seed in seeds]
    return first, mean(seconds for seconds, _ in runs), runs[-1][1]


def check_bits(names: list[str]) -> None:
    for name in names:
        modules = (nvsde.compile(getattr(models, name), target=each) for each in ("cuda", "cpu"))
        if not np.array_equal(*(module.simulate(1.0, 100, 300_000, seed=1) for module in modules)):
            sys.exit(f"{name} has other paths on the GPU")
    print(f"{len(names)} models have the CPU's bits on 300,000 paths.\n")


def heston_steps(steps: int, paths: int) -> list[tuple[str, ...]]:
    contenders = {
        "nvsde, NV": partial(by_module, target="cuda"),
        "nvsde, Euler": partial(by_module, target="cuda", scheme="euler"),
        "hand-written CuPy kernel": gpu_peers.cupy_kernel,
        **LIBRARIES,
    }
    rows, each = [], {}
    for name, make in contenders.items():
        first, seconds, prices = mean_seconds(make(steps, paths))
        check_call(name, prices, steps)
        each[name] = 1e9 * seconds / (steps * paths)
        rows.append((name, f"{each[name]:.4f}", f"{1e3 * seconds:.1f}", f"{first:.1f}"))
    size = f"{paths:,} paths of {steps:,} steps"
    timing.print_table((size, "ns for a path-step", "call, ms", "first call, s"), rows)
    own, best = each["nvsde, NV"], min(each[name] for name in LIBRARIES)
    return [
        (
            f"a path-step, {size}",
            f"{own:.4f} ns",
            f"at most {MOST_NANOSECONDS} ns",
            timing.met(own <= MOST_NANOSECONDS),
        ),
        timing.at_least(f"beside the best library, {size}", best / own, LEAST_RATIO),
    ]


def estimates(tightening: dict[str, float]) -> None:
    """Estimates to tolerances that keep a core busy, which must have the same bits."""
    rows = []
    for name, factor in tightening.items():
        sde, payoff, T, tol, params = PROBLEMS[name]
        asked = {"tol": tol / factor, "params": params, "budget": 1e12, "threads": 1}

        def estimate(target: str, seed: int) -> nvsde.Estimate:
            return nvsde.expectation(sde, payoff, T, seed=seed, target=target, **asked)  # noqa: B023

        (_, gpu, found), (_, cpu, expected) = (
            mean_seconds(partial(estimate, target), SEEDS[:3]) for target in ("cuda", "cpu")
        )
        if found.to_dict() != expected.to_dict():
            sys.exit(f"{name} is {found.value} on the GPU, and {expected.value} on the CPU")
        rows.append((name, f"{asked['tol']:.1g}", f"{gpu:.3f}", f"{cpu:.3f}", f"{cpu / gpu:.1f}×"))
    timing.print_table(("expectation", "tol", "GPU, s", "one core, s", "ratio"), rows)


def main() -> None:
    quick = timing.command_line(__doc__).parse_args().quick
    print(cupy.cuda.runtime.getDeviceProperties(0)["name"].decode(), f"CuPy {cupy.__version__}.")
    timing.print_machine(quick, "jax", "diffrax")
    check_bits(["heston", "merton"] if quick else models.__all__)
    sizes = [(64, 2**16)] if quick else [(1024, 2**20), (256, 2**20), (256, 2**24)]
    targets = [row for size in sizes for row in heston_steps(*size)]
    tight = {
        "Heston barrier": 30,
        "Heston autocallable": 30,
        "Langevin moment": 10,
        "worst of 5": 100,
    }
    estimates({"Heston call": 1} | ({} if quick else tight))
    timing.print_table(timing.TARGETS, targets)


if __name__ == "__main__":
    main()
