"""Times Heston's step in C, beside Numba's and a hand-written Euler loop, on one thread.

CC names the compiler. Times are of the whole call, as a mean over seeds that the contenders take
in turns. The first call includes compiling, into an empty cache.
"""

import ctypes
import math
import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import nvsde
from nvsde.models import heston

from examples import exact

from . import timing
from .c_file import CFile

EULER_BIAS = 2.0  # of the call's price, times the steps
Batch = Callable[[int], np.ndarray]  # of a seed: the prices at T = 1


def check_call(name: str, prices: np.ndarray, steps: int) -> None:
    """Stop the run unless these prices give the call at the money its value."""
    calls = math.exp(-0.02) * np.maximum(prices - 100, 0)
    error = calls.std() / math.sqrt(len(calls))
    timing.check(name, calls.mean(), exact.heston_call(), error, EULER_BIAS / steps)


def by_module(steps: int, paths: int, **options: str) -> Batch:
    def run(seed: int) -> np.ndarray:
        module = nvsde.compile(heston, **options)
        return module.simulate(1.0, steps, paths, seed=seed, threads=1)[:, 0]

    return run


def by_file(steps: int, paths: int, path: Path, command: list[str]) -> Batch:
    file = cache(lambda: CFile(nvsde.generate(heston, path), command))
    return lambda seed: file().simulate(1.0, steps, paths, seed=seed)[1][:, 0]


def by_hand(steps: int, paths: int, name: str, library: Path) -> Batch:
    def run(seed: int) -> np.ndarray:
        prices = np.empty(paths)
        address = ctypes.c_void_p(prices.ctypes.data)
        ctypes.CDLL(str(library))[name](address, paths, steps, ctypes.c_uint64(seed))
        return prices

    return run


def main() -> None:
    quick, compiler = timing.command_line(__doc__).parse_args().quick, os.environ.get("CC", "cc")
    steps, paths = (16, 2**12) if quick else (256, 2**16)
    timing.print_machine(quick)
    print(subprocess.check_output([compiler, "--version"], text=True).splitlines()[0], end="\n\n")
    with tempfile.TemporaryDirectory() as name:
        os.environ.update(timing.caches_in(name))
        folder, source = Path(name), Path(__file__).with_name("heston_euler.c")
        flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
        subprocess.run([compiler, *flags, source, "-o", folder / "euler.so", "-lm"], check=True)
        loop = partial(by_hand, library=folder / "euler.so")
        portable = [compiler, "-O2", "-march=native", "-fno-math-errno", "-DNVSDE_PORTABLE"]
        makers = {
            "Numba": by_module,
            'target="c"': partial(by_module, target="c"),
            "the file, with -O2": partial(by_file, path=folder / "a.c", command=[compiler, "-O2"]),
            "the file, without AVX2": partial(by_file, path=folder / "b.c", command=portable),
            "Euler by hand": partial(loop, name="path_by_path"),
            "Euler by hand, 8 paths at once": partial(loop, name="eight_paths_at_once"),
        }
        runs = {name: make(steps, paths) for name, make in makers.items()}
        results = {k: x.scaled(1e9 / (steps * paths)) for k, x in timing.race(runs, 8).items()}
    for name, result in results.items():
        check_call(name, result.answer, steps)
    rows = ((name, f"{x.mean:.1f}", f"{x.first:.1f}") for name, x in results.items())
    timing.print_table(("Heston", "ns for a path-step", "first call, s"), rows)
    ratios = ((k, x.over(results['target="c"'])) for k, x in results.items() if "by hand" in k)
    timing.print_table(
        timing.TARGETS, [timing.at_least(f'target="c" beside {k}', x, 1) for k, x in ratios]
    )


if __name__ == "__main__":
    main()
