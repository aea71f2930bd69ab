import pytest
import sympy as sp
from nvsde import SDE, models
from nvsde.testing import assert_commutes

x, y, a = sp.symbols("x y a", real=True)


def test_parameters_stay_symbolic_unless_they_are_given():
    model = SDE([x, y], [0, 0], [[a * y, 0], [0, 1]], params={a: 0})
    assert_commutes(model, params={a: 0})
    with pytest.raises(AssertionError, match=r"(?s)does not commute.*commutes if a = 0"):
        assert_commutes(model)


def test_a_failure_gives_the_bracket():
    # [(S, 0), (0, 1)] = (-1, 0)
    with pytest.raises(AssertionError, match=r"it is \(-1\.0*, 0\)"):
        assert_commutes(models.clark_cameron)


def test_an_undecided_verdict_fails_and_says_so():
    with pytest.raises(AssertionError, match="is not proved to commute"):
        assert_commutes(SDE([x, y], [0, 0], [[sp.Function("f")(y), 0], [0, 1]]))
