import pytest
import sympy as sp
from nvsde import SDE, ModelError, analyze

x, y, t, rho = sp.symbols("x y t rho", real=True)
a, sigma, T = sp.symbols("a sigma T", positive=True)


def covariance(model):
    return sp.expand(model.diffusion * model.correlation * model.diffusion.T)


def test_clark_cameron_has_error_variance_t_squared_over_two():
    limit = analyze(SDE([x, y], [0, 0], sp.diag(y, 1), x0=[0, 0])).error_sde(T)
    _, _, error_x, error_y = limit.state
    assert dict(limit.x0) == dict.fromkeys(limit.state, 0)
    assert limit.drift.is_zero_matrix
    # The error in y stays 0, so that in x gains variance at the rate T/2 for the time T.
    assert covariance(limit)[2:, 2:] == sp.diag(T / 2 + error_y**2, 0)


def test_ornstein_uhlenbeck_has_the_variance_of_the_theorem():
    limit = analyze(SDE(x, -a * x, sigma)).error_sde(T)
    assert limit.drift[1] == -a * limit.state[1]
    assert covariance(limit) == sp.diag(sigma**2, T**2 * a**2 * sigma**2 / 12)


def test_multiplicative_noise_carries_the_error_with_the_ito_drift():
    limit = analyze(SDE(x, 1, sigma * x, calculus="stratonovich")).error_sde(T)
    error = limit.state[1]
    assert limit.calculus == "ito"
    assert limit.drift == sp.Matrix([1 + sigma**2 * x / 2, sigma**2 * error / 2])
    assert covariance(limit)[1, 1] == sigma**2 * error**2 + T**2 * sigma**2 / 12


@pytest.mark.parametrize(
    ("drift", "columns"), [([-x, -(y**3)], sp.eye(2)), ([0, x], sp.diag(y, x))]
)
def test_correlated_drivers_give_the_law_of_their_mixed_fields(drift, columns):
    factor = sp.Matrix([[1, 0], [rho, sp.sqrt(1 - rho**2)]])
    correlated = analyze(SDE([x, y], drift, columns, correlation=[[1, rho], [rho, 1]]))
    mixed = analyze(SDE([x, y], drift, columns * factor))
    assert covariance(correlated.error_sde(T)) == covariance(mixed.error_sde(T))


def test_time_in_the_noise_is_a_source_of_error():
    assert covariance(analyze(SDE(x, 0, t, time=t)).error_sde(T))[1, 1] == T**2 / 12


def test_the_error_takes_a_name_that_is_free():
    limit = analyze(SDE(x, -sp.Symbol("U_x") * x, 1)).error_sde(1)
    assert [symbol.name for symbol in (*limit.state, *limit.parameters)] == ["x", "U_x_", "U_x"]


@pytest.mark.parametrize(
    ("model", "horizon", "message"),
    [
        (SDE(x, -x, 1), 0, "positive"),
        (SDE(x, -x, 1), "1", "string"),
        (SDE(x, sp.sign(x), 1), 1, "jump"),
        (SDE(a, 0, 1, boundary={a: "absorb"}), 1, "boundary"),
    ],
)
def test_the_law_is_refused_where_the_theorem_has_none(model, horizon, message):
    with pytest.raises(ModelError, match=message):
        analyze(model).error_sde(horizon)
