import pytest
import sympy as sp
from nvsde import SDE, table
from nvsde.structure.poles import split_drift

x, y, a = sp.symbols("x y a", real=True)
p = sp.Symbol("p", positive=True)


@pytest.mark.parametrize(
    ("drift", "denominators"),
    [
        (a / sp.tan(x), {sp.sin(x)}),
        (sp.coth(x) - x, {sp.tanh(x)}),
        (a * (1 / x + 1 / (2 - 2 * x) - x), {x, x - 1}),
        (1 / (x * (x - 1)), {x * (x - 1)}),
        (sp.erf(x) / (x**3 - 2), {x**3 - 2}),
        (table("push")(x) / (sp.exp(x) - 2), {sp.exp(x) - 2}),
        (1 / (x**2 - 10**10), {x**2 - 10**10}),
        (1 / (10**14 * x**2 - 1), {10**14 * x**2 - 1}),
        (x / (1 - sp.exp(-x)), set()),
        (sp.coth(x) - 1 / x, set()),
        (x / (1 + x**2), set()),
        (sp.Piecewise((1 / x, x > 1), (1, True)), set()),
    ],
)
def test_simple_poles_are_split_off_and_bounded_quotients_are_not(drift, denominators):
    split = split_drift(SDE(x, drift, 1))
    assert split.complete and {pole.denominator for pole in split.poles} == denominators
    whole = split.rest[0] + sum(pole.residues[x] / pole.denominator for pole in split.poles)
    assert sp.simplify((whole - drift).subs({x: sp.Rational(3, 10), a: 2})).equals(0)


def test_a_removable_quotient_with_rounded_coefficients_is_no_pole():
    split = split_drift(SDE(x, (0.01 * x + 0.55) / (1 - sp.exp(-0.1 * x - 5.5)), 1))
    assert split.complete and not split.poles


@pytest.mark.parametrize("drift", [1 / x**3, x * sp.cot(x), 1 / sp.sqrt(abs(x))])
def test_other_poles_leave_the_split_incomplete(drift):
    assert not split_drift(SDE(x, drift, 1)).complete


@pytest.mark.parametrize(
    "model",
    [
        SDE(p, -p / (1 + p), 1),
        SDE(p, 1 / p, p),
        SDE([x, y], [y, 1 / x], [[0], [1]]),
        SDE(p, 1 / p, 1, boundary={p: "absorb"}),
    ],
    ids=["outside the domain", "vanishing noise", "no noise", "an end with a rule"],
)
def test_a_pole_that_the_noise_cannot_cross_is_left_alone(model):
    split = split_drift(model)
    assert split.complete and not split.poles
