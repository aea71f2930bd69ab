import pytest
import sympy as sp
from nvsde import SDE, analyze

x, y, t, a, beta = sp.symbols("x y t a beta", real=True)
p, k = sp.symbols("p k", positive=True)


def status(name, diffusion, state=x, drift=0, **keywords):
    model = SDE(state, drift, diffusion, calculus="stratonovich", time=t, **keywords)
    return analyze(model).hypotheses[name].status


@pytest.mark.parametrize(
    ("diffusion", "lipschitz", "smooth", "stable"),
    [
        (a * x + 1, "holds", "holds", "holds"),
        (sp.exp(t) * x, "holds", "holds", "holds"),
        (sp.sin(a * x), "holds", "holds", "holds"),
        (sp.tanh(x), "holds", "holds", "holds"),
        (1 / (k + x**2), "holds", "holds", "holds"),
        (1 / (2 + sp.cos(x)), "holds", "holds", "holds"),
        (sp.exp(-(x**2)), "holds", "holds", "holds"),
        (sp.sqrt(1 + x**2), "holds", "holds", "fails"),
        (x**2, "fails", "holds", "fails"),
        (sp.exp(x), "fails", "unknown", "fails"),
        (sp.sqrt(x), "fails", "fails", "fails"),
        (sp.sqrt(abs(x)), "fails", "fails", "fails"),
        (abs(x), "holds", "fails", "unknown"),
        (sp.sin(x**2), "unknown", "holds", "unknown"),
        (x / (1 - t), "unknown", "unknown", "holds"),
        (sp.Function("f")(x), "unknown", "unknown", "unknown"),
    ],
    ids=str,
)
def test_a_scalar_field_is_judged_as_calculus_says(diffusion, lipschitz, smooth, stable):
    names = ("lipschitz", "smooth", "rk4_stability")
    assert [status(name, diffusion) for name in names] == [lipschitz, smooth, stable]


def test_the_domain_counts():
    assert status("lipschitz", x**2, domain={x: (0, 1)}) == "holds"
    assert status("lipschitz", sp.sqrt(x), domain={x: (1, sp.oo)}) == "holds"
    assert status("lipschitz", sp.sqrt(x * (1 - x)), domain={x: (0, 1)}) == "fails"
    assert status("lipschitz", 1 / (x - 1), domain={x: (0, 2)}) != "holds"


def test_a_power_fails_for_the_exponent_that_is_named():
    analysis = analyze(SDE(p, 0, p**beta, params={beta: 0.5}))
    assert "beta = 0.5" in analysis.hypotheses["lipschitz"].detail
    assert analyze(analysis.sde, {beta: 1}).hypotheses["lipschitz"].status == "holds"


def test_a_jump_in_the_drift_is_not_lipschitz():
    assert status("lipschitz", 1, drift=sp.sign(x)) == "fails"


def test_lipschitz_fields_need_not_have_a_lipschitz_correction():
    assert status("lipschitz", 1 + abs(x)) == "holds"
    assert status("lipschitz_correction", 1 + abs(x)) == "fails"
