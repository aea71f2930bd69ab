"""From model to first result in a new process, with a cold cache and a warm one."""

import inspect
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import expm

from examples import large

from . import libor, timing, yardsticks
from .timing import at_most, check, race, reported

PATHS = 4096

HESTON = f"""
import sys, nvsde
x = nvsde.compile(nvsde.models.heston).simulate(
    1.0, 64, {PATHS}, x0={yardsticks.START}, params={yardsticks.PARAMS}, seed=int(sys.argv[1])
)
print((x[:, 0] - {yardsticks.STRIKE}).clip(0).mean())
"""

# The loop alone: importing `yardsticks` would charge it for SciPy.
EULER = f"""
import math, sys, numba, numpy
R, KAPPA, THETA, XI = {yardsticks.R, yardsticks.KAPPA, yardsticks.THETA, yardsticks.XI}
START, STRIKE = {yardsticks.START, yardsticks.STRIKE}
compiled = numba.njit(fastmath={{"contract"}}, error_model="numpy")
{inspect.getsource(yardsticks.scalar_euler.py_func)}
print(scalar_euler({PATHS}, 64, numpy.random.default_rng(int(sys.argv[1]))))
"""

LARGE = f"""
import time, nvsde
from examples import large
module = nvsde.compile(large.{{model}})
run = lambda: module.simulate(1.0, 64, {PATHS}, x0={{x0}}, params={{params}}, seed=1, threads=1)
x = run()[:, :{{columns}}].mean(1)
start = time.perf_counter()
run()
print(x.mean(), x.std() / {PATHS} ** 0.5, time.perf_counter() - start)
"""

LIBOR_PATHS = f"""
import nvsde
from benchmarks import libor
paths = nvsde.simulate(libor.model({{n}}), 1.0, 64, {PATHS}, save_at=[1.0], seed=1, threads=1)
bond = libor.first_bond([paths[f"L{{{{i}}}}"].values.ravel() for i in range({{n}})])
print(bond.mean(), bond.std() / {PATHS} ** 0.5)
"""

LIBOR_CAPLET = """
import nvsde
from benchmarks import libor
model = libor.model({n})
price = nvsde.expectation(model, libor.caplet(model.state), 1.0, tol={tol}, seed=1, threads=1)
print(price.value, int(price.converged))
"""


