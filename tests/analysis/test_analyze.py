import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import sympy as sp
from nvsde import SDE, ModelError, analyze
from nvsde.models import heston

S = sp.Symbol("S", positive=True)
x, y, t, r, xi, rho = sp.symbols("x y t r xi rho", real=True)


def prose(analysis):
    return " ".join(re.sub("[│─]", " ", str(analysis)).split())


def test_the_fields_are_the_columns_times_the_lower_cholesky_factor():
    correlation = sp.Matrix([[1, rho, r], [rho, 1, xi], [r, xi, 1]])
    model = SDE([x, y], [0, 0], [[x, 1, y], [y**2, x, 2]], correlation=correlation)
    at = {rho: 0.3, r: -0.2, xi: 0.5, x: 1.5, y: 0.7}
    fields = sp.Matrix.hstack(*analyze(model).fields[1:]).subs(at)
    assert (fields - model.diffusion.subs(at) * correlation.subs(at).cholesky()).norm() < 1e-14


def test_hestons_bracket_is_the_textbook_one():
    assert analyze(heston).bracket(2, 1) == sp.Matrix([S * xi * sp.sqrt(1 - rho**2) / 2, 0])


def test_the_drift_moves_time_in_brackets_and_flows():
    analysis = analyze(SDE(x, t, t**2, time=t))
    assert analysis.bracket(0, 1) == sp.Matrix([2 * t])
    drift, noise = analysis.flows
    assert sp.expand(drift.closed_form[0]) == x + t * drift.theta + drift.theta**2 / 2
    assert sp.expand(noise.closed_form[0]) == x + t**2 * noise.theta


def test_a_flow_without_a_closed_form_names_its_method_and_error():
    analysis = analyze(SDE(x, sp.erf(x), sp.erf(x) + x, calculus="stratonovich"))
    assert [(f.closed_form, f.method) for f in analysis.flows] == [(None, "rk2"), (None, "rk4")]
    assert "h_V" in str(analysis)
    assert sp.sympify(analysis.to_dict()["fields"][1]["rk4_error"]["x"]).subs("x", 1).n() == (
        pytest.approx(float(analysis.rk4_error(1)[0].subs(x, 1)))
    )


def test_bad_arguments_are_refused():
    with pytest.raises(IndexError, match="no field -1"):
        analyze(heston).bracket(-1, 1)
    with pytest.raises(ModelError, match="not a parameter"):
        analyze(heston, params={"vol": 1})
    with pytest.raises(ModelError, match="between -1 and 1"):
        analyze(heston, params={rho: 2})
    with pytest.raises(ModelError, match="not a finite"):
        analyze(SDE(x, x / r, 1), params={r: 0})
    with pytest.raises(TypeError, match="Expected an nvsde.SDE"):
        analyze("heston")


def test_hestons_orders_are_expected_and_not_guaranteed():
    assert "not Lipschitz, so the orders are expected and not guaranteed" in prose(analyze(heston))
    assert analyze(heston).to_dict()["guaranteed"] is False


def test_black_scholes_is_guaranteed_exact():
    report = analyze(SDE(S, r * S, xi * S)).to_dict()
    assert (report["strong_order"], report["guaranteed"]) == ("exact", True)


def test_a_jump_is_reported_in_place_of_a_drift():
    analysis = analyze(SDE(x, 0, 2 + sp.sign(x)))
    assert "NV does not apply" in prose(analysis)
    assert analysis.to_dict()["jumps"] == [
        "the coefficient sign(x) + 2 of dW1 in dx may jump at x = 0"
    ]
    with pytest.raises(ModelError, match="Dirac delta"):
        _ = analysis.fields


def test_names_stay_text_in_every_rendering():
    name = '[bold]"a"\n\x1b[31m}$_%'
    analysis = analyze(SDE(sp.Symbol(r"\sigma_1"), 0, 1, name=name))
    assert r'[bold]"a"\n\x1b[31m}$_%' in str(analysis)
    assert json.loads(analysis.to_json())["model"]["name"] == name
    latex = re.sub(r"\\[{}$%]", "", analysis._repr_latex_())
    assert (latex.count("{"), latex.count("$"), latex.count("%")) == (latex.count("}"), 4, 0)


def test_latex_shows_the_formulas():
    assert r"S\,\sqrt{v}" in analyze(heston)._repr_latex_()


def test_a_long_cholesky_factor_is_not_written_out():
    assets = sp.symbols("S:8", positive=True)
    correlation = sp.ones(8) * rho + sp.eye(8) * (1 - rho)
    report = analyze(SDE(assets, assets, sp.diag(*assets), correlation=correlation)).to_dict()
    assert (report["mixed"], report["guaranteed"]) == (False, True)
    assert report["fields"][3]["components"] == {"S2": "S2"}


def assert_has_shape_of(today, stored):
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_has_shape_of(today[key], value)
    elif isinstance(stored, list) and stored:
        assert_has_shape_of(today[0], stored[0])
    else:
        assert type(today) is type(stored)


def test_the_report_keeps_every_key_of_format_1():
    stored = json.loads(Path(__file__).with_name("report_format_1.json").read_text("utf-8"))
    today = json.loads(analyze(heston).to_json())
    assert today["format"] == stored["format"] == 1
    assert_has_shape_of(today, stored)


def test_importing_the_analysis_loads_nothing_heavy():
    script = "import sys; from nvsde import analyze; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert {b"rich", b"scipy", b"numba"}.isdisjoint(loaded.stdout.split())
