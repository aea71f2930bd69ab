import json
import math
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde.estimators.result import Estimate, Gradient, Level, Sensitivity

S = sp.Symbol("S", positive=True)
STORED = json.loads((Path(__file__).parent / "estimate_format_1.json").read_text())

ONE = Estimate(
    value=8.68612345,
    stderr=0.00234,
    bias=0.0011,
    converged=True,
    method="mlmc-nv",
    cost=1_500_000,
    levels=(
        Level(1, 2, 500_000, 8.5, 120.0, 4.5, 1_000_000),
        Level(2, 4, 2048, -0.25, 0.5, 30.0, 40_960),
    ),
    gradient=Gradient({S: Sensitivity(0.63651, 0.00012, 0.0001, "pathwise")}),
    tol=0.003,
    seed=1,
    extrapolated=False,
    warnings=(),
)
pair = np.array([1.5, 0.0])
STRIP = replace(
    ONE,
    value=pair,
    stderr=np.array([0.25, math.inf]),
    bias=0 * pair,
    converged=False,
    levels=(Level(0, 1, 64, pair, pair, np.array([3, math.inf]), 64),),
    gradient=Gradient({S: Sensitivity(pair, pair / 2, 0 * pair, "differences")}),
    warnings=("A doubt.",),
)


def test_it_prints_to_the_digits_that_its_error_allows():
    assert repr(ONE) == "<Estimate 8.6861 +- 0.0023 by mlmc-nv>"
    assert repr(STRIP) == "<Estimate 1.5 +- 0.25, 0 +- inf by mlmc-nv, NOT converged>"
    assert "1000000000.1235 +- 0.0023" in repr(replace(ONE, value=1e9 + 0.123456))
    assert str(ONE).splitlines() == [
        "value          8.6861 +- 0.0023",
        "bias           0.0011",
        "tolerance      0.003, met",
        "method         mlmc-nv",
        "paths x steps  500,000 x 2 + 2,048 x 4",
        "cost           1.5e+06 path-steps",
        "seed           1",
        "d/d S          0.63651 +- 0.00012; bias 0.0001 (pathwise)",
    ]
    assert "NOT met" in str(STRIP) and str(STRIP).endswith("warning        A doubt.")


def test_one_payoff_converts_to_a_float_and_a_list_does_not():
    assert float(ONE) == 8.68612345
    with pytest.raises(TypeError, match="list of payoffs"):
        float(STRIP)


def test_the_gradient_takes_symbols_or_names():
    assert ONE.gradient["S"] is ONE.gradient[S] is ONE.gradient.get("S")
    assert "S" in ONE.gradient and "v" not in ONE.gradient and ONE.gradient.get("v") is None
    with pytest.raises(KeyError, match="not in wrt"):
        ONE.gradient["v"]


@pytest.mark.parametrize("found", [ONE, STRIP])
def test_it_pickles_and_compares_by_value(found):
    copy = pickle.loads(pickle.dumps(found))
    assert copy == found and copy.gradient["S"] == found.gradient[S]
    assert found != replace(found, value=np.nextafter(found.value, 9))
    assert found != replace(found, levels=(replace(found.levels[0], samples=1), *found.levels[1:]))
    assert found != replace(found, gradient=Gradient()) and found != "an estimate"


def test_json_is_the_stored_format_1():
    assert [json.loads(found.to_json()) for found in (ONE, STRIP)] == STORED


@pytest.mark.parametrize("payoff, stored", [(S, STORED[0]), ([S, S**2], STORED[1])])
@pytest.mark.usefixtures("sampled")
def test_a_real_estimate_has_the_stored_keys_and_types(payoff, stored):
    def outline(value):
        if isinstance(value, dict):
            return {key: outline(item) for key, item in value.items() if key != "warnings"}
        return [outline(value[0])] if isinstance(value, list) else type(value)

    found = nvsde.expectation(nvsde.models.black_scholes, payoff, 1, tol=1, seed=1, wrt=[S])
    checks = dict.fromkeys(
        ["tolerance", "time scales", "tails", "spread", "branches", "audit"], True
    )
    assert outline(found.to_dict()) == outline({**stored, "checks": checks, "scheme": "nv"})
    assert json.loads(found.to_json()) == found.to_dict()
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.filterwarnings("error")
def test_the_plot_shows_each_levels_mean_variance_and_cost():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    flat = replace(ONE, levels=(Level(0, 1, 64, 0.0, 0.0, math.inf, 64),))
    figures = [found.plot() for found in (ONE, STRIP, flat)]
    for figure in figures:
        figure.canvas.draw()
        pyplot.close(figure)
    assert [ax.lines[0].get_xydata().tolist() for ax in figures[0].axes] == [
        [[2, 8.5], [4, 0.25]],
        [[2, 120], [4, 0.5]],
        [[2, 1_000_000], [4, 40_960]],
    ]
    assert [len(ax.lines) for ax in figures[1].axes] == [2, 2, 1]
