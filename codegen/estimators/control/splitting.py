"""When an expectation takes the split scheme, and in which of its two forms."""

import math
from numbers import Real
from typing import Any, NamedTuple

import sympy as sp

from ...model.request import DRIVERS
from ...model.tables import TableValue
from ...structure.splitting import FOLLOWING, HOLDING, Splitting, splitting_of
from ...structure.structure import structure_of
from ...symbolic.trees import symbols_in
from ..problem.arguments import Problem, given_parameters
from ..problem.compiled import options_of
from ..problem.factors import modes_of, readings_of
from ..refinement.refine import STIFF_STEPS
from ..refinement.scales import RATE_STEP

# Steps that would follow the factors, from which it pays to step over them:
_IF_EXACT = 16  # if nothing is lost. On fewer, NV needs no refinement
_IF_FIRST_ORDER = 128  # if it costs an order. On fewer, NV's extrapolations win


class SplitChoice(NamedTuple):
    form: str
    helps: bool  # more than NV would
    most_steps: float = math.inf  # beyond which the factors may as well be followed


def split_choice(problem: Problem) -> SplitChoice:
    """The form of the split scheme that suits a problem, and whether to prefer it to NV."""
    sde = problem.sde
    parts = splitting_of(sde)
    if (params := _values(problem, parts)) is not None and parts.has_rates:
        read = readings_of(sde, problem.payoffs)
        every, between, watched = (
            modes_of(parts, each, params, problem.T)
            for each in (parts.free_factors, read.between_nodes, read.watched)
        )
        steps = problem.T * every.fastest / RATE_STEP
        needed = problem.T * max(watched.fastest, between.turning) / RATE_STEP
        if steps > _break_even(problem, parts, bool(read.between_nodes)) and steps > 2 * needed:
            return SplitChoice(HOLDING, True, steps if read.between_nodes else math.inf)
    return SplitChoice(FOLLOWING, bool(parts.momenta) and not structure_of(sde).has_laws)


def _break_even(problem: Problem, parts: Splitting, is_read: bool) -> float:
    """The steps that NV must need for the factors, before it pays to step over them."""
    if is_read or not parts.is_linear:
        return _IF_FIRST_ORDER
    if parts.needs_more_noise and options_of(problem).smoothing != DRIVERS:
        return STIFF_STEPS  # Sobol points, which NV keeps, gain nothing on hashed normals
    return _IF_EXACT


def _values(problem: Problem, parts: Splitting) -> dict[str, Any] | None:
    """The parameters of the factors' rates, or None if they are not all plain numbers.

    Nothing is compiled yet, and the module will say what is wrong with any of them.
    """
    entries = sp.Tuple(*(a for x in parts.free_factors for a in parts.matrix[x].values()))
    given = {p.name: value for p, value in problem.sde.params.items()} | given_parameters(problem)
    found = {p.name: given.get(p.name) for p in symbols_in(entries) - {problem.sde.time}}
    is_plain = all(isinstance(value, Real) for value in found.values())
    return found if is_plain and not entries.has(TableValue) else None
