"""What users would otherwise run for the models of `array_cases`: Numba loops, Brian2 and QuTiP."""

import tempfile
import time
from collections.abc import Callable

import numba
import numpy as np

from .array_cases import NOISE, Case


@numba.njit(fastmath=True)
def network_by_euler(start, starts, columns, weights, h, steps, paths, rng):
    ends, kick = np.empty((paths, len(start))), NOISE * np.sqrt(h)
    for path in range(paths):
        u, new = start.copy(), np.empty_like(start)
        for _ in range(steps):
            for i in range(len(u)):
                pull = 0.0
                for link in range(starts[i], starts[i + 1]):
                    pull += weights[link] * (u[columns[link]] - u[i])
                new[i] = u[i] + (u[i] - u[i] ** 3 + pull) * h + kick * rng.standard_normal()
            u, new = new, u
        ends[path] = u
    return ends


@numba.njit(fastmath=True)
def lattice_by_euler(start, h, steps, paths, rng):
    n, kick = len(start), NOISE * np.sqrt(h)
    ends = np.empty((paths, n, n))
    for path in range(paths):
        u, new = start.copy(), np.empty_like(start)
        for _ in range(steps):
            for i in range(n):
                up, down = i + 1 if i < n - 1 else 0, i - 1 if i else n - 1
                for j in range(n):
                    right, left = j + 1 if j < n - 1 else 0, j - 1 if j else n - 1
                    x, around = u[i, j], u[up, j] + u[down, j] + u[i, right] + u[i, left]
                    new[i, j] = x + (around - 3 * x - x**3) * h + kick * rng.standard_normal()
            u, new = new, u
        ends[path] = u
    return ends


def _oscillator_drift(x, y, weights, omega, dx, dy):
    for i in range(len(x)):
        pull_x = pull_y = 0.0
        for j in range(len(x)):
            pull_x += weights[i, j] * (x[j] - x[i])
            pull_y += weights[i, j] * (y[j] - y[i])
        growth = 0.25 - x[i] ** 2 - y[i] ** 2
        dx[i] = growth * x[i] - omega[i] * y[i] + pull_x
        dy[i] = growth * y[i] + omega[i] * x[i] + pull_y


# With fastmath, Numba may reorder the sums, and so vectorises them.
OSCILLATOR_DRIFTS = {
    "plain": numba.njit(_oscillator_drift),
    "fastmath": numba.njit(fastmath=True)(_oscillator_drift),
}


@numba.njit(fastmath=True)
def oscillators_by_heun(drift, start, weights, omega, h, steps, rng):
    z, kick = np.stack((start.real, start.imag)), NOISE * np.sqrt(h)
    first, second, guess = np.empty_like(z), np.empty_like(z), np.empty_like(z)
    for _ in range(steps):
        drift(z[0], z[1], weights, omega, first[0], first[1])
        for part in range(2):
            for i in range(len(start)):
                guess[part, i] = z[part, i] + first[part, i] * h + kick * rng.standard_normal()
        drift(guess[0], guess[1], weights, omega, second[0], second[1])
        for part in range(2):
            for i in range(len(start)):
                z[part, i] = guess[part, i] + (second[part, i] - first[part, i]) * h / 2
    return z[0] + 1j * z[1]


def brian_network(case: Case, steps: int, is_standalone: bool) -> Callable[[], tuple[float, float]]:
    """Build the spiking network in Brian2. Each call gives its run's seconds, and the spikes.

    Those seconds are Brian2's own count for its loop over steps, without building or compiling.
    """
    import brian2 as b

    folder = tempfile.TemporaryDirectory()
    b.prefs.codegen.target, b.prefs.codegen.runtime.cython.cache_dir = "cython", folder.name
    b.set_device("cpp_standalone", build_on_run=False) if is_standalone else b.set_device("runtime")
    b.defaultclock.dt = case.h * b.ms
    equations = """dv/dt = (ge + gi - v - 49) / (20 * ms) : 1 (unless refractory)
                   dge/dt = -ge / (5 * ms) : 1
                   dgi/dt = -gi / (10 * ms) : 1"""
    rules = {"threshold": "v > -50", "reset": "v = -60", "refractory": 5 * b.ms}
    group = b.NeuronGroup(len(case.x0["v"]), equations, method="euler", **rules)
    group.v, monitor = case.x0["v"], b.SpikeMonitor(group, record=False)
    network = b.Network(group, monitor)
    for name, target in (("E", "ge"), ("I", "gi")):
        links = case.params[name].tocoo()
        synapses = b.Synapses(group, group, on_pre=f"{target} += {links.data[0]}")
        synapses.connect(i=links.col, j=links.row)
        network.add(synapses)
    device, duration = b.get_device(), steps * case.h * b.ms
    if is_standalone:
        network.run(duration, namespace={})
        device.build(directory=folder.name, run=False)
    else:
        network.store()

    def run() -> tuple[float, float]:
        if is_standalone:
            device.run(folder.name, with_output=False)
        else:
            network.restore()
            network.run(duration, namespace={})
        return device._last_run_time, float(np.sum(monitor.count))

    return run


def qutip_homodyne(case: Case, method: str, T: float, steps: int):
    """QuTiP's solver for the cavity, and the arguments of its runs."""
    import qutip

    H, a = (qutip.Qobj(case.params[name]).to("csr") for name in "Ha")
    options = {"method": method, "dt": T / steps, "progress_bar": False, "store_final_state": True}
    solver = qutip.SSESolver(
        H, [a], heterodyne=False, options={**options, "keep_runs_results": True}
    )
    return solver, qutip.Qobj(case.x0["psi"])


def qutip_on_noise(case: Case, method: str, T: float, dW: np.ndarray) -> np.ndarray:
    """The states at T, for increments of shape (paths, steps)."""
    solver, start = qutip_homodyne(case, method, T, steps := dW.shape[1])
    times = np.linspace(0, T, steps + 1)
    runs = (solver.run_from_experiment(start, times, noise[None]) for noise in dW)
    return np.array([run.final_state.full().ravel() for run in runs])


def qutip_seconds(case: Case, method: str, T: float, steps: int, paths: int, seed: int) -> float:
    """The time of a run that keeps only its ends."""
    solver, start = qutip_homodyne(case, method, T, steps)
    began = time.perf_counter()
    solver.run(start, [0, T], ntraj=paths, seeds=seed)
    return time.perf_counter() - began
