"""Many horizons in one call beside a call for each, and what quantiles and shortfalls cost."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import nvsde
import sympy as sp
from nvsde.models import black_scholes, heston

from . import timing
from .hard_problems import HARD
from .timing import at_most, check, reported

S, K = heston.state[0], sp.Symbol("K", real=True)
PUT = sp.Max(100 - S, 0)

Seeded = Callable[..., nvsde.Estimate]
Contest = tuple[Seeded, Sequence[Seeded]]  # one call, and the calls that it stands for


def over_horizons(function: Any, sde: nvsde.SDE, e: Any, count: int, **options: Any) -> Contest:
    horizons = np.linspace(0, 2, count + 1)[1:]
    at = partial(function, sde, e, **options)
    return partial(at, horizons), [partial(at, T) for T in horizons]


def five_dates() -> Contest:
    sde, payoff, T, tol, params = HARD["35 puts on five dates"]()[:5]
    given = {str(key): value for key, value in params.items()}
    strikes, dates = given.pop("K"), given.pop("D")
    alone = partial(nvsde.expectation, sde, sp.Max(K - S, 0), tol=tol)
    apart = [
        partial(alone, D, params=given | {K: k}) for (D,), k in zip(dates, strikes, strict=True)
    ]
    return partial(nvsde.expectation, sde, payoff, T, tol=tol, params=params), apart


def mixed_list() -> Contest:
    payoffs = [PUT, S > 100, PUT * nvsde.survives(S > 70)]
    solve = partial(nvsde.expectation, heston, T=1, tol=0.005)
    return partial(solve, payoffs), [partial(solve, payoff) for payoff in payoffs]


def contests(many: int) -> dict[str, Contest]:
    means = partial(over_horizons, nvsde.expectation)
    (price,) = black_scholes.state
    return {
        "35 Heston puts on five dates": five_dates(),
        "a Heston put, a digital and a barrier": mixed_list(),
        "a Heston put at 5 horizons": means(heston, PUT, 5, tol=0.01),
        "a Heston put at 50 horizons": means(heston, PUT, 50, tol=0.01),
        f"a Heston put at {many} horizons": means(heston, PUT, many, tol=0.01),
        f"a closed form at {many} horizons": means(
            black_scholes, sp.Max(100 - price, 0), many, tol=1e-6
        ),
        "a chance of survival at 50 horizons": means(heston, nvsde.survives(S > 80), 50, tol=0.002),
        "a 95% exposure at 20 horizons": over_horizons(
            nvsde.quantile, heston, PUT, 20, q=0.95, tol=0.1
        ),
    }


def processor_seconds(
    groups: Sequence[Sequence[Seeded]], seeds: int
) -> tuple[np.ndarray, list[list[nvsde.Estimate]]]:
    """Each group's warm time for all its calls with each seed, and each group's last estimates."""
    seconds, found = np.empty((len(groups), seeds + 1)), [[] for _ in groups]
    for seed in range(seeds + 1):
        for k, calls in enumerate(groups):
            began = time.process_time()
            found[k] = [call(seed=seed, threads=1) for call in calls]
            seconds[k, seed] = time.process_time() - began
    return seconds[:, 1:], found


def main() -> None:
    options = timing.command_line(__doc__).parse_args()
    timing.print_machine(options.quick)
    seeds, rows = 1 if options.quick else 8, []
    warnings.simplefilter("error")  # a run that does not converge is not to be timed
    for name, (whole, apart) in contests(100 if options.quick else 250).items():
        (one, each), ([found], parts) = processor_seconds([[whole], apart], seeds)
        values = np.ravel([part.value for part in parts])
        for value, alone in zip(np.ravel(found.value), values, strict=True):
            check(name, value, alone, np.sqrt(2) * found.tol)
        measure = f"{name}: {1e3 * one.mean():.0f} ms, over separate calls"
        rows.append(at_most(measure, timing.ratio(one, each), 1))
    for function in (nvsde.quantile, nvsde.shortfall):
        for q in (0.99, 1 - 1e-6):
            call = partial(function, heston, 100 - S, 1, q, tol=0.05)
            seconds, _ = processor_seconds([[call]], seeds)
            name = f"the {function.__name__} of a Heston loss at q = {q:g}, to 0.05"
            rows.append(reported(name, f"{1e3 * seconds.mean():.0f} ms"))
    timing.print_table(timing.TARGETS, rows)


if __name__ == "__main__":
    main()
