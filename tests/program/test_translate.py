import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE

from tests.program.evaluation import evaluated

u = sp.Symbol("u", real=True)


def values_of(exprs, points):
    """With u as a parameter, and not a state variable."""
    return evaluated(exprs, [], np.empty((len(points), 0)), u=points)


def test_functions_agree_with_sympy():
    names = (
        "tan cot sec csc sinh cosh coth sech csch asin acos atan acot asinh atanh acsch erf erfc"
    )
    exprs = [getattr(sp, name)(u) for name in (*names.split(), "gamma", "sinc", "sign", "frac")]
    exprs += [sp.ceiling(5 * u), sp.Mod(u, 0.3), sp.atan2(u, -2), sp.loggamma(2 + u), 2**u, u**-7]
    exprs += [sp.acosh(2 + u), sp.Max(u, u**2, 0.2), sp.Min(u, 0), sp.Heaviside(u), abs(u) ** 1.5]
    exprs += [sp.Piecewise((sp.log(u), (u > 0) & (u < 0.5)), (u, sp.Ne(u, 0.75)), (7, True))]
    points = [-0.875, -1e-3, 0.25, 0.75]
    expected = [[float(e.subs(u, p)) for e in exprs] for p in points]
    assert_allclose(values_of(exprs, points), expected, rtol=1e-13)


def test_huge_and_tiny_numbers_round_trip():
    numbers = [10**30, sp.Rational(1, 3**50), 0.1 + 0.2, sp.Rational(10**400 + 1, 10**399), sp.pi]
    assert_allclose(values_of([n * u for n in numbers], [1.0]), np.array([numbers], float), rtol=0)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (sp.besselj(0, u), "besselj is not supported"),
        (sp.Function("f")(u), "undefined function"),
        (10**400 * u, "overflows"),
    ],
)
def test_what_cannot_be_compiled_is_named(drift, message):
    with pytest.raises(nvsde.ModelError, match=message):
        nvsde.compile(SDE(u, drift, 1))
