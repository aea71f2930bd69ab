"""What was last computed from long arrays, so that a short call need not compute it again."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

# What may be kept: enough for a model's tables and their bumps, and little beside a run's output.
_MOST_KEPT, _MOST_KEPT_BYTES = 16, 2**26
Computed = TypeVar("Computed")


class _Kept(NamedTuple):
    key: object
    result: Any
    size: int  # in bytes, with the key


_RECENT: list[_Kept] = []  # the latest first


def remembered(
    what: object, arrays: Iterable[np.ndarray], compute: Callable[[], Computed]
) -> Computed:
    """Return `compute()`, which depends only on `what` and the arrays. It must not be changed.

    Arrays are compared by their contents, since a caller may change them in place.
    """
    contents = [(x.shape, x.tobytes()) for x in arrays]
    key, earlier = (what, contents), _RECENT.copy()  # which another thread may replace
    if (found := next((each for each in earlier if each.key == key), None)) is None:
        result = compute()
        size = getattr(result, "nbytes", 0) + sum(len(data) for _, data in contents)
        found, earlier = _Kept(key, result, size), _RECENT.copy()
    if found.size <= _MOST_KEPT_BYTES:
        kept = [found, *(each for each in earlier if each is not found)][:_MOST_KEPT]
        totals = accumulate(each.size for each in kept)
        _RECENT[:] = [x for x, total in zip(kept, totals, strict=True) if total <= _MOST_KEPT_BYTES]
    return found.result
