"""A whole-brain network of Hopf oscillators with delays, beside neurolib's, on one thread.

Both take Euler steps of 0.1 ms with delays of whole steps, and keep every tenth. neurolib pins old
versions of other packages, but runs on new ones: install it and dpath with --no-deps.
"""

import numpy as np
import nvsde
import scipy.sparse
import sympy as sp
from nvsde import SDE, delayed, dt

from . import timing
from .timing import at_least, reported

STEP, KEPT_EVERY = 0.1, 10  # in ms, and in steps
SPEED = 20  # of a signal, in mm per ms
PARAMS = {"a": 0.25, "w": 0.2, "K_gl": 0.6, "tau_ou": 5.0, "sigma_ou": 0.1}


def hopf_network():
    n = sp.Symbol("n", integer=True, positive=True)
    i, j = sp.symbols("i j", integer=True)
    a, w, coupling, memory, noise = sp.symbols(list(PARAMS), real=True)
    x, y, x_ou, y_ou = (sp.IndexedBase(name, (n,)) for name in ("x", "y", "x_ou", "y_ou"))
    C, lag = (sp.IndexedBase(name, (n, n)) for name in ("C", "lag"))
    dW, dZ = nvsde.wiener("dW dZ", shape=(n,))
    growth = a - x[i] ** 2 - y[i] ** 2
    pull = sp.Sum(C[i, j] * (delayed(x[j], lag[i, j]) - x[i]), (j, 0, n - 1))
    return SDE.from_equations(
        {
            x[i]: (growth * x[i] - w * y[i] + coupling * pull + x_ou[i]) * dt,
            y[i]: (growth * y[i] + w * x[i] + y_ou[i]) * dt,
            x_ou[i]: -x_ou[i] / memory * dt + noise * dW[i],
            y_ou[i]: -y_ou[i] / memory * dt + noise * dZ[i],
        }
    )


def connectome():
    """The weights and the lengths of the fibres between 80 regions, as neurolib ships them."""
    from neurolib.utils.loadData import Dataset

    data = Dataset("hcp")
    return data.Cmat * (1 - np.eye(80)), data.Dmat


def sparse_network(nodes=1000, degree=20):
    random = np.random.default_rng(0)
    weights = (random.random((nodes, nodes)) < degree / nodes) * (1 - np.eye(nodes)) / degree
    return weights, random.uniform(10, 250, (nodes, nodes)) * (weights > 0)


class Contest:
    """One network in both libraries."""

    def __init__(self, weights, lengths, T, is_sparse):
        from neurolib.models.hopf import HopfModel

        self.peer, self.T, self.steps = (
            HopfModel(Cmat=weights, Dmat=lengths, seed=1),
            T,
            round(T / STEP),
        )
        self.peer.params.update(PARAMS | {"duration": T, "dt": STEP, "signalV": SPEED})
        x, y = (self.peer.params[name][:, 0].copy() for name in ("xs_init", "ys_init"))
        held = scipy.sparse.csr_array if is_sparse else np.asarray
        lags = np.round(lengths / SPEED / STEP) * STEP
        self.model, self.nodes = hopf_network(), len(weights)
        self.inputs = {
            "x0": {"x": x, "y": y, "x_ou": 0, "y_ou": 0},
            "params": PARAMS | {"C": held(weights), "lag": held(lags)},
            "save_at": np.arange(1, self.steps + 1, KEPT_EVERY) * STEP,
            "threads": 1,
        }

    def theirs(self, seed):
        zeros = {name: np.zeros(self.nodes) for name in ("x_ou", "y_ou")}
        self.peer.params.update(zeros | {"seed": seed, "sampling_dt": KEPT_EVERY * STEP})
        self.peer.run()
        return self.peer.x

    def ours(self, seed, paths=1, scheme="euler", check=False):
        given = self.inputs | {"seed": seed, "scheme": scheme, "check": check}
        return nvsde.simulate(self.model, self.T, self.steps, paths, **given)

    def largest_gap(self):
        """That between the two paths of x, on neurolib's noise."""
        normals = np.random.RandomState(1).standard_normal((2 * self.nodes, self.steps))
        module = nvsde.compile(self.model, scheme="euler")
        path = module.integrate(self.T, normals.T[None] * STEP**0.5, None, **self.inputs)
        return abs(path[0, :, : self.nodes].T - self.theirs(1)).max()

    def speeds(self, rounds):
        """For each way to call nvsde, neurolib's time for a path over ours; and that time."""
        calls = {
            "neurolib": self.theirs,
            "one path": self.ours,
            "each of 32": lambda seed: self.ours(seed, 32),
            "one path, checked": lambda seed: self.ours(seed, check=True),
            "one path by NV": lambda seed: self.ours(seed, scheme="nv"),
        }
        times = timing.race(calls, rounds)
        theirs, times["each of 32"] = times.pop("neurolib"), times["each of 32"].scaled(1 / 32)
        return {name: theirs.over(ours) for name, ours in times.items()}, theirs.mean


def main():
    quick = timing.command_line(__doc__).parse_args().quick
    timing.print_machine(quick, "neurolib")
    contests = {
        "80 dense nodes": Contest(*connectome(), 200 if quick else 2000, is_sparse=False),
        "1,000 sparse nodes": Contest(*sparse_network(), 20 if quick else 200, is_sparse=True),
    }
    targets = []
    for name, contest in contests.items():
        if (gap := contest.largest_gap()) > 1e-9:
            raise SystemExit(f"{name}: the paths differ by {gap:.2g}")
        ratios, seconds = contest.speeds(2 if quick else 6)
        targets.append(reported(f"{name}: neurolib", f"{seconds:.2f} s; paths agree to {gap:.0e}"))
        for call, ratio in ratios.items():
            title, least = f"{name}, {call}", {"one path": 3, "each of 32": 10}.get(call)
            targets.append(at_least(title, ratio, least) if least else reported(title, ratio))
    timing.print_table(timing.TARGETS, targets)


if __name__ == "__main__":
    main()
