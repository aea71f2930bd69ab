"""A value and its derivatives from an oracle, with errors that are measured and not assumed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .mesh import Array
from .parts import Redraw, Solution
from .symbols import Values

_SHARE_OF_TOL = 0.05  # the measured change may be this much of tol: it moves the limit of 4 by 1%
_SHARE_OF_DERIVATIVE = 1e-3  # or, for a derivative, this much of itself
_TO_COME = 5  # at order 1/4, as near a singular end, later changes add up to five times the last
_FINEST = 5  # this level takes seconds, and each further one four times as long
_BUMPS = {1: 1e-4, 2: 3e-3}  # of a symbol's scale, by order: truncation and rounding are then small
_ROUNDING = 1e-12  # the relative noise of a solution, after thousands of steps


@dataclass(frozen=True)
class Known:
    value: float
    error: float


def verified(
    solution: Solution, values: Values, tol: float, scales: Mapping[str, Sequence[float]]
) -> tuple[Known, dict[str, Known]]:
    """The mean, and its derivative in each name of `scales` (the size of a large change in it).

    "S,sigma" names a second derivative, and has two scales.

    It measures the change between two Richardson extrapolations, from three resolutions, plus the
    change on a wider domain and with a doubled bump. Raises Redraw if that does not become small.
    """
    sizes = np.array([math.prod(each) for each in scales.values()])
    bumps = np.array([_BUMPS[len(each)] ** len(each) for each in scales.values()])

    def solved(level: int, wide: bool = False, times: float = 1) -> Array:
        def derivative(at: Values, steps: Sequence[tuple[str, float]]) -> float:
            if not steps:
                return solution.mean(at, level, wide)
            (name, step), *rest = steps
            up, down = at[name] + step, at[name] - step
            return (derivative({**at, name: up}, rest) - derivative({**at, name: down}, rest)) / (
                up - down
            )

        found = [derivative(values, [])]
        for names, each in scales.items():
            steps = (times * _BUMPS[len(each)] * scale for scale in each)
            found.append(derivative(values, list(zip(names.split(","), steps, strict=True))))
        return np.array(found)

    coarse, middle = solved(0), solved(1)
    fixed = abs(solved(1, wide=True) - middle)
    if scales:
        fixed += abs(solved(0, times=2) - coarse)
        fixed[1:] += _ROUNDING * (abs(middle[0]) + tol) / (bumps * sizes)
    for level in range(2, _FINEST + 1):
        fine = solved(level)
        best, before = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
        change = abs(best - before)
        allowed = _SHARE_OF_TOL * tol / np.append(1, sizes)
        allowed[1:] += _SHARE_OF_DERIVATIVE * abs(best[1:])
        if np.all(change + fixed <= allowed):
            error = _TO_COME * change + fixed
            value, *derivatives = (
                Known(float(b), float(e)) for b, e in zip(best, error, strict=True)
            )
            return value, dict(zip(scales, derivatives, strict=True))
        if not np.all(fixed <= allowed):
            raise Redraw("the domain or the bump matters")
        coarse, middle = middle, fine
    raise Redraw("the resolutions disagree")
