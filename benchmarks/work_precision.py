"""Time against error for the benchmark Heston call, by plain Monte Carlo.

The error is √(bias² + standard error²), so no run is lucky. Each scheme's bias is measured
apart, and each contender then runs with the steps and paths that are cheapest for its scheme.
"""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import peer_solvers, quantlib, timing
from .peer_cases import HESTON
from .peer_contest import OURS, Entry
from .quadratic_exponential import final_prices

LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
BATCH = 2**14
DEVIATION = 11.4  # of the call's payoff


def quadratic_exponential(case: object, steps: int, paths: int) -> peer_solvers.Batch:
    def run(seed: int) -> np.ndarray:
        normals = peer_solvers.generator(seed).standard_normal((paths, 2 * steps))
        return final_prices(quantlib.BENCHMARK, normals)[:, None]

    return run


def biases(set_up: Callable, paths: int, small: float) -> dict[int, float]:
    """Bounds on |bias| by steps, made to decrease so that a change of sign wins nothing.

    The ladder stops once two in a row are `small`. S is a control variate, with the mean that the
    scheme gives it: Euler's compounds the rate by steps.
    """
    found: dict[int, float] = {}
    for steps in LADDER:
        solve = set_up(HESTON, steps, BATCH)
        S = np.concatenate([solve(seed)[:, :1] for seed in range(1000, 1000 + paths // BATCH)])
        is_euler = set_up is peer_solvers.numba_loop
        forward = 100 * ((1 + 0.02 / steps) ** steps if is_euler else math.exp(0.02))
        # NV's own mean of S is not known exactly, so it goes without, on more paths.
        control = 0.0 if set_up is peer_solvers.ours else 0.5 * (S.mean() - forward)
        found[steps] = abs(HESTON.payoff(S).mean() - control - HESTON.exact)
        if len(found) > 1 and max(list(found.values())[-2:]) < small:
            break
    return {steps: max(b for n, b in found.items() if n >= steps) for steps in found}


def cheapest(bias: dict[int, float], error: float) -> tuple[int, int] | None:
    sizes = [
        (steps, BATCH * math.ceil(DEVIATION**2 / (error**2 - b**2) / BATCH))
        for steps, b in bias.items()
        if b < 0.9 * error
    ]
    return min(sizes, key=math.prod, default=None)


def measure(entries: list[Entry], quick: bool) -> dict[str, list[tuple[float, float]]]:
    """(seconds, error) for each contender."""
    errors, paths = ((0.1, 0.06), 2**17) if quick else ((0.1, 0.05, 0.025, 0.0125), 2**22)
    small = errors[-1] / 2
    euler = biases(peer_solvers.numba_loop, paths, small)
    own = {
        OURS: biases(peer_solvers.ours, 4 * paths, small),
        "QuantLib": biases(quadratic_exponential, paths, small),
    }
    points: dict[str, list[tuple[float, float]]] = {entry.contender: [] for entry in entries}
    for error in errors:
        bias = {name: own.get(name, euler) for name in points}
        sizes = {name: size for name in points if (size := cheapest(bias[name], error))}
        runs = {
            e.contender: e.prepare(*sizes[e.contender]) for e in entries if e.contender in sizes
        }
        for name, result in timing.race(runs, 1 if quick or error < 0.02 else 2).items():
            (mean, stderr), b = result.answer, bias[name][sizes[name][0]]
            timing.check(f"{name} at an error of {error}", mean, HESTON.exact, stderr, b)
            points[name].append((result.mean, math.hypot(b, stderr)))
    return points


def report(points: dict[str, list[tuple[float, float]]], folder: Path | None) -> None:
    """Print each contender's last point, and save the plot if a folder is given."""
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for (name, line), marker in zip(points.items(), "osv^D<P", strict=True):
        scheme = {OURS: "NV", "QuantLib": "QE"}.get(name, "Euler")
        width = 2.5 if name == OURS else 1.2
        axes.loglog(*zip(*line, strict=True), marker=marker, lw=width, label=f"{name}, {scheme}")
    axes.set(xlabel="seconds on one core", ylabel="root mean square error")
    axes.set_title(f"A Heston call worth {HESTON.exact:.3f}, by plain Monte Carlo")
    axes.grid(which="both", alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    timing.save_figure(figure, folder, "work_precision.png", dpi=130)
    print("The Heston call by plain Monte Carlo, at the smallest error.\n")
    rows = [[name, f"{line[-1][1]:.4f}", f"{line[-1][0]:.3f}"] for name, line in points.items()]
    timing.print_table(["contender", "error", "seconds"], rows)
