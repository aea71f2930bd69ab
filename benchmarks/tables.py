"""What tables cost: a local-volatility step beside hand-written Euler loops, and a long table."""

import math
from functools import partial

import numba
import numpy as np
import nvsde
import sympy as sp
from nvsde.runtime.data.interpolation import cell_polynomials

from . import timing
from .timing import Timing, at_most, check, race, reported, seeded, with_generator

S, t = sp.Symbol("S", positive=True), sp.Symbol("t", real=True)
STEPS = 76  # four between each two of the surface's times
TIMES = np.linspace(0, 1, 20)
LEVELS = {
    "20 even": np.linspace(30, 250, 20),
    "20 uneven": np.geomspace(30, 250, 20),
    "200 uneven": np.geomspace(30, 250, 200),
}
LONG = 100_000  # knots


def surface(levels: np.ndarray) -> np.ndarray:
    return 0.2 + 0.1 * np.outer(1 + TIMES, np.tanh(100 / levels - 1))


@numba.njit(fastmath=True, error_model="numpy")
def plain_euler(
    levels: np.ndarray, cells: np.ndarray, paths: int, rng: np.random.Generator
) -> np.ndarray:
    """Euler's scheme on polynomial cells, which are (time, level, power of time, power of level).

    It bisects for the cell of each price, and sums that cell's polynomial.
    """
    h, terms, prices = 1 / STEPS, cells.shape[2], np.full(paths, 100.0)
    for step in range(STEPS):
        i = np.searchsorted(TIMES, step * h, side="right") - 1
        for path in range(paths):
            x, vol = min(max(prices[path], levels[0]), levels[-1]), 0.0
            j = min(np.searchsorted(levels, x, side="right"), len(levels) - 1) - 1
            for power in range(terms - 1, -1, -1):
                part = 0.0
                for k in range(terms - 1, -1, -1):
                    part = part * (x - levels[j]) + cells[i, j, power, k]
                vol = vol * (step * h - TIMES[i]) + part
            prices[path] *= 1 + vol * math.sqrt(h) * rng.standard_normal()
    return prices


@numba.njit(fastmath=True, error_model="numpy")
def tuned_euler(
    levels: np.ndarray, cells: np.ndarray, is_even: bool, paths: int, rng: np.random.Generator
) -> np.ndarray:
    """The same, with the surface reduced to one row for each step.

    A cell is found by a division on even knots, and otherwise by walking from the path's last one.
    """
    h, count, terms = 1 / STEPS, cells.shape[1], cells.shape[2]
    root, scale = math.sqrt(h), count / (levels[-1] - levels[0])
    prices, row = np.full(paths, 100.0), np.zeros((count, 4))
    held = np.full(paths, np.searchsorted(levels, 100.0) - 1)
    for step in range(STEPS):
        i = np.searchsorted(TIMES, step * h, side="right") - 1
        row[:] = 0.0
        for power in range(terms - 1, -1, -1):
            for j in range(count):
                for k in range(terms):
                    row[j, k] = row[j, k] * (step * h - TIMES[i]) + cells[i, j, power, k]
        for path in range(paths):
            x = min(max(prices[path], levels[0]), levels[-1])
            if is_even:
                j = min(int((x - levels[0]) * scale), count - 1)
            else:
                j = held[path]
                while x < levels[j]:
                    j -= 1
                while x > levels[j + 1]:
                    j += 1
                held[path] = j
            x -= levels[j]
            vol = row[j, 0] + x * (row[j, 1] + x * (row[j, 2] + x * row[j, 3]))
            prices[path] *= 1 + vol * root * rng.standard_normal()
    return prices


def step_times(kind: str, knots: str, paths: int, rounds: int) -> list[Timing]:
    """Nanoseconds for a step: ours by NV, the plain loop's, and the tuned loop's."""
    levels, vol = LEVELS[knots], nvsde.table("vol", kind)
    module = nvsde.compile(nvsde.SDE(S, 0, vol(t, S) * S, time=t, x0=100))
    data = TIMES, levels, surface(levels)
    cells = np.ascontiguousarray(cell_polynomials([kind] * 2, data[:2], data[2]))
    runs = {
        "nvsde": seeded(module.simulate, 1.0, STEPS, paths, params={vol: data}, threads=1),
        "plain": with_generator(plain_euler, levels, cells, paths),
        "tuned": with_generator(tuned_euler, levels, cells, "uneven" not in knots, paths),
    }
    results = race(runs, rounds)
    calls = {name: np.maximum(each.answer.ravel() - 90, 0) for name, each in results.items()}
    for name in ("plain", "tuned"):
        stderr = calls[name].std() * math.sqrt(2 / paths)
        check(name, calls[name].mean(), calls["nvsde"].mean(), stderr)
    return [each.scaled(1e9 / (paths * STEPS)) for each in results.values()]


def short_calls(kind: str, rounds: int) -> list[tuple[str, ...]]:
    """The milliseconds of a short call with a long table, and with one of 100 knots."""
    vol, rows = nvsde.table("vol", kind), []
    sde = nvsde.SDE(S, 0, vol(S) * S, x0=100)
    calls = {
        "simulate": partial(nvsde.compile(sde).simulate, 1.0, 16, 64),
        "expectation": partial(nvsde.expectation, sde, sp.Max(S - 90, 0), 1.0, tol=0.1),
    }
    for name, call in calls.items():
        grids = [np.geomspace(30, 250, count) for count in (LONG, 100)]
        tables = [{vol: (levels, surface(levels)[0])} for levels in grids]
        runs = {k: seeded(call, params=x, threads=1) for k, x in enumerate(tables)}
        long, short = (1e3 * each.mean for each in race(runs, rounds).values())
        figure = f"{long:.2f} ms, and {short:.2f} ms with 100"
        rows.append(reported(f"a short {name}, {LONG:,} {kind} knots", figure))
    return rows


def main() -> None:
    quick = timing.command_line(__doc__).parse_args().quick
    timing.print_machine(quick)
    paths, rounds = (2**10, 2) if quick else (2**12, 40)
    rows = []
    for kind in ("cubic",) if quick else ("cubic", "monotone", "linear"):
        for knots in LEVELS:
            ours, plain, tuned = step_times(kind, knots, paths, rounds)
            rows.append(reported(f"an NV step, {knots} {kind} knots", f"{ours.mean:.1f} ns"))
            rows.append(at_most("over a plain Euler loop's", ours.over(plain), 1))
            rows.append(at_most("over a tuned Euler loop's", ours.over(tuned), 1))
    timing.print_table(timing.TARGETS, rows + short_calls("cubic", rounds // 2))


if __name__ == "__main__":
    main()
