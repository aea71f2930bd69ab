import mpmath
import pytest
import sympy as sp
from nvsde import lie_bracket, rk4_error

x, y, z = sp.symbols("x y z")


def test_the_bracket_has_the_papers_sign():
    u, v = sp.Matrix([x * y, sp.sin(x)]), sp.Matrix([y**2, x + y])
    expected = v.jacobian([x, y]) * u - u.jacobian([x, y]) * v
    assert sp.expand(lie_bracket(u, v, [x, y]) - expected) == sp.zeros(2, 1)


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        ([x], [x / 120]),
        ([x**2], [x**6 / 24]),
        ([sp.sqrt(x)], [5 / (3072 * x ** sp.Rational(3, 2))]),
        ([sp.sin(x)], [-(9 * sp.sin(x) ** 4 + 10 * sp.sin(x) ** 2 - 24) * sp.sin(x) / 2880]),
        ([y, -x], [y / 120, -x / 120]),
        (
            [x * y, x],
            [-x * y * (x**2 - x * y**2 - y**4) / 120, x * (x + 2 * y**2) * (3 * x + y**2) / 240],
        ),
    ],
)
def test_rk4_error_has_its_tabulated_values(field, expected):
    difference = rk4_error(field, [x, y][: len(field)]) - sp.Matrix(expected)
    assert sp.simplify(difference).is_zero_matrix


def test_rk4_error_is_the_limit_that_defines_it():
    field, state = [y * z + sp.sin(x), sp.exp(x * z), x * y**3 - z**2], [x, y, z]
    function = sp.lambdify(state, field, "mpmath")
    with mpmath.workdps(70):
        start, theta = mpmath.matrix([0.25, 0.5, -0.75]), mpmath.mpf(10) ** -8

        def rk4(point, h):
            k1 = mpmath.matrix(function(*point))
            k2 = mpmath.matrix(function(*(point + h / 2 * k1)))
            k3 = mpmath.matrix(function(*(point + h / 2 * k2)))
            k4 = mpmath.matrix(function(*(point + h * k3)))
            return point + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

        fine = start
        for _ in range(100):  # its own error is 10⁻⁸ of one step's
            fine = rk4(fine, theta / 100)
        limit = [float(value) for value in (fine - rk4(start, theta)) / theta**5]
    computed = rk4_error(field, state).subs({x: 0.25, y: 0.5, z: -0.75})
    assert [float(value) for value in computed] == pytest.approx(limit, rel=1e-6)
