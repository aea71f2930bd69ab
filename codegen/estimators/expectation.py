"""`expectation`: from the arguments, through the controller, to an honest `Estimate`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..compiler.payoffs import split_names
from ..model.errors import DelayFound
from ..model.sde import SDE, arrays_of, open_to_delays
from .control.calls import open_call, part_of, read_tolerances, reported
from .control.complex_values import by_parts
from .control.groups import solve_in_groups
from .control.joining import by_horizon, with_axis
from .control.relative import to_relative
from .control.strikes import in_shape, with_copies, with_horizons
from .planning.run import Call
from .problem.arguments import Problem, read_horizons, read_problem
from .result import Estimate


def expectation(
    sde: SDE,
    payoff: Any,
    T: Any,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    method: str = "auto",
    x0: Any = None,
    params: Any = None,
    seed: int | None = None,
    wrt: Any = None,
    bump: Any = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    budget: float | None = None,
    scheme: str = "auto",
    target: str = "cpu",
) -> Estimate:
    """E[payoff] at time T, to a root mean square error of `tol`, bias included.

    Args:
        sde: the model.
        payoff: an expression, a list of them, a dict of them by name, or a NumPy function of an
            array of shape (paths, n).
        T: the horizon, or a list of them. That gives the payoff at each, along the last axis.
        tol: the absolute error.
        rtol: the error relative to each value. With both, the looser decides.
        method: the estimator. "auto" chooses one.
        x0: the start, in place of the model's.
        params: parameters by symbol or by name. An array for one that only the payoff holds, such
            as a strike, gives an array of values.
        seed: one seed gives the same bits, whatever the threads or workers.
        wrt: what to differentiate in: symbols, tables, the time symbol for the horizon, and pairs
            of symbols for second derivatives. A dict gives each a tolerance, or None, and
            `converged` covers those that have one.
        bump: sizes by symbol. Derivatives in those are central differences by exactly that much.
        threads: by default, one for each core.
        executor: a pool of processes or a Dask client, to sample on.
        progress: whether to show a bar. By default a long run in a terminal or notebook has one.
        budget: the most path-steps. A tolerance beyond it gives `converged=False` and a warning.
        scheme: "auto" takes NV, or the split or stiff scheme where that needs far fewer steps.
        target: "cpu", "c" or "cuda", as for `compile`. A seed gives the same estimate on each.

    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> found = expectation(SDE(x, -x, 1, x0=1), x**2, T=1, tol=1e-3, seed=1, wrt=[x])
    >>> round(found.value, 2), round(found.gradient[x].value, 2)
    (0.57, 0.27)
    """
    names, payoff = split_names(payoff)
    horizons, kept = read_horizons(T), arrays_of(sde)
    last = T if horizons is None else horizons.max()
    tol, rtol = read_tolerances("expectation", tol, rtol, budget)
    settings = (method, scheme, rtol, seed, threads, executor, progress, budget, target)
    with open_call(sde, *settings) as call:
        read = partial(read_problem, payoff=payoff, T=last, x0=x0, params=params, wrt=wrt)
        try:
            asked = None if kept else read(sde, bump=bump, may_exercise=True)
        except DelayFound:
            asked, kept = None, open_to_delays(sde)
        if kept:  # imported here, so that other models do not wait for it
            from .arrays.estimate import array_expectation

            def at_horizon(call: Call, T: Any) -> Estimate:
                given = (payoff, T, x0, params, wrt, tol)
                return array_expectation(kept, *given, call, threads, target, bump)

            found = _each_apart(at_horizon, call, T, horizons)
        else:
            assert asked is not None
            estimate = _estimate
            if asked.has_exercise:
                from .exercise.contracts import exercise_expectation as estimate
                from .exercise.contracts import with_time

                asked = read(with_time(sde, asked), bump=bump, may_exercise=True)
            found = estimate(call, replace(asked, target=target), horizons, tol)
    found = found if horizons is None else with_axis(found, "T", horizons)
    return reported(replace(found, names=names), call)


def _estimate(call: Call, asked: Problem, horizons: np.ndarray | None, tol: float) -> Estimate:
    """The estimate for a model that is written out, in the shape that the user gets."""
    problem, arrays = with_copies(asked)

    def solve(call: Call, problem: Problem) -> Estimate:
        to_absolute = partial(by_parts, partial(solve_in_groups, call))
        if call.rtol:
            return to_relative(to_absolute, problem, tol, call.rtol)
        return to_absolute(problem, tol)

    if problem.function:
        return _each_apart(lambda c, T: solve(c, replace(problem, T=T)), call, problem.T, horizons)
    if horizons is not None:
        found = solve(call, with_horizons(problem, horizons))
        return in_shape(found, arrays, asked, horizons.shape)
    return in_shape(solve(call, problem), arrays, asked) if arrays else solve(call, problem)


def _each_apart(
    solve: Callable[[Call, Any], Estimate], call: Call, T: Any, horizons: np.ndarray | None
) -> Estimate:
    """The estimate at T, or that of a run for each of the horizons."""
    if horizons is None:
        return solve(call, T)
    return by_horizon([solve(part_of(call), each) for each in horizons.tolist()])
