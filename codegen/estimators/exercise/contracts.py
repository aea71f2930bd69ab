"""Payoffs that hold `exercise`: each is rights and an ordinary payoff, which are valued apart."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model import sde as models
from ...model.errors import ModelError
from ...model.exercise import Exercise
from ...model.functionals import Functional
from ...model.sde import SDE
from ...runtime.data.labels import label_name
from ...symbolic.trees import symbols_in
from ..control.calls import part_of
from ..control.controller import solve
from ..control.relative import to_relative
from ..control.strikes import read_arrays
from ..planning.run import Call
from ..problem.arguments import Problem, given_parameters
from ..result import Estimate
from .conclusion import estimate_of
from .errors import CONFIDENCE
from .joining import added, in_places, negated, with_bounds
from .right import Right
from .search import EffortSearch

_ORDINARY_SHARE = 0.2  # of `tol`, for the rest of a payoff: its bounds then take under half


class Holding(NamedTuple):
    """So many of a right."""

    number: sp.Expr
    right: Exercise


def with_time(sde: SDE, problem: Problem) -> SDE:
    """The model, with the reward's t as its time if it has none and that t has no value."""
    own = [x for x in problem.parameters if x.name == "t" and x not in sde.parameters]
    return (
        _timed(sde, own[0])
        if own and not sde.time and "t" not in given_parameters(problem)
        else sde
    )


@lru_cache(maxsize=16)
def _timed(sde: SDE, time: sp.Symbol) -> SDE:
    return models.replace(sde, time=time)


def exercise_expectation(
    call: Call, asked: Problem, horizons: np.ndarray | None, tol: float
) -> Estimate:
    """The estimate in the shape that the user gets. Each value has a policy of its own."""
    _check_settings(call, asked)
    given = given_parameters(asked)
    arrays = {x.name: np.array(values) for x, values in read_arrays(asked, given).items()}
    ends = np.array(asked.T) if horizons is None else horizons
    sizes = next((x.shape for x in arrays.values()), ())
    indices = list(np.ndindex(len(asked.payoffs), *sizes, *ends.shape))
    for payoff in asked.payoffs:
        _parts(payoff, asked.sde)  # so that a bad one is refused before any work
    found = []
    for done, (k, *index) in enumerate(indices):
        own = {name: float(x[tuple(index[: len(sizes)])]) for name, x in arrays.items()}
        T = float(ends[tuple(index[len(sizes) :])])
        problem = replace(
            asked, payoffs=asked.payoffs[k : k + 1], single=True, T=T, params=given | own
        )
        value = partial(_contract, part_of(call), 1 / (len(indices) - done))
        found.append(
            to_relative(value, problem, tol, call.rtol) if call.rtol else value(problem, tol)
        )
    shape = (*[len(asked.payoffs)] * (not asked.single), *sizes, *ends.shape)
    return replace(in_places(found, shape) if shape else found[0], arrays=arrays)


def _check_settings(call: Call, problem: Problem) -> None:
    if call.method != "auto":
        raise ValueError(
            f'method="{call.method}" estimates a mean along paths, but exercise has bounds and a '
            "method of its own. Drop method"
        )
    if problem.target == "cuda":
        raise ValueError(
            'The policy of exercise is fitted on the host, date by date, so target="cuda" has '
            'nothing to gain. Use "cpu" or "c"'
        )
    if problem.complex_ones:
        raise ModelError("A complex payoff has no best date of exercise. Value its parts apart.")


@lru_cache(maxsize=64)
def _parts(payoff: sp.Expr, sde: SDE) -> tuple[Sequence[Holding], sp.Expr]:
    """The rights that it holds, and the rest of it."""
    terms = list(_terms(payoff, sp.S.One, {*sde.state, sde.time}))
    rights = [Holding(number, e) for number, e in terms if isinstance(e, Exercise)]
    return rights, sp.Add(*(number * e for number, e in terms if not isinstance(e, Exercise)))


def _terms(
    e: sp.Expr, number: sp.Expr, moving: set[sp.Symbol | None]
) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """The terms of a sum of rights and other payoffs, each with its constant factor."""
    fixed = [x for x in e.args if symbols_in(x).isdisjoint(moving) and not x.has(Functional)]
    if isinstance(e, Exercise) or not e.has(Exercise):
        yield number, e
    elif e.is_Add:
        for term in e.args:
            yield from _terms(term, number, moving)
    elif e.is_Mul and len(fixed) == len(e.args) - 1:
        [varying] = (x for x in e.args if x not in fixed)
        yield from _terms(varying, sp.Mul(number, *fixed), moving)
    else:
        raise ModelError(
            f"{e} is not linear in `exercise`, so its holder's best date is not defined. A right "
            "may be added to other payoffs, and multiplied by a constant. Move anything else into "
            "its reward."
        )


def _contract(call: Call, share: float, problem: Problem, tol: float) -> Estimate:
    """The estimate of one payoff, with this share of the budget that is left."""
    rights, rest = _parts(problem.payoffs[0], problem.sde)
    if not rights:
        return with_bounds(solve(call, problem, tol))
    count, parts, left = len(rights) + (rest != 0), [], tol
    problem = replace(problem, demands=problem.demands.scaled(lambda _: 1 / count))
    if rest != 0:
        ordinary = solve(part_of(call), replace(problem, payoffs=(rest,)), _ORDINARY_SHARE * tol)
        parts.append(with_bounds(ordinary))
        left -= min(float(ordinary.bias + (CONFIDENCE + 1 / 2) * ordinary.stderr), tol / 2)
    for done, (number, node) in enumerate(rights):
        sign = _sign(number, problem)
        own = replace(problem, payoffs=(sign * number * node.argument,))
        right = Right.of(part_of(call), own, node.dates, left / len(rights))
        search = EffortSearch(right, left / len(rights), share / (len(rights) - done))
        found = estimate_of(search, search.run())
        parts.append(found if sign > 0 else negated(found))
    return replace(added(parts), tol=tol)


def _sign(number: sp.Expr, problem: Problem) -> int:
    """-1 if a right is held by the other side. A missing value is reported later."""
    values = {label_name(x): value for x, value in problem.sde.params.items()}
    values = (
        dict.fromkeys(map(str, number.free_symbols), math.nan) | values | given_parameters(problem)
    )
    with np.errstate(all="ignore"):
        return -1 if Formulas(values, {})(number) < 0 else 1
