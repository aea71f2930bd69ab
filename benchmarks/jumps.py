"""What jumps cost: Bates beside Heston, and a gene network beside a hand-written Gillespie loop."""

import math

import numba
import numpy as np
import nvsde

from . import timing
from .timing import Ratio, Timing, at_least, at_most, check, race, reported, seeded, with_generator

STEPS = (64, 252)
HORIZON = 20.0  # of the gene network: about 630 reactions
LONG_HORIZON = 1e4  # of one path of it


@numba.njit
def gillespie(paths: int, horizon: float, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """The direct method, with the catalogue's rates: the proteins at the end, and the reactions."""
    proteins, reactions = np.empty(paths), 0
    for path in range(paths):
        active, mrna, protein, t = 1.0, 0.0, 0.0, 0.0
        while True:
            on = 1 - active
            off = on + 0.05 * active * protein
            made = off + 10 * active
            lost = made + 2 * mrna
            translated = lost + 4 * mrna
            total = translated + 0.5 * protein
            t += rng.standard_exponential() / total
            if t > horizon:
                break
            reactions += 1
            pick = rng.random() * total
            if pick < off:
                active = 1 - active
            elif pick < lost:
                mrna += 1 if pick < made else -1
            else:
                protein += 1 if pick < translated else -1
        proteins[path] = protein
    return proteins, reactions


def bates_over_heston(steps: int, paths: int, rounds: int) -> Ratio:
    models = {name: nvsde.compile(getattr(nvsde.models, name)) for name in ("heston", "bates")}
    runs = {n: seeded(m.simulate, 1.0, steps, paths, threads=1) for n, m in models.items()}
    results = race(runs, rounds)
    for name, result in results.items():
        prices = result.answer[:, 0]
        check(name, prices.mean(), 100 * math.exp(0.02), prices.std() / math.sqrt(paths))
    return results["bates"].over(results["heston"])


def one_path_times(horizon: float, rounds: int) -> tuple[Timing, Timing]:
    """Nanoseconds for a reaction along one long path: ours, and the loop's."""
    simulate, rng = nvsde.compile(nvsde.models.gene_network).simulate, np.random.default_rng(1)
    runs = {
        "nvsde": seeded(simulate, horizon, 1, 1, threads=1),
        "loop": with_generator(gillespie, 1, horizon),
    }
    ours, loop = race(runs, rounds).values()
    reactions = gillespie(16, horizon, rng)[1] / 16  # a path's count is within 1% of this
    return ours.scaled(1e9 / reactions), loop.scaled(1e9 / reactions)


def reaction_times(paths: int, rounds: int) -> tuple[Timing, Timing]:
    """Nanoseconds for a reaction: ours, and the loop's."""
    simulate = nvsde.compile(nvsde.models.gene_network).simulate
    ours, loop = race(
        {
            "nvsde": seeded(simulate, HORIZON, 1, paths, threads=1),
            "loop": with_generator(gillespie, paths, HORIZON),
        },
        rounds,
    ).values()
    proteins, reactions = loop.answer
    check("nvsde", ours.answer[:, 2].mean(), proteins.mean(), proteins.std() * math.sqrt(2 / paths))
    return ours.scaled(1e9 / reactions), loop.scaled(1e9 / reactions)


def main() -> None:
    quick = timing.command_line(__doc__).parse_args().quick
    timing.print_machine(quick)
    paths, rounds = (2**11, 2) if quick else (2**14, 50)
    rows = [
        at_most(f"Bates over Heston, {n} steps a year", bates_over_heston(n, paths, rounds), 1.5)
        for n in STEPS
    ]
    ours, loop = reaction_times(paths // 4, rounds)
    rows += [reported("a reaction", f"{ours.mean:.1f} ns; the loop, {loop.mean:.1f} ns")]
    rows += [at_least("reactions a second, over the loop's", loop.over(ours), 2)]
    ours, loop = one_path_times(LONG_HORIZON, rounds)
    rows += [
        reported("a reaction of one path", f"{ours.mean:.1f} ns; the loop, {loop.mean:.1f} ns")
    ]
    rows += [at_most("one path, over the loop's time", ours.over(loop), 1)]
    timing.print_table(timing.TARGETS, rows)


if __name__ == "__main__":
    main()
