"""What a model with delays cannot be, or cannot do, is refused with the reason."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from nvsde import SDE, ModelError, delayed, dt

from tests.delays.problems import FEEDBACK, TABLED, dW, s, t, tau, x

GIVEN = {tau: 1, s: 1}
SPIKES = [nvsde.event({x(t): 0}, when=x(t) > 1), nvsde.event({x(t): -1}, when=x(t - 1) > 1)]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: SDE(x(t), x(t + 1), 1), "is -1, which is negative"),
        (lambda: SDE(x(t), x(t - x(t)), 1), "depends on x"),
        (lambda: SDE(x(t), x(t / 2), 1), "changes with time"),
        (lambda: SDE(x(t), x(0), 1), "on a fixed date"),
        (lambda: SDE.from_equations({x(t): delayed(x(t) * dW, 1)}), "holds a differential"),
        (lambda: SDE.from_equations({x(t): delayed(x(t) * dt, 1)}), "holds a differential"),
        (lambda: SDE(x(t), x(t - 1), 1, history=x(t)), "history of x depends on x"),
        (lambda: SDE(x(t), x(t - 1), 1, history={x(t): [1, 2]}), "nvsde.table"),
        (lambda: SDE(x(t), x(t - 1), 1, history={s: 1}), "not a state variable"),
        (lambda: SDE(x(t), sp.Integral(x(t - s), (s, 0, 1)), 1), "an integral over the past"),
        (lambda: SDE(x(t), 1, 1, events=SPIKES), "no stored value shows that"),
        (lambda: delayed(nvsde.maximum(s), 1), "a function of the whole path"),
        (lambda: nvsde.ito(FEEDBACK, x(t) ** 2), "under a delay"),
        (lambda: nvsde.ito(SDE(x(t), 0, 1), x(t - 1)), "holds a delay"),
        (lambda: nvsde.filter(FEEDBACK, pd.Series([1.0]), observe={"y": x(t)}), "under a delay"),
        (lambda: nvsde.expectation(FEEDBACK, nvsde.exercise(x(t), [1]), 1, tol=1), "no delays"),
        (lambda: nvsde.compile(FEEDBACK, scheme="stiff"), "or delays"),
    ],
)
def test_a_model_or_a_use_is_refused(build, words):
    with pytest.raises(ModelError, match=words):
        build()


@pytest.mark.parametrize(
    ("model", "given", "words"),
    [
        (FEEDBACK, {"params": {tau: -0.5, s: 1}}, "the delay tau is -0.5"),
        (FEEDBACK, {"params": {tau: [1, -2], s: 1}}, "the delay tau is -2"),
        (SDE(x(t), x(t - 1e12), 1, history=t), {}, "Use fewer steps, or a shorter delay"),
        (FEEDBACK, {"params": GIVEN, "first_step": 4}, "the past of 'x' would be lost"),
        (TABLED, {"params": GIVEN | {"past": ([-0.9, 0], [1, 1])}}, "history of 'x' is too short"),
        (TABLED, {"params": GIVEN | {"past": ([-2, 0], [1, 1])}, "t0": 0.5}, "is too short"),
        (SDE(x(t), x(t - 2), 1, history=sp.sqrt(t + 1)), {}, "not finite.* at t = -2"),
        (SDE(x(t), 0, x(t - tau), x0=1, calculus="stratonovich"), {"params": {tau: 0}}, "Itô's"),
    ],
)
def test_a_call_is_refused(model, given, words):
    with pytest.raises(ValueError, match=words):
        nvsde.compile(model).simulate(1, 10, 2, **given)


def test_one_step_alone_is_refused():
    module = nvsde.compile(FEEDBACK)
    with pytest.raises(ValueError, match="a delay needs the past"):
        module.step(np.ones(1), 0, 0.1, np.zeros(1), 1, module.pack(GIVEN))
