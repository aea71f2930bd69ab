"""The split scheme on paths: exact laws, BAOAB, its order, and fast factors."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, dt, models
from scipy.linalg import expm, solve_continuous_lyapunov

x, y, z, t, k, rho = sp.symbols("x y z t k rho", real=True)
S, v = sp.symbols("S v", positive=True)
dW, dZ = nvsde.wiener("dW dZ")
STEIN = SDE.from_equations(
    {S: y * S * dW, y: -k * y * dt + 0.3 * sp.sqrt(2 * k) * dZ},
    correlation={(dW, dZ): rho},
    x0=[1, 0.3],
)


def split(sde):
    return nvsde.compile(sde, scheme="split")


def assert_normal(samples, mean, covariance):
    """Within 4.5 standard errors in each mean and each entry of the covariance."""
    count, variances = len(samples), np.diag(covariance)
    assert (abs(samples.mean(0) - mean) <= 4.5 * np.sqrt(variances / count)).all()
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert (abs(np.cov(samples.T) - covariance) <= 4.5 * errors).all()


def linear_law(A, c, Q, start, T):
    flow, rest = expm(A * T), -np.linalg.solve(A, c)
    settled = solve_continuous_lyapunov(A, -Q)
    return rest + flow @ (start - rest), settled - flow @ settled @ flow.T


def mean_of_a_step(module, payoff, h, start):
    """By Gauss-Hermite nodes and both signs of eta. Copies differ in the digits that are hashed."""
    points, weights = np.polynomial.hermite_e.hermegauss(8)
    drivers = module._MODEL.noise.drivers
    *nodes, sign, _ = np.indices([8] * drivers + [2, 4000]).reshape(drivers + 2, -1)
    increments = points[nodes].T * (1 + 1e-14 * np.arange(len(sign)))[:, None] * math.sqrt(h)
    ends = module.integrate(h, increments[:, None], 2.0 * sign[:, None] - 1, x0=start)
    return np.average(payoff(*ends.T), weights=weights[nodes].prod(0))


@pytest.mark.slow
def test_a_linear_model_has_its_exact_law_at_any_step_and_any_rate():
    A = sp.Matrix([[0, 1, 0], [-4, -0.5, 2], [0, 0, -k]])
    c, G = np.array([0, 1, 3.0]), np.array([[0, 0], [1, 0], [0.5, 2]])
    correlation = np.array([[1, -0.6], [-0.6, 1]])
    drift = A * sp.Matrix([x, y, z]) + sp.Matrix(c)
    module = split(SDE([x, y, z], drift, G, correlation=correlation, x0=[1, 0, 5]))
    assert module.WEAK_ORDER == math.inf
    for rate, steps in ((0.7, 1), (1e5, 3), (30, 50)):
        ends = module.simulate(2.0, steps, 100_000, params={k: rate}, seed=1)
        matrix = np.array(A.subs(k, rate), float)
        assert_normal(ends, *linear_law(matrix, c, G @ correlation @ G.T, [1, 0, 5], 2.0))
    with pytest.raises(ValueError, match="Use normal increments"):
        module.simulate(2.0, 4, 8, params={k: 1}, increments="three_point")


@pytest.mark.slow
def test_many_factors_on_one_driver_have_their_joint_law_with_rates_for_each_path():
    rates, factors = np.geomspace(0.01, 1e5, 12), sp.symbols("f0:12", real=True)
    drift = [-k * rate * f for rate, f in zip(rates, factors, strict=True)]
    module = split(SDE(factors, drift, [[1]] * 12, x0=[0] * 12))
    ends = module.simulate(1.0, 2, 80_000, params={k: np.tile([1.0, 3.0], 40_000)}, seed=1)
    for first, scale in enumerate((1, 3)):
        both = scale * np.add.outer(rates, rates)
        assert_normal(ends[first::2], 0, -np.expm1(-both) / both)


def test_a_forcing_in_time_is_exact_where_its_flow_has_a_closed_form():
    dragged = SDE(x, k * (sp.sin(t) - x), sp.sqrt(2 * k), x0=5, time=t)
    module, rate = split(dragged), 3.0
    [[end]] = module.integrate(2.0, np.zeros((1, 1, 1)), params={k: rate})
    gain = rate / (rate + 1j)
    assert end == pytest.approx(5 * math.exp(-6) + (gain * (np.exp(2j) - math.exp(-6))).imag)
    assert module.WEAK_ORDER == math.inf


def test_on_langevins_equation_it_is_baoab():
    h, noise = 0.2, np.random.default_rng(1).standard_normal((5, 30, 1))
    q, p, damping = np.ones(5), np.zeros(5), math.exp(-0.7 * h)
    for normal in noise[..., 0].T:
        p = p + h / 2 * (q - q**3)
        q = q + h / 2 * p
        p = damping * p + math.sqrt((1 - damping**2) / 5) * normal
        q = q + h / 2 * p
        p = p + h / 2 * (q - q**3)
    params = {"gamma": 0.7, "beta": 5}
    ends = split(models.langevin).integrate(6.0, noise * math.sqrt(h), params=params)
    assert ends == pytest.approx(np.column_stack([q, p]), abs=1e-12)


def test_baoab_fails_a_path_that_is_exploding_before_it_overflows():
    module = split(models.langevin)
    with pytest.raises(module.DomainError, match="BAOAB is unstable"):
        module.integrate(1.0, np.zeros((1, 1, 1)), x0=[3, 0])


def _generator(sde, f):
    drift, noise = sp.Matrix(sde.drift), sde.diffusion * sde.correlation * sde.diffusion.T
    state = sde.state
    bends = (noise[i, j] * f.diff(a, b) for i, a in enumerate(state) for j, b in enumerate(state))
    flow = sum(b * f.diff(a) for a, b in zip(state, drift, strict=True))
    return flow + sum(bends) / 2 + (f.diff(sde.time) if sde.time else 0)


ORDER_TWO = {
    "a mass with friction in time": SDE(
        [x, y], [y, -sp.sin(x + t) - (1 + t) * y], [[0], [1 + t / 2]], time=t
    ),
    "a linear part within a cubic drift": SDE(
        [x, y], [y - 2 * x - x**3 + 1, x - y], [[1, 0], [0, 0.7]]
    ),
    "noise that reads a factor": SDE([x, y], [y**2 - x, -2 * y], sp.diag(x * sp.cos(y), 1)),
    "with leverage": SDE(
        [x, y], [y**2 - x, -2 * y], sp.diag(x * sp.cos(y), 1), correlation=[[1, -0.7], [-0.7, 1]]
    ),
    "beside a square root": SDE(
        [x, v, y], [y, 1 - v, -y], [[sp.sqrt(v), 0], [sp.sqrt(v) / 4, 0], [0, 1]]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ORDER_TWO)
def test_a_step_has_the_generators_mean_to_the_second_order(name):
    """The error of one step falls 8 times with a halving. At weak order 1 it would fall 4 times."""
    sde, start = ORDER_TWO[name], {x: 0.6, y: 0.4, v: 0.8, t: 0}
    f = sp.exp(x / 2 - y / 3) + (x * y) ** 2
    first = _generator(sde, f)
    series = [float(e.subs(start)) for e in (f, first, _generator(sde, first) / 2)]
    module, payoff, errors = split(sde), sp.lambdify(sde.state, f), []
    for h in (0.04, 0.02):
        found = mean_of_a_step(module, payoff, h, [start[a] for a in sde.state])
        errors.append(found - np.polyval(series[::-1], h))
    assert 6 < errors[0] / errors[1] < 11


def test_a_fast_correlated_volatility_leaves_a_martingale_with_the_right_variance():
    """On steps of 50,000 relaxation times. Then log S is all but normal."""
    ends = split(STEIN).simulate(1.0, 20, 200_000, params={k: 1e6, rho: -0.9}, seed=1)
    assert ends[:, 0].mean() == pytest.approx(1, abs=4 * 0.31 / 200_000**0.5)
    assert np.log(ends[:, 0]).mean() == pytest.approx(-0.045, abs=4 * 0.3 / 200_000**0.5)
    assert ends[:, 1].var() == pytest.approx(0.09, rel=4 * (2 / 200_000) ** 0.5)


@pytest.mark.slow
def test_a_boundary_law_leaves_a_fast_factor_its_own_law():
    """v touches 0, so the rest of the step is Andersen's. The mean of x is that of ∫(v + y²) dt."""
    noise = sp.diag(0, 2 * sp.sqrt(v), 2e4**0.5)[:, 1:]
    sde = SDE([x, v, y], [v + y**2, 0.5 - v, -1e4 * y], noise, x0=[0, 0.5, 1])
    ends = split(sde).simulate(1.0, 32, 100_000, seed=1)
    assert ends[:, 0].mean() == pytest.approx(1.5, abs=4 * ends[:, 0].std() / 100_000**0.5)
    assert ends[:, 2].var() == pytest.approx(1, rel=4 * (2 / 100_000) ** 0.5)
    assert ends[:, 1].min() >= 0


