"""`quantile` and `shortfall`: from the arguments, through a search, to an honest `Estimate`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..compiler.payoffs import split_names
from ..model.errors import DelayFound, ModelError
from ..model.sde import SDE, arrays_of, open_to_delays
from ..runtime.data.arguments import real_number
from .control.calls import open_call, read_tolerances, reported
from .control.joining import joined, with_axis
from .control.strikes import read_arrays
from .planning.run import Call
from .problem.arguments import (
    given_parameters,
    read_horizon,
    read_horizons,
    read_list,
    read_problem,
)
from .problem.entries import with_payoffs
from .quantiles.laws import Law, of_arrays, of_formula, of_function
from .quantiles.measures import AskedError, quantiles, shortfalls
from .result import Estimate, with_numbers

_Measure = Callable[[Law, Call, Sequence[float], float, AskedError], Estimate]

_LEAST_LEVEL = 1e-30  # the search for rare paths ends at 1e-40, and thresholds lie beyond the level


def quantile(
    sde: SDE,
    e: Any,
    T: Any,
    q: Any,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    method: str = "auto",
    x0: Any = None,
    params: Any = None,
    seed: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    budget: float | None = None,
    scheme: str = "auto",
    target: str = "cpu",
) -> Estimate:
    """The least c with P(e ≤ c) ≥ q at time T, to a root mean square error of `tol`, bias included.

    `e` is any real payoff of `expectation`, whose keywords these are. `q` and `T` may be lists,
    which give the last two axes of the value.

    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> found = quantile(SDE(x, 0, 1, x0=0), x, T=[1, 4], q=0.975, tol=1e-4, seed=1)
    >>> f"{found:.2f}"
    '[1.96, 3.92]'
    """
    accuracy = AskedError(*read_tolerances("quantile", tol, rtol, budget))
    with open_call(
        sde, method, scheme, 0, seed, threads, executor, progress, budget, target
    ) as call:
        found = _measured(quantiles, call, sde, e, T, q, accuracy, x0, params, threads, target)
    return reported(found, call)


def shortfall(
    sde: SDE,
    e: Any,
    T: Any,
    q: Any,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    method: str = "auto",
    x0: Any = None,
    params: Any = None,
    seed: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    budget: float | None = None,
    scheme: str = "auto",
    target: str = "cpu",
) -> Estimate:
    """The mean of e over the share 1 − q of the outcomes in which it is largest.

    That is E[e | e > its q-quantile], unless the quantile is an atom, of which just enough counts.
    The arguments are those of `quantile`.

    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> f"{shortfall(SDE(x, 0, 1, x0=0), x, T=1, q=0.975, tol=1e-4, seed=1):.2f}"
    '2.34'
    """
    accuracy = AskedError(*read_tolerances("shortfall", tol, rtol, budget))
    with open_call(
        sde, method, scheme, 0, seed, threads, executor, progress, budget, target
    ) as call:
        found = _measured(shortfalls, call, sde, e, T, q, accuracy, x0, params, threads, target)
    return reported(found, call)


def _measured(
    measure: _Measure,
    call: Call,
    sde: SDE,
    e: Any,
    T: Any,
    q: Any,
    accuracy: AskedError,
    x0: Any,
    params: Any,
    threads: int | None,
    target: str,
) -> Estimate:
    """The measure of each payoff, at each level and horizon, in the shape that the user gets."""
    names, e = split_names(e)
    lists = {"q": read_list("q", q), "T": read_horizons(T)}
    levels = list(map(_read_level, [q] if lists["q"] is None else lists["q"]))
    horizons = [read_horizon(T)] if lists["T"] is None else lists["T"].tolist()
    laws, shape, arrays = _laws(sde, e, max(horizons), x0, params, threads, target)
    parts = [
        ((k, j), measure(law, call, horizons, level, accuracy))
        for k, law in enumerate(laws)
        for j, level in enumerate(levels)
    ]
    axes = {name: values for name, values in lists.items() if values is not None}
    found = joined(parts, (len(laws), len(levels), len(horizons)))
    found = with_numbers(found, lambda _, x: x.reshape((*shape, *map(len, axes.values()))))
    found = replace(found, names=names, arrays=arrays)
    for name, values in axes.items():
        found = with_axis(found, name, values)
    return found


def _read_level(q: Any) -> float:
    if not 0 < (level := real_number("q", q)) < 1:
        raise ValueError(f"q must lie strictly between 0 and 1, not {q}. For 99%, give 0.99")
    if level < _LEAST_LEVEL:
        raise ValueError(f"q must be at least {_LEAST_LEVEL}, not {q}: no search goes so far")
    return level


def _laws(
    sde: SDE, e: Any, T: float, x0: Any, params: Any, threads: int | None, target: str
) -> tuple[list[Law], tuple[int, ...], dict[str, np.ndarray]]:
    """The law of each payoff at each value of any arrays; the shape of that, and those arrays."""
    try:
        problem = None if (kept := arrays_of(sde)) else read_problem(sde, e, T, x0, params, None)
    except DelayFound:
        problem, kept = None, open_to_delays(sde)
    if kept:
        is_list = isinstance(e, list | tuple)
        if (is_list and not e) or (callable(e) and not hasattr(e, "free_symbols")):
            raise ModelError(
                "For a quantile of a model with arrays or delays, give one or more formulas."
            )
        settings = (x0, params, threads, target)
        laws: list[Law] = [partial(of_arrays, kept, x, *settings) for x in (e if is_list else [e])]
        return laws, (len(laws),) * is_list, {}
    assert problem is not None
    problem = replace(problem, target=target)
    if problem.complex_ones:
        raise ModelError(
            "A complex payoff has no order, and so no quantile. Give sympy.re, sympy.im or "
            "sympy.Abs of it."
        )
    given = given_parameters(problem)
    arrays = {x.name: np.array(each) for x, each in read_arrays(problem, given).items()}
    if problem.function:
        return [partial(of_function, problem)], (), {}
    shape = np.broadcast_shapes(*(each.shape for each in arrays.values()))
    laws = [
        partial(of_formula, with_payoffs(replace(problem, params=given | values), (payoff,)))
        for payoff in problem.payoffs
        for values in ({x: float(each[k]) for x, each in arrays.items()} for k in np.ndindex(shape))
    ]
    return laws, (*[len(problem.payoffs)] * (not problem.single), *shape), arrays
