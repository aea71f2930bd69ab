"""`expectation` against QuantLib and hand-written Euler, its gradients, and cost against tol."""

import math
import warnings

import numpy as np
import nvsde

from examples import asian
from examples.cases import CASES

from . import quantlib, sobol_euler, timing
from .cost_curves import cost_against_tolerance
from .timing import at_least, at_most, check, race, reported, seeded, seeds_of, with_generator
from .yardsticks import KAPPA, START, STRIKE, THETA, XI, R, compiled

# The cheapest run that reliably reaches 0.003: `python -m benchmarks.quantlib` searches for it.
RELIABLE = quantlib.Plan(16, 2**19, -0.0016, 0.0005, 0.0022)
# A quarter of that work. QuantLib's own points happen to come within 0.003 with it.
LUCKY = quantlib.Plan(8, 2**18, -0.0043, 0.0012, 0.0034)
HESTON_TOL, ASIAN_TOL = 0.003, 1e-4
PARTS = ("heston", "asian", "gradient", "cost")


def check_rounds(name: str, price: timing.Seeded, rounds: int, exact: float, tol: float) -> float:
    """Check the mean price over the seeds of a race, and return the root mean square error.

    Any seed may be the first to need some kernel, so this also compiles all that the race will run.
    """
    prices = np.array([price(seed) for seed in seeds_of(rounds)])
    check(name, prices.mean(), exact, tol / rounds**0.5, tol / 2)
    return math.sqrt(np.mean((prices - exact) ** 2))


def heston_call(seed: int) -> float:
    return CASES["Heston"].estimate("auto", HESTON_TOL, seed=seed, threads=1).value


def against_quantlib(quick: bool) -> None:
    """Print the time of each method for the Heston call. QuantLib is given its sizes for free."""
    exact, rounds = CASES["Heston"].exact, 2 if quick else 16
    error = check_rounds("nvsde", heston_call, rounds, exact, HESTON_TOL)
    plans = {
        f"QuantLib's Sobol QE, {plan.paths:,} paths of {plan.steps} steps ({kind})": plan
        for kind, plan in (("lucky", LUCKY), ("reliable", RELIABLE))
    }
    grid, nodes = quantlib.cheapest_grid(HESTON_TOL), quantlib.fewest_nodes(HESTON_TOL)
    on_grid = "QuantLib's finite differences, {} times × {} prices × {} variances".format(*grid)
    deterministic = {
        on_grid: lambda _: quantlib.call_on_grid(grid),
        f"QuantLib's analytic engine, {nodes} nodes": lambda _: quantlib.analytic_call(nodes),
    }
    sampled = {name: quantlib.by_plan(plan) for name, plan in plans.items()}
    results = race({"nvsde": heston_call} | deterministic | sampled, rounds)
    for name, plan in plans.items():
        quantlib.check_plan(plan, results[name].answer)
    for name in deterministic:
        check(name, results[name].answer, exact, 0, HESTON_TOL)
    ours = results.pop("nvsde")
    rows = [["nvsde", f"{1e3 * ours.mean:.2f}", f"{error:.1e} (root mean square)", "–"]]
    for name, theirs in results.items():
        wins = theirs.mean > ours.mean
        verdict = f"nvsde, {theirs.over(ours)}" if wins else f"**QuantLib**, {ours.over(theirs)}"
        rows.append([name, f"{1e3 * theirs.mean:,.2f}", f"{theirs.answer - exact:+.1e}", verdict])
    title = f"the Heston call to {HESTON_TOL}, {rounds} seeds"
    timing.print_table([title, "ms", "error", "the faster, and by how much"], rows)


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
    rounds, trial_paths, trial_steps = 2 if quick else 20, 2**19, 16
    check_rounds("nvsde", asian_call, rounds, asian.PUBLISHED, tol)
    trial = with_generator(euler_asian, trial_paths, trial_steps)
    ours, rough = race({"nvsde": asian_call, "Euler": trial}, rounds).values()
    deviation = rough.answer[1]
    slope = 4 * abs(euler_asian(paths, 4, rng)[0] - asian.PUBLISHED)  # the bias is slope / steps
    steps = math.ceil(math.sqrt(3) * slope / tol)
    needed = deviation**2 / (tol**2 - (slope / steps) ** 2)
    theirs = rough.scaled(steps * needed / (trial_paths * trial_steps))
    name = (
        f"Asian call to 1e-4 ({1e3 * ours.mean:.1f} ms) against hand Euler, extrapolated "
        f"({steps} steps × {needed:.2g} paths, {theirs.mean:.1f} s)"
    )
    return [at_least(name, theirs.over(ours), 1000)]


def against_sobol_euler(quick: bool) -> list[tuple[str, ...]]:
    """Like against like, and both measured. Euler does not pay for finding its steps and paths."""
    tol, (scramblings, rounds) = ASIAN_TOL, (8, 2) if quick else (64, 40)
    plan = sobol_euler.cheapest(asian.PUBLISHED, tol, scramblings)
    contenders = {  # Euler's scramblings are not those that chose its plan
        "nvsde": asian_call,
        "Sobol Euler": lambda seed: sobol_euler.price(plan, scramblings + seed),
    }
    own_error = check_rounds("nvsde", asian_call, rounds, asian.PUBLISHED, tol)
    prices = [contenders["Sobol Euler"](seed) for seed in seeds_of(rounds)]
    check("Sobol Euler", np.mean(prices), asian.PUBLISHED, tol / rounds**0.5, tol)
    ours, theirs = (result.scaled(1e3) for result in race(contenders, rounds).values())
    name = (
        f"Asian call to 1e-4 ({ours.mean:.1f} ms, error {own_error:.1e}) against hand Euler with "
        f"Sobol points and a bridge ({plan.steps} steps × {plan.paths} paths, "
        f"{theirs.mean:.0f} ms, error {plan.error:.1e})"
    )
    return [reported(name, theirs.over(ours))]


def gradient_cost(quick: bool) -> list[tuple[str, ...]]:
    """Time for each path-step, so that both are on the same number of paths."""
    rows, case, rounds = [], CASES["Heston"], 1 if quick else 5
    for method, tol in (("mc", 0.01), ("qmc", 0.001)):
        runs = {
            wrt: seeded(case.estimate, method, tol, threads=1, wrt=list(wrt))
            for wrt in ((), ("S", "v", "xi", "rho"))
        }
        costs = {wrt: [run(seed).cost for seed in seeds_of(rounds)] for wrt, run in runs.items()}
        alone, four = (np.divide(r.times, costs[wrt]) for wrt, r in race(runs, rounds).items())
        name = f"a Heston price with four derivatives, by {method}"
        rows.append(at_most(name, timing.ratio(four, alone), 3))
    return rows


def main() -> None:
    parser = timing.command_line(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    timing.add_figures_option(parser)
    options = parser.parse_args()
    quick, rows = options.quick, []
    timing.print_machine(quick, "QuantLib")
    warnings.simplefilter("ignore", UserWarning)
    if "heston" in options.only:
        against_quantlib(quick)
    if "asian" in options.only:
        rows += against_euler(quick) + against_sobol_euler(quick)
    if "gradient" in options.only:
        rows += gradient_cost(quick)
    if rows:
        timing.print_table(timing.TARGETS, rows)
    if "cost" in options.only:
        cost_against_tolerance(quick, options.figures)


if __name__ == "__main__":
    main()
