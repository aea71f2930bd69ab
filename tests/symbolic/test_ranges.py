"""Interval arithmetic on arrays."""

from functools import partial

import numpy as np
import pytest
import sympy as sp
from nvsde.estimators.formulas import Formulas
from nvsde.symbolic.ranges import Range, Ranges

x, y = sp.symbols("x y", real=True)
TIGHT = [
    (x - 1) ** 2,
    x**3 - y,
    -2 * x * y,
    sp.sin(3 * x),
    sp.cos(x + y),
    sp.exp(-(x**2)),
    sp.Max(abs(x), y),
    sp.cosh(x),
]
LOOSE = [
    1 / x,
    y / x**2,
    sp.log(x),
    sp.sqrt(x) * y,
    sp.tan(x),
    sp.Mod(x, 2),
    x**2 - x,
    sp.Piecewise((x, (x > 0) & (y < 1)), (y**2, True)),
]


@pytest.mark.parametrize("e", TIGHT + LOOSE, ids=str)
def test_a_range_holds_every_value_in_its_box(e):
    ends = np.sort(np.random.default_rng(1).normal(0, 1.5, (2, 2, 40)), axis=1)
    share = np.linspace(0, 1, 151)
    xs, ys = (low[:, None] + (high - low)[:, None] * share for low, high in ends)
    with np.errstate(all="ignore"):
        box = {x: Range(*ends[0]), y: Range(*ends[1])}
        low, high = Ranges(box, partial(Formulas, {}), np.where)(e)
        values = sp.lambdify((x, y), e)(*np.broadcast_arrays(xs[:, :, None], ys[:, None, :]))
    least, most = np.fmin.reduce(values, (1, 2)), np.fmax.reduce(values, (1, 2))
    assert np.array_equal(np.isnan(low), np.isnan(least))
    assert not (least < low - 1e-12).any() and not (most > high + 1e-12).any()
    if e in TIGHT:
        assert (low, high) == (pytest.approx(least, abs=0.03), pytest.approx(most, abs=0.03))
