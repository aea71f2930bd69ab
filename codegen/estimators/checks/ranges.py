"""What is certain at these parameters and from this start, by interval arithmetic.

No sample can tell a sure outcome from one that fails very rarely, so it has to be proved.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...model.fields import symbols_in
from ...model.functionals import (
    ExitTime,
    Fixing,
    Functional,
    Maximum,
    Stopped,
    Survival,
    TimeIntegral,
)
from ...model.marks import drawn
from ...model.schedules import OverDates, Previous
from ...model.sde import SDE, flowing
from ..formulas import Formulas, at_start
from ..sampler import Sampler
from ..switches import margin

_TINY = 1e-100  # stands for an open end at 0
_SHAKE = 1e-4  # of the noise over the horizon: a move that shows its direction, above rounding
_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.And, sp.Or, sp.Not)
_MONOTONE = (*_STEPS, sp.Add, sp.Max, sp.Min, sp.log, sp.tanh, sp.atan, sp.erf)


class PathRange(NamedTuple):
    """The values that an expression may take. A condition's are 0 and 1."""

    low: float = -math.inf
    high: float = math.inf
    is_random: bool = True

    @property
    def is_zero(self) -> bool:
        return self.low == self.high == 0


def _spanning(values: Iterable[Any], is_random: bool = False) -> PathRange:
    ends = np.array(list(values), float)
    if np.isnan(ends).any():
        return PathRange(is_random=is_random)
    return PathRange(ends.min(), ends.max(), is_random and ends.min() < ends.max())


def _may_vary(e: sp.Basic) -> bool:
    return bool(symbols_in(e) or e.has(Functional))


@dataclass(frozen=True)
class PathRanges:
    """Call it on an expression, for its range over all paths and all times up to the horizon."""

    sde: SDE
    start: Formulas
    horizon: float
    known: Mapping[sp.Basic, PathRange]  # the state, and any standard draws

    def __call__(self, e: sp.Basic) -> PathRange:
        if e in self.known:
            return self.known[e]
        if e == self.sde.time:
            return PathRange(0, self.horizon, is_random=False)
        if isinstance(e, Functional):
            return self._of_path(e)
        if e.is_Symbol or not _may_vary(e) or self._is_conserved(e):
            return _spanning([self.start(e)])
        if isinstance(e, sp.Piecewise):
            return self._of_pieces(e)
        if isinstance(e, sp.Rel):
            return self._of_comparison(e)
        parts = {arg: self(arg) for arg in e.args if _may_vary(arg)}
        return _spanning(self._extremes(e, parts), any(p.is_random for p in parts.values()))

    def _extremes(self, e: sp.Basic, parts: Mapping[sp.Basic, PathRange]) -> list[Any]:
        """Values of a function that span its range, given the ranges of its arguments."""

        def value(*point: float) -> Any:
            return self.start.given(dict(zip(parts, map(np.float64, point), strict=True)))(e)

        lows, highs, _ = zip(*parts.values(), strict=True)
        if e.is_Mul:
            ends = [1.0]
            for factor in map(self, e.args):
                found = [a and b and a * b for a, b in product(ends, factor[:2])]  # 0·∞ is 0
                ends = [min(found), max(found)]
            return ends
        if isinstance(e, sp.exp):
            return [max(value(*lows), _TINY), value(*highs)]
        if lows == highs or isinstance(e, _MONOTONE):
            return [value(*lows), value(*highs)]
        if isinstance(e, sp.Abs) or (e.is_Pow and (power := self(e.exp)).low == power.high):
            if not (lows[0] <= 0 <= highs[0]):
                return [value(*lows), value(*highs)]
            beside = (max(-_TINY, lows[0]), 0, min(_TINY, highs[0]))  # for a pole's two sides
            return [value(base, *lows[1:]) for base in (lows[0], *beside, highs[0])]
        return [-1, 1] if isinstance(e, sp.sin | sp.cos) else [math.nan]

    def _is_conserved(self, e: sp.Basic) -> bool:
        """As the total of a network's molecules is."""
        sde, read = self.sde, symbols_in(e) & {*self.known, self.sde.time}
        if not (e.is_Add and sde.events and read <= {*sde.state} - {*flowing(sde)}):
            return False
        changes = (e.xreplace(dict(event.changes)) - e for event in sde.events)
        return not e.has(Functional) and all(sp.expand_mul(change) == 0 for change in changes)

    def _of_pieces(self, e: sp.Piecewise) -> PathRange:
        ends, is_random = list[float](), False
        for piece, condition in e.args:
            if (holds := self(condition)).high:
                low, high, varies = self(piece)
                ends, is_random = [*ends, low, high], is_random or varies or holds.is_random
            if holds.low > 0:
                return _spanning(ends, is_random)
        return PathRange(is_random=is_random)

    def _of_comparison(self, e: sp.Rel) -> PathRange:
        low, high, is_random = self(e.lhs - e.rhs)
        gaps = (low, high, min(max(0, low), high))
        return _spanning((bool(e.func(sp.Integer(int(np.sign(g))), 0)) for g in gaps), is_random)

    def _of_path(self, e: Functional) -> PathRange:
        along = self(e.argument)
        if isinstance(e, Survival | ExitTime):
            most = self.horizon if isinstance(e, ExitTime) else 1
            if self._at_start(e.argument).is_zero or self._is_on_edge(e.argument):
                return _spanning([most * (along.low > 0)])
            return _spanning([most * (along.low > 0), most], along.is_random)
        if isinstance(e, TimeIntegral):
            return _spanning(
                (self.horizon and self.horizon * x for x in along[:2]), along.is_random
            )
        if isinstance(e, Maximum):
            first = self._at_start(e.argument).low
            if any(moved > first for moved in self._shaken(lambda at: at(e.argument))):
                first = min(max(np.nextafter(first, math.inf), first + _TINY), along.high)
            return _spanning([first, along.high], along.is_random)
        if type(e) in (Fixing, Stopped):
            if (date := self(e.operands[1])).is_zero:
                return self._at_start(e.argument)
            return _spanning(along[:2], along.is_random or date.is_random)
        if isinstance(e, OverDates | Previous):
            return along if along.is_zero else PathRange(is_random=along.is_random)
        return PathRange()

    def _at_start(self, e: sp.Basic) -> PathRange:
        state = {x: _spanning([self.start(x)]) for x in self.sde.state}
        return replace(self, horizon=0, known=state)(e)

    def _is_on_edge(self, condition: sp.Basic) -> bool:
        """Whether the noise takes a path out of the condition at once."""
        shaken = self._shaken(lambda at: margin(condition, at))
        return bool(margin(condition, self.start) == 0) and any(each < 0 for each in shaken)

    def _shaken(self, read: Callable[[Formulas], Any]) -> Iterable[Any]:
        """What is read a little way from the start, along each driver and on both sides."""
        sde, start, step = self.sde, self.start, _SHAKE * math.sqrt(self.horizon)
        for j, side in product(range(len(sde.drivers)), (-step, step)):
            moves = zip(sde.state, sde.diffusion[:, j], strict=True)
            yield read(start.given({x: start(x) + side * start(g) for x, g in moves}))


