"""A model with arrays as an object: its attributes, equality, pickles and printed forms."""

import copy
import pickle

import numpy as np
import nvsde
import pytest
import scipy.sparse
import sympy as sp
from nvsde import SDE, dt, event

from tests.loops.forms import FORMS, A, c, dW, i, j, links, n, over, s, u, y

EQUATIONS = {u[i]: over(A[i, j] * u[j]) * dt + s * dW[i]}
RESET = event({u[i]: 0}, when=u[i] > 1)


def model(equations=EQUATIONS, **changes):
    data = {"x0": {u: [0, 1, 2]}, "params": {A: scipy.sparse.csr_array(links(3)), s: 1}}
    return SDE.from_equations(equations, **data | changes)


def test_its_attributes_hold_a_general_entry_of_each_family():
    found = SDE.from_equations({y: dt, **EQUATIONS}, name="net")
    assert repr(found) == "<SDE 'net': state y, u[i]; drivers dW; parameters A, n, s>"
    assert list(map(str, found.drift)) == ["1", "Sum(A[i, j]*u[j], (j, 0, n - 1))"]
    assert found.diffusion.shape == (2, 1) and found.diffusion[0] == 0


@pytest.mark.parametrize("make", FORMS[::4])
def test_a_pickle_gives_an_equal_model(make):
    form = make()
    original = SDE.from_equations(form.equations, params=form.values, **form.keywords)
    for other in (pickle.loads(pickle.dumps(original)), copy.deepcopy(original)):
        assert (other, hash(other), str(other)) == (original, hash(original), str(original))


def test_a_pickle_keeps_events_rules_correlations_and_starts_that_are_formulas():
    rules = {"events": [RESET], "domain": {u: (-1, None)}, "boundary": {u: "reflect"}}
    original = model(x0={u[0]: 1, u[i]: i / n}, correlation={(dW[i], dW[j]): c}, **rules)
    assert pickle.loads(pickle.dumps(original)) == original


def test_models_are_equal_however_their_data_are_typed():
    params = {"s": 1.0, "A": scipy.sparse.coo_array(links(3))}
    assert len({model(), model(x0={"u": np.array([-0.0, 1, 2])}, params=params)}) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"equations": {u[i]: over(A[j, i] * u[j]) * dt + s * dW[i]}},
        {"x0": {u: [0, 1, 3]}},
        {"x0": {u[i]: i}},
        {"params": {A: scipy.sparse.csr_array(links(3).T), s: 1}},
        {"calculus": "stratonovich"},
        {"correlation": {(dW[i], dW[j]): 0.5}},
        {"domain": {u: (-1, None)}},
        {"events": [RESET]},
        {"name": "other"},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_any_change_makes_another_model(changes):
    assert model(**changes) != model()


def test_it_keeps_copies_of_what_it_was_given():
    def given():
        params = {A: scipy.sparse.csr_array(links(3)), s: 1}
        return dict(EQUATIONS), {"x0": {u: np.ones(3)}, "params": params, "events": [RESET]}

    equations, keywords = given()
    keywords["correlation"] = {(dW[i], dW[j]): (rho := np.eye(3))}
    made = SDE.from_equations(equations, **keywords)
    keywords["x0"][u][0] = keywords["params"][A].data[0] = rho[0, 1] = rho[1, 0] = 0.125
    equations.clear(), keywords["events"].clear()

    equations, keywords = given()
    expected = SDE.from_equations(equations, correlation={(dW[i], dW[j]): np.eye(3)}, **keywords)
    assert made == expected == pickle.loads(pickle.dumps(made))
    with pytest.raises(ValueError, match="read-only"):
        made.x0["u"][0] = 2


def test_it_prints_its_equations_as_written_with_their_calculus_and_events():
    assert str(model()) == "du[i] = dt*Sum(A[i, j]*u[j], (j, 0, n - 1)) + s*dW[i]"
    found = model(calculus="stratonovich", events=[RESET])
    assert str(found) == f"{model()} (Stratonovich)\nwhen u[i] > 1: u[i] -> 0"
    for part in (r"\sum_{j=0}^{n - 1}", r"{\mathrm{d}W}_{i}", "Stratonovich", r"{u}_{i} \to 0"):
        assert part in found._repr_latex_()


def test_names_stay_text_in_latex():
    x, M = sp.MatrixSymbol("x$", n, 1), sp.MatrixSymbol("<b>", n, n)
    family = sp.IndexedBase(sp.Symbol("v$"), shape=(n,))
    shown = SDE.from_equations({x: M * x * dt, family[i]: nvsde.wiener("d$")})._repr_latex_()
    assert "<" not in shown and shown.replace(r"\$", "").count("$") == 4
