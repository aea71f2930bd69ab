import pytest
import sympy as sp
from nvsde.symbolic.derivatives import derivative, multiply

x, y, beta = sp.symbols("x y beta")


@pytest.mark.parametrize(
    "expr",
    [
        abs(x - 1) ** 3,
        x * sp.sign(x) + x**2 * sp.Heaviside(x),
        sp.Max(x**2, y, 1 - x),
        sp.Min(sp.sin(x), x * y),
        sp.Piecewise((x**3, x < 0), (sp.exp(x * y), True)),
        (1 + x**2) ** (x * y),
        sp.sqrt(sp.Max(x, 0)),
        sp.atan2(x, y) + sp.erf(x) + sp.Mod(3 * x, 2),
    ],
)
@pytest.mark.parametrize("at", ["-1.3", "0.2", "2.1"])
def test_derivative_is_the_central_difference(expr, at):
    result = derivative(expr, x)
    assert not result.has(sp.re, sp.im, sp.DiracDelta, sp.Derivative)
    at, step, other = sp.Rational(at), sp.Rational(1, 10**10), sp.Rational(7, 10)
    rise = expr.subs({x: at + step, y: other}) - expr.subs({x: at - step, y: other})
    assert abs((rise / (2 * step) - result.subs({x: at, y: other})).evalf(40)) < 1e-15


def test_a_symbolic_power_leaves_no_division():
    assert derivative(x**beta, x) == beta * x ** (beta - 1)
    assert multiply(x**beta, derivative(x**beta, x)) == beta * x ** (2 * beta - 1)


def test_the_chain_rule_passes_through_undefined_functions():
    f = sp.Function("f")
    second = derivative(derivative(f(x**2 * y), x), x)
    assert sp.expand(second.replace(f, sp.sin).doit() - sp.sin(x**2 * y).diff(x, 2)) == 0
