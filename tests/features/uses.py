"""Use some features at once, by their names in docs/features.md, and check the result."""

import runpy
from functools import cache

import numpy as np
import nvsde
import pandas as pd
from pytest import approx
from scipy import optimize, stats
from sympy.stats import Normal

from benchmarks.c_file import CFile
from tests.features.parts import ARRAYS, ENTRIES, PARTS, Model, a, brownian, t

KEYWORDS = {
    "stiff scheme": {"scheme": "stiff"},
    "split scheme": {"scheme": "split"},
    "adaptive steps": {"rtol": 0.02, "atol": 0.02},
    "derivatives": {"wrt": {a: 0.05}},
    'target="c"': {"target": "c"},
    'target="cuda"': {"target": "cuda"},
}
PAYOFFS = {"path payoffs", "early exercise"}
STEPS, PATHS, TOL = 8, 2000, 0.03
CLOSE = 4 * TOL  # each feature moves the mean of the total at T by over 0.5


def payoff(model, names):
    """Return a payoff for T = 1, and a function of a that draws it from its exact law.

    A right to exercise pays its reward at ½, or else 0 at 1. So its law is that of max(reward, 0).
    """
    when = 0.5 if "early exercise" in names else 1
    if "path payoffs" in names:
        w = brownian(when, np.random.default_rng(2))
        functional, values = nvsde.maximum(model.w), abs(w)  # by the reflection principle
        if ARRAYS in names:  # there a maximum has order ½, and takes a thousand steps
            functional, values = nvsde.integral(model.w), w * when / 3**0.5
        reward = nvsde.at(model.total, 0.25) + functional
        draws = cache(lambda a: model.exact(0.25, a) + values)
    else:
        reward, draws = model.total, cache(lambda a: model.exact(when, a))
    if "early exercise" not in names:
        return reward, draws
    strike = round(draws(1.0).mean(), 1)
    right = nvsde.exercise((reward - strike) * (2 - 2 * t), [0.5, 1])
    return right, lambda a: np.maximum(draws(a) - strike, 0)


def assert_same_law(found, exact):
    assert (found.mean(), found.std()) == approx((exact.mean(), exact.std()), abs=CLOSE)


def simulate(model, names, keywords, folder):
    data = nvsde.simulate(model.sde, 1, STEPS, PATHS, save_at=[1], seed=1, check=False, **keywords)
    total = sum(data[name].values.real.reshape(PATHS, -1)[:, 0] for name in model.names)
    assert_same_law(total, model.exact(1))


def expectation(model, names, keywords, folder):
    formula, draws = payoff(model, names)
    found = nvsde.expectation(model.sde, formula, 1, tol=TOL, seed=1, **keywords)
    assert found.converged and found.value == approx(draws(1.0).mean(), abs=CLOSE)
    assert found.scheme == keywords.get("scheme", found.scheme)
    if "derivatives" in names:
        derivative = (draws(1.01) - draws(0.99)).mean() / 0.02
        assert found.gradient[a].value == approx(derivative, abs=0.2)


def quantile(model, names, keywords, folder):
    formula, draws = payoff(model, names)
    found = nvsde.quantile(model.sde, formula, 1, 0.8, tol=TOL, seed=1, **keywords)
    assert found.converged and found.value == approx(np.quantile(draws(1.0), 0.8), abs=CLOSE)


def filter_and_fit(model, names, keywords, folder):
    """One reading of the total, with a standard normal error, well above its mean."""
    y = model.exact(1).mean() + 1

    def loglik(a):
        return np.log(stats.norm.pdf(y - model.exact(1, a)).mean())

    call = {"observe": {"y": Normal("Y", model.total, 1)}, "t0": 0, "seed": 1, **keywords}
    data = pd.DataFrame({"y": [y]}, index=[1.0])
    assert nvsde.filter(model.sde, data, tol=TOL, **call).loglik == approx(loglik(1), abs=CLOSE)
    best = nvsde.fit(model.sde, data, free={a: 1}, **call)
    top = optimize.minimize_scalar(lambda a: -loglik(a), bounds=(0.5, 4), options={"xatol": 0.01})
    assert best.params["a"] == approx(top.x, abs=0.3 * best.stderr["a"]) and best.converged


def python_file(model, names, keywords, folder):
    run = {k: keywords.pop(k) for k in ("rtol", "atol") if k in keywords}
    formula, draws = payoff(model, names)
    priced = formula if PAYOFFS & names else None
    module = runpy.run_path(
        nvsde.generate(model.sde, folder / "model.py", payoff=priced, **keywords)
    )
    if priced is not None:
        assert_same_law(module["sample"](1, STEPS, PATHS, seed=1), draws(1.0))
    else:
        ends = module["simulate"](1, STEPS, PATHS, seed=1, **run).real
        firsts = ends[:, :: ENTRIES if ARRAYS in names else 1]
        assert_same_law(firsts[:, : len(model.parts)].sum(1), draws(1.0))


def c_file(model, names, keywords, folder):
    formula, draws = payoff(model, names)
    file = CFile(nvsde.generate(model.sde, folder / "model.c", payoff=formula, **keywords))
    status, found = file.sample(1, STEPS, PATHS, seed=1)
    assert status == "OK"
    assert_same_law(found, draws(1.0))
    status, ends = file.simulate(1, STEPS, PATHS, seed=1)
    assert status == "OK"
    real = [str(x).removeprefix("re(").rstrip(")") in model.names for x in model.sde.state]
    assert_same_law(ends[:, real].sum(1), model.exact(1))


# The first of these that is named makes the call, and `simulate` does if none is.
CALLS = {
    "Python file": python_file,
    "C file": c_file,
    "filter, fit": filter_and_fit,
    "quantiles": quantile,
    "expectation": expectation,
    "derivatives": expectation,
    "path payoffs": expectation,
    "early exercise": expectation,
    "simulate": simulate,
}
NAMES = {*PARTS, *KEYWORDS, *CALLS}


def use(names, folder):
    names = set(names)
    call = next((CALLS[name] for name in CALLS if name in names), simulate)
    keywords = {k: x for name in names for k, x in KEYWORDS.get(name, {}).items()}
    call(Model(names), names, keywords, folder)
