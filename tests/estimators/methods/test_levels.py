"""The paper's levels, against its formulas on the same noise."""

from functools import cache

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde.estimators.methods.levels import base_level, gs_level, gs_nv_level, nv_level
from nvsde.estimators.planning.run import Sampler
from nvsde.estimators.problem.arguments import read_problem
from nvsde.estimators.sampling.pool import Pool
from nvsde.estimators.sampling.statistics import Tally

from tests.paper import Paper

x, y = sp.symbols("x y", real=True)
SEED, PATHS, T = 7, 96, 0.75

# No flow of the first has a closed form, so the scheme is the paper's RK2 and RK4. Those of the
# second are linear in time, and those of the third commute: one driver, so η plays no part.
MODELS = {
    "runge-kutta": (
        [sp.sin(y) - x, sp.cos(x)],
        [[sp.cos(y), sp.sin(x + y) / 2], [sp.sin(x) / 2, sp.cos(x - y)]],
    ),
    "clark-cameron": ([0, 1], [[y, 0], [0, 1]]),
    "one driver": ([sp.sin(y) - x, sp.cos(x)], [[sp.cos(y)], [sp.sin(x) / 2]]),
}
X0, PAYOFF = [0.3, -0.2], sp.cos(x) + x * y


def sampler_for(sde, payoff, T):
    problem = read_problem(sde, payoff, T, None, None, None)
    return Sampler(problem, ("nv", "gs"), SEED, Pool(1, None, False), ())


def sampled(sampler, design, level, paths):
    """On stream 0, where the noise is that of `simulate`."""
    tally = Tally(design, level, sampler.tally(design, level, 0).grid, stream=0)
    sampler.grow(tally, paths)
    return tally


@cache
def case(name):
    sde = nvsde.SDE([x, y], *MODELS[name], x0=dict(zip((x, y), X0, strict=True)))
    return sampler_for(sde, PAYOFF, T), nvsde.compile(sde), Paper([x, y], *MODELS[name])


def transcribed(paper, dW, eta):
    """Z for each kind of level, and the mean payoff of its fine paths."""

    def f(state):
        return np.cos(state[:, 0]) + state[:, 0] * state[:, 1]

    def nv(dW, eta):
        return (f(paper.nv(X0, T, dW, eta)) + f(paper.nv(X0, T, dW, -eta))) / 2

    def gs(dW):
        return f(paper.gs(X0, T, dW))

    swapped, coarse = dW[:, np.arange(dW.shape[1]) ^ 1], dW[:, ::2] + dW[:, 1::2]
    fine_nv, fine_gs = (nv(dW, eta) + nv(swapped, eta)) / 2, (gs(dW) + gs(swapped)) / 2
    return {
        "gs": (fine_gs - gs(coarse), fine_gs),
        "nv": (fine_nv - nv(coarse, eta[:, ::2]), fine_nv),
        "gs-nv": (fine_nv - gs(coarse), fine_nv),
    }


def designs(sampler):
    signs = sampler.model.noise.signs
    return {"gs": gs_level(1), "nv": nv_level(signs), "gs-nv": gs_nv_level(signs)}


def assert_same_sample(tally, z, *weights):
    assert tally.mean(*weights)[0] == pytest.approx(z.mean(), rel=0, abs=1e-12)
    assert tally.variance(*weights)[0] ** 0.5 == pytest.approx(z.std(ddof=1), rel=0, abs=1e-12)


@pytest.mark.parametrize("level", [1, 2, 4])
@pytest.mark.parametrize("name", MODELS)
def test_each_level_is_the_papers(name, level):
    sampler, module, paper = case(name)
    expected = transcribed(paper, *module.noise(T, 2**level, PATHS, seed=SEED))
    for kind, design in designs(sampler).items():
        tally = sampled(sampler, design, level, PATHS)
        assert_same_sample(tally, expected[kind][0])
        assert_same_sample(tally, expected[kind][1], 0, 1)


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("name", MODELS)
def test_the_base_level_is_the_payoff_of_one_path(name, level):
    sampler, module, paper = case(name)
    dW, eta = module.noise(T, 2**level, PATHS, seed=SEED)
    for model, end in enumerate([paper.nv(X0, T, dW, eta), paper.gs(X0, T, dW)]):
        payoffs = sp.lambdify([x, y], PAYOFF)(*end.T)
        assert_same_sample(sampled(sampler, base_level(model), level, PATHS), payoffs)


@pytest.mark.parametrize("kind, variance", [("gs", 4.2e-4), ("nv", 4.6e-4), ("gs-nv", 1.4e-3)])
def test_clark_cameron_has_the_reference_variances_and_beta_two(kind, variance):
    """The references are of cos U on 16 fine steps with μ = 1, simulated to two digits."""
    sde = nvsde.models.clark_cameron
    sampler, paths = sampler_for(sde, sp.cos(sde.state[0]), 1.0), 2**17
    tallies = [sampled(sampler, designs(sampler)[kind], level, paths) for level in (4, 5, 6, 7)]
    variances = [tally.variance()[0] for tally in tallies]
    error = variances[0] * np.sqrt((tallies[0].kurtosis[0] - 1) / paths)
    last_digit = 10 ** (np.floor(np.log10(variance)) - 1)
    assert abs(variances[0] - variance) < 4 * error + last_digit / 2
    assert -np.polyfit(range(4), np.log2(variances), 1)[0] == pytest.approx(2, abs=0.1)


def test_levels_are_independent_of_one_another():
    sampler, _, _ = case("clark-cameron")
    tallies = [sampler.tally(base_level(0), level, family) for level, family in [(5, 2), (6, 2)]]
    tallies.append(sampler.tally(gs_level(1), 6, 3))
    assert len({tally.stream for tally in tallies}) == 3
    first, second = (Tally(base_level(0), 5, tallies[0].grid, stream) for stream in (1, 2))
    means = []
    for count in range(32, 32 * 401, 32):
        for tally in (first, second):
            sampler.grow(tally, count)
        means.append([first.mean()[0] * count, second.mean()[0] * count])
    assert abs(np.corrcoef(np.diff(means, axis=0).T)[0, 1]) < 4 / 20
