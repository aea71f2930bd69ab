"""An array for a payoff's own parameter: a copy of each payoff for each of its values."""

import math
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import sympy as sp

from ...model.expressions import check_names
from ...runtime.data.arguments import real_array
from ...runtime.data.labels import check_same_labels
from ...runtime.data.layout import entry_name
from ..problem.arguments import Problem, given_parameters
from ..problem.forms import filled_in
from ..problem.wrt import names_of
from ..result import Estimate, Gradient, Sensitivity, with_numbers

_MOST_VALUES = 30_000  # the smallest sample takes about 100 KB of memory for each


def with_copies(problem: Problem) -> tuple[Problem, dict[str, np.ndarray]]:
    """The problem with the copies of each payoff side by side, and the arrays in one shape."""
    given = given_parameters(problem)
    if not (arrays := read_arrays(problem, given)):
        return problem, {}
    count = next(iter(arrays.values())).size
    _check_size(problem, count, ", ".join(x.name for x in arrays))
    rules: list[dict[sp.Symbol, sp.Expr]] = [{} for _ in range(count)]
    parameters = list(problem.parameters)
    for symbol, array in arrays.items():
        del given[symbol.name]
        is_kept = symbol in problem.variables  # to move all its copies together
        in_proportion = _moves_in_proportion(problem, symbol.name, array)
        if not is_kept:
            parameters.remove(symbol)
            values, assumptions = array, symbol.assumptions0
        elif in_proportion:
            given[symbol.name] = np.sign(array.flat[0])
            values, assumptions = abs(array), {"positive": True}
        else:
            given[symbol.name] = max(array.flat, key=abs)
            values, assumptions = array - given[symbol.name], {"real": True}
        copies: dict[tuple[int, ...], sp.Expr] = {}  # the rows of a grid share theirs
        last = [
            n - 1 if stride else 0 for n, stride in zip(array.shape, array.strides, strict=True)
        ]
        for rule, (index, value) in zip(rules, np.ndenumerate(values), strict=True):
            if (key := tuple(map(min, index, last))) not in copies:
                copy = sp.Symbol(entry_name(symbol.name, index), **assumptions)
                copies[key] = copy
                if is_kept:
                    copies[key] = symbol * copy if in_proportion else symbol + copy
                given[copy.name] = float(value)
                parameters.append(copy)
            rule[symbol] = copies[key]
    check_names([*problem.sde.state, *parameters])
    by_name = {symbol.name: np.array(array) for symbol, array in arrays.items()}
    payoffs = len(problem.payoffs)
    demands = problem.demands.of_payoffs(np.repeat(range(payoffs), count).tolist())
    copied = replace(
        problem,
        payoffs=tuple(filled_in(payoff, rule) for payoff in problem.payoffs for rule in rules),
        single=False,
        parameters=tuple(parameters),
        params=given,
        complex_ones=tuple(k * count + j for k in problem.complex_ones for j in range(count)),
        demands=demands.scaled(lambda x: np.resize(_unit(problem, by_name, x), payoffs * count)),
    )
    return copied, by_name


def with_horizons(problem: Problem, horizons: np.ndarray) -> Problem:
    """The problem with a copy of each payoff for each horizon, side by side."""
    count = len(horizons)
    _check_size(problem, count, "T")
    places = np.repeat(range(len(problem.payoffs)), count).tolist()
    return replace(
        problem,
        payoffs=tuple(problem.payoffs[k] for k in places),
        single=False,
        complex_ones=tuple(k * count + j for k in problem.complex_ones for j in range(count)),
        demands=problem.demands.of_payoffs(places),
        horizons=tuple(horizons.tolist()) * len(problem.payoffs),
    )


def _check_size(problem: Problem, count: int, names: str) -> None:
    if count * len(problem.payoffs) * (1 + len(problem.wrt)) > _MOST_VALUES:
        raise ValueError(
            f"{count:,} values of {names} give more than {_MOST_VALUES:,} payoffs and "
            "derivatives, which is the limit for one call. Split the array between several calls "
            "with one seed"
        )