@pytest.mark.slow
def test_a_single_step_and_the_c_target_hash_the_same_normals():
    spring = SDE([x, y], [y, -4 * x - y], [[0], [1]], x0=[1, 0])
    module, increments = split(spring), np.full((1, 1, 1), 0.3)
    [end], state = module.integrate(0.5, increments), np.array([1.0, 0.0])
    module.step(state, 0.0, 0.5, increments[0, 0], 1.0, module.pack())
    assert np.array_equal(state, end)
    in_c = nvsde.compile(spring, scheme="split", target="c")
    assert np.array_equal(in_c.integrate(0.5, increments)[0], end)


@pytest.mark.slow
def test_a_costly_function_of_time_is_kept_for_each_grid_and_each_parameter():
    """Beside y, x is the trapezoid rule for a sum of waves. Two vectors of paths read it."""
    waves = sum(sp.cos(k * n * t) / n for n in range(1, 15))
    module = split(SDE([x, y], [waves * y**2, -1e-30 * y], [[0], [0]], x0=[0, 1], time=t))
    for rates in (1.0, np.linspace(1, 2, 70)):
        ends = module.simulate(1.0, 10, 70, params={k: rates}, save_at=[0.55, 1.0], seed=1)
        times = np.union1d(np.linspace(0, 1, 11), [0.55])[:, None]
        heights = sp.lambdify((k, t), waves)(rates + np.zeros(70), times)
        sums = (np.diff(times, axis=0) * (heights[1:] + heights[:-1]) / 2).sum(0)
        assert ends[:, 1, 0] == pytest.approx(sums, rel=1e-12)


def test_with_nothing_to_split_it_is_nv():
    paths = [nvsde.compile(models.kubo, scheme=each) for each in ("nv", "split")]
    assert np.array_equal(*(module.simulate(1.0, 4, 8, seed=1) for module in paths))


def test_a_model_with_arrays_is_refused_with_the_reason():
    i, u = sp.Symbol("i", integer=True), sp.IndexedBase("u", shape=(sp.Symbol("n", integer=True),))
    noise = nvsde.wiener("dW", shape=u.shape)
    with pytest.raises(nvsde.ModelError, match="exponential of a matrix"):
        split(SDE.from_equations({u[i]: -u[i] * dt + noise[i]}))
