"""Stores one of everything that users keep. Run it with a release, to add that release's folder.

python -m tests.stored.make tests/stored/COMMIT
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import nvsde
import sympy as sp
from nvsde import at, dt, exit_time, integral, maximum, survives
from sympy.stats import Normal

S, t = sp.Symbol("S", positive=True), sp.Symbol("t", real=True)
PARAMS = {"vol": ([0, 0.5, 1], [0.2, 0.3, 0.25])}
SEEDED = [(name, "nv") for name in ("heston", "sabr", "cir", "langevin", "sir", "wright_fisher")]
SEEDED += [("kubo", scheme) for scheme in ("nn", "gs", "euler", "strang32")]
SEEDED += [(name, "nv") for name in ("bates", "hawkes", "integrate_and_fire", "gene_network")]
SEEDED += [("langevin", "stiff")]


def local_volatility():
    equation = 0.03 * S * dt + nvsde.table("vol")(t) * S * nvsde.wiener("dW")
    return nvsde.SDE.from_equations({S: equation}, time=t, x0={S: 100}, name="local")


def path_payoff():
    corridor = integral(sp.Piecewise((1, S > 100), (0, True)))
    return (
        sp.Max(at(S, 0.5) - 100, 0) * survives(S > 80) + corridor + maximum(S) + exit_time(S > 90)
    )


def estimate():
    heston = nvsde.models.heston
    return nvsde.expectation(heston, sp.Max(S - 100, 0), 1, tol=0.02, seed=1, wrt=[S])


def seeded_paths(module):
    return module.simulate(1, 64, 8, seed=7, save_at=[0.3, 1])


def catalogue_paths(name, scheme):
    return seeded_paths(nvsde.compile(getattr(nvsde.models, name), scheme=scheme))


def with_events():
    """One of each kind: a clock with a random size, a date and a condition."""
    n = sp.Symbol("n", integer=True)
    crash = (sp.exp(Normal("J", -0.1, 0.2)) - 1) * S * nvsde.poisson("dN", rate=2)
    events = [nvsde.event({S: 0.98 * S}, at=[0.5]), nvsde.event({S: 100, n: n + 1}, when=S > 110)]
    equations = {S: 0.03 * S * dt + 0.2 * S * nvsde.wiener("dW") + crash, n: 0}
    return nvsde.SDE.from_equations(equations, x0=[100, 0], events=events, name="events")


def scheduled_payoffs():
    returns = nvsde.fixings(S / nvsde.previous(S), [0, 0.5, 1])
    return {"mean": returns.mean(), "best": returns.max(), "all": returns.product()}


def named_estimate():
    K = sp.Symbol("K", real=True)
    payoffs = {"call": sp.Max(S - K, 0), "put": sp.Max(K - S, 0)}
    return nvsde.expectation(
        nvsde.models.heston, payoffs, 1, tol=0.05, params={K: [90, 110]}, seed=1
    )


def dataset():
    """With a swept parameter, a complex variable and a table."""
    z, turn = sp.Symbol("z", complex=True), sp.Symbol("turn", real=True)
    equation = sp.I * turn * z * dt + nvsde.table("vol")(t) * nvsde.wiener("dW")
    model = nvsde.SDE.from_equations({z: equation}, time=t, x0={z: 1})
    return nvsde.simulate(
        model, 1, 64, 3, params=PARAMS | {turn: [1, 2, 3]}, save_at=[0.5, 1], seed=7
    )


def store_module(sde, path):
    source = nvsde.generate(sde, path)
    path.with_suffix(".py.gz").write_bytes(gzip.compress(source.read_bytes(), mtime=0))
    source.unlink()


def main(folder):
    folder.mkdir()
    store_module(nvsde.models.heston, folder / "heston_nv.py")
    store_module(with_events(), folder / "events_nv.py")
    dataset().to_netcdf(folder / "paths.nc", engine="h5netcdf")
    (folder / "report.json").write_text(nvsde.analyze(nvsde.models.heston).to_json())
    (folder / "estimate.json").write_text(estimate().to_json())
    np.savez(folder / "paths.npz", **{" ".join(key): catalogue_paths(*key) for key in SEEDED})
    kept = {"model": local_volatility(), "payoff": path_payoff(), "estimate": estimate()}
    kept |= {"events": with_events(), "schedules": scheduled_payoffs(), "named": named_estimate()}
    for name, value in kept.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
