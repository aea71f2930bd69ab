"""`filter`: the log-likelihood of data, by the method that the formulas allow."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..estimators.planning.budget import WorkBudget
from ..estimators.sampling.pool import Pool
from ..model.nesting import refusing_deep_nesting
from ..model.sde import SDE
from ..output.progress import Bar
from ..output.stages import showing_stages
from ..runtime.data.arguments import chosen_seed, one_of, real_number, seed_key, whole_number
from ..runtime.solver.monitor import DomainError
from .exact import Kalman, square_root_terms
from .particles import FilterRunner, check_readable
from .planning import FILTERS, LEAST_EFFECTIVE, STEADY, Planned, Planner, Wishes
from .results import Filtered, Summary
from .scales import longest_step
from .space import Instance, StateSpace
from .summaries import particle_summary

_USUAL_TOL = 0.1  # of a log-likelihood: it moves an estimate by a fraction of its standard error
_QUADRATURE_SHARE = 0.01  # of the tolerance, for coefficients in time under Kalman's filter
_FILTER_SCHEMES = ("auto", "nv", "euler", "split", "stiff")
_MOST_GIVEN = 2**24  # particles or steps that a user may fix
_LOST = 0.01  # of the weight, over all rows, that may fail without a word if no tolerance counts it


def filter(
    sde: SDE,
    data: Any,
    *,
    observe: Any,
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
) -> Filtered:
    """The log-likelihood of the data to a tolerance, and the states that they imply.

    Args:
        sde: the model.
        data: a DataFrame or a Series, indexed by time. NaN is missing.
        observe: for each column, its law from `sympy.stats` or the formula that it reads exactly.
            `previous(e)` is e on the row before, and `integral(e)` runs from there.
        x0: the start, in place of the model's. It may hold laws. A variable that the first row
            reads exactly at `t0` starts there, and the likelihood is conditional on that.
        params: parameters and tables, by symbol or by name.
        t0: when the model starts: by default at the first row. For dates, that is its time 0.
        time_unit: for dates, the length of the model's unit of time, such as "365.25D".
        tol: the root mean square error of the log-likelihood, steps included. By default 0.1.
        particles: fixes their number in each of four filters.
        steps: fixes their number between two rows at the usual spacing. Their bias goes unchecked.
        smooth: whether `states` are given all the data, or only the rows so far.
        seed: one seed gives the same bits, whatever the threads.
        threads: by default, one for each core.
        progress: whether to show a bar. By default a long run in a terminal or notebook has one.
        budget: the most path-steps. A tolerance beyond it gives `converged=False` and a warning.
        scheme: that of the particles: "nv", "euler", "split" or "stiff". "auto" chooses.

    >>> import pandas as pd, sympy as sp
    >>> x = sp.Symbol("x")
    >>> run = filter(SDE(x, 0, 1), pd.Series([0.0, 1.0], [0, 1]), observe={"level": x})
    >>> run.method, round(run.loglik, 4)
    ('kalman', -1.4189)
    """
    wishes = read_wishes(tol, particles, steps, scheme)
    with open_runner(seed, threads, progress, budget) as runner:
        space = StateSpace.of(sde, data, observe, x0, params, t0, time_unit)
        found = filtered(runner, space.at({}), wishes, bool(smooth))
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found


def read_wishes(tol: Any, particles: Any, steps: Any, scheme: Any) -> Wishes:
    if tol is not None and not real_number("tol", tol) > 0:
        raise ValueError(f"tol must be positive, not {tol}")
    sizes = {"particles": particles, "steps": steps}
    particles, steps = (
        x if x is None else whole_number(name, x, 1, _MOST_GIVEN) for name, x in sizes.items()
    )
    is_judged = tol is not None or particles is None
    return Wishes(
        float(tol or _USUAL_TOL),
        is_judged,
        particles,
        steps,
        one_of("scheme", scheme, _FILTER_SCHEMES),
    )


@contextmanager
def open_runner(seed: Any, threads: Any, progress: Any, budget: Any) -> Iterator[FilterRunner]:
    """Check these settings, and hold the threads and the progress bar for one call."""
    if budget is not None and not real_number("budget", budget) > 0:
        raise ValueError(f"budget must be positive, not {budget}")
    key = seed_key(chosen_seed(seed))
    with (
        refusing_deep_nesting(),
        showing_stages(progress),
        Pool(threads, None) as pool,
        closing(Bar(progress)) as bar,
    ):
        yield FilterRunner(key, pool, WorkBudget(budget, bar))


def filtered(runner: FilterRunner, instance: Instance, wishes: Wishes, smooths: bool) -> Filtered:
    """The result at these parameters, by the cheapest method that is right."""
    instance.check_limits()
    if kalman := Kalman.of(instance):
        kalman, bias = settled_kalman(kalman, wishes.tol)
        return _exact_result(
            instance,
            "kalman",
            kalman.terms,
            bias,
            wishes,
            partial(kalman.summary, smooths),
            smooths,
        )
    check_readable(instance.space)
    if (terms := square_root_terms(instance)) is not None:
        summarise = partial(_sampled_summary, instance, runner.seed, smooths)
        return _exact_result(instance, "density", terms, 0.0, wishes, summarise, smooths)
    planner = Planner(runner, instance, wishes)
    found = planner.planned(planner.first_plan())
    return _particle_result(planner.instance, found, wishes, runner.seed, smooths)


def settled_kalman(kalman: Kalman, tol: float) -> tuple[Kalman, float]:
    """The filter with enough parts for coefficients that change with time, and its error."""
    if kalman.model.is_timed:
        least = np.diff(kalman.instance.cuts).max(initial=0) / longest_step(kalman.instance)
        while kalman.parts < least and (finer := kalman.finer()):
            kalman = finer
    changes = [math.inf] * 2 * kalman.model.is_timed  # one alone may be small by chance
    while sum(changes[-2:]) > _QUADRATURE_SHARE * tol and (finer := kalman.finer()):
        if not np.isfinite(kalman.terms).all():
            return kalman, 0.0
        kalman, changes = finer, [*changes, float(abs(finer.terms - kalman.terms).sum())]
    return kalman, changes[-1] if changes else 0.0


def _sampled_summary(instance: Instance, seed: int, smooths: bool) -> Summary:
    """The states and predictions of a model whose likelihood needed no particles."""
    with open_runner(seed % 2**64, 1, False, None) as runner:
        planner = Planner(runner, instance, read_wishes(None, None, None, "auto"))
        plan = planner.first_plan()
    return particle_summary(planner.instance, plan._replace(parts=4 * plan.parts), seed, smooths)


def _check_possible(instance: Instance, terms: np.ndarray, cause: str) -> None:
    """Raise an error that names the first row whose likelihood is 0."""
    rows = instance.space.rows
    for k in np.flatnonzero(~np.isfinite(terms))[:1]:
        values = zip(rows.columns, rows.values[k], strict=True)
        read = ", ".join(f"{name!r} = {x:g}" for name, x in values if not math.isnan(x))
        is_start = bool(k == 0 and rows.start == rows.times[0])
        advice = "Check that row, the parameters and x0, or let the readings have more noise."
        advice += " That row is at t0, so no time has passed: give an earlier t0." * is_start
        raise ValueError(f"The model makes {rows.row(k)} impossible ({read}){cause}. {advice}")


def _result(instance: Instance, terms: np.ndarray, checks: list[str], **fields: Any) -> Filtered:
    """The result with these terms. Each of the `checks` that failed has left its warning."""
    space = instance.space
    direct = {each.name: each.centre for each in space.sensors}
    return Filtered(
        loglik=float(terms.sum()),
        contributions=terms,
        converged=not checks,
        warnings=(*instance.warnings, *checks),
        rows=space.rows,
        variables=tuple(x.name for x in space.model.state),
        read={name: x.name for name, x in direct.items() if x in space.sde.state},
        **fields,
    )


def _exact_result(
    instance: Instance,
    method: str,
    terms: np.ndarray,
    bias: float,
    wishes: Wishes,
    summarise: Callable[[], Summary],
    smooths: bool,
) -> Filtered:
    _check_possible(instance, terms, "")
    unsettled = f"tol = {wishes.tol:g} was not met: the coefficients change too fast in time."
    return _result(
        instance,
        terms,
        [unsettled] * (not bias <= wishes.tol),
        **{"stderr": 0.0, "bias": bias, "method": method, "tol": wishes.tol, "seed": None},
        **{"particles": 0, "steps": 0, "scheme": "", "least_ess": math.inf},
        smoothed=smooths,
        summarise=summarise,
    )


def _particle_result(
    instance: Instance, found: Planned, wishes: Wishes, seed: int, smooths: bool
) -> Filtered:
    filters, plan, space = found.filters, found.filters.plan, instance.space
    if filters.loglik == -math.inf and filters.lost > 1 / 2 and filters.fault:
        raise DomainError(filters.fault)
    cause = f", or so unlikely that none of {plan.size * plan.filters:,} particles gave it"
    _check_possible(instance, filters.contributions, cause)
    least = float(filters.sizes.min())
    read = {each.variable for each in (*space.pinned, *space.integrated)}
    return _result(
        instance,
        filters.contributions,
        list(_failed_checks(instance, found, wishes)),
        stderr=filters.stderr,
        bias=found.bias,
        method="density" if read == set(space.model.state) else "particles",
        tol=wishes.tol if wishes.is_judged else None,
        seed=seed % 2**64,
        particles=plan.size * plan.filters,
        steps=filters.steps,
        scheme=plan.scheme.partition(",")[0],
        least_ess=least,
        smoothed=smooths,
        summarise=partial(particle_summary, instance, plan, seed, smooths, least / plan.size),
    )


def _failed_checks(instance: Instance, found: Planned, wishes: Wishes) -> Iterator[str]:
    filters, more = found.filters, "Use more particles" if wishes.particles else "Raise the budget"
    if filters.sizes.min() < LEAST_EFFECTIVE:
        row = instance.space.rows.row(int(filters.sizes.argmin()))
        yield (
            f"The particles collapsed at {row}: only {filters.sizes.min():.2g} of "
            f"{filters.plan.size:,} counted, so the log-likelihood may be far too low. That "
            f"reading may be an outlier, or the parameters far off. {more}, or give the readings a "
            "law with a heavier tail."
        )
    elif filters.variance > STEADY * (FILTERS / filters.plan.filters):
        yield (
            f"The log-likelihoods of independent filters differ by {filters.variance**0.5:.2g}, "
            f"so their mean may be far too low. {more}."
        )
    elif wishes.is_judged and found.error > wishes.tol:
        cause = "the bias of the steps" if found.bias > filters.stderr else "the particles' noise"
        yield (
            f"tol = {wishes.tol:g} was not met: the error is about {found.error:.2g}, and most of "
            f"it is {cause}. {more}, or raise tol."
        )
    if filters.is_near_edge and instance.space.noise_may_vanish:
        yield (
            "A hidden variable that sets the noise of an exact reading came near the end of its "
            "domain, where bridges to the reading fail. So the log-likelihood may be far off. "
            'Give the reading a small error, as in Normal("Y", ..., 0.01).'
        )
    if filters.lost > max(_LOST, wishes.tol / 2 * wishes.is_judged):
        cause = filters.fault or "A law's parameters left their range, or its density was infinite"
        yield f"Particles with {filters.lost:.2g} of a row's weight in all were lost. {cause}."