def _moves_in_proportion(problem: Problem, name: str, array: np.ndarray) -> bool:
    """Whether each value is bumped on its own scale.

    Values that reach 0 must be shifted, and so must those whose bump the user fixed.
    """
    return name not in problem.demands.bumps and bool((array > 0).all() or (array < 0).all())


def _unit(problem: Problem, arrays: dict[str, np.ndarray], names: tuple[str, ...]) -> Any:
    """How many times the user's derivative in these names the copies' derivative is."""
    scaled = (x for x in names if x in arrays and _moves_in_proportion(problem, x, arrays[x]))
    return math.prod(abs(arrays[x]) for x in scaled)


def read_arrays(problem: Problem, given: dict[str, Any]) -> dict[sp.Symbol, np.ndarray]:
    """The payoffs' own parameters that are given as arrays, broadcast together."""
    found = {}
    for symbol in problem.parameters:
        if not (isinstance(value := given.get(symbol.name, 0), list | tuple) or np.ndim(value)):
            continue
        if symbol in problem.sde.parameters:
            raise ValueError(
                f"parameter {symbol.name!r} must be one number here, not an array. The values of "
                "an array share their paths, so it must be a parameter of the payoff alone, such "
                "as a strike. For one of the model, call expectation in a loop with one seed"
            )
        found[symbol] = real_array(f"parameter {symbol.name!r}", value).copy()
        if not found[symbol].size:
            raise ValueError(f"parameter {symbol.name!r} is an empty array. Give it a value")
    _check_dimensions({x: given[x.name] for x in found})
    for axis in range(-max((x.ndim for x in found.values()), default=0), 0):  # as they broadcast
        check_same_labels([(x, given[x.name]) for x in found], "payoff", axis)
    try:
        return dict(zip(found, np.broadcast_arrays(*found.values()), strict=True))
    except ValueError:
        shapes = ", ".join(f"{x} has shape {array.shape}" for x, array in found.items())
        raise ValueError(
            f"{shapes}. Give them one length to pair their values, or make one a column for a grid"
        ) from None


def _check_dimensions(given: dict[sp.Symbol, Any]) -> None:
    """Refuse arrays that xarray would pair by name otherwise than broadcasting does."""
    named = [(x, array.dims) for x, array in given.items() if hasattr(array, "dims")]
    for (x, dims), (other, others) in combinations(named, 2):
        if any(a != b for a, b in zip(dims[::-1], others[::-1], strict=False)):
            raise ValueError(
                f"{x} has the dimensions {dims} and {other} has {others}, but arrays are paired "
                "from their last axis and not by name. Pass them through xarray.broadcast, or "
                "pass .to_numpy() to pair by position"
            )


def in_shape(
    found: Estimate, arrays: dict[str, np.ndarray], asked: Problem, last: tuple[int, ...] = ()
) -> Estimate:
    """The estimate with an axis for any list of payoffs, then the arrays', then the `last`."""
    wide = {name: x.reshape(x.shape + (1,) * len(last)) for name, x in arrays.items()}
    shape = (*[-1] * (not asked.single), *next((x.shape for x in arrays.values()), ()), *last)
    shaped = with_numbers(found, lambda _, x: x.reshape(*shape, *x.shape[1:]))

    def in_own_units(wanted: Any, derivative: Sensitivity) -> Sensitivity:
        unit, numbers = _unit(asked, wide, names_of(wanted)), ("value", "stderr", "bias")
        return replace(derivative, **{x: getattr(derivative, x) / unit for x in numbers})

    gradient = Gradient(
        {x: in_own_units(x, derivative) for x, derivative in shaped.gradient.items()}
    )
    return replace(shaped, gradient=gradient, arrays=arrays)
