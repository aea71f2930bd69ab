"""The log-likelihood as a function of a fit's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .exact import Kalman, square_root_terms
from .filter import settled_kalman
from .particles import FilterPlan, FilterRunner, check_readable
from .planning import FEW_FILTERS, Planner, Wishes
from .ranges import FreeParameter, values_at
from .space import Instance, StateSpace

IMPOSSIBLE = -1e30  # for each row that is, and each after it: so a search can still find its way
_ROUGH_COUNT = 256  # particles in a filter, while the maximum is still far off
_ROUGH_PARTS = 2  # times the steps of a first plan, then
_USUAL_SEARCH = 100  # evaluations that the progress bar takes to lie ahead


class Grain(NamedTuple):
    """How finely a search can work on a log-likelihood."""

    simplex_work: int  # the most evaluations for each parameter
    arrived: float  # a gain that is not worth another simplex
    radius: float  # of a quadratic's points, in standard errors
    settled: float  # standard errors, within which the top must lie
    rounds: int  # the most quadratics
    same_height: float  # a difference that rounding or noise could make
    misfit: float  # from a quadratic, beyond which its curvature is not to be trusted


EXACT = Grain(
    400, arrived=0.01, radius=0.005, settled=1e-3, rounds=40, same_height=1e-6, misfit=1e-7
)
_NOISY = Grain(40, arrived=1, radius=0.9, settled=0.5, rounds=12, same_height=0.25, misfit=0.25)


@dataclass
class Objective:
    """Particles take the same noise at every point, until they are planned afresh."""

    runner: FilterRunner
    space: StateSpace
    free: Sequence[FreeParameter]
    wishes: Wishes
    plan: FilterPlan | None = None  # if it is sampled
    parts: int = 1  # of Kalman's filter
    noise: float = 0  # the standard error of a value
    stream: int = 0
    evaluations: int = 0

    def __post_init__(self) -> None:
        (instance := self.at(np.zeros(len(self.free)))).check_limits()
        if kalman := Kalman.of(instance):
            self.parts = settled_kalman(kalman, self.wishes.tol)[0].parts
        else:
            check_readable(self.space)
        if kalman or square_root_terms(instance) is not None:
            self.runner.budget.bar.unit = "likelihoods"
        else:
            plan = Planner(self.runner, instance, self.wishes).first_plan()
            count = plan.size if self.wishes.particles else _ROUGH_COUNT
            step = plan.step / (_ROUGH_PARTS if plan.parts > 1 else 1)
            self.plan, self.noise = plan._replace(step=step, size=count, filters=FEW_FILTERS), 1.0
            self.stream = self.runner.fresh_stream(self.plan)

    @property
    def grain(self) -> Grain:
        return _NOISY if self.plan else EXACT

    def at(self, point: np.ndarray) -> Instance:
        return self.space.at(values_at(self.free, point), self.plan.scheme if self.plan else None)

    def __call__(self, point: np.ndarray) -> float:
        self.evaluations += 1
        try:
            terms = self._terms(point)
        except ValueError:  # such as a correlation matrix that is not one
            terms = None
        if terms is None:
            return IMPOSSIBLE * (len(self.space.rows.times) + 1)
        lost = np.flatnonzero(~np.isfinite(terms))
        return IMPOSSIBLE * (len(terms) - int(lost[0])) if lost.size else float(terms.sum())

    def _terms(self, point: np.ndarray) -> np.ndarray | None:
        (instance := self.at(point)).check_limits()
        if self.plan:
            return self.runner.run(instance, self.plan, stream=self.stream).contributions
        self.runner.budget.bar.update(self.evaluations, self.evaluations + _USUAL_SEARCH)
        kalman = Kalman.of(instance, self.parts)
        return kalman.terms if kalman else square_root_terms(instance)

    def replan(self, point: np.ndarray, tol: float) -> None:
        """Choose the steps and the particles that meet this tolerance at the point."""
        if not self.plan:
            if kalman := Kalman.of(self.at(point)):
                self.parts = settled_kalman(kalman, tol)[0].parts
            return
        planner = Planner(self.runner, self.at(point), self.wishes._replace(tol=tol))
        first = planner.first_plan()
        filters = planner.planned(first).filters
        if first.parts > 1:  # the check of the steps may have taken more particles than values need
            step = filters.plan.step / first.parts
            filters = planner.planned(first._replace(step=step, parts=1)).filters
        self.plan, self.noise = filters.plan, min(filters.stderr, 1.0)
        self.stream = self.runner.fresh_stream(self.plan)

    def affords(self, point: np.ndarray, evaluations: int) -> bool:
        """Whether the budget allows so many more near the point."""
        if not self.plan:
            return True
        return self.runner.affords(
            self.at(point), self.plan._replace(filters=self.plan.filters * evaluations)
        )
