"""The first bump of a difference, from how far it moves pilot paths beside their own spread.

Noise smooths a payoff's features over the spread of the paths, so the value is close to a parabola
over a small share of that spread, whatever the parameter's size or units.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...evaluation.switches import margin, switches_in, switches_of
from ...model.events import clocks_first
from ...model.functionals import ExitTime, Fixing, Maximum, Survival
from ...model.request import Variable
from ...model.tables import Table
from ..pilot.boundary_profiles import ends_in
from ..pilot.paths import FEW_PATHS, Pilot, read_paths
from ..planning.run import Run
from ..problem.compiled import CompiledProblem
from ..problem.differences import moved
from ..sampling.task import Forcing, Scenario
from ..sampling.thresholds import NOISELESS, NUDGE

_GUESS = 0.02  # of the parameter, or absolute at 0. It stands if nothing random moves with it
SHIFT = 0.08  # of the spread: a normal density's slope is then right to about 0.1%
_CLEARANCE = 2.5  # a certain distance from a switch counts as a spread this many times its size
CLOSE = 1.5  # a bump within this factor of the wanted shift is kept: a pilot tells no better
_DECADE = 10  # the most that one trial changes the bump by
_TRIALS = 16  # enough to cross 15 decades of units
_STRAIGHTENINGS = 6  # paths that are bent at a millionth of the guess are so at any scale
_BENT = 0.3  # the departure from a straight line at which a bump stops growing
_STUCK = 0.25  # it stops shrinking if the shift falls more slowly than this power of it


class _Quantity(NamedTuple):
    values: np.ndarray  # (node, path)
    spread_of: Callable[[np.ndarray], float]  # it is asked of the unbumped paths alone


def first_bump(run: Run, x: Variable, widening: float | None = None) -> float:
    """The bump that shifts paths by the usual share of their spread, or by a multiple of that.

    A tolerance relies on the bump's size, so with a `widening` the dates of events count too.
    """
    if (key := (run.mesh, x, widening)) not in run.store.first_bumps:
        run.store.first_bumps[key] = _sought(run, x, widening)
    return run.store.first_bumps[key]


def _sought(run: Run, x: Variable, widening: float | None) -> float:
    is_wider = (widening or 1) > 1  # than the usual bump, over which paths are then straight
    bump = first_bump(run, x, 1) if is_wider else _GUESS * (_size_of(run.compiled, x) or 1)
    with np.errstate(all="ignore"):
        read = partial(_quantities, run, _with_jumps(run, x), list(ends_in(run)), widening)
        base = [(each, spread_of(each)) for each, spread_of in read(run.compiled.base)]
        shifts = partial(_shifts, run, read, base, x)
        bump, now = (bump, shifts(bump)) if is_wider else _straightened(shifts, bump)
        for _ in range(_TRIALS):
            size = now.mean(1).max(initial=0) if now is not None else math.inf
            if not size or 1 / CLOSE < size / SHIFT < CLOSE:
                break
            factor = float(np.clip(SHIFT / size, 1 / _DECADE, _DECADE))
            then = shifts(bump * factor)
            if factor > 1 and (now is None or then is None or _is_bent(factor * now, then)):
                break
            if factor < 1 and now is not None and then is not None and _is_stuck(now, then, factor):
                break
            bump, now = bump * factor, then
    return bump


def smooth_range(run: Run, x: Variable) -> float:
    """The change of x that moves paths by their spread. The value has no finer feature in x."""
    return first_bump(run, x, widening=1) / SHIFT


def _size_of(compiled: CompiledProblem, x: Variable) -> float:
    if isinstance(x, Table):
        return float(abs(compiled.params[x.name][-1]).mean())
    if x in compiled.sde.state:
        return abs(float(compiled.base.x0[compiled.sde.state.index(x)]))
    problem = compiled.problem
    return abs(float(compiled.params[x.name])) if x in problem.parameters else problem.T


def _with_jumps(run: Run, x: Variable) -> Forcing | None:
    """A forcing that hurries rare clocks, lest a size's bump grow until it bends the few that jump.

    A rate needs no such care: while jumps are rare, the value is linear in it.
    """
    given = run.sde.events
    rates = [given[k].rate or sp.S.Zero for k in clocks_first(given)]
    if not given or any(x in rate.free_symbols for rate in rates):
        return None
    at = run.compiled.start
    counts = np.array([at(rate) * run.compiled.problem.T for rate in rates], float)
    return Forcing(np.where((counts > 0) & (counts < 1), counts, 1.0))


def _straightened(
    shifts: Callable[[float], np.ndarray | None], guess: float
) -> tuple[float, np.ndarray | None]:
    """A bump over which paths move in a straight line, with its shifts; or the guess if none is.

    A small shift alone shows nothing: a bump of a frequency can span whole cycles of a small wave.
    """
    bump, now = guess, (first := shifts(guess))
    for _ in range(_STRAIGHTENINGS):
        if now is None or not now.any() or (then := shifts(bump / _DECADE)) is None:
            break
        if not _is_bent(_DECADE * then, now):
            return bump, now
        bump, now = bump / _DECADE, then
    return guess, first


def _shifts(
    run: Run,
    read: Callable[[Scenario], list[_Quantity]],
    base: list[tuple[np.ndarray, float]],
    x: Variable,
    by: float,
) -> np.ndarray | None:
    """How far a bump moves each (quantity, path), in spreads. None if x cannot move so far."""
    for sign in (1, -1):
        if bumped := moved(run.compiled, {x: sign * by}):
            pairs = zip(base, read(bumped), strict=True)
            gaps = [abs(a - b.values).max(0) / (spread or math.inf) for (a, spread), b in pairs]
            return np.nan_to_num(gaps, posinf=0)
    return None


def _is_stuck(before: np.ndarray, after: np.ndarray, factor: float) -> bool:
    """Whether a smaller bump hardly shrinks the shift, as chaotic paths part after any."""
    return bool(after.mean(1).max() > factor**_STUCK * before.mean(1).max())


def _is_bent(straight: np.ndarray, found: np.ndarray) -> bool:
    """Whether the median path leaves a straight line. A few may be absorbed or cross a switch.

    So a quantity that moves only on those few, as a coupon does, is not the one to judge by.
    """
    moving = (found > NUDGE * found.max(initial=0)).sum(1)
    most = (found.mean(1) * (2 * moving > moving.max())).argmax()
    off = abs(found[most] - straight[most]) / np.maximum(found[most], straight[most])
    return bool(np.median(off[found[most] > 0]) > _BENT) if found.any() else True


def _quantities(
    run: Run,
    forcing: Forcing | None,
    ends: Sequence[tuple[sp.Symbol, sp.Expr]],
    widening: float | None,
    scenario: Scenario,
) -> list[_Quantity]:
    """The state all along the path; and at its end, the state and whatever the payoffs read.

    A `widening` multiplies what noise spreads, and leaves each certain distance as it is.
    """

    def noise(values: np.ndarray) -> float:
        return (widening or 1) * _spread(values)

    def noise_or_clearance(margins: np.ndarray) -> float:
        return noise(margins) or _CLEARANCE * float(abs(margins).min())

    pilot, zeros = (
        read_paths(run, range(FEW_PATHS), scenario=scenario, forcing=forcing),
        np.zeros((1, FEW_PATHS)),
    )
    along, end, state = pilot.at(slice(None)), pilot.end, run.sde.state
    values = [*map(along, state), *(zeros + end(e) for e in (*state, *run.compiled.summaries))]
    found = [_Quantity(each, noise) for each in values]
    at_ends = [(x, _with_variable_at(pilot, x, level)) for x, level in ends]
    for switch in switches_in(run.compiled.traced):
        margins = zeros + margin(switch.condition, end if switch.inside is None else along)
        found.append(_Quantity(margins, noise_or_clearance))
        if isinstance(switch.inside, Survival | ExitTime) or switch.condition.has(Maximum):
            start = zeros + margin(switch.condition, pilot.at(0))  # it must stay on its side
            found.append(_Quantity(start, _clearance))
        for at_end in (at_end for x, at_end in at_ends if switch.condition.has(x)):
            room = zeros + margin(switch.condition, at_end)  # so must the end of a domain
            found.append(_Quantity(room, _clearance))
    for switch in switches_of(run.sde) if widening else ():
        if switch.event and switch.event.at and len(rows := np.r_[pilot.rows_of(switch)]):
            margins = zeros + margin(switch.condition, pilot.at(rows[:1]))  # the least spread
            found.append(_Quantity(margins, noise))
    return found


def _with_variable_at(pilot: Pilot, x: sp.Symbol, level: sp.Expr) -> Formulas:
    """The formulas with x at this level, at the horizon and on every date."""
    there = pilot.end.given({x: pilot.end(level)})
    dated = (node for node in pilot.compiled.functionals if type(node) is Fixing)
    return there.given({node: there(node.argument) for node in dated if node.has(x)})


def _clearance(margins: np.ndarray) -> float:
    """The spread that a typical path's distance from a switch counts as."""
    return _CLEARANCE * float(np.median(abs(margins)))


def _spread(values: np.ndarray) -> float:
    """The spread between paths where it is widest, or 0 without noise."""
    widest = float(np.fmax.reduce(values.std(1), initial=0))
    return widest if widest > NOISELESS * np.fmax.reduce(abs(values), None, initial=0) else 0.0
