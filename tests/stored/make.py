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

S, t = sp.Symbol("S", positive=True), sp.Symbol("t", real=True)
PARAMS = {"vol": ([0, 0.5, 1], [0.2, 0.3, 0.25])}
SEEDED = [(name, "nv") for name in ("heston", "sabr", "cir", "langevin", "sir", "wright_fisher")]
SEEDED += [("kubo", scheme) for scheme in ("nn", "gs", "euler", "strang32")]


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


def main(folder):
    folder.mkdir()
    source = nvsde.generate(nvsde.models.heston, folder / "heston_nv.py")
    (folder / "heston_nv.py.gz").write_bytes(gzip.compress(source.read_bytes(), mtime=0))
    source.unlink()
    (folder / "report.json").write_text(nvsde.analyze(nvsde.models.heston).to_json())
    (folder / "estimate.json").write_text(estimate().to_json())
    np.savez(folder / "paths.npz", **{" ".join(key): catalogue_paths(*key) for key in SEEDED})
    kept = {"model": local_volatility(), "payoff": path_payoff(), "estimate": estimate()}
    for name, value in kept.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
