"""`fit`: the parameters of greatest likelihood, with their standard errors."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..estimators.planning.budget import DEFAULT_WORK
from ..model.sde import SDE
from .filter import filtered, open_runner, read_wishes
from .maximum import Summit, maximum_of
from .objective import Objective
from .ranges import FreeParameter, read_free, values_at
from .results import Fitted
from .space import StateSpace

_FILTERS_IN_A_FIT = 5  # times the default budget of one filter


def fit(
    sde: SDE,
    data: Any,
    *,
    observe: Any,
    free: Any,
    domain: Any = None,
    x0: Any = None,
    params: Any = None,
    t0: Any = None,
    time_unit: Any = None,
    tol: float | None = None,
    particles: int | None = None,
    steps: int | None = None,
    smooth: bool = False,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    budget: float | None = None,
    scheme: str = "auto",
) -> Fitted:
    """The parameters that make the data most likely, with their errors from the curvature there.

    The search is local. The other arguments are those of `filter`.

    Args:
        free: a first guess for each parameter to fit, of the model, the readings or the start.
        domain: (low, high) for any of them, with None for an open side. Each also keeps to its
            symbol's sign, and to what a law or a correlation that holds it allows.

    >>> import pandas as pd, sympy as sp
    >>> x, sigma = sp.Symbol("x"), sp.Symbol("sigma", positive=True)
    >>> walk = pd.Series([0.0, 2.0, 0.0, -2.0, 0.0], [0, 1, 2, 3, 4])
    >>> best = fit(SDE(x, 0, sigma), walk, observe={"level": x}, free={sigma: 1})
    >>> f"{best.params['sigma']:.3f} ± {best.stderr['sigma']:.3f}"
    '2.000 ± 0.707'
    """
    wishes = read_wishes(tol, particles, steps, scheme)
    with open_runner(seed, threads, progress, budget) as runner:
        space = StateSpace.of(sde, data, observe, x0, params, t0, time_unit)
        unknowns = read_free(space, free, domain)
        runner.budget.operations -= (_FILTERS_IN_A_FIT - 1) * DEFAULT_WORK
        objective = Objective(runner, space, unknowns, wishes)
        top = maximum_of(objective)
        estimates = values_at(unknowns, top.point)
        runner.budget = replace(runner.budget, steps=0, operations=0)  # the last filter has its own
        last = filtered(runner, space.at(estimates), wishes, bool(smooth))
    names, covariance = np.array(list(estimates), object), _covariance(unknowns, top)
    faults = [*_faults(names, top, estimates)]
    best = Fitted(
        params=pd.Series(estimates),
        stderr=pd.Series(np.sqrt(covariance.diagonal()), list(names)),
        covariance=pd.DataFrame(covariance, list(names), list(names)),
        loglik=last.loglik,
        converged=last.converged and not faults,
        at_boundary=tuple(names[top.at_boundary]),
        confounded=tuple(names[top.confounded]),
        evaluations=objective.evaluations,
        warnings=(*faults, *last.warnings),
        filtered=last,
    )
    for text in best.warnings:
        warnings.warn(text, stacklevel=2)
    return best


def _covariance(unknowns: Sequence[FreeParameter], top: Summit) -> np.ndarray:
    """That of the parameters themselves, with NaN or inf where they have none."""
    slopes = [each.slope(u) for each, u in zip(unknowns, top.point.tolist(), strict=True)]
    found, lacking = top.covariance * np.outer(slopes, slopes), top.at_boundary | top.confounded
    found[lacking] = found[:, lacking] = math.nan
    found[top.confounded, top.confounded] = math.inf
    return found


def _faults(names: np.ndarray, top: Summit, estimates: Any) -> Iterator[str]:
    if top.fault:
        yield (
            f"The search did not converge: {top.fault}. Start again from other guesses or from "
            "these estimates, fix a parameter, or raise the budget."
        )
    for name in names[top.at_boundary]:
        yield (
            f"The maximum is on a boundary: {name} is at the end of its range, "
            f"{estimates[name]:.3g}, where it has no standard error. The others' errors hold it "
            "there. Fix it, or drop it from the model, unless other guesses do better."
        )
    if len(confounded := names[top.confounded]) == 1:
        yield (
            f"The data say nothing of {confounded[0]} here: the likelihood is flat in it. Check "
            "that its guess is of the right size, or fix it in params."
        )
    elif len(confounded):
        yield (
            f"The data cannot tell {' and '.join(confounded)} apart: the likelihood is flat along "
            "a combination of them. Fix one in params, or fit that combination."
        )
