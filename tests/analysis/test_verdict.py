import math

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from nvsde import SDE, analyze
from nvsde.structure.commutativity import proved_to_commute, strong_order
from nvsde.structure.drifts import loadings

from benchmarks import verdicts

x, y, z, t, a, b, rho, xi = sp.symbols("x y z t a b rho xi", real=True)
S, v = sp.symbols("S v", positive=True)
HESTON = SDE(
    [S, v],
    [a * S, b - v],
    sp.diag(sp.sqrt(v) * S, xi * sp.sqrt(v)),
    correlation=[[1, rho], [rho, 1]],
)


def noise(*columns, state=(x, y), **keywords):
    return SDE(state, [0] * len(state), sp.Matrix(columns).T, calculus="stratonovich", **keywords)


def shear(coefficient, **keywords):
    """Fields whose bracket is (−∂coefficient/∂y, 0)."""
    return noise([coefficient, 0], [0, 1], **keywords)


def assert_refuted(model):
    """The verdict is False, and SymPy's own Cholesky factor and Jacobians confirm the witness."""
    verdict = analyze(model).commutativity
    assert verdict.holds is False
    assert not verdict
    witness = verdict.witness
    for symbol, (low, high) in model.domain.items():
        assert low.subs(witness.point) < witness.point[symbol] < high.subs(witness.point)
    fields = model.diffusion * model.correlation.subs(witness.point).cholesky()
    first, second = (fields[:, j - 1] for j in witness.pair)
    bracket = second.jacobian(model.state) * first - first.jacobian(model.state) * second
    expected = bracket.subs(witness.point).evalf(60, maxn=1000)
    assert expected.norm() > 0
    assert (expected - witness.bracket).norm() < 1e-12 * expected.norm()
    return witness


@pytest.mark.parametrize(
    "model",
    [
        HESTON,
        shear(y),
        shear(1 + 1e-30 * y),
        shear(sp.sin(y) ** 2 + sp.cos(y) ** 2 + 1e-200 * y),
        shear(sp.Max(y - 50, 0)),
        shear(sp.Min(y + 1e12, 0)),
        shear(sp.Max(0, sp.Min(y - 50, 0.001))),
        shear(y * sp.Max(x + y - 1e5, 0)),
        shear(y * sp.Max(x - 50, 0) * sp.Max(-70 - y, 0)),
        shear(y * sp.Max(a - 50, 0)),
        shear(sp.sqrt(y - 1000)),
        shear(sp.sqrt(y**2) - y),
        shear(sp.exp(-(y**2) - 1000)),
        shear(sp.erf(y) * sp.gamma(x)),
        shear(sp.sqrt(y * (a - y)), domain={y: (0, a)}, x0={y: 0}),
        shear(t * y, time=t),
        noise([y, 0], [0, 1], [1, 0], correlation=[[1, a, b], [a, 1, rho], [b, rho, 1]]),
    ],
    ids=lambda model: str(model.diffusion[0]),
)
def test_a_bracket_that_is_not_zero_gets_a_true_witness(model):
    assert_refuted(model)
    assert strong_order(model) == 0.5


@pytest.mark.parametrize(
    "model",
    [
        noise([x, y], [-y, x]),
        noise([x**a, y], [2 * x**a, 0]),
        noise([abs(x), 0], [3 * abs(x), sp.Max(y, 0)]),
        noise([sp.Function("f")(x), 0], [a * sp.Function("f")(x), sp.Function("g")(y)]),
        noise([1, 0.1 * y], [sp.exp(0.3 * x) * y**-3, 0]),
        noise([1, 0.1 * 3 * y], [0, sp.exp(0.3 * x)]),
        shear(sp.Max(y - 50, 0), domain={y: (0, 50)}),
        shear(abs(y) - y, domain={y: (0, sp.oo)}),
        shear(sp.sin(y) ** 2 + sp.cos(y) ** 2),
        shear(y, correlation=[[1, -1], [-1, 1]]),
        noise([x, 0], [0, y], correlation=[[1, rho], [rho, 1]]),
    ],
    ids=lambda model: str(model.diffusion.tolist()),
)
def test_commuting_fields_are_proved_to(model):
    verdict = analyze(model).commutativity
    assert verdict.holds is True
    assert (bool(verdict), verdict.witness, verdict.conditions) == (True, None, [])
    assert strong_order(model) >= 1


