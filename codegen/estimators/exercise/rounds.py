"""A round of the search: policies of one size, and the bounds that they give on fresh paths."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...runtime.kernels.exercise import CHECKED_GRIDS, PathResults
from ..problem.differences import Differences, is_fixed
from ..problem.wrt import Wanted
from .errors import CONFIDENCE, Judge, Measurement, Valuation
from .hindsight import unresolved_gain
from .policy import FitSize, Policy, fitted_policy
from .right import Right
from .sampler import BranchSampler

_FIRST_STREAM = 1024  # beyond those of every other estimator
_FIT, _BOUNDS, _CHECK, _CENSUS, _HINDSIGHT, _STREAMS = range(6)  # the streams of a round
_CHECK_INNER = 16  # inner samples in the check of the steps, whose differences need no more
_ACROSS = 0.5  # change in the chance of stopping at first, from which bumps span the region's edge
_FIT_INNER = 4  # times fewer inner samples for a fit, which averages over its paths too
_FAILED_FIT = 4  # times the width of the value's bounds, which a sound bumped fit's gap is near


class Effort(NamedTuple):
    """The sizes that a round is made with."""

    ridges: int = 6
    inner: int = 32
    dates: int = 32  # of an American right
    parts: int = 1  # of each step of the mesh
    shrinking: int = 1  # of the bumps
    rarity: int = 0  # the least paths, if a rare outcome has to be met

    def fit_size(self, sampler: BranchSampler) -> FitSize:
        return FitSize.of(sampler, self.ridges, self.inner // _FIT_INNER, self.rarity)


@dataclass(frozen=True)
class PolicyRound:
    """Each scenario's policy, and what its paths have given. The first is the one asked for."""

    right: Right
    effort: Effort
    number: int
    samplers: Sequence[BranchSampler]
    policies: Sequence[Policy]
    unresolved: float  # as a `Judge` takes it
    measured: Sequence[Measurement] = ()
    differences: Differences | None = None

    @classmethod
    def fitted(cls, right: Right, effort: Effort, number: int) -> "PolicyRound":
        sampler = right.sampler(effort.dates, effort.parts)
        policy = fitted_policy(sampler, effort.fit_size(sampler), _stream(number, _FIT), None)
        gain = 0.0 if right.given_dates else unresolved_gain(sampler, _stream(number, _HINDSIGHT))
        return cls(right, effort, number, [sampler], [policy], gain)

    def with_derivatives(self) -> "PolicyRound":
        """The round with its bumped scenarios. Each has its own policy, and the same noise."""
        differences = self.right.differences(self.effort.shrinking)
        first, like, stream = self.samplers[0], self.policies[0], _stream(self.number, _FIT)
        samplers = [
            self.right.sampler(self.effort.dates, self.effort.parts, each)
            for each in differences.scenarios[1:]
        ]
        size = self.effort.fit_size(first)
        policies = [like, *(fitted_policy(each, size, stream, like) for each in samplers)]
        wider = replace(self, samplers=[first, *samplers], policies=policies)
        wider = wider.grown(self.paths, self.checked_paths)
        width = 2 * self.value.error
        for k in range(1, len(policies)):
            if wider.measured[k].gap > _FAILED_FIT * width:
                wider = wider._refitted(k)
        return replace(wider, differences=differences)

    def _refitted(self, k: int) -> "PolicyRound":
        """The round with a new start for one scenario's policy, if that narrows its gap.

        An error at the edge of a fit's paths can grow from date to date. The search sees that in
        the first scenario's gap and tries again, but it may have no goal for a derivative.
        """
        size, sampler = self.effort.fit_size(self.samplers[0]), self.samplers[k]
        policy = fitted_policy(sampler, size, _stream(self.number, _FIT), None)
        alone = replace(self, samplers=[sampler], policies=[policy], measured=())
        [measurement] = alone.grown(self.paths, self.checked_paths).measured
        if measurement.gap >= self.measured[k].gap:
            return self
        policies, measured = list(self.policies), list(self.measured)
        policies[k], measured[k] = policy, measurement
        return replace(self, policies=policies, measured=measured)

    @property
    def paths(self) -> int:
        return len(self.measured[0].paths.lower)

    @property
    def checked_paths(self) -> int:
        return len(checked.lower) if (checked := self.measured[0].checked) else 0

    def grown(self, paths: int, checked: int) -> "PolicyRound":
        """The round with so many paths for the bounds, and so many for the check of the steps."""
        measured = []
        for k, (sampler, policy) in enumerate(zip(self.samplers, self.policies, strict=True)):
            old, old_check = self.measured[k] if k < len(self.measured) else (None, None)
            task = sampler.task(
                policy.continuation, _stream(self.number, _BOUNDS), range(paths), self.effort.inner
            )
            check = None
            if not sampler.run.compiled.is_exact:
                finer = sampler.schedule.divided(2 ** (CHECKED_GRIDS - 1))
                own = replace(task, stream=_stream(self.number, _CHECK), paths=range(checked))
                own = replace(own, schedule=finer, grids=CHECKED_GRIDS, inner=_CHECK_INNER)
                check = sampler.continued(own, old_check)
            measured.append(Measurement(sampler.continued(task, old), check))
        return replace(self, measured=measured)

    def steps_for(self, paths: int, checked: int) -> float:
        """The path-steps of so many further paths of each kind, in all its scenarios."""
        branches = paths * (self.effort.inner + 1) + checked * _CHECK_INNER * (2**CHECKED_GRIDS - 1)
        return branches * self.samplers[0].schedule.steps * len(self.samplers)

    def census(self, paths: int) -> PathResults:
        """Where the policy stops, on so many fresh paths without inner samples."""
        sampler, stream = self.samplers[0], _stream(self.number, _CENSUS)
        return sampler.results(sampler.task(self.policies[0].continuation, stream, range(paths), 0))

    @property
    def judge(self) -> Judge:
        return self.right.judge._replace(unresolved=self.unresolved)

    @property
    def value(self) -> Valuation:
        return self.judge.valuation(self.measured, {0: 1})._replace(margin=CONFIDENCE)

    def derivative(self, wanted: Wanted) -> Iterator[Valuation]:
        """Its valuation, or one for each value of a table. A free bump is extrapolated to 0.

        On the edge of the exercise region the second derivative jumps. Across it a first
        difference errs as the bump, and a second one by as much as itself.
        """
        assert self.differences
        for difference in self.differences.weights[wanted]:
            stencils = all_weights(difference.fine), all_weights(difference.coarse)
            fine, coarse = (self.judge.valuation(self.measured, each) for each in stencils)
            used = (self.measured[k].paths for each in stencils for k in each)
            chances, change = list(map(self.judge.first_chance, used)), coarse.value - fine.value
            if max(chances) - min(chances) > _ACROSS:
                error = abs(change) + isinstance(wanted, tuple) * abs(fine.value)
                dates = self.value.errors.dates * sum(map(abs, stencils[0].values()))
                yield fine._replace(errors=fine.errors._replace(bump=error, dates=dates))
            else:  # the error goes as the bump squared
                value = fine.value - change / 3 * (not is_fixed(self.right.run.compiled, wanted))
                yield fine._replace(value=value, errors=fine.errors._replace(bump=abs(change) / 3))


def all_weights(bumped: Mapping[int, float]) -> dict[int, float]:
    """A difference's weights, with that of the first scenario."""
    return {0: -math.fsum(bumped.values()), **bumped}


def _stream(number: int, purpose: int) -> int:
    return _FIRST_STREAM + _STREAMS * number + purpose
