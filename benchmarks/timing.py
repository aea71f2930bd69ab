"""Timing contenders side by side, checking their answers, and printing the tables."""

import argparse
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from statistics import fmean
from typing import Any

ROOT = Path(__file__).parents[1]
TARGETS = ("measure", "figure", "required", "met")
FIRST_SEED = 1  # QuantLib reads a seed of 0 as "take the clock"

Seeded = Callable[[int], Any]


@dataclass(frozen=True)
class Ratio:
    """The ratio of two mean times, and the lowest and highest ratio within one round."""

    mean: float
    lowest: float
    highest: float

    def __str__(self) -> str:
        mean, lowest, highest = map(three_digits, (self.mean, self.lowest, self.highest))
        return f"{mean}× ({lowest} to {highest})"


@dataclass(frozen=True)
class Timing:
    """One contender's calls in a race."""

    first: float  # seconds for the call that warms up, which may compile
    answer: Any  # of that call
    times: tuple[float, ...]  # one for each round, in seconds unless scaled

    @property
    def mean(self) -> float:
        return fmean(self.times)

    def scaled(self, factor: float) -> "Timing":
        """The same with the rounds in another unit, such as nanoseconds for a path-step."""
        return Timing(self.first, self.answer, tuple(factor * each for each in self.times))

    def over(self, other: "Timing") -> Ratio:
        """This contender's time as a multiple of another's in the same race."""
        return ratio(self.times, other.times)


def ratio(above: Sequence[float], below: Sequence[float]) -> Ratio:
    """The ratio of two lists of times, with an entry in each for every round."""
    by_round = [a / b for a, b in zip(above, below, strict=True)]
    return Ratio(fmean(above) / fmean(below), min(by_round), max(by_round))


def three_digits(figure: float) -> str:
    return f"{figure:,.{2 - (figure >= 10) - (figure >= 100)}f}"


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes: figures mean little")
    return parser


def add_figures_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--figures",
        type=Path,
        metavar="FOLDER",
        help="save the plot there (the manual's are in docs/figures). By default none is saved",
    )


def save_figure(figure: Any, folder: Path | None, name: str, dpi: int) -> None:
    """Save a Matplotlib figure in the folder that `--figures` named, if it named one."""
    if folder is None:
        return
    folder.mkdir(parents=True, exist_ok=True)
    draft = (folder / name).with_suffix(".tmp")
    figure.savefig(draft, format="png", dpi=dpi)
    os.replace(draft, folder / name)
    print(f"Saved {folder / name}.\n")


def caches_in(folder: str) -> dict[str, str]:
    """The environment variables that put both source and machine code there."""
    return {"NVSDE_CACHE_DIR": folder, "NUMBA_CACHE_DIR": os.path.join(folder, "numba")}


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = run()
    return time.perf_counter() - start, answer


def seeds_of(rounds: int) -> range:
    """The seeds of a race's timed rounds."""
    return range(FIRST_SEED + 1, FIRST_SEED + 1 + rounds)


def race(contenders: Mapping[Any, Seeded], rounds: int) -> dict[Any, Timing]:
    """Time each contender in every round, after a call to warm it up. Each round has a new seed.

    They take turns, so that a change in the machine's speed hits all alike.
    """
    warm_up = {name: timed(partial(run, FIRST_SEED)) for name, run in contenders.items()}
    turns = [
        {name: timed(partial(run, seed))[0] for name, run in contenders.items()}
        for seed in seeds_of(rounds)
    ]
    return {
        name: Timing(first, answer, tuple(turn[name] for turn in turns))
        for name, (first, answer) in warm_up.items()
    }


def seeded(function: Callable[..., Any], *arguments: Any, **options: Any) -> Seeded:
    """A contender from a function that takes the keyword `seed`."""
    return lambda seed: function(*arguments, seed=seed, **options)


def with_generator(function: Callable[..., Any], *arguments: Any) -> Seeded:
    """A contender from a function whose last argument is a NumPy generator."""
    from numpy.random import default_rng  # late, since a benchmark may first limit NumPy's threads

    return lambda seed: function(*arguments, default_rng(seed))


def check(name: str, answer: float, expected: float, stderr: float, bias: float = 0.0) -> None:
    """Stop the run unless the answer is within four standard errors and the bias allowed."""
    bound = 4 * stderr + bias
    if not abs(answer - expected) <= bound:
        raise SystemExit(f"{name} gave {answer:.8g}, not {expected:.8g} ± {bound:.2g}")


def _mean_and_text(figure: float | Ratio, unit: str) -> tuple[float, str]:
    if isinstance(figure, Ratio):
        return figure.mean, str(figure)
    return figure, f"{figure:.2f}{unit}"


def at_least(measure: str, figure: float | Ratio, required: float) -> tuple[str, ...]:
    mean, text = _mean_and_text(figure, "×")
    return measure, text, f"at least {required:g}×", met(mean >= required)


def at_most(
    measure: str, figure: float | Ratio, required: float, unit: str = "×"
) -> tuple[str, ...]:
    mean, text = _mean_and_text(figure, unit)
    return measure, text, f"at most {required:g}{unit}", met(mean <= required)


def reported(measure: str, figure: str | Ratio) -> tuple[str, ...]:
    return measure, str(figure), "–", "–"


def met(holds: bool) -> str:
    return "yes" if holds else "**no**"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def print_machine(quick: bool, *peers: str) -> None:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = ", AVX-512" if "avx512f" in text else ", AVX2" if "avx2" in text else ""
    packages = ", ".join(f"{p} {version(p)}" for p in ("nvsde", "numpy", "numba", "sympy", *peers))
    print(
        f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores{vectors}, "
        f"{platform.system()}. Python {platform.python_version()}, {packages}."
        + (" Quick run: do not quote these figures." if quick else ""),
        end="\n\n",
        flush=True,
    )
