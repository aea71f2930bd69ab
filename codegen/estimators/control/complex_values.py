"""Complex payoffs: each is sampled as its two parts, and put together afterwards."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..problem.arguments import Problem
from ..result import Estimate, with_numbers

_JOINED: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(("value", "mean"), lambda real, imaginary: real + 1j * imaginary),
    **dict.fromkeys(("stderr", "bias"), np.hypot),
    "variance": np.add,
    "kurtosis": np.maximum,
    "capped": np.fmax,
}


def by_parts(solve: Callable[[Problem, float], Estimate], problem: Problem, tol: float) -> Estimate:
    """Solve for the real and imaginary parts, each to its share of `tol`, and join them."""
    if not problem.complex_ones:
        return solve(problem, tol)

    def together(name: str, parts: np.ndarray) -> Any:
        count = len(parts) - len(problem.complex_ones)
        imaginary = np.full_like(parts[:count], math.nan if name == "capped" else 0)
        imaginary[list(problem.complex_ones)] = parts[count:]
        whole = _JOINED[name](parts[:count], imaginary)
        return whole[0] if problem.single else whole

    share = math.sqrt(0.5)
    parts = replace(problem, demands=problem.demands.scaled(lambda _: share))
    return replace(with_numbers(solve(parts, tol * share), together), tol=tol)
