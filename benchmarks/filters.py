"""Particle filters beside pypomp and `particles`, on one core and at equal error; and memory.

A log-likelihood's variance falls as 1 / particles, so the cost of a given error is time × variance.
`particles` asks for NumPy 1, but runs on NumPy 2: install it with --no-deps, beside scikit-learn.
"""

import math
import os
import tracemalloc
import warnings
from importlib.resources import files

import numpy as np
import nvsde
import pandas as pd
import sympy as sp
from sympy.stats import Normal

from . import timing
from .timing import at_least, reported

PARTICLES = 8192  # enough for both libraries to run at their best speed for each
EULER = 20  # steps in a month, as pypomp takes
t = sp.Symbol("t", real=True)


def cholera(values):
    """The arguments of `filter` for King, Ionides, Pascual and Bouma's model of Dhaka."""
    folder = files("pypomp") / "data" / "dacca"
    deaths = pd.read_csv(folder / "dacca.csv", index_col="time")["cholera.deaths"]
    covariates = pd.read_csv(folder / "covars.csv", index_col=0)
    covariates.index = pd.read_csv(folder / "covart.csv").iloc[:, 1].to_numpy()
    tables = {name: nvsde.table(name, interpolation="linear")(t) for name in covariates}
    p = {name: sp.Symbol(name, real=True) for name in values}

    def seasonal(prefix):
        return sum(p[f"{prefix}{k}"] * tables[f"seas_{k}"] for k in range(1, 7))

    S, I, Y, R1, R2, R3 = state = sp.symbols("S I Y R1 R2 R3", real=True)
    people, waning, dying, severe = tables["pop"], 3 * p["epsilon"], p["delta"], p["c"]
    beta = sp.exp(p["beta_trend"] * tables["trend"] + seasonal("bs"))
    contacts = S * I / people  # its exponent alpha is 1
    infections = sp.exp(seasonal("omegas")) * S + beta * contacts
    births = tables["dpopdt"] + dying * people
    drift = [
        births - infections - dying * S + waning * R3 + p["rho"] * Y,
        severe * infections - (p["m"] + dying + p["gamma"]) * I,
        (1 - severe) * infections - (dying + p["rho"]) * Y,
        p["gamma"] * I - (waning + dying) * R1,
        waning * R1 - (waning + dying) * R2,
        waning * R2 - (waning + dying) * R3,
    ]
    noise = [[share * p["sigma"] * contacts] for share in (-1, severe, 1 - severe, 0, 0, 0)]
    shares = np.array([values[f"{x}_0"] for x in state])
    start, dead = covariates["pop"].iloc[0] * shares / shares.sum(), sp.Symbol("D", real=True)
    model = nvsde.SDE([*state, dead], [*drift, p["m"] * I], [*noise, [0]], time=t, x0=[*start, 0])
    monthly = dead - nvsde.previous(dead)
    used = {x.name for x in (*model.parameters, p["tau"])}
    return (model, deaths), {
        "observe": {"cholera.deaths": Normal("M", monthly, p["tau"] * monthly)},
        "params": {name: values[name] for name in used} | dict(covariates.items()),
        "t0": 1891,
        "threads": 1,
    }


