"""Random clocks and their marks in a generated module."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, DomainError, dt, event, models, poisson, table, wiener
from scipy import stats
from scipy.linalg import expm
from sympy import stats as laws

from tests.assertions import assert_mean

x, y, n, t, a, b, c = sp.symbols("x y n t a b c", real=True)
S = sp.Symbol("S", positive=True)


def test_every_law_is_drawn_as_sympy_defines_it():
    coin = laws.Bernoulli("B", a)
    cases = [
        (laws.Normal("A", a, b), stats.norm(0.3, 2)),
        (laws.LogNormal("C", a, b), stats.lognorm(2, scale=math.exp(0.3))),
        (laws.Exponential("D", b), stats.expon(scale=0.5)),
        (laws.Uniform("E", a, b), stats.uniform(0.3, 1.7)),
        (laws.Laplace("F", a, b), stats.laplace(0.3, 2)),
        (laws.Pareto("G", a, b), stats.pareto(2, scale=0.3)),
        (laws.Weibull("H", a, b), stats.weibull_min(2, scale=0.3)),
        (laws.Geometric("I", a), stats.geom(0.3)),
        (coin, stats.bernoulli(0.3)),
        (1 - coin, stats.bernoulli(0.7)),
        (laws.Binomial("K", 4, a), stats.binom(4, 0.3)),
        (laws.FiniteRV("L", {5: a, 7: 1 - a}), stats.rv_discrete(values=([5, 7], [0.3, 0.7]))),
        (laws.Normal("M", laws.Normal("N", 0, 3), 4), stats.norm(0, 5)),
    ]
    state = sp.symbols(f"x:{len(cases)}", real=True)
    drawn = event({s: mark for s, (mark, _) in zip(state, cases, strict=True)}, at=[0.5])
    model = SDE(state, [0] * len(state), [], events=[drawn], params={a: 0.3, b: 2})
    sample = nvsde.compile(model).simulate(1, 1, 100_000, x0=[0] * len(state), seed=1).T
    for values, (_, law) in zip(sample, cases, strict=True):
        levels = law.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
        assert (values[:, None] <= levels).mean(0) == pytest.approx(
            law.cdf(levels), abs=4.5 * 0.0016
        )
    assert (sample[8] + sample[9] == 1).all()  # one draw serves every variable
    assert abs(np.corrcoef(sample[0], sample[3])[0, 1]) < 4 / math.sqrt(100_000)


def test_jumps_alone_are_the_same_paths_on_any_grid_and_threads():
    simulate = nvsde.compile(models.gene_network).simulate
    one = simulate(5, 1, 1000, seed=1, threads=1)
    assert np.array_equal(one, simulate(5, 37, 1000, seed=1, threads=2, save_at=[1.1, 5])[:, 1])
    assert np.array_equal(one[:33], simulate(5, 1, 33, seed=1))
    assert one.min() == 0 and (one % 1 == 0).all()


def test_a_rate_that_changes_with_time_is_integrated_on_one_step():
    curve, pulse = table("curve"), 30 * sp.exp(-(((t - 1.3) / 0.02) ** 2))
    arrivals = poisson("dN", rate=curve(t) + pulse + sp.Piecewise((3, t < 0.4), (0, True)))
    death = event({x: t, y: 0}, rate=y * 3 * t**2)  # x keeps the time of death
    model = SDE.from_equations({n: arrivals, x: 0, y: 0}, events=[death], time=t, x0=[0, 9, 1])
    options = {"params": {"curve": ([0, 1, 2], [0, 1, 2])}, "seed": 1}
    module = nvsde.compile(model)
    counts, died, _ = module.simulate(2, 1, 50_000, **options).T
    assert_mean(counts, 2 + 0.6 * math.sqrt(math.pi) + 1.2)
    assert_mean(died < 0.7, -math.expm1(-(0.7**3)))
    assert module.simulate(2, 50, 500, **options)[:, 1] == pytest.approx(died[:500], abs=1e-7)


def test_the_weak_order_is_two_with_a_rate_that_the_state_sets():
    rate, volatility = 2, 1
    dN = poisson("dN", rate=S)
    model = SDE.from_equations(
        {S: rate * (1 - S) * dt + volatility * sp.sqrt(S) * wiener("dW") + dN, n: dN}, x0=[3, 0]
    )
    generator = [  # on 1, S, n, S², S n, n²
        [0, 0, 0, 0, 0, 0],
        [2, -1, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0],
        [0, 6, 0, -2, 0, 0],
        [0, 1, 2, 1, -1, 0],
        [0, 1, 0, 0, 2, 0],
    ]
    exact = (expm(2 * np.array(generator)) @ [1, 3, 0, 9, 0, 0])[3]
    study = nvsde.weak_convergence(
        model, S**2, 2, steps=(2, 4, 8), paths=2_000_000, exact=exact, seed=1
    )
    assert study.slope == pytest.approx(2, abs=0.25)


def test_a_study_shares_the_jumps_between_its_grids():
    model = SDE.from_equations({x: -x * dt + wiener("dW") + poisson("dN", rate=3)}, x0=0)
    for scheme in ("nv", "strang32"):
        study = nvsde.strong_convergence(model, 1, paths=2000, scheme=scheme, seed=1)
        assert study.slope == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("eta", ["random", "alternate"])
def test_noise_and_integrate_replay_simulate(eta):
    module = nvsde.compile(models.bates)
    noise = module.noise(1, 9, 100, seed=4, eta=eta)
    assert np.array_equal(module.integrate(1, *noise), module.simulate(1, 9, 100, seed=4, eta=eta))
    with pytest.raises(ValueError, match="seed the jumps.*whole numbers"):
        module.integrate(1, noise[0], np.sign(noise[1]))


def test_step_is_one_step_of_integrate_and_refuses_a_plain_sign():
    module, params = nvsde.compile(models.bates), {"lam": 20}
    dW, eta = module.noise(0.1, 1, 20, seed=2)
    p = module.pack(params)
    stepped = [
        module.step(np.array([100, 0.04]), 0, 0.1, w[0], e[0], p)
        for w, e in zip(dW, eta, strict=True)
    ]
    assert stepped == pytest.approx(module.integrate(0.1, dW, eta, params=params), rel=1e-13)
    with pytest.raises(ValueError, match="seed the jumps"):
        module.step(np.array([100, 0.04]), 0, 0.1, dW[0, 0], 1.0, p)


def test_a_swept_rate_gives_each_path_what_its_own_value_would():
    simulate, rates = nvsde.compile(models.merton).simulate, np.resize([0.0, 0.5, 40.0], 99)
    swept = simulate(1, 2, 99, params={"lam": rates}, seed=1)
    for k, rate in enumerate(rates[:3]):
        assert swept[k::3] == pytest.approx(simulate(1, 2, 99, params={"lam": rate}, seed=1)[k::3])


FAULTY = SDE(
    [S, n],
    [0, 0],
    [],
    events=[event({S: S + laws.Normal("J", c, b), n: n + 1}, rate=sp.sqrt(y) * (a + x * n**2))],
    x0=[1, 0],
    params={a: 1, b: 0, c: 1, x: 0, y: 1},
)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"a": -2}, "rate of event 1 is -2 at t = 0"),
        ({"y": -1}, "rate of event 1 is nan"),
        ({"b": -1}, "its law does not allow"),
        ({"c": -3}, "takes S to -2, outside its domain"),
        ({"x": 1}, "number of jumps explodes"),
    ],
)
def test_a_faulty_jump_is_an_error(params, message):
    with pytest.raises(DomainError, match=message):
        nvsde.compile(FAULTY).simulate(50, 1, 10_000, params=params, seed=1)


def test_a_jump_past_an_absorbing_end_stops_there_for_good():
    up, down = poisson("dU dD", rate=1)
    walk = SDE.from_equations(
        {x: up - 1.5 * down}, domain={x: (0, 2)}, boundary={x: "absorb"}, x0=1
    )
    ends = nvsde.compile(walk).simulate(100, 1, 10_000, seed=1)[:, 0]
    assert set(ends) == {0, 2}
    assert_mean(ends, 1)


def test_a_rate_that_only_rounding_takes_below_zero_is_zero():
    """Each variable stops where its rate vanishes, whatever the units or the formula."""
    tenth, fading = sp.Rational(1, 10), table("fading", interpolation="linear")
    cases = [  # the start, the jump, the rate, and where that is 0
        (0, 1, (40 - x) / 10, 40),
        (0, 1, 1e-20 * (40 - x) / a, 40),
        (0, 1, sp.sqrt((40 - x) / 10), 40),
        (0, 1, sp.Piecewise(((40 - x) / 10, x > 5), (1, True)), 40),
        (0, 1, 100 * (x**2 / 100 - 0.14 * x + 0.49) * c, 7),
        (0, 1, sp.cos(sp.pi * x / 26), 13),
        (0, 1, b - x, 57),
        (0, 1, fading(x), 3),
        (3 * tenth, -tenth, 10 * x, 0),
    ]
    state = sp.symbols(f"x:{len(cases)}", real=True)
    starts, jumps, rates, ends = zip(*cases, strict=True)
    events = [
        event({s: s + jump}, rate=rate.subs(x, s))
        for s, jump, rate in zip(state, jumps, rates, strict=True)
    ]
    simulate = nvsde.compile(SDE(state, [0] * len(state), [], events=events, x0=starts)).simulate
    params = {"a": 1e-19, "b": 0.57 * 100, "c": 1, "fading": ([0, 3], [0.9, 0])}
    assert np.allclose(simulate(1e4, 1, 32, params=params, seed=1), ends, rtol=0, atol=1e-15)
    with pytest.raises(DomainError, match="rate of event 7 is -9.9+.*e-10"):
        simulate(1e4, 1, 32, params=params | {"b": 57 - 1e-9}, seed=1)


GROWING = SDE(n, 0, [], events=[event({n: n + 1}, rate=a * n + b)], x0=1)


@pytest.mark.parametrize("params", [{"a": 1, "b": 0}, {"a": 0, "b": 1e15}])
@pytest.mark.slow
def test_exponential_growth_and_an_endless_run_are_refused(params):
    with pytest.raises(DomainError, match="number of jumps explodes"):
        nvsde.compile(GROWING).simulate(200, 1, 1, params=params, seed=1)


def test_a_steady_pace_with_billions_of_jumps_ahead_is_no_explosion():
    """It would take a minute to finish, so the rate falls to 0 after three forecasts."""
    last = 2**24 + 100
    steady = event({n: n + 1}, rate=sp.Piecewise((1e9, n < last), (0, True)))
    assert nvsde.compile(SDE(n, 0, [], events=[steady], x0=0)).simulate(20, 1, 1, seed=1) == last
