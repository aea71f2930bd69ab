"""Conserved quantities, on cases that are known by hand."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from hypothesis import given
from nvsde import SDE, analyze

from tests.analysis.spans import DECIDED, SHEARS, sheared

x, y, t, u = sp.symbols("x y t u", real=True)
S = sp.Symbol("S", positive=True)


@pytest.mark.parametrize(
    ("sde", "quantity", "holds", "kept"),
    [
        (SDE([x, y], [-x / 2, -y / 2], [[-y], [x]]), x**2 + y**2, True, True),
        (SDE([x, y], [0, 0], [[-y], [x]]), x**2 + y**2, False, False),
        (SDE([x, y], [y, -sp.sin(x)], []), y**2 / 2 - sp.cos(x), True, False),
        (SDE([x, y], [-x * y, x * y], [[-sp.sin(x * y)], [sp.sin(x * y)]]), x + y, True, True),
        (SDE(x, -x, [], time=t), x * sp.exp(t), True, True),
        (
            SDE([x, y], [0, 0], [], events=[nvsde.event({x: x - 1, y: y + 2}, rate=1)]),
            x + y,
            False,
            False,
        ),
        (SDE([S, y], [0, 0], [[1], [-1]], boundary={S: "reflect"}), S + y, None, False),
        (SDE(x, 0, 1), sp.sign(x), None, False),
    ],
)
def test_conserved_quantities_and_whether_the_step_keeps_them(sde, quantity, holds, kept):
    analysis = analyze(sde)
    found = analysis.conserves(quantity)
    assert (found.holds, found.kept) == (holds, kept)
    assert analysis.to_dict()["invariants"][0]["conserved"]["holds"] is holds
    if holds and sde.time is None:
        value = sp.lambdify(sde.state, quantity)
        ends = nvsde.compile(sde).simulate(1, 10, 8, x0=[1, 0.5], seed=1)
        assert np.allclose(value(*ends.T), value(1, 0.5), rtol=0, atol=1e-12) == kept


@given(DECIDED, SHEARS)
def test_a_change_of_coordinates_keeps_the_verdict(case, shear):
    sde, _ = case
    holds = analyze(sde).conserves(x - y).holds
    assert holds is not None
    assert analyze(sheared(sde, shear)).conserves(u - shear - y).holds is holds


def test_the_rounding_of_computed_floats_decides_nothing():
    root = np.sqrt(2)
    turning = SDE([x, y], [-x, -y], [[-root * y], [root * x]])
    assert analyze(turning).conserves(x**2 + y**2).holds is None
    assert analyze(turning).conserves(x**2 + 1.000001 * y**2).holds is False


def test_a_hidden_sign_is_not_conserved_and_a_missing_entry_is_refused():
    assert not analyze(SDE(x, 0, 1)).conserves(sp.sqrt(x**2 + 2 * x + 1) / (x + 1))
    Q = sp.IndexedBase("Q")
    with pytest.raises(nvsde.ModelError, match="no such entry"):
        analyze(SDE([Q[1], Q[2]], [1, 1], [])).conserves(Q[3])
