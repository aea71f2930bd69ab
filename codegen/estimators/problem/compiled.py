"""What the compiler makes of a problem. Its stages are imported only on a miss of the cache."""

from collections.abc import Sequence
from dataclasses import fields
from functools import lru_cache
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import sympy as sp

from ...compiler.modules import cache_key
from ...emit.cache import cached_module
from ...model.functionals import Fixing
from ...model.request import Request, Variable
from ...model.sde import SDE
from .arguments import Problem

if TYPE_CHECKING:
    from ...smoothing.moments import KnownMoments


class Options(NamedTuple):
    """What a run may have compiled into its modules."""

    smoothing: str = ""  # DRIVERS, DIRECTION or neither
    controlled: bool = False
    smooths_a_jump: bool = False  # so that only the smoothed payoff has a pathwise derivative


PLAIN = Options()


def options_of(problem: Problem) -> Options:
    if problem.function is not None:
        return PLAIN
    found = _module(Request(problem.sde, problem.parameters, problem.payoffs), None)
    return Options(found.SMOOTHING, found.CONTROLS > 0, found.SMOOTHS_A_JUMP)


def sampler_module(
    problem: Problem,
    schemes: Sequence[str],
    wrt: Sequence[Variable],
    smoothed: bool,
    controlled: bool,
) -> ModuleType:
    asked = (problem.payoffs, tuple(wrt), smoothed, controlled, problem.tables)
    request = Request(problem.sde, problem.parameters, *asked)
    return _module(request, tuple(schemes))


def known_moments(problem: Problem) -> "KnownMoments":
    from ...smoothing.moments import moments_for

    return moments_for(problem.sde, problem.payoffs)


@lru_cache(maxsize=128)  # the digest alone would take a tenth of a short call
def _module(request: Request, schemes: tuple[str, ...] | None) -> ModuleType:
    """Without schemes, it is the module of the options."""

    def render() -> str:
        from ...compiler import driver

        if schemes is None:
            return driver.options_source(request)
        return driver.estimator_source(request, schemes)

    asked = (getattr(request, field.name) for field in fields(request) if field.name != "sde")
    return cached_module(cache_key(request.sde, *asked, schemes), render)


@lru_cache(maxsize=64)
def summed(sde: SDE, payoffs: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """As the sampler carries them, with a long sum of fixings as one function of the path."""
    if not any(payoff.has(Fixing) for payoff in payoffs):
        return payoffs
    from ...payoffs.fixings import with_sums

    return tuple(with_sums(payoff, sde) for payoff in payoffs)
