"""The attempts of one call: which scheme it takes, and what it smooths and differentiates."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...model.errors import ModelError
from ...model.request import DRIVERS, Variable
from ...runtime.host.inputs import overshoots
from ...runtime.solver.monitor import DomainError
from ..derivatives.sensitivities import with_differences
from ..methods.choice import check_giles_szpruch, schemes_for
from ..methods.multilevel import SCHEMES
from ..planning.run import NO_HANDOVER, Handover, NoTangent, Sampler
from ..problem.arguments import Problem
from ..problem.compiled import PLAIN, Options, options_of
from ..refinement.refine import TooStiff, survey
from ..result import Estimate
from ..sampling.pool import Pool
from .complex_values import rejoined
from .conclusion import estimate_of
from .controller import settle

_WORTH_SWITCHING = 4  # times fewer steps, that the stiff scheme must make do with
_OPERATIONS = 1.5e12  # the default budget: about a minute on one core


class _NoAdjoint(Exception):
    """Under this scheme a table would have to be bumped value by value."""


@dataclass
class Run:
    """One call, which may take several attempts."""

    problem: Problem
    method: str
    scheme: str
    tol: float
    rtol: float  # for messages: `tol` is what it comes to
    budget: float | None
    key: int
    pool: Pool
    spent: int = 0  # path-steps, in all the attempts so far
    operations: float = 0  # that they took
    overshoots: Sequence[str] = ()  # of the tables' splines

    def solve(self, problem: Problem, tol: float) -> Estimate:
        self.problem = problem
        self.tol = tol * math.sqrt(0.5) if problem.complex_ones else tol  # for each part
        found = self.by_best_scheme() if self.scheme == "auto" else self.by(self.scheme)
        found = replace(found, cost=self.spent)  # an attempt that was not kept may be the last
        if problem.complex_ones:
            return replace(rejoined(found, problem.complex_ones, problem.single), tol=tol)
        return found

    def by_best_scheme(self) -> Estimate:
        """NV, unless the stiff scheme settles a stiff problem in far fewer steps."""
        try:
            return self._explicitly()
        except TooStiff as found:
            stiff, failure, most = None, None, found.steps / _WORTH_SWITCHING
        try:
            if (stiff := self.by("stiff", Handover(most_steps=most))).converged:
                return stiff
        except DomainError as error:
            failure = error
        except ModelError:  # the stiff step is too large to compile
            pass
        try:
            explicit = self.by("nv")
        except DomainError as error:
            if stiff is None:
                raise (failure or error) from None
            return stiff
        return (
            stiff
            if stiff and not explicit.converged and np.isfinite(stiff.bias).all()
            else explicit
        )

    def _explicitly(self) -> Estimate:
        """Kinks in a table of the noise are jumps in NV's step, but Euler's has an adjoint."""
        may_leave = self.method not in SCHEMES
        if self.problem.tables and may_leave and not self.problem.sde.events:
            with suppress(_NoAdjoint):
                return self.by("nv", Handover(may_leave, needs_adjoint=True))
            with suppress(_NoAdjoint, DomainError):
                return self.by("euler", Handover(needs_adjoint=True))
        return self.by("nv", Handover(may_leave))

    def by(self, scheme: str, handover: Handover = NO_HANDOVER) -> Estimate:
        """Integrating drivers out lowers both the variance and the cost, so it needs no pilot.

        Where that fails, the plain model either succeeds or says why in the user's own terms.
        """
        is_smoothed = self.method in ("auto", "qmc") and scheme == "nv"
        options = options_of(self.problem) if is_smoothed else PLAIN
        wrt = () if self.problem.function else self.problem.variables
        attempt = partial(self._attempt, scheme, handover, wrt)
        if options.smoothing == DRIVERS or (wrt and options.smooths_a_jump):
            with suppress(DomainError, ModelError):
                return attempt(options)
            options = PLAIN
        return attempt(options)

    def _attempt(
        self, scheme: str, handover: Handover, wrt: Sequence[Variable], options: Options
    ) -> Estimate:
        problem, tol, schemes = self.problem, self.tol, schemes_for(self.method, scheme)
        sampler = Sampler(problem, schemes, self.key, self.pool, wrt, options)
        sampler.handover, sampler.cost = handover, self.spent
        if handover.needs_adjoint and not set(problem.tables) <= set(sampler.pathwise):
            raise _NoAdjoint
        self.overshoots = overshoots(sampler.model, sampler.params)
        if "gs" in schemes:
            check_giles_szpruch(sampler)
        default = self.spent + max(_OPERATIONS - self.operations, 0) / sampler.operations
        limit = default if self.budget is None else float(self.budget)
        try:
            if sampler.bumped:
                survey(sampler, tol, limit)  # bumps are sized on paths that resolve the model
            outcome = with_differences(
                sampler, lambda: settle(sampler, self.method, scheme, tol, limit)
            )
        except NoTangent as found:
            left = [x for x in sampler.pathwise if x not in found.variables]
        else:
            self.pool.bar.update(sampler.cost, sampler.cost)
            return replace(estimate_of(sampler, outcome, tol, self.rtol, limit), scheme=schemes[0])
        finally:
            self.operations += (sampler.cost - self.spent) * sampler.operations
            self.spent = sampler.cost
        return self._attempt(scheme, handover, left, options)
