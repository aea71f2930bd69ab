"""Early exercise: published values between our bounds, and the time beside QuantLib's engines."""

from statistics import fmean

import numpy as np
import QuantLib as ql

from . import timing
from .exercise_problems import CONTRACTS
from .quantlib import TODAY, curve
from .timing import at_least, at_most, reported

PUT, AMERICAN, FIVE = "put, 50 dates", "American put", "best of 5"
GRID = 400, 100  # times and prices of the finite differences, which then err by under 0.005


def quantlib_put(engine, **settings):
    """Longstaff and Schwartz's first put by one of QuantLib's engines."""
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, ql.Actual365Fixed())
    spot = ql.QuoteHandle(ql.SimpleQuote(36.0))
    process = ql.BlackScholesProcess(spot, curve(0.06), ql.BlackVolTermStructureHandle(volatility))
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 40.0)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365))
    option.setPricingEngine(engine(process, **settings))
    return option.NPV()


def by_regression(process, tol, seed):
    """With antithetic paths, which make it faster, and otherwise its own defaults."""
    settings = {"timeSteps": 50, "antitheticVariate": True, "requiredTolerance": tol, "seed": seed}
    return ql.MCAmericanEngine(process, "pseudorandom", **settings)


def by_differences(process):
    return ql.FdBlackScholesVanillaEngine(process, *GRID)


def measured(name, seeds):
    """The contract's row of the table, and its mean time when warm."""
    contract = CONTRACTS[name]()
    cold, _ = timing.timed(lambda: contract.estimate(0))
    runs = [timing.timed(lambda seed=seed: contract.estimate(seed)) for seed in seeds]
    times, found = zip(*runs, strict=True)
    if not all(each.converged for each in found):
        raise SystemExit(f"{name} did not converge")
    (lower, upper), (least, most) = np.mean([each.bounds for each in found], 0), contract.known
    middle = (lower + upper) / 2
    timing.check(name, middle, np.clip(middle, least, most), 0, contract.settings["tol"])
    known = f"{least}" if least == most else f"[{least}, {most}]"
    each = " ".join(f"{1e3 * seconds:.0f}" for seconds in times)
    row = [name, contract.settings["tol"], known, f"[{lower:.4f}, {upper:.4f}]"]
    return [*row, f"{1e3 * fmean(times):,.0f}", each, f"{cold:.1f}"], fmean(times)


def beside_quantlib(rounds):
    bermudan, american, prices = CONTRACTS[PUT](), CONTRACTS[AMERICAN](), []
    tol = bermudan.settings["tol"]
    contenders = {
        PUT: bermudan.estimate,
        "regression": lambda seed: prices.append(quantlib_put(by_regression, tol=tol, seed=seed)),
        AMERICAN: american.estimate,
        "grid": lambda _: quantlib_put(by_differences),
    }
    put, regression, ours, grid = timing.race(contenders, rounds).values()
    return [
        at_least(f"the {PUT}: speed over QuantLib's MCAmericanEngine", regression.over(put), 30),
        reported(
            "that engine's time, and its mean error",
            f"{regression.mean:.2f} s, {fmean(prices) - bermudan.known[0]:+.4f}",
        ),
        reported(
            "QuantLib's finite differences: time and error",
            f"{1e3 * grid.mean:.1f} ms, {grid.answer - american.known[0]:+.4f}",
        ),
        reported(f"their speed over ours, on the {AMERICAN}", ours.over(grid)),
        reported("our times in those rounds", f"{1e3 * put.mean:.0f} ms, {1e3 * ours.mean:.0f} ms"),
    ]


def main():
    quick = timing.command_line(__doc__).parse_args().quick
    timing.print_machine(quick, "QuantLib")
    names, rounds = ([PUT, AMERICAN, FIVE], 2) if quick else (CONTRACTS, 8)
    found = {name: measured(name, timing.seeds_of(rounds)) for name in names}
    header = ["contract", "tol", "known", "mean bounds", "ms", "each seed", "first call, s"]
    timing.print_table(header, [row for row, _ in found.values()])
    five = at_most(f"the {FIVE}", found[FIVE][1], 10, " s")
    timing.print_table(timing.TARGETS, [*beside_quantlib(rounds), five])


if __name__ == "__main__":
    main()
