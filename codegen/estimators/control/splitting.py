"""When an expectation takes the split scheme, and in which of its two forms."""

import math
from typing import NamedTuple

from ...model.request import DRIVERS
from ...structure.splitting import FOLLOWING, HOLDING, Splitting, splitting_of
from ...structure.structure import structure_of
from ..problem.arguments import Problem, given_parameters
from ..problem.compiled import options_of
from ..problem.factors import modes_of, plain_values, readings_of
from ..refinement.refine import STIFF_STEPS
from ..refinement.scales import RATE_STEP

# Steps that would follow the factors, from which it pays to step over them:
_IF_EXACT = 16  # if nothing is lost. On fewer, NV needs no refinement
_IF_FIRST_ORDER = 128  # if it costs an order. On fewer, NV's extrapolations win
# Times those steps, up to which it still pays under leverage. NV's drift then has a correction that
# grows as the root of the rate, and so has its bias.
_UNDER_LEVERAGE = 8


class SplitChoice(NamedTuple):
    form: str
    helps: bool  # more than NV would
    most_steps: float = math.inf  # beyond which the factors may as well be followed


def split_choice(problem: Problem) -> SplitChoice:
    """The form of the split scheme that suits a problem, and whether to prefer it to NV."""
    sde = problem.sde
    parts = splitting_of(sde)
    if parts.has_rates and (params := plain_values(parts, given_parameters(problem))) is not None:
        read = readings_of(sde, problem.payoffs)
        every, between, watched = (
            modes_of(parts, each, params, problem.T)
            for each in (parts.free_factors, read.between_nodes, read.watched)
        )
        steps = problem.T * every.fastest / RATE_STEP
        needed = problem.T * max(watched.fastest, between.turning) / RATE_STEP
        if steps > _break_even(problem, parts, bool(read.between_nodes)) and steps > 2 * needed:
            most = steps * (_UNDER_LEVERAGE if parts.has_leverage else 1)
            return SplitChoice(HOLDING, True, most if read.between_nodes else math.inf)
    return SplitChoice(FOLLOWING, bool(parts.momenta) and not structure_of(sde).has_laws)


def _break_even(problem: Problem, parts: Splitting, is_read: bool) -> float:
    """The steps that NV must need for the factors, before it pays to step over them."""
    if is_read or not parts.is_linear:
        return _IF_FIRST_ORDER
    if parts.needs_more_noise and options_of(problem).smoothing != DRIVERS:
        return STIFF_STEPS  # Sobol points, which NV keeps, gain nothing on hashed normals
    return _IF_EXACT
