"""What is certain at these parameters and from this start, by interval arithmetic.

No sample can tell a sure outcome from one that fails very rarely, so it has to be proved.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from ..model.functionals import (
    ExitTime,
    Fixing,
    Functional,
    Maximum,
    Stopped,
    Survival,
    TimeIntegral,
)
from ..model.marks import drawn
from ..model.schedules import OverDates, Previous
from ..model.sde import SDE, flowing
from ..symbolic.building import substituted
from ..symbolic.ranges import LEAST, UNKNOWN, Range, SureRanges, spanning
from ..symbolic.tidy import multiplied_out
from ..symbolic.trees import symbols_in
from .formulas import Formulas
from .switches import margin

_SHAKE = 1e-4  # of the noise over the horizon: a move that shows its direction, above rounding
_ZERO = Range(0, 0)
_KNOWN = (Survival, ExitTime, TimeIntegral, Maximum, Fixing, Stopped, Previous)


@dataclass
class PathRanges(SureRanges):
    """Gives an expression's range over all paths and all times up to the horizon."""

    sde: SDE
    start: Formulas
    horizon: float
    known: Mapping[sp.Symbol, Range]  # the state, and any standard draws
    random_state: Collection[sp.Symbol] = ()
    is_running: bool = False  # whether functions of the path are read at all times, or at the end

    def __post_init__(self) -> None:
        super().__init__({self.sde.time: Range(0, self.horizon), **self.known}, self.start.given)

    @cached_property
    def running(self) -> "PathRanges":
        """The ranges for what lies inside a function of the path."""
        return replace(self, is_running=True)

    def is_random(self, e: sp.Basic) -> bool:
        """Whether it may differ between paths: False is proved."""
        if not self._moves(e) or self(e).low == self(e).high:
            return False
        if isinstance(e, Functional):
            date = e.operands[1] if type(e) in (Fixing, Stopped) else sp.S.Zero
            is_known = isinstance(e, _KNOWN)
            return not is_known or self.running.is_random(e.argument) or self.is_random(date)
        if isinstance(e, sp.Piecewise):
            parts = [part for *both, is_taken in self._branches(e) if is_taken for part in both]
        else:
            parts = [e.lhs - e.rhs] if isinstance(e, sp.Rel) else e.args
        return e in self.random_state or any(map(self.is_random, parts))

    def _moves(self, e: sp.Basic) -> bool:
        return super()._moves(e) or e.has(Functional)

    def _bounds(self, e: sp.Basic) -> Range:
        if isinstance(e, Functional):
            earlier = self._at_start(e) if self.is_running else ()
            return spanning(*earlier, *self._of_path(e))
        return spanning(self.start(e)) if self._is_conserved(e) else super()._bounds(e)

    def _is_conserved(self, e: sp.Basic) -> bool:
        """Whether no event changes this sum, as with the total of a network's molecules."""
        sde, read = self.sde, symbols_in(e) & self.box.keys()
        if not (e.is_Add and sde.events and read <= {*sde.state} - {*flowing(sde)}):
            return False
        changes = (substituted(e, dict(event.changes)) - e for event in sde.events)
        return not e.has(Functional) and all(multiplied_out(change) == 0 for change in changes)

    def _of_path(self, e: Functional) -> Iterable[float]:
        """Values that span its range at the horizon."""
        along = self.running(e.argument)
        if isinstance(e, Survival | ExitTime):
            most = self.horizon if isinstance(e, ExitTime) else 1
            is_over = self._at_start(e.argument) == _ZERO or self._is_on_edge(e.argument)
            return [most * (along.low > 0), *[most] * (not is_over)]
        if isinstance(e, TimeIntegral):
            return [self.horizon and self.horizon * end for end in along]
        if isinstance(e, Maximum):
            first = self._at_start(e.argument).low
            if any(moved > first for moved in self._shaken(lambda at: at(e.argument))):
                first = min(np.nextafter(first, math.inf), along.high)
            return first, along.high
        if type(e) in (Fixing, Stopped):
            return self._at_start(e.argument) if self(e.operands[1]) == _ZERO else along
        return along if isinstance(e, OverDates | Previous) and along == _ZERO else UNKNOWN

    def _at_start(self, e: sp.Basic) -> Range:
        state = {x: spanning(self.start(x)) for x in self.sde.state}
        return replace(self, horizon=0, known=state, is_running=False)(e)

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


def ranges_of(
    sde: SDE, start: Formulas, T: float, random_state: Collection[sp.Symbol]
) -> PathRanges:
    """The ranges of a model: each variable is held at its start, then let go wherever it may move.

    Silence NumPy's warnings around this, and around the calls.
    """
    state = {x: spanning(start(x)) for x in sde.state}
    limits = {x: _limits(sde, start, x) for x in sde.state}
    before = None
    while state != before:
        before = dict(state)
        for x, (low, high) in limits.items():
            if state[x] != (low, high):
                changes = _changes(PathRanges(sde, start, T, state), x)
                falls, rises = any(c.low < 0 for c in changes), any(c.high > 0 for c in changes)
                state[x] = spanning(*state[x], *[low] * falls, *[high] * rises)
    return PathRanges(sde, start, T, state, random_state)


def _changes(ranges: PathRanges, x: sp.Symbol) -> list[Range]:
    """The changes of x by its drift, its noise and its jumps. Only their signs count."""
    sde, i = ranges.sde, ranges.sde.state.index(x)
    is_noisy = sde.drivers and any(ranges(g) != _ZERO for g in sde.diffusion[i, :])
    found = [UNKNOWN if is_noisy else ranges(sde.drift[i])]
    for event in sde.events:
        trigger = event.when if event.rate is None else event.rate
        if x in dict(event.changes) and (trigger is None or ranges(trigger).high > 0):
            found.append(_with_marks(ranges, dict(event.changes)[x] - x))
    return found


def _with_marks(ranges: PathRanges, e: sp.Expr) -> Range:
    draws = drawn([e])
    known = dict.fromkeys(draws.normals, UNKNOWN) | dict.fromkeys(draws.uniforms, Range(0, 1))
    return replace(ranges, known={**ranges.known, **known})(substituted(e, draws.values))


def _limits(sde: SDE, start: Formulas, x: sp.Symbol) -> tuple[float, float]:
    """The domain, less what x cannot reach: an absorbed one stays, and a price stays above 0."""
    (low, high), first, i = map(start, sde.domain[x]), start(x), sde.state.index(x)
    if sde.boundary.get(x) == "absorb" and first in (low, high):
        return first, first
    coefficients = (sde.drift[i], *(sde.diffusion[i, :] if sde.drivers else ()))
    at_zero = start.given({x: np.float64(0)})
    anywhere = PathRanges(sde, start, math.inf, dict.fromkeys(sde.state, UNKNOWN))
    factors = (new / x for event in sde.events for y, new in event.changes if y == x)
    is_multiplied = all(np.isfinite(at_zero(multiplied_out(c / x))) for c in coefficients)
    if is_multiplied and first and all(_with_marks(anywhere, f).low > 0 for f in factors):
        return (max(low, LEAST), high) if first > 0 else (low, min(high, -LEAST))
    return low, high
