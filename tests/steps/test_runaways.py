"""Which variables can blow up on their way to a condition."""

import pytest
import sympy as sp
from nvsde import SDE, event
from nvsde.steps.runaways import may_blow_up, runaways

x, y, a = sp.symbols("x y a", real=True)


@pytest.mark.parametrize(
    ("drift", "runs_away"),
    [
        (1 + x**2, True),
        (a * x**2 - y, True),
        (sp.exp(x / a) - x, True),
        (1 - x, False),
        (x * y, False),
        (x - x**3, False),
        (x * (1 - x), False),
        (2 - sp.cos(x), False),
        (sp.exp(x) / (1 + sp.exp(x)), False),
    ],
    ids=str,
)
def test_a_runaway_feeds_itself_faster_than_linearly_towards_its_reset(drift, runs_away):
    sde = SDE([x, y], [drift, -y], [], events=[event({x: 0}, when=x > 10)])
    assert (x in runaways(sde)) == runs_away


def test_a_blow_up_may_take_two_variables_or_a_pole():
    drifts = ([y, x**3], [1 / (1 - x), 0], [x * y, -y], [y, -sp.sin(x)])
    assert [may_blow_up(SDE([x, y], b, []), x) for b in drifts] == [True, True, False, False]
