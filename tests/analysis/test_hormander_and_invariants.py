"""Hörmander's condition and conserved quantities, on cases that are known by hand."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from nvsde import SDE, analyze, models

from benchmarks import verdicts

x, y, z, a, t, u = sp.symbols("x y z a t u", real=True)
S = sp.Symbol("S", positive=True)
SPANS = {
    "a chain": (SDE([x, y, z], [y, z, 0], [[0], [0], [1]]), True),
    "noise that vanishes on a line that the drift crosses": (SDE(x, 1, x), True),
    "a square that needs a second bracket at 0": (SDE([x, y], [y**2, 0], [[0], [1]]), True),
    "a turning heading": (SDE([x, y, z], [sp.cos(z), sp.sin(z), 0], [[0], [0], [1]]), True),
    "a direction that turns with time": (SDE([x, y], [0, 0], [[1], [t]], time=t), True),
    "uncoupled": (SDE([x, y], [-x, -y], [[1], [0]]), False),
    "one noise for twins": (SDE([x, y], [-x, -y], [[1], [1]]), False),
    "a drift that only acts as a clock": (SDE([x, y], [0, 1], [[1], [1]]), False),
    "fully correlated twins": (SDE([x, y], [0, 0], sp.eye(2), correlation=sp.ones(2)), False),
    "growth on the whole line": (SDE(x, x, x), False),
    "a coupling that may be 0": (SDE([x, y], [a * y, 0], [[0], [1]]), None),
    "noise that is flat on half of the line": (SDE(x, 1, sp.Max(x, 0) ** 2), None),
}


@pytest.mark.parametrize("case", SPANS)
def test_hormanders_condition(case):
    sde, holds = SPANS[case]
    assert analyze(sde).hormander.holds is holds


def test_hormanders_condition_in_the_catalogue_and_the_report():
    assert all(analyze(m).hormander for m in (models.langevin, models.clark_cameron))
    found = analyze(models.kubo, params={"sigma": 1}).to_dict()["hormander"]
    assert found["holds"] is False
    assert found["witness"]["rank"] < 2


@given(
    st.sampled_from([case for case in SPANS.values() if case[1] is not None and case[0].state[1:]]),
    st.sampled_from([sp.sin(y), y**2, sp.exp(y), 3 * y]),
)
def test_a_change_of_coordinates_never_turns_a_verdict_round(case, shear):
    sde, holds = case
    moved = analyze(sde.transform({u: x + shear}, inverse={x: u - shear}))
    assert moved.hormander.holds in (holds, None)
    assert moved.conserves(u - shear - y).holds in (analyze(sde).conserves(x - y).holds, None)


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


@pytest.mark.parametrize("number", range(12))
def test_random_kinked_fields_are_decided_rightly(number):
    assert verdicts.outcome(number) == "right"


@pytest.mark.parametrize(
    "field", [abs(sp.sin(sp.sinh(x))), sp.Piecewise((sp.sinh(x), sp.sinh(x) < 1), (1, True))]
)
def test_a_kink_at_a_threshold_that_is_not_linear_is_decided(field):
    assert analyze(SDE([x, y], [0, 0], [[field, 2 * field], [1, 2]])).commutativity.holds is True


def test_the_rounding_of_computed_floats_decides_nothing():
    root = np.sqrt(2)
    turning = SDE([x, y], [-x, -y], [[-root * y], [root * x]])
    assert analyze(turning).conserves(x**2 + y**2).holds is None
    assert analyze(turning).conserves(x**2 + 1.000001 * y**2).holds is False
    along_a_line = np.outer([np.cos(0.3), np.sin(0.3)], [1, np.pi])
    assert analyze(SDE([x, y], [0, 0], along_a_line)).hormander.holds is None
    assert analyze(SDE([x, y], [0, 0], along_a_line + 1e-6 * np.eye(2))).hormander


def test_a_hidden_sign_is_not_conserved_and_a_missing_entry_is_refused():
    assert not analyze(SDE(x, 0, 1)).conserves(sp.sqrt(x**2 + 2 * x + 1) / (x + 1))
    Q = sp.IndexedBase("Q")
    with pytest.raises(nvsde.ModelError, match="no such entry"):
        analyze(SDE([Q[1], Q[2]], [1, 1], [])).conserves(Q[3])
