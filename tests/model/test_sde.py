import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from nvsde import SDE, ModelError, dt, wiener
from nvsde.model.sde import fingerprint, replace
from nvsde.model.tables import table

x, y, z, a, b, t, rho = sp.symbols("x y z a b t rho", real=True)
p = sp.Symbol("p", positive=True)
dW, dZ = wiener("dW dZ")


def full_model(**changes):
    keywords = {
        "correlation": {(dW, dZ): rho},
        "time": t,
        "x0": {"x": b, p: 0.5},
        "params": {"a": 2, rho: -0.7},
        "domain": {p: (0, 1)},
        "boundary": {p: "reflect"},
        "name": "full",
    }
    equations = {x: a * (dt + p * dW) + t * dt, p: sp.Max(p, x, 0.1) * dZ}
    return SDE.from_equations(equations, **keywords | changes)


def test_equations_are_split_into_drift_and_diffusion():
    model = full_model()
    assert model.drift == sp.Matrix([a + t, 0])
    assert model.diffusion == sp.diag(a * p, sp.Max(p, x, sp.Rational(1, 10)))
    assert model.correlation == sp.Matrix([[1, rho], [rho, 1]])
    assert model.parameters == (a, b, rho)
    assert model.params == {a: 2.0, rho: -0.7}
    assert model.domain == {x: (-sp.oo, sp.oo), p: (0, 1)}


def test_drivers_and_parameters_are_in_natural_order():
    tenth, second = wiener("dW10 dW2")
    k10, k2 = sp.symbols("k10 k2")
    model = SDE.from_equations({x: k10 * tenth + k2 * second})
    assert model.drivers == ("dW2", "dW10")
    assert model.parameters == (k2, k10)
    assert model.diffusion == sp.Matrix([[k2, k10]])


def test_a_piecewise_equation_is_split_piece_by_piece():
    model = SDE.from_equations({x: sp.Piecewise((dt, t < 1), (x * dW, True))}, time=t)
    assert [model.drift[0].subs(t, s) for s in (0, 2)] == [1, 0]
    assert [model.diffusion[0].subs(t, s) for s in (0, 2)] == [0, x]


def test_a_correlated_driver_survives_a_zero_coefficient():
    model = SDE.from_equations({x: dW, y: 0 * dZ}, correlation={(dW, dZ): 0.5})
    assert model.diffusion == sp.Matrix([[1, 0], [0, 0]])


@pytest.mark.parametrize("none", [[], [[], []], sp.zeros(2, 0), np.zeros((2, 0))])
def test_a_model_may_have_no_noise(none):
    assert SDE([x, y], [y, -x], none).diffusion.shape == (2, 0)


@pytest.mark.parametrize("value", [0.1, 0.1 + 0.2, 1e-300, 5e-324, 1.7976931348623157e308, 1 / 3])
def test_floats_become_rationals_that_round_trip(value):
    coefficient = SDE(x, value * x, 1).drift[0] / x
    assert coefficient == sp.Rational(repr(value))
    assert coefficient.p / coefficient.q == value


def test_signs_imply_domains_and_ends_may_be_parameters():
    n = sp.Symbol("n", nonpositive=True)
    model = SDE([p, n, x], [0, 0, 0], [], domain={"x": (None, a)})
    assert model.domain == {p: (0, sp.oo), n: (-sp.oo, 0), x: (-sp.oo, a)}
    assert model.parameters == (a,)


def test_singular_and_estimated_correlations_are_accepted():
    assert SDE(x, 0, [1, 1, 1], correlation=np.ones((3, 3))).correlation == sp.ones(3)
    estimate = np.corrcoef(np.random.default_rng(0).normal(size=(6, 4)))
    matrix = SDE(x, 0, [1] * 6, correlation=estimate).correlation
    assert matrix == matrix.T
    np.testing.assert_allclose(np.array(matrix, dtype=float), estimate, atol=1e-15)


def test_a_positive_parameter_may_be_zero():
    assert SDE(x, 0, p, params={p: 0}).params == {p: 0.0}