def test_only_a_float_is_read_as_a_nearby_decimal():
    def model(rate):
        return noise([1, rate * y], [0, sp.exp(0.3 * x)])

    assert "0.30000000000000004 as 0.3" in analyze(model(0.1 * 3)).commutativity.reason
    assert proved_to_commute(loadings(model(0.1 * 3)), model(0.1 * 3))
    assert_refuted(model(sp.Rational("0.30000000000000004")))
    assert_refuted(model(0.300000000000001))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (shear(sp.Function("f")(y)), "undefined f"),
        (shear(sp.sign(y)), "jump"),
        (SDE(x, 0, sp.sign(x)), "jump"),
        (shear(y * (sp.gamma(S + 1) - S * sp.gamma(S))), "no point was found"),
    ],
)
def test_what_is_neither_proved_nor_refuted_is_undecided(model, reason):
    verdict = analyze(model).commutativity
    assert (verdict.holds, bool(verdict)) == (None, False)
    assert reason in verdict.reason
    assert strong_order(model) == 0.5


def test_a_delta_in_a_bracket_blocks_the_proof():
    assert not proved_to_commute([{x: sp.sign(y)}, {y: sp.S.One}], shear(1))


def test_a_proof_past_its_budget_is_undecided():
    many = sp.symbols("k:22")
    hidden_zero = sp.prod(k + y for k in many) - sp.prod(2 * k + 2 * y for k in many) / 2**22
    verdict = analyze(noise([y * hidden_zero.subs(y, x), 0], [0, 1])).commutativity
    assert verdict.holds is None
    assert "budget" in verdict.reason


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (HESTON, [{xi: 0}, {rho: 1}, {rho: -1}]),
        (shear(y), []),
        (shear((a - 2 * b) * y), [{a: 2 * b}]),
        (shear(a * y + b * y**2), [{a: 0, b: 0}]),
        (shear((a**2 - 2) * y), [{a: sp.sqrt(2)}, {a: -sp.sqrt(2)}]),
        (shear((a**2 + 1) * y), []),
        (shear((v + 1) * y), []),
        (noise([S**a], [S**b], state=[S]), [{a: b}]),
        (noise([S**a], [sp.sqrt(S)], state=[S]), [{a: sp.S.Half}]),
    ],
)
def test_conditions_are_the_admissible_values_that_cancel_the_bracket(model, expected):
    conditions = analyze(model).commutativity.conditions
    assert len(conditions) == len(expected)
    assert all(condition in conditions for condition in expected)


@pytest.mark.parametrize(("fact", "root"), [("integer", 1), ("noninteger", sp.S.Half)])
def test_a_condition_respects_the_assumptions_of_its_parameter(fact, root):
    k = sp.Symbol("k", **{fact: True})
    assert analyze(shear((k - 1) * (2 * k - 1) * y)).commutativity.conditions == [{k: root}]


@pytest.mark.parametrize(
    ("params", "holds"),
    [({xi: 0}, True), ({"rho": -1.0}, True), ({xi: 1e-30}, False), ({rho: 1 - 1e-12}, False)],
)
def test_given_values_are_judged_exactly(params, holds):
    assert analyze(HESTON, params=params).commutativity.holds is holds


def test_default_values_do_not_decide_the_verdict():
    assert assert_refuted(shear(a * y, params={a: 0})).point[a] != 0


def test_a_singular_correlation_is_judged_on_the_mixed_fields():
    def model(*columns):  # the first two drivers are one
        return noise(*columns, correlation=[[1, 1, 0], [1, 1, 0], [0, 0, 1]])

    assert analyze(model([y, 0], [1 - y, 0], [0, 1])).commutativity.holds is True
    witness = analyze(model([y, 0], [y, 0], [0, 1])).commutativity.witness
    assert (witness.pair, [float(value) for value in witness.bracket]) == ((1, 3), [-2, 0])


