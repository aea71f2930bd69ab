"""QuantLib on Heston: its engines, and QE's cheapest way to a given error with Sobol points."""

import math
from dataclasses import dataclass
from itertools import product, takewhile

import numpy as np
import QuantLib as ql
from scipy.special import ndtri

from examples.exact import heston_call

from . import timing
from .quadratic_exponential import Heston, discounted_calls, final_prices

BENCHMARK = Heston()
TODAY = ql.Date(2, 1, 2025)
QE = ql.HestonProcess.QuadraticExponentialMartingale
CHUNK = 2**12
# The times, prices and variances that are tried for finite differences.
GRID_SIZES = (5, 10, 20, 40, 80), (25, 35, 50, 70, 100, 140, 200, 280, 400), (10, 15, 20, 30, 50)
QUADRATURE_NODES = (144, 96, 64, 48, 32, 24, 16, 12, 8)  # from the engine's default down

Grid = tuple[int, int, int]


@dataclass(frozen=True)
class Plan:
    steps: int
    paths: int | None  # None if no number that was tried reaches the error
    bias: float
    bias_stderr: float
    sampling_error: float


def curve(rate: float) -> ql.YieldTermStructureHandle:
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def exercise(T: float) -> ql.EuropeanExercise:
    if 365 * T != round(365 * T):
        raise ValueError(f"T = {T} is no whole number of days, which QuantLib needs")
    return ql.EuropeanExercise(TODAY + round(365 * T))


def heston_price(
    steps: int,
    paths: int,
    *,
    sobol: bool,
    case: Heston = BENCHMARK,
    by_parity: bool = False,
    scheme: int = QE,
    seed: int = 1,
) -> tuple[float, float]:
    """The discounted call and its standard error, which is NaN with Sobol points."""
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    process = ql.HestonProcess(curve(case.r), curve(0.0), spot, *case[:5], scheme)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if by_parity else ql.Option.Call, 100.0)
    option = ql.VanillaOption(payoff, exercise(case.T))
    numbers = "lowdiscrepancy" if sobol else "pseudorandom"
    option.setPricingEngine(
        ql.MCEuropeanHestonEngine(process, numbers, steps, requiredSamples=paths, seed=seed)
    )
    forward = -100 * math.expm1(-case.r * case.T) if by_parity else 0.0
    return option.NPV() + forward, math.nan if sobol else option.errorEstimate()


def benchmark_model() -> ql.HestonModel:
    case, spot = BENCHMARK, ql.QuoteHandle(ql.SimpleQuote(100.0))
    return ql.HestonModel(ql.HestonProcess(curve(case.r), curve(0.0), spot, *case[:5]))


def call_by(engine: type[ql.PricingEngine], *settings: int) -> float:
    """The discounted benchmark call, by an engine that takes the model and these settings."""
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), exercise(BENCHMARK.T))
    option.setPricingEngine(engine(benchmark_model(), *settings))
    return option.NPV()


def call_on_grid(grid: Grid) -> float:
    return call_by(ql.FdHestonVanillaEngine, *grid)


def analytic_call(nodes: int) -> float:
    """By Fourier inversion, with Gauss–Laguerre quadrature."""
    return call_by(ql.AnalyticHestonEngine, nodes)


def fewest_nodes(error: float) -> int:
    """The smallest quadrature that reaches the error, as every larger one tried does too."""
    exact = heston_call()
    reliable = [*takewhile(lambda n: abs(analytic_call(n) - exact) <= error, QUADRATURE_NODES)]
    if not reliable:
        raise SystemExit(f"no quadrature that was tried reaches an error of {error}")
    return reliable[-1]


def cheapest_grid(error: float) -> Grid:
    """The grid with the fewest nodes that reaches the error, as every finer one tried does too.

    The errors of the three directions can cancel, so a coarse grid may be near the price by luck.
    """
    grids, exact = list(product(*GRID_SIZES)), heston_call()
    missed = [grid for grid in grids if abs(call_on_grid(grid) - exact) > error]
    reliable = [grid for grid in grids if not any(all(np.less_equal(grid, x)) for x in missed)]
    if not reliable:
        raise SystemExit(f"no grid that was tried reaches an error of {error}")
    return min(reliable, key=math.prod)


def down_and_out_call(times: int, prices: int, variances: int) -> float:
    """The benchmark call with a barrier at 85, not discounted, by finite differences."""
    case, model = BENCHMARK, benchmark_model()
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
    option = ql.BarrierOption(ql.Barrier.DownOut, 85.0, 0.0, payoff, exercise(case.T))
    option.setPricingEngine(ql.FdHestonBarrierEngine(model, times, prices, variances))
    return option.NPV() * math.exp(case.r * case.T)


