"""The check of `simulate` names the split scheme where that helps, and only there."""

import nvsde
import pytest
import sympy as sp
from nvsde import SDE, models
from nvsde.studies.split_advice import split_advice

x, y, k = sp.symbols("x y k", real=True)
DRIVEN = SDE([x, y], [y**2 - x**3, -k * y], [[0], [1]], x0=[0, 0])


@pytest.mark.slow
def test_the_advice_cures_a_heated_well():
    asked = {"params": {"gamma": 0.025, "beta": 5}, "seed": 1, "save_at": [300.0]}
    with pytest.warns(UserWarning, match='scheme="split" takes this model by BAOAB'):
        nvsde.simulate(models.langevin, 300.0, 1300, 4000, **asked)
    q = nvsde.simulate(models.langevin, 300.0, 1300, 4000, scheme="split", **asked).q.values
    temperatures = q * (q**3 - q)
    assert temperatures.mean() == pytest.approx(0.2, abs=4 * temperatures.std() / 4000**0.5)


def test_unstable_steps_of_a_fast_factor_get_it_too():
    with pytest.raises(ArithmeticError, match='scheme="split" steps the linear factors'):
        nvsde.simulate(DRIVEN, 1.0, 20, 32, params={k: 1e4}, seed=1)


def test_it_is_not_given_where_it_would_not_help():
    assert "exact at any step" in split_advice(SDE(x, -k * x, 1), {"k": 1.0}, 1.0, 0.5)
    assert split_advice(DRIVEN, {"k": 0.1}, 1.0, 0.5) == ""
    assert split_advice(SDE(x, -1e4 * x - x**3, 1), {}, 1.0, 0.5) == ""
    kicked = SDE(x, -1e4 * x, 1, events=[nvsde.event({x: x + 1}, rate=1)])
    assert split_advice(kicked, {}, 1.0, 0.5) == ""
