"""The rewards, each written twice: for nvsde, and as a claim for the truth solvers.

In both, z stands for a family's observed quantity. K is a strike, and `length` a distance from it.
"""

from dataclasses import dataclass

import sympy as sp
from nvsde import fixings, integral, maximum, survives

from ..symbols import K, S, length, t, y, z
from .claims import SCHEDULE, Claim
from .families import q, r

B, fee, maturity = sp.symbols("B fee maturity", positive=True)
_DISCOUNT = sp.exp(-r * t)
_GAP = z - K
_PUT = sp.Max(-_GAP, 0)


@dataclass(frozen=True)
class Contract:
    """The payoff weight × exercise(written) + ordinary."""

    written: sp.Expr
    claim: Claim
    weight: int = 1
    ordinary: sp.Expr = sp.S.Zero
    rough: bool = False  # it jumps in the state, or watches the path between dates


def _plain(shape: sp.Expr, *kinks: float, rough: bool = False) -> Contract:
    """A discounted function of the state, with kinks at these numbers of lengths from K."""
    claim = Claim(_DISCOUNT * shape, tuple(K + k * length for k in kinks))
    return Contract(claim.reward, claim, rough=rough)


def _knocked(knocks_in: bool) -> Contract:
    alive, put = survives(z > B), _DISCOUNT * _PUT
    claim = Claim(put, (K,), barrier=B, knocks_in=knocks_in)
    return Contract(put * (1 - alive if knocks_in else alive), claim, rough=True)


def _earning(
    reward: sp.Expr, *, running: sp.Expr = sp.S.Zero, coupon: sp.Expr = sp.S.Zero
) -> tuple[sp.Expr, Claim]:
    """A reward with a kink at K, on top of one kind of income so far."""
    income = integral(running) if coupon == 0 else fixings(coupon, SCHEDULE).sum()
    return reward + income, Claim(reward, (K,), running, coupon)


def _in_shares(written: sp.Expr, shares: sp.Expr, *kinks: int, rough: bool = False) -> Contract:
    """A reward that is worth so many shares, as a function of a ratio z to the price."""
    return Contract(_DISCOUNT * written, Claim(S * sp.exp(-q * t) * shares, kinks), rough=rough)


def _hump(place: float, width: float) -> sp.Expr:
    return length * sp.exp(-(((_GAP / length - place) / width) ** 2))


_BANDS = sp.Piecewise(
    (length, (z > K - length) & (z < K - length / 2)), (2 * length, z > K + length), (0, True)
)
_FIXED = 1 + sp.floor(len(SCHEDULE) * t)  # how many fixings there have been, with that at 0

CONTRACTS = {
    "put": _plain(_PUT, 0),
    "call": _plain(sp.Max(_GAP, 0), 0),
    "capped": _plain(sp.Min(sp.Max(_GAP, 0), length), 0, 1),
    "straddle": _plain(abs(_GAP), 0),
    "strangle": _plain(sp.Max(-_GAP - length, 0, (_GAP - length) / 2), -1, 1),
    "butterfly": _plain(sp.Max(length - abs(_GAP), 0), -1, 0, 1),
    "humps": _plain(_hump(-0.5, 0.5) + 2 * _hump(1.5, 0.4)),
    "sine": _plain(length * sp.sin(2 * _GAP / length)),
    "bands": _plain(_BANDS, -1, -0.5, 1, rough=True),
    "forward": _plain(sp.Max(-_GAP, _GAP / 2) - length, 0),
    "max-call": _plain(sp.Max(z - K, y - K, 0)),
    "min-put": _plain(sp.Max(K - sp.Min(z, y), 0)),
    "spread": _plain(sp.Max(abs(z - y) - length / 2, 0)),
    "knock-out": _knocked(False),
    "knock-in": _knocked(True),
    "costly": Contract(*_earning(abs(_GAP), running=-fee * (1 + (_GAP / length) ** 2 / 4))),
    "coupons": Contract(*_earning(_DISCOUNT * _PUT, coupon=_DISCOUNT * _GAP / 4)),
    # The issuer pays coupons until it redeems at the better of par and a share. A put is sold too.
    "callable": Contract(
        *_earning(-_DISCOUNT * sp.Max(z, K), coupon=-_DISCOUNT * fee / 4),
        weight=-1,
        ordinary=-_DISCOUNT * _PUT / 2,
    ),
    "swaption": Contract(
        sp.exp(-integral(z)) * (1 - t / maturity) * sp.Max(_GAP, 0),
        Claim((1 - t / maturity) * sp.Max(_GAP, 0), (K,), short_rate=z),
    ),
    "lookback": _in_shares(maximum(z) - z / 2, z - sp.S.Half, rough=True),
    "average": _in_shares(
        sp.Max(fixings(z, (0, *SCHEDULE)).mean() - z, 0), sp.Max(z / _FIXED - 1, 0), 2, 3, 4, 5
    ),
}