def sobol_words(dimensions: int, count: int) -> np.ndarray:
    """The first points of QuantLib's sequence, after a row for the origin, which it skips.

    They come in Gray-code order, so each doubling is the mirror image of the points so far,
    shifted by one direction number.
    """
    words = np.zeros((1, dimensions), np.uint32)
    while len(words) < count:
        sequence = ql.SobolRsg(dimensions, 1)
        sequence.skipTo(len(words) - 1)
        direction = np.array(sequence.nextInt32Sequence(), np.uint32) ^ words[-1]
        words = np.vstack([words, words[::-1] ^ direction])
    return words[:count]


def check_copy(case: Heston, steps: int) -> None:
    S = final_prices(case, ndtri(sobol_words(2 * steps, 257)[1:] / 2**32))
    theirs, _ = heston_price(steps, 256, sobol=True, case=case)
    timing.check("the copy of QE", discounted_calls(case, S).mean(), theirs, 0, bias=1e-5)


def plan_for(steps: int, error: float, most_paths: int, shifts: int) -> Plan:
    """The fewest paths with bias² + (sampling error)² ≤ error², there and at all larger counts.

    QuantLib's points are fixed, so one run may be near the price by luck. The sampling error is
    the deviation over random digital shifts of those points, and the bias is that of their mean.
    """
    check_copy(BENCHMARK, steps)
    words, rng = sobol_words(2 * steps, most_paths), np.random.default_rng(steps)
    means = np.empty((shifts, most_paths // CHUNK))
    for row in means:
        shift = rng.integers(2**32, size=2 * steps, dtype=np.uint32)
        for k, chunk in enumerate(np.split(words, len(row))):
            S = final_prices(BENCHMARK, ndtri(((chunk ^ shift) + 0.5) / 2**32))
            row[k] = discounted_calls(BENCHMARK, S).mean()
    bias, paths = means.mean() - heston_call(), None
    sampling = means.mean(1).std(ddof=1)
    bias_stderr, count = sampling / math.sqrt(shifts), most_paths
    while count >= CHUNK:
        # Each aligned block of 2^m points is itself a digital shift of the first.
        deviation = means.reshape(-1, count // CHUNK).mean(1).std(ddof=1)
        if math.hypot(bias, deviation) > error:
            break
        paths, sampling, count = count, deviation, count // 2
    return Plan(steps, paths, bias, bias_stderr, sampling)


def plans(error: float, quick: bool) -> list[Plan]:
    if quick:
        return [plan_for(steps, error, 2**15, 4) for steps in (4, 8)]
    return [plan_for(steps, error, 2**19, 16) for steps in (8, 12, 16, 20, 24)]


def cheapest(candidates: list[Plan]) -> Plan:
    feasible = [plan for plan in candidates if plan.paths]
    if not feasible:
        raise SystemExit("no number of steps and paths that was tried reaches the error")
    return min(feasible, key=lambda plan: plan.steps * plan.paths)


def by_plan(plan: Plan) -> timing.Seeded:
    """QuantLib's price of the benchmark call. Its Sobol points are the same for every seed."""
    return lambda seed: heston_price(plan.steps, plan.paths, sobol=True, seed=seed)[0]


def check_plan(plan: Plan, price: float) -> None:
    timing.check("QuantLib", price, heston_call(), plan.sampling_error, abs(plan.bias))


def main() -> None:
    quick = timing.command_line(__doc__).parse_args().quick
    error = 0.04 if quick else 0.003
    timing.print_machine(quick, "QuantLib")
    candidates = plans(error, quick)
    timing.print_table(
        ["steps", "bias", f"Sobol points for an error of {error}", "sampling error"],
        [
            [
                plan.steps,
                f"{plan.bias:+.4f} ± {plan.bias_stderr:.4f}",
                f"{plan.paths:,}" if plan.paths else "not reached",
                f"{plan.sampling_error:.4f}",
            ]
            for plan in candidates
        ],
    )
    plan = cheapest(candidates)
    result = timing.race({"QE": by_plan(plan)}, 1 if quick else 3)["QE"]
    check_plan(plan, result.answer)
    print(
        f"Cheapest: {plan.paths:,} paths of {plan.steps} steps, in {result.mean:.2f} s. "
        f"That run's own error is {result.answer - heston_call():+.4f}."
    )


if __name__ == "__main__":
    main()
