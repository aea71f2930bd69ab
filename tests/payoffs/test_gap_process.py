"""Dynkin's controls are compiled only where Itô's formula holds for the gap to the barrier."""

import nvsde
import pytest
import sympy as sp
from nvsde import SDE, event, integral, survives
from nvsde.compiler.driver import estimator_source
from nvsde.model.request import Request

x, y, t = sp.symbols("x y t", real=True)
free = SDE([x, y], [0, 0], sp.eye(2), time=t)
reflected = SDE(x, 0, 1, domain={x: (-1, sp.oo)}, boundary={x: "reflect"})
kicked = SDE(x, 0, 1, events=[event({x: x + 1}, at=[0.5])])


@pytest.mark.parametrize(
    ("sde", "condition", "has_controls"),
    [
        (free, x + y < sp.exp(t), True),
        (free, (x > -1) & (x < 1), True),
        (free, (x > -1) & (x < 1 + t), False),  # a sine cannot follow both
        (free, (x < 1) & (y < 1), False),
        (free, x < sp.Piecewise((1, t < 0.5), (2, True)), False),
        (free, x + integral(y) < 1, False),
        (reflected, x < 1, False),
        (kicked, x < 1, False),
    ],
)
def test_which_barriers_have_them(sde: nvsde.SDE, condition, has_controls):
    source = estimator_source(Request(sde, (), (survives(condition),)), ["nv"])
    assert ("def barrier_gap" in source) == has_controls
