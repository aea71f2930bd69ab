"""`expectation`: from the arguments, through the controller, to an honest `Estimate`."""

import warnings
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from ..compiler.payoffs import split_names
from ..model.nesting import refusing_deep_nesting
from ..model.sde import SDE, arrays_of
from ..native.modules import machine_for
from ..output.progress import Bar
from ..output.stages import showing_stages
from ..runtime.data.arguments import chosen_seed, one_of, real_number, seed_key
from .control.complex_values import by_parts
from .control.controller import solve
from .control.relative import to_relative
from .control.strikes import in_shape, with_copies
from .methods.choice import METHODS, schemes_for
from .planning.budget import WorkBudget
from .planning.run import Call
from .problem.arguments import TOLERANCES, read_problem
from .result import Estimate
from .sampling.pool import Pool


def expectation(
    sde: SDE,
    payoff: Any,
    T: float,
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
        T: the horizon.
        tol: the absolute error.
        rtol: the error relative to each value. With both, the looser decides.
        method: the estimator. "auto" chooses one.
        x0: the start, in place of the model's.
        params: parameters by symbol or by name. An array for one that only the payoff holds, such
            as a strike, gives an array of values on shared paths.
        seed: one seed gives the same bits, whatever the threads or workers.
        wrt: what to differentiate in: symbols, tables, the time symbol for the horizon, and pairs
            of symbols for second derivatives. A dict gives each a tolerance, or None, and
            `converged` covers those that have one.
        bump: sizes by symbol. Derivatives in those are central differences by exactly that much.
        threads: by default, one for each core.
        executor: a pool of processes or a Dask client, to sample on.
        progress: whether to show a bar. By default a long run in a terminal or notebook has one.
        budget: the most path-steps. A tolerance beyond it gives `converged=False` and a warning.
        scheme: "auto" takes NV, or the stiff scheme where that needs far fewer steps.
        target: "cpu", "c" or "cuda", as for `compile`. A seed gives the same estimate on each.

    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> found = expectation(SDE(x, -x, 1, x0=1), x**2, T=1, tol=1e-3, seed=1, wrt=[x])
    >>> round(found.value, 2), round(found.gradient[x].value, 2)
    (0.57, 0.27)
    """
    names, payoff = split_names(payoff)
    kept, arrays = arrays_of(sde), dict[str, Any]()
    if kept and executor is not None:
        raise ValueError(
            "A model with arrays is sampled on threads, which share its data. Drop executor"
        )
    if machine_for(target).target.has_grid and executor is not None:
        raise ValueError('target="cuda" samples on the GPU of this process. Drop executor')
    if not kept:
        with refusing_deep_nesting():
            asked = replace(read_problem(sde, payoff, T, x0, params, wrt, bump), target=target)
            problem, arrays = with_copies(asked)
    tol, rtol = _read_tolerances(tol, rtol, budget)
    key = seed_key(chosen_seed(seed))
    schemes_for(one_of("method", method, METHODS), "nv" if scheme == "auto" else scheme)
    with (
        refusing_deep_nesting(),
        showing_stages(progress),
        Pool(threads, executor) as pool,
        closing(Bar(progress)) as bar,
    ):
        call = Call(method, scheme, rtol, key, pool, WorkBudget(budget, bar))
        to_absolute = partial(by_parts, partial(solve, call))
        try:
            if kept:  # imported here, so that other models do not wait for it
                from .arrays.estimate import array_expectation

                given = (payoff, T, x0, params, wrt, tol)
                found = array_expectation(kept, *given, call, threads, target, bump)
            elif rtol:
                found = to_relative(to_absolute, problem, tol, rtol)
            else:
                found = to_absolute(problem, tol)
        finally:  # they may be why it failed
            for text in call.overshoots:
                warnings.warn(text, stacklevel=2)
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    found = in_shape(found, arrays, asked) if arrays else found
    return replace(found, names=names, warnings=(*call.overshoots, *found.warnings))


def _read_tolerances(tol: Any, rtol: Any, budget: Any) -> tuple[float, float]:
    """The checked `tol` and `rtol`, with 0 for one that is not given."""
    if tol is None and rtol is None:
        raise TypeError("expectation needs tol, an absolute error, or rtol, a relative one")
    for name, number in (("tol", tol), ("rtol", rtol), ("budget", budget)):
        if number is not None and not real_number(name, number) > 0:
            raise ValueError(f"{name} must be positive, not {number}")
    if tol is not None and not TOLERANCES[0] <= float(tol) <= TOLERANCES[1]:
        raise ValueError(f"tol must lie between 1e-100 and 1e100, not {tol}. Rescale the payoff")
    if rtol is not None and not 1e-15 <= float(rtol) < 1:
        raise ValueError(f"rtol must lie between 1e-15 and 1, not {rtol}. For 1%, give 0.01")
    return float(tol or 0), float(rtol or 0)
