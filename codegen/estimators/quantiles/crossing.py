"""Where estimated chances of passing some thresholds cross a level, and how sure that place is.

The chance P(e > c) falls as c rises. Nothing else is assumed of it: it may jump at an atom, or be
flat over a gap. The interval for the crossing is Woodruff's: that of the chance, read backwards.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..sampling.thresholds import ROUNDED

# Errors by which a chance is surely on one side of the level. Beside a gap the wrong side may be
# any number of tolerances away, so this is more than is clear elsewhere.
SURE_SIDE = 4
_PROBES = [z for z in range(-SURE_SIDE, SURE_SIDE + 1) if z]  # far errors find a gap nearby
_STEEPER = 4  # times the slope beside it, from which a cell is taken to hold an atom


@dataclass(frozen=True)
class Chances:
    """Estimates of P(e > c) at rising thresholds, made on the same paths."""

    thresholds: np.ndarray
    values: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray

    @cached_property
    def errors(self) -> np.ndarray:
        return np.asarray(np.hypot(self.stderr, self.bias))

    def last_above(self, level: float, errors: float = SURE_SIDE) -> int:
        """The last of the leading chances that are so many errors above the level, or -1."""
        is_above = self.values - errors * self.errors > level
        return int(np.append(is_above, False).argmin()) - 1

    def first_below(self, level: float, errors: float = SURE_SIDE) -> int:
        """The first of the trailing chances that are so many errors below the level."""
        is_below = self.values + errors * self.errors <= level
        return len(is_below) - int(np.append(is_below[::-1], False).argmin())

    def bounds(self, level: float, errors: float = SURE_SIDE) -> tuple[float, float]:
        """The nearest thresholds that are so many errors to each side of the level, or ±inf."""
        padded = np.concatenate([[-math.inf], self.thresholds, [math.inf]])
        first, last = self.last_above(level, errors), self.first_below(level, errors)
        return float(padded[first + 1]), float(padded[last + 1])

    def range_at(self, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """About the least and the most that the chances of other thresholds can be."""
        above, below = (np.searchsorted(self.thresholds, thresholds, x) for x in ("left", "right"))
        least, most = self.values - self.errors, self.values + self.errors
        return np.append(least, 0)[above], np.append(1, most)[below]

    def place(self, level: float, errors: float) -> float:
        """The crossing if every chance were higher by so many errors, or lower if that is negative.

        Where the chances cross several times, it is the one that lies farthest that way.
        """
        k = self.first_below(level, errors) - 1 if errors > 0 else self.last_above(level, -errors)
        above, below = (self.values + errors * self.errors)[k : k + 2]
        low, high = self.thresholds[k : k + 2]
        return float(low + (high - low) * (above - level) / (above - below))


@dataclass(frozen=True)
class LevelCrossing:
    """The crossing of a level that the first chance is surely above, and the last surely below."""

    chances: Chances
    level: float

    @cached_property
    def cell(self) -> slice:
        """The thresholds on either side."""
        first = self.chances.last_above(self.level, 0)
        return slice(first, first + 2)

    @cached_property
    def ends(self) -> tuple[float, float]:
        low, high = self.chances.thresholds[self.cell].tolist()
        return low, high

    @property
    def width(self) -> float:
        return self.ends[1] - self.ends[0]

    @cached_property
    def interpolated(self) -> float:
        return self.chances.place(self.level, 0)

    @cached_property
    def spread(self) -> float:
        """The root mean square error that the chances' errors leave in the interpolated place."""
        moves = (self.chances.place(self.level, z) - self.interpolated for z in _PROBES)
        return max(abs(move / z) for move, z in zip(moves, _PROBES, strict=True))

    @property
    def chance_error(self) -> float:
        return float(self.chances.errors[self.cell].max())

    @property
    def is_exact(self) -> bool:
        """Whether only rounding is left in the chances, so that no round can make them surer."""
        return self.chance_error < 2 * ROUNDED * self.chances.values[self.cell.start]

    @property
    def is_sharp(self) -> bool:
        """Whether the cell's width, far more than noise, is what leaves the place unknown."""
        return self.width > 2 * SURE_SIDE * self.spread

    @cached_property
    def holds_atom(self) -> bool:
        """Whether the chance falls far faster in its cell than in those beside it."""
        slopes = -np.diff(self.chances.values) / np.diff(self.chances.thresholds)
        k = self.cell.start
        beside = np.append(slopes[max(k - 1, 0) : k], slopes[k + 1 : k + 2])
        return bool(self.is_sharp and slopes[k] > _STEEPER * beside.max(initial=0))

    @cached_property
    def value(self) -> float:
        """The quantile. An atom is most likely at a round number, such as 0, a count or a cap."""
        return roundest(*self.ends, self.interpolated) if self.holds_atom else self.interpolated

    @property
    def stderr(self) -> float:
        return self.spread * self._share(self.chances.stderr)

    @property
    def bias(self) -> float:
        """What the steps leave, and what may lie between two thresholds.

        That is the whole way to the farther one; or, if noise hides where the crossing falls
        between them, the deviation of a uniform place.
        """
        between = max(abs(end - self.value) for end in self.ends)
        between = between if self.is_sharp else self.width / math.sqrt(12)
        return math.hypot(self.spread * self._share(self.chances.bias), between)

    @property
    def error(self) -> float:
        return math.hypot(self.stderr, self.bias)

    def _share(self, part: np.ndarray) -> float:
        """The share of the chances' error that is of one kind."""
        whole = math.hypot(*self.chances.errors[self.cell])
        return math.hypot(*part[self.cell]) / whole if whole else 0.0

    @property
    def excess(self) -> float:
        """About the most that ∫ |P(e > c) − level| dc can be, from the quantile to `interpolated`.

        Within the cell, it is largest if all the cell's mass is at one end.
        """
        (low, high), (above, below) = self.ends, self.chances.values[self.cell]
        within = (self.interpolated - low) * (high - self.interpolated) / self.width
        return float(within * (above - below) + self.spread * self.chance_error)


def roundest(low: float, high: float, near: float) -> float:
    """The number in (low, high] that has the fewest digits, and of those the nearest to `near`."""
    if low < 0 <= high:
        return 0.0
    first = -math.floor(math.log10(max(abs(low), abs(high))))
    for digits in range(first, first + 17):
        unit = 10.0**-digits
        tries = (round(round(near, digits) + move, digits) for move in (0, unit, -unit))
        if found := [x for x in tries if low < x <= high]:
            return found[0]
    return high
