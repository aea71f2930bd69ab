"""Stiff and adaptive steps at equal error: beside explicit NV, fixed grids and diffrax.

Each set-up tries its settings from the cheapest up, and is timed at the first that is accurate.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import nvsde
import sympy as sp

from . import stiff_cases, stiff_diffrax, timing
from .stiff_cases import t, x
from .timing import Ratio, Timing, at_least, race, reported, seeded

Run = Callable[[int], np.ndarray]  # of a seed
Settings = Iterable[tuple[str, Run]]

RATE, SPREAD = 1e5, 0.3  # of the fast variable in the trap
_PATIENCE = 30.0  # seconds for one run, beyond which a set-up has lost


@dataclass(frozen=True)
class Contest:
    name: str
    error: Callable[[np.ndarray], float]
    allowed: float

    def first_accurate(self, settings: Settings) -> tuple[str, Run] | None:
        for label, run in settings:
            with suppress(ArithmeticError):  # an unstable step
                seconds, answer = timing.timed(partial(run, timing.FIRST_SEED))
                if self.error(answer) <= self.allowed:
                    return label, run
                if seconds > _PATIENCE:
                    break
        return None

    def seconds(self, setups: Mapping[str, Settings], rounds: int = 3) -> dict[str, Timing]:
        """Print and return the times. A set-up that is never accurate takes forever."""
        found = {name: self.first_accurate(settings) for name, settings in setups.items()}
        chosen = {name: each for name, each in found.items() if each}
        results = race({name: run for name, (_, run) in chosen.items()}, rounds)
        rows = [
            (name, chosen[name][0], f"{self.error(r.answer):.1e}", f"{1e3 * r.mean:.4g}")
            for name, r in results.items()
        ]
        rows += [(name, "never accurate", "–", "–") for name in setups if name not in chosen]
        timing.print_table((self.name, "setting", "error", "ms"), rows)
        never = Timing(math.inf, None, (math.inf,) * rounds)
        return {name: results.get(name, never) for name in setups}


def fastest(*timings: Timing) -> Timing:
    return min(timings, key=lambda each: each.mean)


def grids(simulate: Callable[..., np.ndarray], least: int, most: int) -> Settings:
    """Two to a doubling, each a multiple of the first."""
    multiples = sorted({round(2 ** (k / 2)) for k in range(2 * (most // least).bit_length())})
    return ((f"{least * m} steps", seeded(simulate, least * m)) for m in multiples)


def tolerances(simulate: Callable[..., np.ndarray], atol: np.ndarray | float = 1.0) -> Settings:
    every = (10 ** (-k / 2) for k in range(2, 19))
    return ((f"rtol {tol:.0e}", seeded(simulate, rtol=tol, atol=tol * atol)) for tol in every)


def ours(sde: nvsde.SDE, scheme: str, T: float, paths: int, **more: object) -> partial:
    simulate = nvsde.compile(sde, scheme=scheme).simulate
    return partial(simulate, T, paths=paths, seed=timing.FIRST_SEED, threads=1, **more)


def trap(paths: int) -> Ratio:
    """The variance of a fast variable in a nonlinear trap, at 20 times."""
    sde = nvsde.SDE(x, RATE * (sp.sin(t) - x) - x**3, SPREAD * (2 * RATE) ** 0.5, x0=5, time=t)
    times = np.arange(1, 21) / 20

    def error(saved: np.ndarray) -> float:
        return abs(((saved[..., 0] - np.sin(times)) ** 2).mean() / SPREAD**2 - 1)

    stiff, nv = (ours(sde, scheme, 1.0, paths, save_at=times) for scheme in ("stiff", "nv"))
    setups = {"stiff": grids(stiff, 20, 10**4), "nv": grids(nv, 40_000, 10**7)}
    contest = Contest("trap: variance to 3%", error, 0.03)
    seconds = contest.seconds(setups, rounds=10)  # many, since the stiff run is brief
    return seconds["nv"].over(seconds["stiff"])


def robertson(paths: int) -> tuple[Ratio, Ratio]:
    """Explicit NV's time over ours, and diffrax's."""
    sde, T, sizes = stiff_cases.robertson(), 40.0, np.array([1, 1e-4, 1])
    truth = stiff_cases.radau(sde, T)[0]
    stiff, nv = (ours(sde, scheme, T, paths) for scheme in ("stiff", "nv"))
    setups = {
        "stiff": grids(stiff, 10, 10**5),
        "stiff, adaptive": tolerances(partial(stiff, 1), sizes),
        "nv": grids(nv, 20_000, 10**7),
    }
    peers = {
        f"diffrax {name}, adaptive": tolerances(stiff_diffrax.adaptive(name, T, paths), sizes)
        for name in stiff_diffrax.SOLVERS
    }
    contest = Contest("Robertson: mean to 1e-4", lambda ends: abs(ends[:, 0].mean() - truth), 1e-4)
    seconds = contest.seconds(setups | peers, rounds=10)
    best = fastest(seconds["stiff"], seconds["stiff, adaptive"])
    return seconds["nv"].over(best), fastest(*(seconds[name] for name in peers)).over(best)


def van_der_pol(paths: int) -> Ratio:
    """The paths start at different phases, so no two have their transitions together."""
    sde = stiff_cases.van_der_pol()
    starts = np.column_stack([np.linspace(1.5, 2, paths), np.zeros(paths)])
    stiff, nv = (ours(sde, scheme, 900.0, paths, x0=starts) for scheme in ("stiff", "nv"))
    truth = stiff(10, rtol=1e-9, atol=[1e-8, 1e-5])[:, 0]
    timing.check("the reference", truth[-1], stiff_cases.radau(sde, 900)[0], 0, 1e-4)
    setups = {
        "stiff, adaptive": tolerances(partial(stiff, 10)),
        "stiff": grids(stiff, 100, 10**8),
        "nv": grids(nv, 10**6, 10**8),
    }
    contest = Contest("Van der Pol: paths to 1e-3", lambda e: abs(e[:, 0] - truth).mean(), 1e-3)
    seconds = contest.seconds(setups)
    return fastest(seconds["stiff"], seconds["nv"]).over(seconds["stiff, adaptive"])


def lifted_heston(paths: int) -> str:
    """The put equals the call here, and the price is its control variate."""
    model = stiff_cases.LiftedHeston()
    prices = np.exp(ours(model.sde, "stiff", 1.0, paths)(100)[:, 0])
    relative = (np.maximum(1 - prices, 0) + 0.4 * (prices - 1)) / model.call()
    stderr = relative.std() / math.sqrt(paths)
    timing.check("lifted Heston", relative.mean(), 1, stderr, 0.005)
    return f"{relative.mean() - 1:+.2%} ± {stderr:.2%}"


def main() -> None:
    warnings.filterwarnings("ignore", "at t = .*unstable")  # fixed grids lose on Van der Pol
    quick = timing.command_line(__doc__).parse_args().quick
    timing.print_machine(quick, "diffrax")
    over_nv, over_diffrax = robertson(256)
    rows = [
        at_least("trap at rate 1e5: explicit NV over stiff", trap(1024), 100),
        reported("Robertson: explicit NV over stiff", over_nv),
        at_least("Robertson: diffrax's best over stiff", over_diffrax, 5),
        at_least("Van der Pol: the best fixed grid over adaptive", van_der_pol(64), 5),
        reported("lifted Heston's call in 100 steps", lifted_heston(2 ** (14 if quick else 21))),
    ]
    timing.print_table(timing.TARGETS, rows)


if __name__ == "__main__":
    main()
