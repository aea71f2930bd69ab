"""Costly functions of the step size or of time, computed once for all the paths of a kernel."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, Real, as_word, lift, select, shape_of, spread
from ..ir.memory import Rows
from ..targets.backend import UNIFORM, backend, varying

_SIZES = 16  # that are kept, a power of 2: three grids, whose steps may differ by rounding
_STEPS = 8192  # that are kept, a power of 2: the grids of an estimate, and that of its audit
_ROUNDER = 1.5 * 2.0**52  # added to a float, it leaves the nearest whole number in the low bits
_APART = 3129  # places between grids whose steps differ by a factor 2: the golden share of them all


class Memo:
    """Keeps a function's latest values. Without it, each vector of paths would compute its own."""

    def __init__(self) -> None:
        self.made, self.sizes = Variable(0), Rows(_SIZES, UNIFORM)
        self.kept: Rows | None = None

    def of(self, h: Lanes, function: Callable[[], Rows]) -> Rows:
        """Return `function()`, which may depend only on h and on the model's parameters."""
        if h.shape.is_varying:
            return function()
        place, known = Variable(-1), select(self.made.get() < _SIZES, self.made.get(), _SIZES)
        with repeat(known) as k:
            place.set(select(self.sizes[k].equals(h), k, place.get()))
        with when(place.get() < 0, likely=False):
            fresh = function()
            count, kept = fresh.count, self.kept or Rows(_SIZES * fresh.count, fresh.shape)
            place.set(self.made.get() & (_SIZES - 1))
            self.made.set(self.made.get() + 1)
            self.kept, self.sizes[place.get()] = kept, h
            with repeat(count) as k:
                kept[place.get() * count + k] = fresh[k]
        found = Rows(count, kept.shape)
        with repeat(count) as k:
            found[k] = kept[place.get() * count + k]
        return found


class TimeMemo:
    """Keeps so many numbers for each step of a few grids, if all paths share the parameters."""

    def __init__(self, parameters: Sequence[Real], count: int) -> None:
        self.count, self.kept = count, None
        if not (shape_of(parameters).is_varying or backend().target.has_grid):
            self.kept = Rows(_STEPS * (count + 1), UNIFORM)  # h and the numbers
            self.times = Rows(_STEPS, UNIFORM)  # apart, so that clearing them is quick
            blank = spread(lift(math.nan), varying(backend().target.register_lanes))
            with repeat(_STEPS // blank.shape.width) as k:
                self.times.memory[k * blank.shape.width] = blank

    def of(self, t: Lanes, h: Lanes, function: Callable[[], Sequence[Real]]) -> Sequence[Real]:
        """Return `function()`, which may depend only on t, h and the model's parameters."""
        if (kept := self.kept) is None or shape_of([t, h]).is_varying:
            return function()
        place = (as_word(t / h + _ROUNDER) + (as_word(h) >> 52) * _APART) & (_STEPS - 1)
        first, is_known = place * (self.count + 1), Variable(self.times[place].equals(t))
        with when(is_known.get()):
            is_known.set(kept[first].equals(h))
        with when(~is_known.get(), likely=False):
            self.times[place] = t
            for k, value in enumerate([h, *function()]):
                kept[first + k] = value
        return [kept[first + k] for k in range(1, self.count + 1)]
