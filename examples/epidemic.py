"""An epidemic fitted to its weekly cases, and then its posterior by emcee.

python -m examples.epidemic [FIGURE]
"""

import sys
import warnings

import emcee
import matplotlib.pyplot as plt
import numpy as np
import nvsde
import pandas as pd
import sympy as sp
from sympy.stats import Poisson

POPULATION, WEEKS = 100_000, np.arange(1.0, 27)
TRUTH = {"beta": 1.7, "gamma": 1.0, "rho": 0.05}  # by the week, and the share that is reported

S, I = sp.symbols("S I", positive=True)
beta, gamma, rho = sp.symbols("beta gamma rho", positive=True)
CONTACTS = beta * S * I / POPULATION
MODEL = nvsde.SDE(
    [S, I],
    [-CONTACTS, CONTACTS - gamma * I],
    [[-CONTACTS / 20], [CONTACTS / 20]],  # transmission is noisy
    x0=[POPULATION - 20, 20],
)
SETTINGS = {"observe": {"cases": Poisson("Y", rho * (nvsde.previous(S) - S))}, "t0": 0}


def reported_cases(seed):
    rates = {"beta": TRUTH["beta"], "gamma": TRUTH["gamma"]}
    path = nvsde.simulate(MODEL, WEEKS[-1], 520, 1, params=rates, save_at=[0, *WEEKS], seed=seed)
    infections = -np.diff(path["S"].values.ravel())
    return pd.Series(np.random.default_rng(seed).poisson(TRUTH["rho"] * infections), WEEKS)


def posterior(cases, best, rounds, seed):
    """Draws under flat priors. The likelihood is noisy but unbiased, so their law is exact."""
    rng = np.random.default_rng(seed)

    def log_likelihood(values):
        if values.min() <= 0:
            return -np.inf
        work = {"particles": 64, "steps": 4, "seed": int(rng.integers(2**63))}
        params = dict(zip(TRUTH, values, strict=True))
        return nvsde.filter(MODEL, cases, params=params, **SETTINGS, **work).loglik

    walkers = rng.multivariate_normal(best.params, best.covariance, 12)
    sampler = emcee.EnsembleSampler(*walkers.shape, log_likelihood)
    start = emcee.State(walkers, random_state=np.random.MT19937(seed).state)
    with warnings.catch_warnings(action="ignore"):  # particles collapse at far-off proposals
        sampler.run_mcmc(start, rounds)
    return pd.DataFrame(sampler.get_chain(discard=rounds // 5, flat=True), columns=[*TRUTH])


def main(path="epidemic.png", rounds=500):
    cases = reported_cases(seed=1)
    guesses = {beta: 2.0, gamma: 1.2, rho: 0.1}
    best = nvsde.fit(MODEL, cases, free=guesses, domain={rho: (0, 1)}, seed=1, **SETTINGS)
    draws = posterior(cases, best, rounds, seed=1)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    band = best.filtered.predicted["cases"].to_pandas()
    left.fill_between(WEEKS, band["5%"], band["95%"], alpha=0.3, label="predicted a week ahead")
    left.plot(cases, "k.", label="reported")
    left.set(xlabel="week", ylabel="cases")
    right.plot(draws["beta"], draws["gamma"], ".", alpha=0.2, markersize=3, label="posterior")
    right.plot(best.params["beta"], best.params["gamma"], "k+", label="greatest likelihood")
    right.plot(TRUTH["beta"], TRUTH["gamma"], "rx", label="truth")
    right.set(xlabel="β", ylabel="γ")
    left.legend(), right.legend()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    print(best, draws.agg(["mean", "std"]).T, sep="\n")
    return best, draws


if __name__ == "__main__":
    main(*sys.argv[1:2])
