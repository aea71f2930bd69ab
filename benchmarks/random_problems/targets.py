"""Whether another target answers a problem as Numba does: bit for bit, and with the same warnings.

"file" is the C that `generate` writes. It has no check and takes a number of fixed steps.
"""

import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import nvsde

from ..c_file import STRICT, CFile
from .arrays.problems import ArrayPathProblem, ArrayProblem
from .outcomes import cause
from .path_problems import PathProblem
from .problems import Problem

OfPaths = PathProblem | ArrayPathProblem
AnyProblem = OfPaths | Problem | ArrayProblem

TARGETS = ("c", "cuda", "file")
_ROUNDING = 1e-9  # of the largest entry, where sums over the paths have no fixed order


@dataclass(frozen=True)
class Comparison:
    problem: AnyProblem
    verdict: str  # one in capitals is a fault
    seconds: float
    detail: str = ""

    @property
    def notable(self) -> bool:
        return self.verdict.isupper()

    def __str__(self) -> str:
        head = f"{self.verdict} {self.problem.number} {self.problem.family}:"
        return f"{head} {self.seconds:.1f} s {self.detail} | {self.problem}"


def _answer(ask: Callable[[], Any]) -> tuple[Any, int]:
    """The result or the exception, and the number of warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return ask(), len(caught)
        except (ArithmeticError, ValueError) as error:
            return error, 0


def _in_file(problem: PathProblem) -> tuple[str, str]:
    if problem.stepping in ("auto", "adaptive"):
        return "not for a file", ""
    given = {**problem.arguments, "steps": problem.steps, "paths": problem.paths}
    given |= {"x0": list(given["x0"].values()), "seed": problem.number}
    module = nvsde.compile(problem.sde, scheme=problem.scheme)
    expected, warned = _answer(lambda: module.simulate(**given))
    with tempfile.TemporaryDirectory() as folder:
        path = nvsde.generate(problem.sde, Path(folder, "model.c"), scheme=problem.scheme)
        del given["threads"]
        status, found = CFile(path, ["cc", *STRICT, "-O1", "-march=native"]).simulate(**given)
    if isinstance(expected, Exception):
        has_failed = status in ("PATH_FAILED", "UNSTABLE", "EVENT_FAILED")
        return "both raise" if has_failed else "OTHER STATUS", f"{status}, {cause(expected)}"
    if status != ("INACCURATE" if warned else "OK"):
        return "OTHER STATUS", f"{status}, {warned} warnings"
    return "same bits" if np.array_equal(found, expected) else "OTHER BITS", ""


def _agree_to_rounding(found: nvsde.Estimate, expected: nvsde.Estimate) -> bool:
    both = [(found, expected), *((found.gradient[x], y) for x, y in expected.gradient.items())]
    pairs = [(getattr(a, k), getattr(b, k)) for a, b in both for k in ("value", "stderr", "bias")]
    return np.array_equal(found.value, expected.value) and all(
        np.allclose(a, b, rtol=0, atol=_ROUNDING * np.max(np.abs(b))) for a, b in pairs
    )


def _compared(problem: AnyProblem, target: str, budget: float | None) -> tuple[str, str]:
    def ask(target: str) -> tuple[Any, int]:
        if isinstance(problem, OfPaths):
            return _answer(lambda: problem.simulate(target=target))
        return _answer(lambda: problem.estimate(target=target, budget=budget))

    (expected, wanted), (found, warned) = ask("cpu"), ask(target)
    if isinstance(expected, Exception) or isinstance(found, Exception):
        causes = [cause(x) for x in (expected, found) if isinstance(x, Exception)]
        return "both raise" if type(found) is type(expected) else "ONE RAISES", "; ".join(causes)
    if warned != wanted:
        return "OTHER WARNINGS", f"{warned} for {wanted}"
    if isinstance(problem, OfPaths):
        return "same bits" if found.identical(expected) else "OTHER BITS", ""
    if found.to_dict() == expected.to_dict():
        return "same bits", ""
    if found.cost == expected.cost and _agree_to_rounding(found, expected):
        return "same value, and errors or a table's derivatives to rounding", ""
    return (
        "OTHER BITS",
        f"{found.value} for {expected.value}, cost {found.cost} for {expected.cost}",
    )


def attempt(problem: AnyProblem, target: str, budget: float | None = None) -> Comparison:
    began = time.perf_counter()
    if target != "file":
        verdict, detail = _compared(problem, target, budget)
    else:
        is_paths = isinstance(problem, PathProblem)
        verdict, detail = _in_file(problem) if is_paths else ("not for a file", "")
    return Comparison(problem, verdict, time.perf_counter() - began, detail)


def summary(found: Sequence[Comparison], families: Iterable[str]) -> str:
    counts = Counter(each.verdict for each in found)
    return ", ".join(f"{verdict}: {count}" for verdict, count in counts.most_common())


def targets_met(found: Sequence[Comparison]) -> bool:
    return not any(each.notable for each in found)