def ranges_of(sampler: Sampler) -> PathRanges:
    """Each variable is held at its start, and then let go in every direction that it may move.

    Silence NumPy's warnings around this, and around the calls.
    """
    sde, T = sampler.problem.sde, sampler.problem.T
    start = at_start(sde, sampler.params, sampler.base.x0)
    state = {x: _spanning([start(x)]) for x in sde.state}
    limits = {x: _limits(sde, start, x) for x in sde.state}
    ranges, before = PathRanges(sde, start, T, state), None
    while state != before:
        before = dict(state)
        for x, (low, high) in limits.items():
            moves = [] if state[x][:2] == (low, high) else _moves(ranges, x)
            falls, rises = any(m.low < 0 for m in moves), any(m.high > 0 for m in moves)
            ends = [*state[x][:2], *[low] * falls, *[high] * rises]
            state[x] = _spanning(ends, x in sampler.random_state)
    return ranges


def _moves(ranges: PathRanges, x: sp.Symbol) -> list[PathRange]:
    """Of its drift, its noise and its jumps. Only their signs count."""
    sde, i = ranges.sde, ranges.sde.state.index(x)
    is_noisy = sde.drivers and not all(ranges(g).is_zero for g in sde.diffusion[i, :])
    found = [PathRange() if is_noisy else ranges(sde.drift[i])]
    for event in sde.events:
        trigger = event.when if event.rate is None else event.rate
        if x in dict(event.changes) and (trigger is None or ranges(trigger).high > 0):
            found.append(_with_marks(ranges, dict(event.changes)[x] - x))
    return found


def _with_marks(ranges: PathRanges, e: sp.Expr) -> PathRange:
    draws = drawn([e])
    known = dict.fromkeys(draws.normals, PathRange()) | dict.fromkeys(
        draws.uniforms, PathRange(0, 1)
    )
    return replace(ranges, known={**ranges.known, **known})(e.xreplace(draws.values))


def _limits(sde: SDE, start: Formulas, x: sp.Symbol) -> tuple[float, float]:
    """Its domain, less what it cannot reach: an absorbed one stays, and a price stays above 0."""
    (low, high), first, i = map(start, sde.domain[x]), start(x), sde.state.index(x)
    if sde.boundary.get(x) == "absorb" and first in (low, high):
        return first, first
    coefficients = (sde.drift[i], *(sde.diffusion[i, :] if sde.drivers else ()))
    at_zero = start.given({x: np.float64(0)})
    anywhere = PathRanges(sde, start, math.inf, dict.fromkeys(sde.state, PathRange()))
    factors = (new / x for event in sde.events for y, new in event.changes if y == x)
    is_multiplied = all(np.isfinite(at_zero(sp.expand_mul(c / x))) for c in coefficients)
    if is_multiplied and first and all(_with_marks(anywhere, f).low > 0 for f in factors):
        return (max(low, _TINY), high) if first > 0 else (low, min(high, -_TINY))
    return low, high