def cholera_contenders():
    """Those at fixed steps; and ours with the bias of the steps counted, as the peer's is not."""
    import jax
    from pypomp.models import dacca as module
    from pypomp.models.dacca import theta

    peer, (arguments, settings) = module(), cholera(theta)

    def theirs(seed):
        peer.pfilter(J=PARTICLES, key=jax.random.key(seed))
        return float(peer.results_history[-1].logLiks.values.item())

    def ours(**work):
        return lambda seed: nvsde.filter(*arguments, **settings, **work, seed=seed).loglik

    return {
        "pypomp": theirs,
        "nvsde, the same steps": ours(particles=PARTICLES // 4, steps=EULER, scheme="euler"),
    }, ours(tol=0.5)


def volatility(returns, mu, rho, sigma):
    """The arguments of `filter` for a log-variance that sets the size of each day's return."""
    x, rate, spread = sp.Symbol("x", real=True), -math.log(rho), sigma / math.sqrt(1 - rho**2)
    model = nvsde.SDE(x, rate * (mu - x), spread * math.sqrt(2 * rate))
    seen, start = {"return": Normal("Y", 0, sp.exp(x / 2))}, {x: Normal("X", mu, spread)}
    return (model, pd.Series(returns)), {"observe": seen, "x0": start, "threads": 1}


def volatility_contenders():
    import particles
    from particles import datasets, state_space_models

    returns, peer = datasets.GBP_vs_USD_9798().data, state_space_models.StochVol()
    arguments, settings = volatility(returns, peer.mu, peer.rho, peer.sigma)

    def theirs(qmc):
        def run(seed):
            np.random.seed(seed)
            problem = state_space_models.Bootstrap(ssm=peer, data=returns)
            (found := particles.SMC(fk=problem, N=PARTICLES, qmc=qmc, collect="off")).run()
            return found.logLt

        return run

    def ours(**work):
        return lambda seed: nvsde.filter(*arguments, **settings, **work, seed=seed).loglik

    return {
        "particles": theirs(qmc=False),
        "nvsde, as many particles": ours(particles=PARTICLES // 4),
        "nvsde, tol=0.1": ours(tol=0.1),
        "particles, quasi-Monte Carlo": theirs(qmc=True),
    }


def contest(contenders, seeds):
    """Print the table, and return each one's cost of a unit variance. They take turns."""
    first = {name: timing.timed(lambda run=run: run(0))[0] for name, run in contenders.items()}
    runs = [
        [timing.timed(lambda run=run, seed=seed: run(seed)) for run in contenders.values()]
        for seed in seeds
    ]
    seconds, values = np.transpose(runs)
    means, deviations = values.mean(1), values.std(1, ddof=1)
    costs = seconds.mean(1) * deviations**2
    rows = [
        [name, f"{mean:.2f} ± {sd:.3f}", f"{1e3 * each.mean():,.1f}", f"{ratio:.1f}×"]
        + [f"{first[name]:.1f}"]
        for name, mean, sd, each, ratio in zip(
            contenders, means, deviations, seconds, costs[0] / costs, strict=True
        )
    ]
    timing.print_table(["filter", "mean ± sd", "ms", "speed at equal error", "first, s"], rows)
    unbiased = means + deviations**2 / 2  # the mean of a log lies below the log of the mean
    error = math.hypot(*deviations[:2]) / math.sqrt(len(seeds))
    timing.check([*contenders][1], unbiased[1], unbiased[0], error)
    return costs[0] / costs


def peak_memory(rows):
    """The most megabytes held by a filter of 2¹⁸ particles on so many rows."""
    arguments, settings = volatility(np.random.default_rng(0).normal(size=rows), 0, 0.9, 0.2)
    nvsde.filter(*arguments, **settings, particles=64)
    tracemalloc.start()
    nvsde.filter(*arguments, **settings, particles=2**16, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main():
    quick = timing.command_line(__doc__).parse_args().quick
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # JAX has no other limit on threads
    timing.print_machine(quick, "pypomp", "jax", "particles")
    warnings.simplefilter("ignore")  # so few particles nearly collapse on the worst of the months
    seeds, (contenders, to_a_tolerance) = range(1, 5 if quick else 129), cholera_contenders()
    cholera_speeds = contest(contenders, seeds)
    volatility_speeds = contest(volatility_contenders(), seeds)
    memory = ", ".join(f"{peak_memory(rows):.1f} MB" for rows in (20, 2000))
    targets = [
        at_least("cholera: speed over pypomp", cholera_speeds[1], 5),
        at_least("stochastic volatility: speed over particles", volatility_speeds[1], 10),
        reported("peak memory on 20 and 2,000 rows", memory),
    ]
    if not quick:
        seconds, loglik = timing.timed(lambda: to_a_tolerance(1))
        targets.append(
            reported("cholera to tol=0.5, steps too", f"{loglik:.2f} in {seconds:.0f} s")
        )
    timing.print_table(timing.TARGETS, targets)


if __name__ == "__main__":
    main()
