"""One right of exercise, compiled: its schedules, its samplers and its bumped scenarios."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model.functionals import Fixing
from ...runtime.host.pricer import TWIN_TIMES
from ...symbolic.discontinuities import find_discontinuity
from ..control.controller import resolved
from ..derivatives.bumps import first_bump
from ..planning.run import Call, Run
from ..problem.arguments import Problem
from ..problem.demands import Demands
from ..problem.differences import Differences, differences_for
from ..problem.wrt import variables_of
from ..sampling.task import Scenario
from .errors import Judge
from .reward import Reward, check_adapted, on_last_date, reward_of, until
from .sampler import BranchSampler
from .schedule import dates_for_any_time, schedule_of

_BUMP_WIDENING = 2  # of the usual bump, as a difference divides the gap between the bounds by it
_DATES_READ = 256  # of an American right, on which its reward is checked for reading the future


@dataclass(frozen=True)
class Right:
    """The right to take the one payoff of `problem` on one of the dates, or at any time."""

    problem: Problem  # whose horizon is the last date
    given_dates: tuple[float, ...] | None
    reward: Reward
    run: Run  # of the reward and its features

    @classmethod
    def of(
        cls, call: Call, problem: Problem, dates: tuple[float, ...] | None, tol: float
    ) -> "Right":
        if dates and dates[-1] > problem.T * (1 + TWIN_TIMES):
            raise ValueError(
                f"The last date of exercise is {dates[-1]:g}, after T = {problem.T:g}. Raise T"
            )
        T = dates[-1] if dates else problem.T
        problem = replace(problem, T=T, payoffs=(until(problem.payoffs[0], T),))
        reward = reward_of(problem.sde, problem.payoffs[0])
        ranked = tuple(map(len, reward.groups))
        features = replace(problem, payoffs=reward.outputs, ranked=ranked, wrt=problem.tables)
        right = cls(problem, dates, reward, resolved(call, features, tol))
        times = dates or [0, *right.dates(_DATES_READ)[0]]
        check_adapted(problem.payoffs[0], problem.sde, right.run.compiled.start, times)
        return right

    @property
    def european(self) -> Problem:
        """The expectation of the reward on the last date."""
        problem = self.problem
        at_end = self.run.compiled.start.given({problem.sde.time: problem.T})
        payoff = on_last_date(problem.payoffs[0], problem.sde, at_end)
        return replace(problem, payoffs=(payoff,), wrt=(), demands=Demands())

    @property
    def judge(self) -> Judge:
        orders, resolution = self.run.compiled.module.ORDERS[0], self.run.plan.resolution
        order = orders.near_edge if self.run.store.near_edge else orders.assured
        order = min(order, resolution.assured_order if resolution else order)
        return Judge(not self.given_dates, not self.given_dates or not self.given_dates[0], order)

    def dates(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The dates after 0, and their sparsity. An American right has about `count`."""
        if self.given_dates:
            dates = np.array([date for date in self.given_dates if date])
            return dates, np.full(len(dates), 2)
        sde, whole, cuts = self.problem.sde, self.reward.whole, self.run.compiled.cuts
        switches = bool(sde.time and find_discontinuity(whole, [sde.time], sde.domain))
        may_jump = switches or whole.has(Fixing) or bool(self.run.compiled.setup.dated)
        return dates_for_any_time(count, cuts, may_jump)

    @cached_property
    def floor(self) -> float:
        """0 if the reward is proved never to be negative, and else -inf."""
        with np.errstate(all="ignore"):
            least = self.run.compiled.ranges.running(self.reward.rest).low
        return 0.0 if self.reward.paid == 0 and least >= 0 else -math.inf

    def sampler(self, dates: int, parts: int, scenario: Scenario | None = None) -> BranchSampler:
        """The sampler of a scenario, or of the one asked for, with each step in so many parts."""
        compiled, mesh = self.run.compiled, self.run.mesh
        scenario, is_unrefined = scenario or compiled.base, mesh.cells < len(compiled.cuts)
        nodes = None if compiled.is_exact and is_unrefined else mesh.times(2**mesh.first_level)
        if not self.given_dates:  # its dates move with the cuts
            grid = schedule_of(*self.dates(dates), compiled.cuts, nodes)
            grid = grid.stretched(compiled.cuts, scenario.cuts)
        elif scenario.cuts[-1] == compiled.cuts[-1]:
            grid = schedule_of(*self.dates(dates), scenario.cuts, nodes)
        else:
            raise ValueError(
                "wrt holds the horizon, but the dates of exercise are fixed. Remove it, and value "
                "the contract again with its dates moved"
            )
        return BranchSampler(self.run, scenario, grid.divided(parts), self.floor)

    def differences(self, shrinking: float) -> Differences:
        """The scenarios of the derivatives, with each free bump so many times smaller."""
        demands, bumps = self.problem.demands, {}
        for wanted in self.problem.wrt:
            bumps[wanted] = [
                demands.bump(x) or first_bump(self.run, x, _BUMP_WIDENING) / shrinking
                for x in variables_of(wanted)
            ]
        return differences_for(self.run.compiled, bumps)