def triple(r12, r13, r23):
    return [[1, r12, r13], [r12, 1, r23], [r13, r23, 1]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SDE([x, y], [0], sp.eye(2)), "drift has 1 entries"),
        (lambda: SDE([x, y], [0, 0], [a, b]), r"sympy.diag\(a, b\)"),
        (lambda: SDE([x, y], [0, 0], [[a, b]]), "transposed"),
        (lambda: SDE([x, y], [0, 0], [[a, b], [a]]), "different lengths"),
        (lambda: SDE([x, x], [0, 0], []), "x twice"),
        (lambda: SDE(x, sp.Symbol("x"), 1), "Two different symbols are named x"),
        (lambda: SDE(x, a, 1, params={sp.Symbol("a"): 1}), "Two different symbols"),
        (lambda: SDE(x, x * dt, 1), "from_equations"),
        (lambda: SDE(x, 0, dW), "from_equations"),
        (lambda: SDE(x, sp.I * x, 1), "complex"),
        (lambda: SDE(x, sp.asin(2), 1), "complex"),
        (lambda: SDE(x, float("nan"), 1), "not a finite"),
        (lambda: SDE(x, x / 0, 1), "not a finite"),
        (lambda: SDE(x, sp.Dummy("k"), 1), "Dummy"),
        (lambda: SDE(sp.Symbol("k", integer=True), 0, 1), "discrete"),
        (lambda: SDE(x, 0, 1, calculus="Ito"), "'ito' or 'stratonovich'"),
        (lambda: SDE(x, 0, 1, time=x), "both the time"),
        (lambda: SDE(x, a, 1, params={"c": 1}), "Its parameters: a"),
        (lambda: SDE(x, a, 1, params={a: 1, "a": 2}), "twice"),
        (lambda: SDE(x, a, b, params={a: b}), "finite number"),
        (lambda: SDE(x, p, 1, params={p: -1}), "declared"),
        (lambda: SDE(p, 0, 1, x0=-1), "outside its domain"),
        (lambda: SDE(x, 0, 1, x0=2, domain={x: (0, a)}, params={a: 1}), "outside its domain"),
        (lambda: SDE([x, y], [0, 0], [], x0={x: y}), "x0 depends on y"),
        (lambda: SDE(x, 0, 1, domain={x: (1, 0)}), "empty"),
        (lambda: SDE(p, 0, 1, domain={p: (-1, 1)}), "confined"),
        (lambda: SDE(x, 0, 1, boundary={x: "absorb"}), "no finite end"),
        (lambda: SDE(p, 0, 1, boundary={p: "stick"}), "'absorb' or 'reflect'"),
        (lambda: SDE(x, 0, [1, 1], correlation=sp.eye(3)), "Give a 2×2"),
        (lambda: SDE(x, 0, [1, 1], correlation=[[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: SDE(x, 0, [1, 1], correlation=[[4, 0], [0, 1]]), "diagonal"),
        (lambda: SDE(x, 0, [1, 1], correlation={(dW, dZ): 0.5}), "not a driver"),
        (lambda: SDE(x, 0, [1, 1], correlation=[[1, x], [x, 1]]), "correlation depends on x"),
        (lambda: SDE(x, 0, [1] * 3, correlation=triple(0.9, 0.9, -0.9)), "semidefinite"),
        (lambda: SDE(x, 0, [1] * 3, correlation=triple(a, a, a), params={a: -0.6}), "eigenvalue"),
        (lambda: full_model(params={rho: 1.01}), "between -1 and 1"),
        (lambda: SDE(sp.symbols("u:501"), [], []), "limit is 500"),
        (lambda: SDE(x, 0, [1] * 501), "limit is 500"),
        (lambda: SDE.from_equations({x: x + dW}), "no differential"),
        (lambda: SDE.from_equations({x: x * sp.Symbol("dt")}), "plain symbol"),
        (lambda: SDE.from_equations({x: dW * dZ}), "not linear"),
        (lambda: SDE.from_equations({x: sp.sqrt(dt) * dW}), "not linear"),
        (lambda: SDE.from_equations({x: sp.sin(dW)}), "not linear"),
        (lambda: wiener("dt"), "cannot be named dt"),
    ],
)
def test_a_malformed_model_is_refused_with_its_cause(build, message):
    with pytest.raises(ModelError, match=message):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda: SDE("x", 0, 1),
        lambda: SDE(x, "x + 1", 1),
        lambda: SDE([x, y], [0, 0], [["x"], [1]]),
        lambda: SDE(x, lambda u: u, 1),
        lambda: SDE(x, x > 0, 1),
        lambda: SDE(x, True, 1),
        lambda: SDE(x, None, 1),
        lambda: SDE({x, y}, [0, 0], []),
        lambda: SDE(x, a, 1, params={a: "1"}),
        lambda: SDE(x, 0, 1, x0="1"),
        lambda: SDE(x, 0, 1, domain={x: ("0", 1)}),
        lambda: SDE(x, 0, [1, 1], correlation=0.5),
        lambda: SDE.from_equations({x: "dW"}),
        lambda: SDE.from_equations({x: dW}, parms={}),
    ],
)
def test_a_wrong_type_is_both_a_type_error_and_a_model_error(build):
    with pytest.raises(TypeError) as caught:
        build()
    assert isinstance(caught.value, ModelError)


def test_a_model_is_immutable():
    model = full_model()
    with pytest.raises(AttributeError):
        model.name = "other"
    with pytest.raises(TypeError):
        model.params[a] = 3


def test_copies_are_equal_and_hash_alike():
    model = full_model()
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), replace(model)):
        assert (other, hash(other), fingerprint(other)) == (model, hash(model), fingerprint(model))


def test_replace_drops_the_defaults_of_parameters_that_left():
    assert replace(SDE(x, a, b, params={a: 1, b: 2}), drift=0).params == {b: 2.0}


def test_every_difference_changes_the_fingerprint():
    models = [
        full_model(),
        full_model(name="other"),
        full_model(calculus="stratonovich"),
        full_model(time=None),
        full_model(boundary={p: "absorb"}),
        full_model(domain={p: (0, 2)}),
        full_model(correlation={(dW, dZ): -rho}),
        full_model(params={"a": 2, rho: float(np.nextafter(-0.7, 0))}),
        full_model(x0={"x": b, p: float(np.nextafter(0.5, 1))}),
        SDE(x, sp.Symbol("k"), 1),
        SDE(x, sp.Symbol("k", positive=True), 1),
        SDE(x, table("f")(x), 1),
        SDE(x, table("g")(x), 1),
        SDE(x, 0, [1, 0]),
        SDE(x, 0, [0, 1]),
    ]
    assert len(set(map(fingerprint, models))) == len(set(models)) == len(models)


def test_the_fingerprint_is_the_same_under_another_hash_seed():
    script = (
        "import pickle, sys; from nvsde.model.sde import fingerprint;"
        "print(fingerprint(pickle.load(sys.stdin.buffer)))"
    )
    result = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(full_model()),
        env=os.environ | {"PYTHONHASHSEED": "12345"},
        capture_output=True,
        check=True,
    )
    assert result.stdout.decode().strip() == fingerprint(full_model())
