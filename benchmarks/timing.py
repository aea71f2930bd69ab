"""Timing contenders side by side, checking their answers, and printing the tables."""

import argparse
import math
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
TARGETS = ("measure", "figure", "required", "met")


@dataclass(frozen=True)
class Timing:
    first: float  # seconds for the first call, which may compile
    best: float
    answer: Any


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes: figures mean little")
    return parser


def caches_in(folder: str) -> dict[str, str]:
    """The environment variables that put both source and machine code there."""
    return {"NVSDE_CACHE_DIR": folder, "NUMBA_CACHE_DIR": os.path.join(folder, "numba")}


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = run()
    return time.perf_counter() - start, answer


def race(contenders: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, Timing]:
    """Warm each up, then take turns, so that a change in the machine's speed hits all alike."""
    warm_up = {name: timed(run) for name, run in contenders.items()}
    best = dict.fromkeys(contenders, math.inf)
    for _ in range(rounds):
        for name, run in contenders.items():
            best[name] = min(best[name], timed(run)[0])
    return {name: Timing(first, best[name], answer) for name, (first, answer) in warm_up.items()}


def check(name: str, answer: float, expected: float, stderr: float, bias: float = 0.0) -> None:
    """Stop the run unless the answer is within four standard errors and the bias allowed."""
    bound = 4 * stderr + bias
    if not abs(answer - expected) <= bound:
        raise SystemExit(f"{name} gave {answer:.8g}, not {expected:.8g} ± {bound:.2g}")


def at_least(measure: str, ratio: float, required: float) -> tuple[str, ...]:
    return measure, f"{ratio:.2f}×", f"at least {required:g}×", met(ratio >= required)


def at_most(measure: str, figure: float, required: float, unit: str = "×") -> tuple[str, ...]:
    return measure, f"{figure:.2f}{unit}", f"at most {required:g}{unit}", met(figure <= required)


def reported(measure: str, figure: str) -> tuple[str, ...]:
    return measure, figure, "–", "–"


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
