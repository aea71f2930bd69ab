import pytest
import sympy as sp
from nvsde import SDE, ModelError
from nvsde.structure.drifts import ito_drift, noise_discontinuities, stratonovich_drift

x, y, t, a, beta = sp.symbols("x y t a beta")


def test_hestons_stratonovich_drift_is_the_textbook_one():
    S, v, r, kappa, theta, xi, rho = sp.symbols("S v r kappa theta xi rho")
    heston = SDE(
        [S, v],
        [r * S, kappa * (theta - v)],
        sp.diag(sp.sqrt(v) * S, xi * sp.sqrt(v)),
        correlation=[[1, rho], [rho, 1]],
    )
    assert stratonovich_drift(heston) == {
        S: S * (r - v / 2 - rho * xi / 4),
        v: kappa * (theta - v) - xi**2 / 4,
    }


def test_the_correction_is_that_of_the_cholesky_mixed_fields():
    correlation = sp.Matrix([[10, 3, -2], [3, 10, 5], [-2, 5, 10]]) / 10
    columns = sp.Matrix([[x * y, 1, sp.sin(y)], [x**2, y, x + y]])
    mixed = columns * correlation.cholesky()
    correction = sum((mixed[:, j].jacobian([x, y]) * mixed[:, j] for j in range(3)), sp.zeros(2, 1))
    for calculus, convert, sign in (
        ("ito", stratonovich_drift, -1),
        ("stratonovich", ito_drift, 1),
    ):
        drift = convert(SDE([x, y], [0, 0], columns, correlation=correlation, calculus=calculus))
        difference = sp.Matrix([drift[x], drift[y]]) - sign * correction / 2
        assert sp.expand(difference).is_zero_matrix


@pytest.mark.parametrize(
    ("diffusion", "at_zero"),
    [
        (sp.sqrt(x * (1 - x)), -sp.Rational(1, 4)),
        (sp.sqrt(x) * (1 + x), -sp.Rational(1, 4)),
        (x**beta, 0),
        (sp.Max(x, 0) ** sp.Rational(1, 3), 0),
    ],
)
def test_the_correction_has_no_zero_over_zero_at_the_boundary(diffusion, at_zero):
    drift = stratonovich_drift(SDE(x, 0, diffusion))[x]
    assert drift.subs(beta, sp.Rational(3, 4)).subs(x, 0) == at_zero


@pytest.mark.parametrize(
    "diffusion",
    [
        sp.sign(x),
        1 + sp.Heaviside(x - a),
        sp.floor(x),
        sp.Mod(x, 1),
        x / abs(x),
        x / sp.sqrt(x**2),
        sp.sign(sp.sin(x)),
        sp.Piecewise((1, x > 0), (2, True)),
        sp.Piecewise((x, x < 1), (a, True)),
        sp.Piecewise((1, x**2 + y**2 < 1), (2, True)),
        sp.Piecewise((x, x * y > 0), (0, True)),
        sp.Piecewise((1, (x > 0) & (y > 0)), (0, True)),
        sp.Piecewise((x, (x > 0) & (y > 0)), (0, True)),
        sp.Piecewise((0, x < 0), (x, x < 1), (2, True)),
        sp.Piecewise((1, x < t), (2, True)),
        sp.atan2(y, x),
        sp.atan(1 / x),
    ],
)
def test_a_jump_in_the_state_is_refused_by_both_corrections(diffusion):
    ito = SDE([x, y], [1, 0], [[diffusion], [1]], time=t)
    assert len(noise_discontinuities(ito)) == 1
    assert ito_drift(ito) == {x: 1}
    with pytest.raises(ModelError, match="Dirac delta"):
        stratonovich_drift(ito)
    with pytest.raises(ModelError, match="Dirac delta"):
        ito_drift(SDE([x, y], [1, 0], [[diffusion], [1]], time=t, calculus="stratonovich"))


@pytest.mark.parametrize(
    "diffusion",
    [
        abs(x) + sp.Max(x, y),
        x * sp.Heaviside(x),
        sp.sign(x) * sp.sqrt(abs(x)),
        x / (1 + abs(x)),
        sp.tanh(x / (1 + x**2)),
        sp.Piecewise((sp.sqrt(x), x > 0), (0, True)),
        sp.Piecewise((0, x < 0), (x, x < 1), (1, True)),
        sp.Piecewise((x, x < a), (a, True)),
        sp.Piecewise((1, abs(x) < 1), (x**2, True)),
        sp.Piecewise((x * y, x * y > 0), (0, True)),
        sp.Piecewise((x * y, (x > 0) & (y > 0)), (0, True)),
        sp.Piecewise((x, t < 1), (2 * x, True)),
        sp.sign(a) * x * sp.floor(t),
        sp.sign(y + 1),
    ],
)
def test_a_kink_or_a_jump_in_time_or_outside_the_domain_is_no_jump(diffusion):
    assert (
        noise_discontinuities(SDE([x, y], [0, 0], [[diffusion], [1]], time=t, domain={y: (-1, 5)}))
        == []
    )
