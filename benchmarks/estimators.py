"""`expectation` against QuantLib and hand-written Euler, its gradients, and cost against tol."""

import math
import warnings
from functools import partial

import numpy as np
import nvsde

from examples import asian
from examples.cases import CASES

from . import quantlib, sobol_euler, timing
from .cost_curves import cost_against_tolerance
from .timing import at_least, at_most, check, race
from .yardsticks import KAPPA, START, STRIKE, THETA, XI, R, compiled

# The cheapest run that reliably reaches 0.003: `python -m benchmarks.quantlib` searches for it.
RELIABLE = quantlib.Plan(16, 2**19, -0.0016, 0.0005, 0.0022)
# A quarter of that work. QuantLib's own points happen to come within 0.003 with it.
LUCKY = quantlib.Plan(8, 2**18, -0.0043, 0.0012, 0.0034)
SEEDS = range(10)
ASIAN_TOL = 1e-4


def mean_time(estimate) -> tuple[float, list]:
    """The adaptive cost varies with the seed, so it is averaged and not minimised."""
    estimate(len(SEEDS))
    seconds, found = timing.timed(lambda: [estimate(seed) for seed in SEEDS])
    return seconds / len(SEEDS), found


def against_quantlib() -> list[tuple[str, ...]]:
    case = CASES["Heston"]
    ours, found = mean_time(lambda seed: case.estimate("auto", 0.003, seed=seed, threads=1))
    check("nvsde", np.mean([e.value for e in found]), case.exact, 0.003 / len(SEEDS) ** 0.5, 0.002)
    rows = []
    for plan in (LUCKY, RELIABLE):
        theirs = quantlib.time_plan(plan, rounds=2).best
        name = (
            f"Heston call to 0.003 ({1e3 * ours:.1f} ms) against QuantLib's Sobol QE "
            f"({plan.steps} steps × {plan.paths:,} paths, {theirs:.2f} s)"
        )
        rows.append(at_least(name, theirs / ours, 150))
    return rows


@compiled
def euler_asian(paths, steps, rng):
    """The mean and the deviation of the payoff, with the trapezoid rule for the average."""
    h, root_h, total, squares = 1 / steps, math.sqrt(1 / steps), 0.0, 0.0
    for _ in range(paths):
        (S, v), area = START, 0.5 * START[0]
        for _ in range(steps):
            spread = math.sqrt(max(v, 0.0)) * root_h
            S += S * (R * h + spread * rng.standard_normal())
            v += KAPPA * (THETA - v) * h + XI * spread * rng.standard_normal()
            area += S
        payoff = max((area - 0.5 * S) * h - STRIKE, 0.0)
        total, squares = total + payoff, squares + payoff * payoff
    return total / paths, math.sqrt(squares / paths - (total / paths) ** 2)


def asian_call(seed: int) -> float:
    options = {"tol": ASIAN_TOL, "x0": asian.START, "params": asian.PARAMS, "threads": 1}
    return nvsde.expectation(nvsde.models.heston, asian.PAYOFF, 1, seed=seed, **options).value


def against_euler(quick: bool) -> list[tuple[str, ...]]:
    """Euler gets its cheapest steps and paths, from its bias at four steps."""
    tol, rng, paths = ASIAN_TOL, np.random.default_rng(1), 2**20 if quick else 2**26
    seeds, trial_paths, trial_steps = 50, 2**19, 16
    contenders = {  # each takes about as long, so that neither is likelier to meet a quiet spell
        "nvsde": lambda: [asian_call(seed) for seed in range(seeds)],
        "Euler": lambda: euler_asian(trial_paths, trial_steps, rng),
    }
    found, rough = race(contenders, 2 if quick else 20).values()
    check("nvsde", np.mean(found.answer), asian.PUBLISHED, tol / seeds**0.5, tol / 2)
    ours, deviation = found.best / seeds, rough.answer[1]
    pace = rough.best / (trial_paths * trial_steps)
    slope = 4 * abs(euler_asian(paths, 4, rng)[0] - asian.PUBLISHED)  # the bias is slope / steps
    steps = math.ceil(math.sqrt(3) * slope / tol)
    needed = deviation**2 / (tol**2 - (slope / steps) ** 2)
    name = (
        f"Asian call to 1e-4 ({1e3 * ours:.1f} ms) against hand Euler, extrapolated "
        f"({steps} steps × {needed:.2g} paths, {pace * steps * needed:.1f} s)"
    )
    return [at_least(name, pace * steps * needed / ours, 1000)]


def against_sobol_euler(quick: bool) -> list[tuple[str, ...]]:
    """Like against like, and both measured. Euler does not pay for finding its steps and paths."""
    tol, scramblings = ASIAN_TOL, 8 if quick else 64
    plan = sobol_euler.cheapest(asian.PUBLISHED, tol, scramblings)
    fresh = range(scramblings, scramblings + len(SEEDS))  # not those that chose the plan
    contenders = {
        "nvsde": lambda: [asian_call(seed) for seed in SEEDS],
        "Sobol Euler": lambda: [sobol_euler.price(plan, seed) for seed in fresh],
    }
    results = race(contenders, 2 if quick else 7)
    for name, result in results.items():
        check(name, np.mean(result.answer), asian.PUBLISHED, tol / len(SEEDS) ** 0.5, tol)
    ours, theirs = (1e3 * result.best / len(SEEDS) for result in results.values())
    name = (
        f"Asian call to 1e-4 ({ours:.1f} ms) against hand Euler with Sobol points and a bridge "
        f"({plan.steps} steps × {plan.paths} paths, error {plan.error:.1e}, {theirs:.0f} ms)"
    )
    return [timing.reported(name, f"{theirs / ours:.1f}×")]


def gradient_cost() -> list[tuple[str, ...]]:
    """Time for each path-step, so that both are on the same number of paths."""
    rows, case = [], CASES["Heston"]
    for method, tol in (("mc", 0.01), ("qmc", 0.001)):
        runs = {
            wrt: partial(case.estimate, method, tol, seed=1, threads=1, wrt=list(wrt))
            for wrt in ((), ("S", "v", "xi", "rho"))
        }
        alone, four = (r.best / r.answer.cost for r in race(runs, 3).values())
        rows.append(at_most(f"a Heston price with four derivatives, by {method}", four / alone, 3))
    return rows


def main() -> None:
    quick = timing.command_line(__doc__).parse_args().quick
    timing.print_machine(quick, "QuantLib")
    warnings.simplefilter("ignore", UserWarning)
    rows = against_quantlib() + against_euler(quick) + against_sobol_euler(quick)
    timing.print_table(timing.TARGETS, rows + gradient_cost())
    cost_against_tolerance(quick)


if __name__ == "__main__":
    main()
