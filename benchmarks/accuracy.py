"""Bias on hard Heston, CIR and SABR cases, and the weak order that remains at a boundary."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import nvsde

from examples import literature
from examples.exact import heston_call

from . import quantlib, timing
from .boundary_cases import boundary_cases
from .quadratic_exponential import Heston, discounted_calls, final_prices

HESTON = {"benchmark": Heston()}
HESTON |= {name: Heston(*call[:-1]) for name, call in literature.HESTON.items()}  # without price


@dataclass(frozen=True)
class Error:
    value: float
    stderr: float

    def percent_of(self, exact: float) -> "Error":
        return Error(100 * self.value / exact, 100 * self.stderr / exact)

    def __format__(self, digits: str) -> str:
        return f"{self.value:+{digits}} ± {self.stderr:{digits}}".replace("-", "−")


def error_of(samples: np.ndarray, exact: float) -> Error:
    return Error(samples.mean() - exact, samples.std() / math.sqrt(len(samples)))


def verdict(error: Error, bound: float) -> str:
    """Decided only where two standard errors either way would not change it."""
    if abs(abs(error.value) - bound) < 2 * error.stderr:
        return "undecided"
    return timing.met(abs(error.value) <= bound)


def heston_row(name: str, per_year: int, fewest: int, bound: float, paths: int) -> list[object]:
    case = HESTON[name]
    steps, exact = max(fewest, round(per_year * case.T)), heston_call(**case._asdict())
    params = {key: getattr(case, key) for key in ("kappa", "theta", "xi", "rho", "r")}
    S = nvsde.compile(nvsde.models.heston).simulate(
        case.T, steps, paths, x0=[100, case.v], params=params, seed=1, threads=1
    )[:, 0]
    ours, direct = (error_of(discounted_calls(case, S, parity), exact) for parity in (True, False))

    price, stderr = quantlib.heston_price(
        steps, paths // (16 * per_year), sobol=False, case=case, by_parity=True
    )
    quantlib.check_copy(case, steps)
    rng = np.random.Generator(np.random.SFC64(1))
    blocks = range(paths // (256 * per_year // 2))
    S = np.concatenate([final_prices(case, rng.standard_normal((256, 2 * steps))) for _ in blocks])
    copy = error_of(discounted_calls(case, S, by_parity=True), exact)

    errors = [e.percent_of(exact) for e in (ours, direct, Error(price - exact, stderr), copy)]
    cells = [f"{error:.2f}" for error in errors]
    return [name, steps, *cells, f"{bound:g}", verdict(errors[0], bound)]


def print_heston(paths: int) -> None:
    print("Heston calls: bias in per cent of the price, ± one standard error.\n")
    columns = ["nvsde", "nvsde, without parity", "QuantLib QE", "copy of QE"]
    timing.print_table(
        ["case", "steps", *columns, "required", "met"],
        [heston_row(name, 4, 16, 1, paths // 4) for name in HESTON]
        + [heston_row(name, 16, 32, 0.25, paths) for name in HESTON],
    )


def errors_by_steps(
    model: nvsde.SDE,
    T: float,
    statistic: Callable[[np.ndarray], np.ndarray],
    exact: float,
    ladder: list[int],
    paths: int,
    **options: object,
) -> list[Error]:
    """A seed for each number of steps keeps the errors independent."""
    simulate = nvsde.compile(model).simulate
    ends = (simulate(T, steps, paths, seed=steps, threads=1, **options) for steps in ladder)
    return [error_of(statistic(end[:, 0]), exact) for end in ends]


def put(strike: float, X: np.ndarray) -> np.ndarray:
    return np.maximum(strike - X, 0)


def print_published_values(paths: int) -> None:
    ladder = [4, 8, 16, 32, 64, 128]
    cir = {"x0": 0.3, "params": {"kappa": 0.1, "theta": 0.4, "sigma": 2}}
    cases = {"CIR, E e^(−X)": (nvsde.models.cir, 1, lambda X: np.exp(-X), 0.89153047, cir)}
    for name, (F, alpha, nu, rho, T, price) in literature.SABR.items():
        # At the money the put is worth the call, and its payoff is bounded.
        options = {"x0": [F, alpha], "params": {"nu": nu, "rho": rho}}
        cases[f"SABR, {name}"] = (nvsde.models.sabr, T, partial(put, F), price, options)
    columns = [
        [
            f"{error.percent_of(exact):.3f}"
            for error in errors_by_steps(model, T, statistic, exact, ladder, paths, **options)
        ]
        for model, T, statistic, exact, options in cases.values()
    ]
    print("CIR and SABR: error in per cent of the value, ± one standard error.\n")
    header = [f"{name}: {case[3]}" for name, case in cases.items()]
    timing.print_table(["steps", *header], zip(ladder, *columns, strict=True))


def fitted_order(ladder: list[int], errors: list[Error]) -> str:
    """The slope over the finest three errors that stand four standard errors clear of zero."""
    clear = [(n, e) for n, e in zip(ladder, errors, strict=True) if abs(e.value) > 4 * e.stderr]
    if not clear:
        return "no bias seen"
    steps, values, stderrs = np.array([(n, e.value, e.stderr) for n, e in clear[-3:]]).T
    if len(steps) < 2 or values.min() * values.max() < 0:
        return "not resolved"
    line, covariance = np.polyfit(
        np.log(steps), -np.log(abs(values)), 1, w=abs(values) / stderrs, cov="unscaled"
    )
    return f"{line[0]:.2f} ± {math.sqrt(covariance[0, 0]):.2f} ({steps[0]:.0f}–{steps[-1]:.0f})"


def print_orders(paths: int) -> None:
    ladder, rows = [2, 4, 8, 16, 32, 64], []
    for case in boundary_cases():
        errors = errors_by_steps(case.model, case.T, case.statistic, case.exact, ladder, paths)
        cells = [f"{1e3 * error.value:+.2f}".replace("-", "−") for error in errors]
        stderr, order = f"{1e3 * errors[-1].stderr:.2f}", fitted_order(ladder, errors)
        quantity = f"{case.quantity} = {case.exact:.4f}"
        rows.append(
            [case.name, quantity, *cells, stderr, order, nvsde.compile(case.model).WEAK_ORDER]
        )
    print("At a boundary: error in thousandths, by the number of steps.\n")
    last = ["standard error", "fitted order (steps)", "stated order"]
    timing.print_table(["model", "quantity", *ladder, *last], rows)


def main() -> None:
    quick = timing.command_line(__doc__).parse_args().quick
    paths = 2**16 if quick else 2**23
    timing.print_machine(quick, "QuantLib")
    print_heston(paths)
    print_published_values(paths // 8)
    print_orders(paths // 2)


if __name__ == "__main__":
    main()
