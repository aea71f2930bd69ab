"""The paper's levels, against its formulas on the same noise."""

from functools import cache

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde.estimators.methods.levels import base_level, gs_level, gs_nv_level, nv_level
from nvsde.estimators.sampling.statistics import Sample

from tests.paper import Paper
from tests.sampling import grown, run_for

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


def both_schemes(sde, payoff, T):
    return run_for(sde, payoff, ("nv", "gs"), SEED, T)


def sampled(run, design, level, paths):
    """On stream 0, where the noise is that of `simulate`."""
    return grown(run, Sample(design, level, run.mesh.grid(2**level), stream=0), paths)


@cache
def case(name):
    sde = nvsde.SDE([x, y], *MODELS[name], x0=dict(zip((x, y), X0, strict=True)))
    return both_schemes(sde, PAYOFF, T), nvsde.compile(sde), Paper([x, y], *MODELS[name])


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


def designs(run):
    signs = run.compiled.model.noise.signs
    return {"gs": gs_level(1), "nv": nv_level(signs), "gs-nv": gs_nv_level(signs)}


def assert_same_sample(sample, z, *weights):
    assert sample.mean(*weights)[0] == pytest.approx(z.mean(), rel=0, abs=1e-12)
    assert sample.variance(*weights)[0] ** 0.5 == pytest.approx(z.std(ddof=1), rel=0, abs=1e-12)


@pytest.mark.parametrize("level", [1, 2, 4])
@pytest.mark.parametrize("name", MODELS)
def test_each_level_is_the_papers(name, level):
    run, module, paper = case(name)
    expected = transcribed(paper, *module.noise(T, 2**level, PATHS, seed=SEED))
    for kind, design in designs(run).items():
        sample = sampled(run, design, level, PATHS)
        assert_same_sample(sample, expected[kind][0])
        assert_same_sample(sample, expected[kind][1], 0, 1)


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("name", MODELS)
def test_the_base_level_is_the_payoff_of_one_path(name, level):
    run, module, paper = case(name)
    dW, eta = module.noise(T, 2**level, PATHS, seed=SEED)
    for model, end in enumerate([paper.nv(X0, T, dW, eta), paper.gs(X0, T, dW)]):
        payoffs = sp.lambdify([x, y], PAYOFF)(*end.T)
        assert_same_sample(sampled(run, base_level(model), level, PATHS), payoffs)


@pytest.mark.parametrize("kind, variance", [("gs", 4.2e-4), ("nv", 4.6e-4), ("gs-nv", 1.4e-3)])
def test_clark_cameron_has_the_reference_variances_and_beta_two(kind, variance):
    """The references are of cos U on 16 fine steps with μ = 1, simulated to two digits."""
    sde = nvsde.models.clark_cameron
    run, paths = both_schemes(sde, sp.cos(sde.state[0]), 1.0), 2**17
    samples = [sampled(run, designs(run)[kind], level, paths) for level in (4, 5, 6, 7)]
    variances = [sample.variance()[0] for sample in samples]
    error = variances[0] * np.sqrt((samples[0].kurtosis[0] - 1) / paths)
    last_digit = 10 ** (np.floor(np.log10(variance)) - 1)
    assert abs(variances[0] - variance) < 4 * error + last_digit / 2
    assert -np.polyfit(range(4), np.log2(variances), 1)[0] == pytest.approx(2, abs=0.1)


def test_levels_are_independent_of_one_another():
    run, _, _ = case("clark-cameron")
    samples = [run.sample(base_level(0), level, family) for level, family in [(5, 2), (6, 2)]]
    samples.append(run.sample(gs_level(1), 6, 3))
    assert len({sample.stream for sample in samples}) == 3
    first, second = (Sample(base_level(0), 5, samples[0].grid, stream) for stream in (1, 2))
    means = []
    for count in range(32, 32 * 401, 32):
        for sample in (first, second):
            grown(run, sample, count)
        means.append([first.mean()[0] * count, second.mean()[0] * count])
    assert abs(np.corrcoef(np.diff(means, axis=0).T)[0, 1]) < 4 / 20
