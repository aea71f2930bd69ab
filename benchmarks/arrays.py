"""Networks, lattices, spikes and matrices on one thread, beside Numba loops, Brian2 and QuTiP.

Each time is that of the user's whole call, as a mean over seeds. Contenders take turns.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import nvsde

from . import array_cases, array_peers, timing
from .array_cases import Case
from .timing import Timing, at_least, at_most, check, reported, timed

Row = tuple[str, ...]
SEEDS = 4
STRONG_ERROR = 1e-3  # of the homodyne state, at which the solvers are compared

FIRST_PATH = """
import sys, time, nvsde
from benchmarks import array_cases
case = getattr(array_cases, sys.argv[1])(int(sys.argv[2]))
nvsde.simulate(case.sde, 500 * case.h, 500, 1, x0=case.x0, params=case.params, seed=1, threads=1,
               save_at=[500 * case.h])
"""


def take_turns(contenders: Mapping[str, timing.Seeded]) -> dict[str, Timing]:
    """Race the contenders, and print the time of each round."""
    results = timing.race(contenders, SEEDS)
    for name, result in results.items():
        print(f"  {name}: {', '.join(f'{x:.3g}' for x in result.times)} s", flush=True)
    return results


def ours(case: Case, steps: int, paths: int, scheme: str) -> Callable[[int], np.ndarray]:
    module = nvsde.compile(case.sde, scheme=scheme)
    module._SIMULATOR.launcher.kernels.clear()  # or a short run would take the last one's kernel
    given = {"x0": case.x0, "params": case.params, "threads": 1}
    return lambda seed: module.simulate(steps * case.h, steps, paths, seed=seed, **given)


def first_paths(quick: bool) -> Iterator[Row]:
    """A new process with an empty cache: imports, the model, 500 NV steps and their check."""
    sizes = {"network": 100_000, "lattice": 256, "neurons": 4000, "master_equation": 16}
    for name, size in ({"lattice": 8} if quick else sizes).items():
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", FIRST_PATH, name, str(size)]
            options = {"env": os.environ | timing.caches_in(folder), "cwd": timing.ROOT}
            seconds, _ = timed(lambda c=command, o=options: subprocess.run(c, check=True, **o))
        yield at_most(f"first path of {name}({size:,})", seconds, 10, " s")


def scaling(nodes: int, steps: int) -> Iterator[Row]:
    print(f"networks of {nodes:,} and {10 * nodes:,} nodes")
    runs = {
        f"{k:,} nodes": ours(array_cases.network(k), steps, 1, "nv") for k in (nodes, 10 * nodes)
    }
    small, large = take_turns(runs).values()
    peaks = []
    for run in runs.values():
        tracemalloc.start()
        run(1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    yield at_most(f"time, from {nodes:,} nodes to ten times as many", large.over(small), 12)
    yield at_most(f"memory, likewise ({peaks[1] / 1e6:.0f} MB)", peaks[1] / peaks[0], 12)


def against_loop(
    title: str, own: Callable[[int], Any], loop: Callable[[Any], Any], required: float
) -> Row:
    """The ratio of the times, if the two agree on the variance among the entries.

    Linked entries move together, so its standard error comes from the spread over seeds.
    """
    print(title)
    runs = {"nvsde": own, "loop": lambda seed: loop(np.random.default_rng(seed))}
    found = take_turns(runs)
    variances = np.array([[run(seed).var() for seed in range(SEEDS)] for run in runs.values()])
    check(title, *variances.mean(1), np.sqrt(variances.var(1, ddof=1).sum() / SEEDS))
    return at_least(title, found["loop"].over(found["nvsde"]), required)


def euler_steps(nodes: int, side: int, steps: int) -> Iterator[Row]:
    for paths, count, required in ((1, steps, 2), (32, steps // 10, 4)):
        for size in (nodes // 10, nodes):
            case = array_cases.network(size)
            links = case.params["A"]
            given = (case.x0["u"], links.indptr, links.indices, links.data, case.h, count, paths)
            yield against_loop(
                f"Euler, {size:,} nodes, paths: {paths}",
                ours(case, count, paths, "euler"),
                lambda rng, given=given: array_peers.network_by_euler(*given, rng),
                required,
            )
        case = array_cases.lattice(side)
        yield against_loop(
            f"Euler, {side} x {side} lattice, paths: {paths}",
            ours(case, count, paths, "euler"),
            lambda rng, x=(case.x0["u"], case.h, count, paths): array_peers.lattice_by_euler(
                *x, rng
            ),
            required,
        )


def dense_steps(steps: int) -> Iterator[Row]:
    case = array_cases.oscillators(80)
    given = (case.x0["z"], case.params["A"], case.params["omega"], case.h, steps)
    for name, drift in array_peers.OSCILLATOR_DRIFTS.items():
        yield against_loop(
            f"NV, 80 dense Stuart-Landau nodes, beside Heun's loop ({name})",
            ours(case, steps, 1, "nv"),
            lambda rng, drift=drift: array_peers.oscillators_by_heun(drift, *given, rng),
            1.5,
        )


def spikes(count: int, steps: int) -> Iterator[Row]:
    case = array_cases.neurons(count)
    print(f"{count:,} neurons")
    found = take_turns({scheme: ours(case, steps, 1, scheme) for scheme in ("euler", "nv")})
    for title, is_standalone in (("Cython", False), ("C++ standalone", True)):
        run = array_peers.brian_network(case, steps, is_standalone)
        seconds, fired = np.array([run() for _ in range(SEEDS + 1)])[1:].T
        print(f"  Brian2, {title}: {', '.join(f'{x:.3g}' for x in seconds)} s", flush=True)
        check(title, found["euler"].answer[0, -count:].sum(), fired[0], 0.02 * fired[0])
        by_euler, by_nv = (timing.ratio(seconds, each.times) for each in found.values())
        yield at_least(f"Euler, {count:,} neurons, Brian2's {title}", by_euler, 2)
        yield reported("the same by NV", by_nv)


def homodyne_paths(levels: int, finest: int) -> Iterator[Row]:
    """Each solver takes the fewest steps, in powers of 2, that keep its error that small."""
    case, T = array_cases.homodyne(levels), 2.0
    module, given = nvsde.compile(case.sde), {"x0": case.x0, "params": case.params}
    fine, _ = module.noise(T, finest, 4, seed=1, **given)
    reference = module.integrate(T, fine, **given)

    def steps_for(solve: Callable[[np.ndarray], np.ndarray]) -> int | None:
        for steps in 2 ** np.arange(8, np.log2(finest) - 2, dtype=int):
            with np.errstate(all="ignore"):
                ends = solve(fine.reshape(4, steps, -1).sum(2))
                ends, true = (
                    x / np.linalg.norm(x, axis=1, keepdims=True) for x in (ends, reference)
                )
                error = np.sqrt(np.mean(1 - abs((ends.conj() * true).sum(1)) ** 2))
            if error < STRONG_ERROR:
                return int(steps)
        return None

    own = steps_for(lambda dW: module.integrate(T, dW[..., None], **given))
    theirs = {
        method: steps
        for method in ("platen", "rouchon")
        if (steps := steps_for(lambda dW, m=method: array_peers.qutip_on_noise(case, m, T, dW)))
    }
    print(f"homodyne paths of {levels} levels: {own} steps by NV, and by QuTiP {theirs}")
    for paths in (1, 32):
        runs = {"nvsde": ours(case._replace(h=T / own), own, paths, "nv")}
        for method, steps in theirs.items():
            runs[method] = lambda seed, x=(case, method, T, steps, paths): (
                array_peers.qutip_seconds(*x, seed)
            )
        first, *others = take_turns(runs).values()
        best = min(others, key=lambda each: each.mean)
        yield at_least(f"homodyne, paths: {paths}, beside QuTiP's best", best.over(first), 5)


def main(arguments: list[str] | None = None) -> None:
    parser = timing.command_line(__doc__)
    parser.add_argument("parts", nargs="*", help="first, scaling, euler, dense, spikes, homodyne")
    given = parser.parse_args(arguments)
    quick, peers = given.quick, [name for name in ("brian2", "qutip") if find_spec(name)]
    timing.print_machine(quick, *peers)
    parts = {
        "first": first_paths(quick),
        "scaling": scaling(100, 10) if quick else scaling(10_000, 500),
        "euler": euler_steps(1000, 16, 50) if quick else euler_steps(100_000, 256, 1000),
        "dense": dense_steps(100 if quick else 100_000),
        "spikes": spikes(4000, 10_000) if "brian2" in peers and not quick else (),
        "homodyne": homodyne_paths(20, 2**19) if "qutip" in peers and not quick else (),
    }
    rows = [row for name in given.parts or parts for row in parts[name]]
    print()
    timing.print_table(timing.TARGETS, rows)


if __name__ == "__main__":
    main()
