"""A right of exercise as the truth solvers read it."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

Dates = Sequence[float] | None  # None stands for any time up to T

SCHEDULE = (0.25, 0.5, 0.75, 1.0)
"""The dates of dividends, coupons and fixings. They are compiled in, so they cannot be drawn."""


@dataclass(frozen=True)
class Claim:
    """Pays `reward` on exercise, and what `running` and `coupon` have added up to by then.

    Each is a formula in the time t and the observed quantity z, and in y for a second asset.
    """

    reward: sp.Expr
    kinks: tuple[sp.Expr, ...] = ()  # the values of z at which the reward bends or jumps
    running: sp.Expr = sp.S.Zero  # for each unit of time
    coupon: sp.Expr = sp.S.Zero  # on each date of the schedule
    short_rate: sp.Expr = sp.S.Zero  # discounts all three along the path
    barrier: sp.Expr | None = None  # the reward is 0 once z has fallen to it
    knocks_in: bool = False  # or is 0 until then, and never negative
