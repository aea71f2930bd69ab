"""What `sympy.stats` means is drawn, or refused."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, ModelError, event, poisson
from sympy import stats

from tests.assertions import assert_mean

x, y, z, w, a, b = sp.symbols("x y z w a b", real=True)
J, K, D = stats.Normal("J", 1, 2), stats.Normal("K", 0, 1), stats.Die("D")
W, PAIR = stats.WienerProcess("W"), stats.MultivariateNormal("P", [0, 0], [[2, 1], [1, 2]])
dN = poisson("dN", rate=1)


@pytest.mark.parametrize(
    ("size", "message"),
    [
        (J - stats.Expectation(J), "Expectation.* unevaluated"),
        (stats.Expectation(J, J > 0), "unevaluated"),
        (J / sp.sqrt(stats.Variance(J)), "unevaluated"),
        (stats.Covariance(J, J + K), "unevaluated"),
        (sp.Piecewise((J, x > stats.Probability(J > 0)), (0, True)), "unevaluated"),
        (stats.Moment(J, 2), "unevaluated"),
        (stats.CentralMoment(J, 2), "unevaluated"),
        (stats.Normal("M", stats.Expectation(J), 1), "unevaluated"),
        (stats.FiniteRV("F", {stats.Expectation(J): 0.5, 0: 0.5}), "unevaluated"),
        (W(2) - W(1), "stochastic process"),
        (stats.Normal("M", W(1), 1) + W(2), "stochastic process"),
        (stats.PoissonProcess("N", 3)(1), "stochastic process"),
        (stats.DiscreteMarkovChain("C", [0, 1], sp.eye(2))[1], "stochastic process"),
        (stats.given(G := stats.Gamma("G", 2, 1), G > 1), "conditioned"),
        (stats.given(D, D > 3), "conditioned"),
        (J - stats.Normal(sp.Symbol("J", real=True), 1, 2), "one name"),
        (PAIR[0] - PAIR[1], "random vector"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_independent_draw_is_refused(size, message):
    with pytest.raises(ModelError, match=message):
        SDE.from_equations({x: size * dN})
    with pytest.raises(ModelError, match=message):
        event({x: size}, at=[1])


def test_an_unevaluated_mean_is_refused_in_a_rate_and_a_drift_too():
    with pytest.raises(ModelError, match="unevaluated"):
        poisson("dN", rate=stats.Expectation(J))
    with pytest.raises(ModelError, match="unevaluated"):
        SDE(x, stats.Expectation(J), 1)


def test_trials_with_equal_outcomes_and_dummies_of_one_name_keep_their_laws():
    first, second = (stats.Normal(sp.Dummy("Z"), 0, 1) for _ in range(2))
    sizes = {
        x: stats.Bernoulli("B", 0.3, 2, 2) + stats.Binomial("C", 3, 0.2, 1, 1),
        y: stats.Bernoulli("E", 0.3, 2 * a, b),
        z: (first - second) ** 2,
        w: (J - stats.Expectation(J).doit()) ** 2,
    }
    module = nvsde.compile(SDE([*sizes], [0] * 4, [], events=[event(sizes, at=[1])], x0=[0] * 4))
    equal = module.simulate(1, 1, 100, params={a: 1, b: 2}, seed=1)
    assert (equal[:, :2] == [5, 2]).all()
    end = module.simulate(1, 1, 10_000, params={a: 1, b: 0}, seed=1)[:, 1:]
    assert (np.abs(end.mean(0) - [0.6, 2, 4]) < 4 * end.std(0) / 100).all()


def test_one_value_of_a_process_and_independent_ones_are_drawn():
    coins = stats.BernoulliProcess("B", 0.5)
    sde = SDE.from_equations({x: (W(2) + coins[1] - coins[2]) * dN}, x0=0)
    assert_mean(nvsde.compile(sde).simulate(1.0, 1, 20_000, seed=1) ** 2, 2 + 0.5)
