"""The features of a problem's dependence on time.

The methods judge the bias by the differences between grids. A season that divides the step, or a
pulse between grid points, looks the same on all coarse grids, so that they agree on a wrong value.
Such features are found here instead, by reading the formulas on a far finer grid.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.functionals import Fixing, Functional, Maximum
from ...model.marks import Mark
from ...model.sde import SDE
from ...model.tables import TableValue
from ...symbolic.building import substituted
from ...symbolic.derivatives import derivative
from ..pilot.paths import Pilot
from ..problem.compiled import CompiledProblem
from ..sampling.thresholds import ROUNDED, SLIGHT, SQUARABLE
from .scales import Feature

_TIMES = 2**14  # at which the formulas are read: a briefer feature escapes
_QUADRATURE = 4  # an exact step's 14 nodes see more than a grid with this many times the steps
_FALLING = 0.75  # what a level adds, over what the one before did; ¼ once a signal is resolved
_WAVES = (sp.sin, sp.cos, sp.exp, sp.Mod, TableValue)  # these may hide a feature beside the state
_DETAILS = WeakKeyDictionary[CompiledProblem, dict[int, float]]()  # they are the same on every mesh


def time_features(pilot: Pilot) -> Iterator[Feature]:
    """The finest detail in time that `tol` could notice, for each piece between two cuts."""
    compiled, tol = pilot.compiled, pilot.run.tol
    if compiled not in _DETAILS:
        _DETAILS[compiled] = _hidden_detail(compiled)
    detail = _DETAILS[compiled]
    peaked = [payoff.has(Maximum) for payoff in compiled.problem.payoffs]
    if any(peaked) and (peaked & ~compiled.random_payoffs).any():
        # Without noise, several grids can share their best point: each hides a term in h².
        detail = {k: max(detail.get(k, 0), 4.0**-k) for k in range(20)}
    if not detail:
        return
    squares = np.square(np.nan_to_num(pilot.payoffs).clip(-SQUARABLE, SQUARABLE))
    size = max(np.sqrt(squares.mean(1)).max(), 100 * tol)
    if shown := [k for k, share in detail.items() if share > max(SLIGHT * tol / size, ROUNDED)]:
        crossing = 2.0 ** -(max(shown) + 1) * (_QUADRATURE if compiled.is_exact else 1)
        yield from (Feature(a, b, (b - a) * crossing) for a, b in pairwise(compiled.cuts))


def _hidden_detail(compiled: CompiledProblem) -> dict[int, float]:
    """The size of what first shows on each level, as a share of its own function's size."""
    problem, params, x0, cuts = compiled.problem, compiled.params, compiled.base.x0, compiled.cuts
    symbols = tuple(x for x in problem.variables if x not in problem.tables)
    t, parts = _timed_parts(problem.sde, problem.payoffs, symbols)
    if not parts:
        return {}
    depth = max(6, int(math.log2(_TIMES / (len(cuts) - 1))))
    share = np.linspace(0, 1, 2**depth + 1).clip(1e-9, 1 - 1e-9)  # each piece has its own ends
    times = np.array(cuts[:-1])[:, None] + np.diff(cuts)[:, None] * share
    start = dict(zip(problem.sde.state, x0, strict=True))
    with np.errstate(all="ignore"):
        signals = list(map(Formulas(params, {**start, t: np.append(times, [0, problem.T])}), parts))
    detail: dict[int, float] = {}
    for signal in signals:
        # A constant has nothing to hide, and a singularity shows on every grid.
        if np.ndim(signal) and np.isfinite(signal).all() and signal.any():
            found = _surpluses(signal[:-2].reshape(times.shape), np.diff(cuts), depth)
            for level, (before, now) in enumerate(pairwise(found), 2):
                stays = now.spike > _FALLING * before.spike > 0
                if stays or now.mean > _FALLING * before.mean:
                    detail[level] = max(detail.get(level, 0), now.mean)
    return detail


class _Surplus(NamedTuple):
    """How far a level's new points lie from the chords of the level before."""

    mean: float
    # The most, if it is so on both sides of an old point. A pulse that a node happens to hit halves
    # the mean with each level, as a harmless jump does, but it keeps this until it is resolved.
    spike: float


def _surpluses(signal: np.ndarray, lengths: np.ndarray, depth: int) -> Iterator[_Surplus]:
    """The surplus of each level, from level 1 on."""
    size = abs(signal).mean(1) @ lengths or 1.0
    for level in range(1, depth + 1):
        seen = signal[:, :: 2 ** (depth - level)]
        off = seen[:, 1::2] - 0.5 * (seen[:, :-1:2] + seen[:, 2::2])
        left, right = off[:, :-1], off[:, 1:]
        spike = np.minimum(abs(left), abs(right)).max(where=left * right > 0, initial=0)
        is_largest = spike > _FALLING * abs(off).max()
        yield _Surplus(float(abs(off).mean(1) @ lengths / size), spike * is_largest)


@lru_cache(maxsize=64)
def _timed_parts(
    sde: SDE, payoffs: tuple[sp.Expr, ...], wrt: tuple[sp.Symbol, ...]
) -> tuple[sp.Symbol, set[sp.Expr]]:
    """The symbol of time, and the parts of the formulas that depend on it.

    Their derivatives count too: a wave of amplitude 0 moves no path, but has a linear response.
    """
    t, state = sde.time or sp.Dummy(real=True), set(sde.state)
    noisy = {sde.state[i] for i, _ in sde.diffusion.todok()}
    clocks = {  # such as the phase of a forcing
        x: x + rate * t
        for x, rate in zip(sde.state, sde.drift, strict=True)
        if x not in noisy and rate != 0 and rate.free_symbols.isdisjoint({t, *state})
    }
    if sde.time is None and not clocks:
        return t, set()
    formulas = _followed(sde, payoffs)
    parts = {p for e in formulas for p in _parts(substituted(e, clocks), t, state - set(clocks))}
    return t, parts | {derivative(p, x) for p in parts for x in wrt if p.has(x)}


def _followed(sde: SDE, payoffs: tuple[sp.Expr, ...]) -> set[sp.Basic]:
    """The formulas that are read at every step."""
    nodes = sp.Tuple(*payoffs).atoms(Functional)
    arguments = [node.argument for node in nodes if not isinstance(node, Fixing)]
    undated = sp.Tuple(*(e for event in sde.events if event.at is None for e in event.formulas))
    sized = undated.xreplace(dict.fromkeys(undated.atoms(Mark), sp.S.One))
    return {*sde.drift, *sde.diffusion.values(), *arguments, *sized}


def _parts(e: sp.Basic, t: sp.Symbol, moving: set[sp.Symbol]) -> Iterator[sp.Expr]:
    """The largest parts in time alone; and waves that hold the state too, to be read at x0."""
    if t not in e.free_symbols or isinstance(e, Functional):
        return

    def alone(part: sp.Basic) -> bool:
        return part.free_symbols.isdisjoint(moving) and not part.has(Functional)

    if isinstance(e, sp.Expr) and alone(e):
        yield e
        return
    if isinstance(e, _WAVES) and not e.has(Functional):
        yield e
    args = e.args
    if e.is_Add or e.is_Mul:
        args = (e.func(*filter(alone, args)), *(arg for arg in args if not alone(arg)))
    for arg in args:
        yield from _parts(arg, t, moving)
