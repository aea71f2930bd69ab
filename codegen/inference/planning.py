"""The steps and the particles that give a log-likelihood to a tolerance."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..estimators.planning.run import LOG
from ..structure.generator import Generator
from ..structure.splitting import FOLLOWING
from ..symbolic.trees import symbols_in
from .particles import PARTICLE_BLOCK, FilterPlan, FilterRunner, FilterSet
from .scales import fastest_rate, longest_landing, longest_step
from .space import Instance

FILTERS, FEW_FILTERS = 16, 4  # in a set: for a tolerance, and if the user fixes the particles
_FIRST_COUNT = 128  # particles in each filter of a first set
_PILOT_SHARE = 1 / 32  # of a fixed number of particles. A larger pilot found no better shifts
_LEAST_PILOTED = 8 * PARTICLE_BLOCK  # of those: else the smallest pilot costs what it gains
_MOST_COUNT = 2**21  # about 100 MB for each thread, with three variables
_MOST_IN_VAIN = 2**16  # particles, after which a row that none reaches is taken to be impossible
LEAST_EFFECTIVE = 5  # particles that count on a row. With fewer, the weights' tail goes unseen
STEADY = 1.0  # variance of one filter, above which their mean rests on the largest
_BIAS_SHARE = 0.6  # of the tolerance, which leaves 0.8 of it for the sampling
_HEADROOM = 0.85  # of the standard error allowed, as that of 16 filters is known to 18%
_LARGEST_GROWTH = 16  # of the particles in one round, as a rough round misjudges
_MOST_HALVINGS = 7  # of the steps, for paths that fail
_STIFF_STEPS = 256  # between two rows, from which the stiff scheme costs less than NV
_TRUSTED_ORDER = 1.5  # on two grids alone, order 2 may not have set in


class Wishes(NamedTuple):
    """What the user asked of a particle filter."""

    tol: float
    is_judged: bool  # whether the tolerance must be met, or only guides the steps
    particles: int | None
    steps: int | None
    scheme: str


class Planned(NamedTuple):
    """A set of filters, with the bias of its steps. That is NaN if they were not checked."""

    filters: FilterSet
    bias: float

    @property
    def error(self) -> float:
        return math.hypot(self.filters.stderr, np.nan_to_num(self.bias, posinf=math.inf))


def is_exact(instance: Instance) -> bool:
    """Whether one step from cut to cut has no bias, even in the density of an exact reading."""
    sde = instance.space.sde
    pinned = [each.guide.formula for each in instance.space.pinned if each.guide]
    generator = Generator(sde)
    terms = [
        *map(generator.drift, pinned),
        *(generator.covariance(f, g) for f in pinned for g in pinned),
    ]
    is_constant = symbols_in(sp.Tuple(*map(sp.expand, terms))).isdisjoint({*sde.state, sde.time})
    has_walls = any(each.variable in sde.boundary for each in instance.space.pinned)
    return bool(instance.module.ORDERS[0].exact) and is_constant and not has_walls


@dataclass
class Planner:
    """Finds a plan for one model at given parameters."""

    runner: FilterRunner
    instance: Instance
    wishes: Wishes

    @property
    def spacing(self) -> float:
        """The typical time between two rows."""
        rows = self.instance.space.rows
        gaps = np.diff(np.union1d(rows.start, rows.times))
        return float(np.median(gaps)) if gaps.size else 1.0

    def first_plan(self) -> FilterPlan:
        """The plan to start from. It sets `instance` to that of its scheme."""
        space, (*_, particles, steps, scheme) = self.instance.space, self.wishes
        rate, usual = fastest_rate(self.instance), space.usual_scheme
        is_stiff = rate * self.spacing > _STIFF_STEPS and not is_exact(self.instance) and not steps
        scheme = {"auto": "stiff" if is_stiff else usual, "split": FOLLOWING}.get(scheme, scheme)
        self.instance = self.instance.by(scheme)
        count = PARTICLE_BLOCK * math.ceil((particles or _FIRST_COUNT) / PARTICLE_BLOCK)
        plan = FilterPlan(scheme, math.inf, 1, count, FEW_FILTERS if particles else FILTERS)
        if steps:
            plan = plan._replace(step=self.spacing / steps)
        elif not is_exact(self.instance):
            is_followed = scheme != "stiff" and rate * self.spacing > 1
            features = longest_step(self.instance), longest_landing(self.instance)
            step = min(1 / rate if is_followed else self.spacing, *features)
            plan = plan._replace(step=step, parts=2)
        return self._guided(plan, rate)

    def _guided(self, plan: FilterPlan, rate: float) -> FilterPlan:
        """The plan with the guidance under which a small set keeps most particles for its work.

        A guide knows only the drift where it stands, so it may mislead beyond 1 / rate. It would
        also lead away the particles that a jump is about to bring, which no trial would show.
        """
        if not self.instance.space.guides or self.instance.space.misleads_guides:
            return plan

        def cost(reach: float) -> float:
            trial = plan._replace(size=_FIRST_COUNT, filters=FEW_FILTERS, reach=reach)
            found = self.runner.run(
                self.instance, trial._replace(parts=2 * plan.parts - (plan.parts == 1))
            )
            shares = np.maximum(found.outcomes.effective.mean(0), 1 / 2) / _FIRST_COUNT
            return float((1 / shares - 1 + 1 / _FIRST_COUNT).sum() * found.work)

        reaches = {0.0, math.inf, 1 / rate if rate * self.spacing > 1 else 0.0}
        return plan._replace(reach=min(sorted(reaches), key=cost))

    def planned(self, plan: FilterPlan) -> Planned:
        """The set that meets the tolerance, or else the last that the budget allowed."""
        if self.wishes.particles and plan.size >= _LEAST_PILOTED:  # else each set shifts the next
            plan = self._piloted(plan)
        found, bias = self._steady(plan, 1 + (plan.parts > 1)), 0.0
        if plan.parts > 1:
            found, bias = self._refined(found)
        elif not is_exact(self.instance):
            bias = math.nan
        tol = self.wishes.tol
        allowed = math.sqrt(tol**2 - min(np.nan_to_num(bias), _BIAS_SHARE * tol) ** 2)
        while found.stderr > allowed and (
            more := self._more(found.shifted, (found.stderr / allowed / _HEADROOM) ** 2, 1)
        ):
            found = self._steady(more, 1)
        return Planned(found, bias + found.lost)

    def _piloted(self, plan: FilterPlan) -> FilterPlan:
        """The plan with the shifts that a small set finds."""
        size = PARTICLE_BLOCK * math.ceil(plan.size * _PILOT_SHARE / PARTICLE_BLOCK)
        pilot = self.runner.run(self.instance, plan._replace(size=size))
        return pilot.shifted._replace(size=plan.size)

    def _more(self, plan: FilterPlan, factor: float, copies: int) -> FilterPlan | None:
        """The plan with up to so many times the particles, as the user and the budget allow."""
        factor = min(factor, _LARGEST_GROWTH**2, _MOST_COUNT / plan.size)
        while factor > 1.2 and not self.wishes.particles:
            more = plan._replace(
                size=PARTICLE_BLOCK * math.ceil(plan.size * factor / PARTICLE_BLOCK)
            )
            if self.runner.affords(self.instance, more, copies):
                return more
            factor = factor / 2 if factor > 4 else 0
        return None

    def _finer(self, plan: FilterPlan, factor: float) -> FilterPlan | None:
        """The plan with steps up to so many times shorter, as the user and the budget allow."""
        while factor >= 2 and plan.parts > 1:
            if self.runner.affords(
                self.instance, finer := plan._replace(step=plan.step / factor), 2
            ):
                return finer
            factor /= 2
        return None

    def _steady(self, plan: FilterPlan, copies: int) -> FilterSet:
        """A set whose paths do not fail and whose weights do not collapse, if it can be had."""
        halvings = 0
        while True:
            found = self.runner.run(self.instance, plan, copies)
            least, plan = found.sizes.min(), found.shifted
            LOG.info("%s gives %.6g, with a variance of %.2g", plan, found.loglik, found.variance)
            following = None
            if found.lost > self.wishes.tol * (1 - _BIAS_SHARE) / 2:
                halvings += 1
                following = self._finer(plan, 2) if halvings <= _MOST_HALVINGS else None
            elif found.loglik == -math.inf:
                following = self._more(plan, 8, copies) if plan.size < _MOST_IN_VAIN else None
            elif found.variance > STEADY or least < 2 * LEAST_EFFECTIVE:
                factor = max(2 * found.variance / STEADY, 4 * LEAST_EFFECTIVE / max(least, 1), 2)
                following = self._more(plan, min(factor, _LARGEST_GROWTH), copies)
            if not following:
                return found
            plan = following

    def _refined(self, found: FilterSet) -> tuple[FilterSet, float]:
        """A set on steps whose bias is within its share, if that can be had, and that bias."""
        orders = self.instance.module.ORDERS[0]
        space = self.instance.space
        is_pinned = bool(space.pinned)  # its last cell is halved, and goes as step²
        # A density has a corner at a wall, and where an event sets the variable.
        has_corner = space.misleads_guides or any(
            x.variable in space.sde.boundary for x in space.pinned
        )
        order = min(
            orders.near_edge if found.is_near_edge else orders.assured,
            _TRUSTED_ORDER if not is_pinned else 1 / 2 if has_corner else 1,
        )
        while True:
            seen, noise = (x / (2**order - 1) for x in _grid_difference(found))
            allowed = _BIAS_SHARE * max(self.wishes.tol, found.stderr * bool(self.wishes.particles))
            if seen + noise <= allowed or found.loglik == -math.inf:
                return found, seen + noise
            if seen - 2 * noise < allowed / 2 < 2 * noise < math.inf:
                following = self._more(
                    found.shifted, min((3 * noise / allowed) ** 2, _LARGEST_GROWTH), 2
                )
            else:
                excess = (seen / allowed * 3 / 2) ** (1 / order / (1 + is_pinned))
                following = self._finer(found.shifted, min(max(excess, 2), _LARGEST_GROWTH / 2))
            if not following:
                return found, seen + noise
            found = self._steady(following, 2)


def _grid_difference(found: FilterSet) -> tuple[float, float]:
    """The size of the log-likelihood's change from the coarse grid to the fine, and its noise.

    The rows' changes have either sign, and may cancel by chance where those of the next order do
    not. So it is at least half of their root sum of squares.
    """
    terms, count = found.outcomes.term, found.plan.filters
    if not np.isfinite(terms).all():
        return math.inf, math.inf
    changes = terms[..., 0] - terms[..., 1]
    squares = (changes.mean(0) ** 2 - changes.var(0, ddof=1) / count).sum()
    size = max(abs(changes.sum(1).mean()), math.sqrt(max(squares, 0)) / 2)
    return float(size), float(changes.sum(1).std(ddof=1) / math.sqrt(count))