def new_process(script: str, seed: int = 1, cache: str | None = None) -> list[float]:
    """The numbers that the script prints. Without a cache it gets an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        caches = timing.caches_in(cache or empty)
        command = [sys.executable, "-c", script, str(seed)]
        printed = subprocess.check_output(command, env=os.environ | caches, cwd=timing.ROOT)
    return [float(word) for word in printed.split()]


def heston_rows(rounds: int) -> list[tuple[str, ...]]:
    with tempfile.TemporaryDirectory() as cache:
        results = race(
            {
                "cold": partial(new_process, HESTON),
                "warm": partial(new_process, HESTON, cache=cache),
                "Euler": partial(new_process, EULER),
                "imports": partial(new_process, "import sympy, numba"),
            },
            rounds,
        )
    for name in ("cold", "warm", "Euler"):
        yardsticks.check_call(name, results[name].answer[0], PATHS)
    cold, warm, euler, imports = results.values()
    return [
        at_most("Heston, cold cache", cold.mean, 10, " s"),
        at_most(f"the same against a hand Euler script ({euler.mean:.2f} s)", cold.over(euler), 5),
        reported("Heston, warm cache", f"{warm.mean:.2f} s"),
        at_most(
            f"the same against `import sympy, numba` ({imports.mean:.2f} s)", warm.over(imports), 2
        ),
    ]


def lorenz_drift(x: np.ndarray) -> np.ndarray:
    return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8


def chain_drift(x: np.ndarray) -> np.ndarray:
    q, p = np.hsplit(x, 2)
    return np.hstack([p, 2 * (np.roll(q, 1, 1) - 2 * q + np.roll(q, -1, 1)) - q * q * q - p])


def heun_mean(drift: Callable, x0: list[int], noisy: int) -> tuple[float, float]:
    """The mean of the first `noisy` variables at T = 1, with unit noise on the last `noisy`."""
    rng, x, h = np.random.default_rng(1), np.tile(np.array(x0, float), (256, 1)), 1 / 128
    for _ in range(128):
        slope = drift(x)
        x[:, -noisy:] += math.sqrt(h) * rng.standard_normal((len(x), noisy))
        x += h / 2 * (slope + drift(x + h * slope))
    means = x[:, :noisy].mean(1)
    return means.mean(), means.std() / math.sqrt(len(x))


def large_row(
    name: str,
    family: str,
    n: int,
    x0: list[int],
    params: object,
    expected: tuple[float, float],
    most: int = 60,
) -> tuple[str, ...]:
    script = LARGE.format(model=f"{family}({n})", x0=x0, params=params, columns=n)
    seconds, (mean, stderr, again) = timing.timed(lambda: new_process(script))
    check(name, mean, expected[0], math.hypot(stderr, expected[1]))
    pace = 1e9 * again / (PATHS * 64 * n)
    return at_most(
        f"{name}, cold cache (then {pace:.1f} ns a driver-step)", seconds - again, most, " s"
    )


def large_rows(shrink: int) -> list[tuple[str, ...]]:
    a, b, c = 100 // shrink, 40 // shrink, 200 // shrink
    rest, pulled = [0] * b, [1] * c + [0] * c
    return [
        large_row(
            f"a basket of {a} assets", "basket", a, [1] * a, {"rho": 0.3}, (math.exp(0.05), 0)
        ),
        large_row(
            f"Lorenz-96 in {b} dimensions",
            "lorenz_96",
            b,
            rest,
            {},
            heun_mean(lorenz_drift, rest, b),
        ),
        large_row(
            f"a chain of {c} oscillators", "chain", c, pulled, {}, heun_mean(chain_drift, pulled, c)
        ),
        large_row(
            f"a dense linear drift in {c} variables",
            "dense",
            c,
            [1] * c,
            {},
            (expm(large.couplings(c)).sum() / c, 1e-4),
        ),
        *(  # symmetric pulls cancel in the mean phase
            large_row(
                f"a Kuramoto network of {n} nodes",
                "kuramoto",
                n,
                [0] * n,
                f"{{'A': [[2.0] * {n}] * {n}}}",
                (1, 0),
                most,
            )
            for n, most in ((30 // shrink, 10), (100 // shrink, 60))
        ),
    ]


def libor_rows(n: int) -> list[tuple[str, ...]]:
    """The calls that a user would write, with the check of the steps and the error control."""
    name, exact = f"a LIBOR market model of {n} forward rates, cold cache", libor.black_caplet()
    paths_time, (bond, stderr) = timing.timed(lambda: new_process(LIBOR_PATHS.format(n=n)))
    check(name, bond, libor.first_bond([libor.FORWARD] * n), stderr)
    script = LIBOR_CAPLET.format(n=n, tol=exact / 100)
    price_time, (price, converged) = timing.timed(lambda: new_process(script))
    if not converged:
        raise SystemExit("the caplet did not converge")
    check("the caplet", price, exact, exact / 100)
    return [
        reported(f"{name}: `simulate`", f"{paths_time:.1f} s"),
        reported("the same: a caplet to 1%, by `expectation`", f"{price_time:.1f} s"),
    ]


def main() -> None:
    quick = timing.command_line(__doc__).parse_args().quick
    timing.print_machine(quick)
    print(f"Wall time of a new process that simulates {PATHS:,} paths of 64 steps.\n")
    rounds, shrink = (1, 8) if quick else (4, 1)
    timing.print_table(timing.TARGETS, heston_rows(rounds) + libor_rows(40 // shrink))
    timing.print_table(timing.TARGETS, large_rows(shrink))


if __name__ == "__main__":
    main()
