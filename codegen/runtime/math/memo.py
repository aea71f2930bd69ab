"""A costly function of the step size, computed once for each size that a kernel meets."""

from __future__ import annotations

from collections.abc import Callable

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, select
from ..ir.memory import Rows
from ..targets.backend import UNIFORM

_SIZES = 16  # that are kept, a power of 2: three grids, whose steps may differ by rounding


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
