"""The values that an index can take."""

import sympy as sp

from .entries import Entry, Index, indices_in

Interval = tuple[sp.Expr, sp.Expr]


def index_range(index: sp.Expr) -> Interval | None:
    """Bounds on an index in terms of the sizes, or None if none are found."""
    if isinstance(index, Index):
        return None if index.size is None else (sp.S.Zero, index.size - 1)
    if not (indices_in(index) or index.has(Entry)):
        return index, index
    if isinstance(index, sp.Mod):
        period = index.args[1]
        return (sp.S.Zero, period - 1) if index_range(period) == (period, period) else None
    parts = [found for found in map(index_range, index.args) if found]
    if not parts or len(parts) < len(index.args):
        return None
    lows, highs = zip(*parts, strict=True)
    if index.is_Add:
        return sp.Add(*lows), sp.Add(*highs)
    if index.is_Mul and len(parts) == 2 and (factor := index.args[0]).is_Integer:
        ends = factor * lows[1], factor * highs[1]
        return ends if factor > 0 else ends[::-1]
    return None


def is_within(index: sp.Expr, size: sp.Expr | None) -> bool:
    """Whether the index is proved to lie on an axis of this size."""
    ends = index_range(index)
    if ends is None or size is None:
        return False
    return bool(ends[0].is_nonnegative and (size - 1 - ends[1]).is_nonnegative)


def is_inside(entry: Entry) -> bool:
    """Whether the entry is proved to lie in its array."""
    return all(map(is_within, entry.indices, entry.array.shape))


def is_general_entry(x: sp.Basic) -> bool:
    """Whether it is an entry with an index of its own for each axis, which runs over all of it."""
    if not isinstance(x, Entry) or len({*x.indices}) < len(x.indices):
        return False
    pairs = zip(x.indices, x.array.shape, strict=True)
    return all(isinstance(index, Index) and index.size == size for index, size in pairs)


def goes_outside(index: sp.Expr, size: sp.Expr) -> bool:
    """Whether a fixed index, or a shift of one that takes all its values, leaves the axis."""
    moving = indices_in(index)
    if len(moving) > 1 or indices_in(index - sum(moving)) or not (ends := index_range(index)):
        return False
    return bool(ends[0].is_negative or (ends[1] - size + 1).is_positive)
