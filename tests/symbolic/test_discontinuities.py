"""Jumps that no switch in the formula shows."""

import sympy as sp
from nvsde.symbolic.discontinuities import find_discontinuity

u = sp.Symbol("u", real=True)


def test_a_kink_over_its_own_zero_is_a_jump():
    assert find_discontinuity(sp.Max(u, 0) / u, [u], {}) == "at u = 0"
    assert find_discontinuity((u - 1) / sp.sqrt(u**2 - 2 * u + 1), [u], {}) == "at u = 1"
    assert find_discontinuity(sp.Max(u, 0) / (1 + u**2), [u], {}) is None