@pytest.mark.parametrize(
    ("model", "order", "exact"),
    [
        (SDE(S, a * S, b * S), math.inf, True),
        (SDE(x, -x, []), math.inf, True),
        (SDE(S, t * S, S, time=t), math.inf, True),
        (SDE(x, sp.Piecewise((1, t < 1), (2, True)), 1, time=t), math.inf, True),
        (SDE(x, -a * x, b), 1, False),
        (SDE(x, 0, t, time=t), 1, False),
        (SDE(x, 0, sp.Piecewise((1, t < 1), (2, True)), time=t), 1, None),
        (SDE(x, sp.sign(x), 1), 1, None),
        (SDE(x, 0, 1 + abs(x)), 1, None),
        (SDE(S, 0, 1, boundary={S: "reflect"}), 1, None),
        (HESTON, 0.5, False),
    ],
)
def test_exactness_counts_time_jumps_and_boundaries(model, order, exact):
    analysis = analyze(model)
    assert (analysis.strong_order, analysis.exactness.holds) == (order, exact)


def test_a_dense_basket_is_decided_without_its_cholesky_factor():
    assets = sp.symbols("S:60", positive=True)
    correlation = np.corrcoef(np.random.default_rng(0).normal(size=(60, 200)))
    basket = SDE(assets, assets, sp.diag(*assets), correlation=correlation)
    assert strong_order(basket) == math.inf
    columns = sp.diag(assets[0] * assets[59], *assets[1:])
    assert (
        analyze(SDE(assets, assets, columns, correlation=correlation)).commutativity.holds is False
    )


SHAPES = [
    lambda e: e**2,
    lambda e: e**3 - e,
    sp.sin,
    sp.exp,
    sp.tanh,
    sp.atan,
    lambda e: sp.sqrt(1 + e**2),
    lambda e: sp.log(1 + e**2),
    lambda e: 1 / (2 + sp.cos(e)),
    lambda e: e * abs(e),
]
COMMUTING = [([1, 0], [0, 1]), ([x, 0], [0, y]), ([x, y], [-y, x]), ([1, y], [0, sp.exp(x)])]
changes = st.lists(
    st.tuples(st.sampled_from(SHAPES), st.sampled_from([1, -2, a, sp.Rational(3, 10)])),
    min_size=1,
    max_size=2,
)


def pushed_forward(fields, shears):
    """The fields after the changes of coordinates (x, y) → (y, x + c·f(y))."""
    fields = [sp.Matrix(field) for field in fields]
    for shape, c in shears:
        jacobian = sp.Matrix([y, x + c * shape(y)]).jacobian([x, y])
        back = {x: y - c * shape(x), y: x}
        fields = [(jacobian * field).xreplace(back) for field in fields]
    return noise(*map(list, fields))


@given(st.sampled_from(COMMUTING), changes)
def test_commuting_fields_in_other_coordinates_are_never_refuted(fields, shears):
    verdict = analyze(pushed_forward(fields, shears)).commutativity
    assert verdict.holds is not False
    if all(shape is not SHAPES[-1] for shape, _ in shears):
        assert verdict.holds is True


@given(st.sampled_from(COMMUTING), changes, st.sampled_from([0, 8, 30]))
def test_perturbed_fields_in_other_coordinates_are_refuted(fields, shears, digits):
    first, second = fields
    perturbed = [first[0] + x**2 * y**2 / 10**digits, first[1]]
    assert analyze(pushed_forward([perturbed, second], shears)).commutativity.holds is False


@pytest.mark.parametrize("number", range(12))
def test_random_kinked_fields_are_decided_rightly(number):
    assert verdicts.outcome(number) == "right"


@pytest.mark.parametrize(
    "field", [abs(sp.sin(sp.sinh(x))), sp.Piecewise((sp.sinh(x), sp.sinh(x) < 1), (1, True))]
)
def test_a_kink_at_a_threshold_that_is_not_linear_is_decided(field):
    assert analyze(SDE([x, y], [0, 0], [[field, 2 * field], [1, 2]])).commutativity.holds is True
