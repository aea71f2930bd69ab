"""What `expectation`, `quantile` and `shortfall` do alike before and after their runs."""

import math
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from ...model.nesting import refusing_deep_nesting
from ...model.sde import SDE, arrays_of
from ...native.modules import machine_for
from ...output.progress import Bar
from ...output.stages import showing_stages
from ...runtime.data.arguments import chosen_seed, one_of, real_number, seed_key
from ..methods.choice import METHODS, schemes_for
from ..planning.budget import WorkBudget
from ..planning.run import Call
from ..problem.arguments import TOLERANCES
from ..result import Estimate
from ..sampling.pool import Pool


def read_tolerances(function: str, tol: Any, rtol: Any, budget: Any) -> tuple[float, float]:
    """The checked `tol` and `rtol`, with 0 for one that is not given."""
    if tol is None and rtol is None:
        raise TypeError(f"{function} needs tol, an absolute error, or rtol, a relative one")
    for name, number in (("tol", tol), ("rtol", rtol), ("budget", budget)):
        if number is not None and not real_number(name, number) > 0:
            raise ValueError(f"{name} must be positive, not {number}")
    if tol is not None and not TOLERANCES[0] <= float(tol) <= TOLERANCES[1]:
        raise ValueError(f"tol must lie between 1e-100 and 1e100, not {tol}. Rescale the payoff")
    if rtol is not None and not 1e-15 <= float(rtol) < 1:
        raise ValueError(f"rtol must lie between 1e-15 and 1, not {rtol}. For 1%, give 0.01")
    return float(tol or 0), float(rtol or 0)


@contextmanager
def open_call(
    sde: SDE,
    method: str,
    scheme: str,
    rtol: float,
    seed: int | None,
    threads: int | None,
    executor: Any,
    progress: bool | None,
    budget: float | None,
    target: str,
) -> Iterator[Call]:
    """Check these settings, and hold the workers and the progress bar for the runs of one call."""
    if arrays_of(sde) and executor is not None:
        raise ValueError(
            "A model with arrays or delays is sampled on threads, which share its data. Drop "
            "executor"
        )
    if machine_for(target).target.has_grid and executor is not None:
        raise ValueError('target="cuda" samples on the GPU of this process. Drop executor')
    key = seed_key(chosen_seed(seed))
    schemes_for(one_of("method", method, METHODS), "nv" if scheme == "auto" else scheme)
    with (
        refusing_deep_nesting(),
        showing_stages(progress),
        Pool(threads, executor) as pool,
        closing(Bar(progress)) as bar,
    ):
        call = Call(method, scheme, rtol, key, pool, WorkBudget(budget, bar))
        try:
            yield call
            call.budget.expect(call.budget.steps)
        finally:  # they may be why it failed
            for text in dict.fromkeys(call.overshoots):
                warnings.warn(text, stacklevel=4)  # past contextlib and the public function


def part_of(call: Call, worth: float = math.inf) -> Call:
    """The call for one of several runs, which is given up beyond the cost that it is `worth`."""
    return replace(call, budget=call.budget.part(worth))


def reported(found: Estimate, call: Call) -> Estimate:
    """The estimate with all the call's warnings. Its own are raised, at the user's line."""
    for text in found.warnings:
        warnings.warn(text, stacklevel=3)
    texts = (*dict.fromkeys(call.overshoots), *found.warnings)
    return replace(found, cost=call.budget.steps, warnings=texts)
