"""How near pilot paths come to a branch of the model, and what it would do to the payoffs.

The branch changes a coefficient, and so gives the state a kick. Pilot paths that start with that
kick show how the rest of the model passes it on.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...evaluation.switches import OVERSHOOT, ModelSwitch, margin, margins_by_chance
from ...model.marks import drawn
from ...symbolic.derivatives import derivative
from ..planning.run import Run
from ..sampling.task import BLOCK
from .paths import Pilot, Stream, generator, read_paths, usual_ends

_STEPS_ACROSS = 4  # of Newton's method: a joint condition takes one for each of its parts
_SPREAD_NUDGE = 1e-4  # of a variable's spread, for the margin's gradient
_KICK_SHRINKS = (1, 32, 32**2, 32**3)  # in turn, until the pilot's steps can follow a kick
_STAY = 0.25  # of T, in a branch: a trap holds a path for half, and a rare excursion for a tenth

_Change = Callable[[sp.Expr], Any]  # what the branch adds to a formula, at each point


class _Kick(NamedTuple):
    size: np.ndarray  # for each variable
    times: float  # that it comes, on a path that takes the branch


def approach_to(switch: ModelSwitch, on: bool, pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """Each path's largest margin; and its point there, as the time above the state."""
    rows, state, event = pilot.rows_of(switch), pilot.sde.state, switch.event
    path, times, running = pilot.at(rows), pilot.times[pilot.nodes[rows]], pilot.running[rows]
    paths = np.arange(running.shape[1])
    if not len(times):  # its dates lie beyond the horizon
        return np.full(len(paths), -np.inf), np.zeros((1 + len(state), len(paths)))
    held = np.where(running, margin(switch.condition, path) * (1 if on else -1), -np.inf)
    held[np.isnan(held)] = -np.inf
    if len(times) > 1 and times[0] == 0:  # all paths share the start, so it shows no approach
        held[0, held[0] <= 0] = -np.inf
    best = held.argmax(0)
    margins = held[best, paths]
    if event and event.rate is not None and not switch.is_in_rate:  # the clock must ring there
        exposure = np.diff(times) @ np.where(held > 0, path(event.rate), 0)[1:]
        margins = margins_by_chance(-np.expm1(-exposure), np.maximum(-margins, 0))
    return margins, np.vstack([times[best], pilot.values[rows][best, : len(state), paths].T])


def stakes_of(run: Run, switch: ModelSwitch, on: bool, points: np.ndarray) -> np.ndarray:
    """About the most that each payoff changes if a path goes on from these points to the branch."""
    near, beyond = _at(run, points), _at(run, _across(run, switch, on, points))
    values = (switch.on, switch.off) if on else (switch.off, switch.on)
    inside, outside = (beyond.given({switch.node: beyond(value)}) for value in values)
    near, inside, outside = (_with_marks(run, switch, at) for at in (near, inside, outside))

    def change(e: sp.Expr) -> Any:
        """The other branch may be undefined there, as where a kink guards a root."""
        if not e.has(switch.node):
            return 0.0
        before = inside(e) if switch.is_kink else near(e)
        return inside(e) - np.where(np.isfinite(outside(e)), outside(e), before)

    kicks = (_by_event if switch.event else _by_flows)(run, switch, inside, change)
    if not (felt := [kick for kick in kicks if kick.times and kick.size.any()]):
        return np.zeros(run.compiled.payoff_count)
    usual = read_paths(run, range(BLOCK))
    return np.asarray(np.max([_effect(usual, kick) for kick in felt], axis=0))


def _at(run: Run, points: np.ndarray) -> Formulas:
    sde = run.sde
    return Formulas(run.compiled.params, dict(zip((sde.time, *sde.state), points, strict=True)))


def _into_domain(run: Run, states: np.ndarray) -> np.ndarray:
    sde, at = run.sde, Formulas(run.compiled.params, {})
    lows, highs = np.array([list(map(at, sde.domain[x])) for x in sde.state]).T
    return np.asarray(states.T.clip(lows, highs).T)


def _across(run: Run, switch: ModelSwitch, on: bool, points: np.ndarray) -> np.ndarray:
    """The points, moved by Newton's method as far into the branch as a path might overshoot."""
    state, sign = run.sde.state, 1 if on else -1

    def margins(points: np.ndarray) -> np.ndarray:
        return np.asarray(sign * margin(switch.condition, _at(run, points)))

    spreads = np.nan_to_num(usual_ends(run).values[-1, : len(state)]).std(-1)
    read = [i for i, x in enumerate(state) if switch.condition.has(x)]
    axes = np.diag(np.append(0, spreads))[np.add(read, 1), :, None]  # (axis, coordinate, 1)
    wanted = np.maximum(first := margins(points), -OVERSHOOT * first)
    for _ in range(_STEPS_ACROSS):
        if ((here := margins(points)) >= wanted / 2).all():
            break
        gradient = np.array(
            [(margins(points + _SPREAD_NUDGE * axis) - here) / _SPREAD_NUDGE for axis in axes]
        )
        steps = np.nan_to_num(
            gradient * (wanted - here) / (gradient * gradient).sum(0), posinf=0, neginf=0
        )
        points = points + (axes * steps[:, None]).sum(0)
        points[1:] = _into_domain(run, points[1:])
    return points


def _with_marks(run: Run, switch: ModelSwitch, at: Formulas) -> Formulas:
    """The formulas with a draw of the event's random sizes at each point, the same each time."""
    if not (switch.event and (draws := drawn(switch.event.new_values)).values):
        return at
    noise, count = generator(run, Stream.MARKS, Stream.MARKS), len(at(run.sde.state[0]))
    standard = {z: noise.standard_normal(count) for z in draws.normals}
    at = at.given(standard | {u: noise.random(count) for u in draws.uniforms})
    return at.given({mark: at(value) for mark, value in draws.values.items()})


def _largest(values: Any) -> float:
    """The finite value of the largest size, with its sign."""
    finite = np.nan_to_num(np.ravel(values), posinf=0, neginf=0)
    return float(finite[abs(finite).argmax()])


def _by_flows(run: Run, _: ModelSwitch, at: Formulas, change: _Change) -> Iterator[_Kick]:
    """The kicks of a branch of the flows. A reverting variable gathers only what it remembers."""
    sde, stay = run.sde, _STAY * run.compiled.problem.T
    drift, variance = np.array([_largest(change(b)) for b in sde.drift]), np.zeros(len(sde.state))
    for (i, _j), loading in sde.diffusion.todok().items():
        variance[i] += _largest(change(loading)) ** 2
    pushed = np.flatnonzero((drift != 0) | (variance > 0))
    reversions = (-_largest(at(derivative(sde.drift[i], sde.state[i]))) for i in pushed)
    count = max([1, *(stay * rate for rate in reversions)])
    yield _Kick(drift * stay / count, count)
    yield from (
        _Kick(side * np.sqrt(variance * stay / count), math.sqrt(count)) for side in (1, -1)
    )


def _by_event(run: Run, switch: ModelSwitch, at: Formulas, change: _Change) -> Iterator[_Kick]:
    """The kick of a branch of an event: more jumps if it is in the rate, and else larger ones."""
    assert (event := switch.event)
    state, new, stay = run.sde.state, dict(event.changes), _STAY * run.compiled.problem.T
    if switch.is_in_rate:
        sizes = [at(new.get(x, x)) - at(x) for x in state]
        count = stay * _largest(change(event.rate))
    else:
        sizes = [change(new[x]) if x in new else 0.0 for x in state]
        count = max(stay * _largest(at(event.rate or sp.S.Zero)), _STAY * len(event.at or ()), 1)
    yield _Kick(np.array(list(map(_largest, sizes))), count)


def _effect(usual: Pilot, kick: _Kick) -> np.ndarray:
    """The change in each payoff from one kick at the worst time, or from all, spread evenly."""
    run, base = usual.run, usual.scenario
    for shrink in _KICK_SHRINKS:
        start = _into_domain(run, base.x0 + kick.size / shrink)
        kicked = read_paths(run, range(BLOCK), scenario=replace(base, x0=start))
        if np.isfinite(kicked.payoffs).sum() >= np.isfinite(usual.payoffs).sum():
            break
    # By node, this is what is left at the horizon of a kick so long before it.
    response = shrink * np.nan_to_num(kicked.values - usual.values, posinf=0, neginf=0)
    shares = np.diff(usual.times[usual.nodes]) / run.compiled.problem.T
    of_all = kick.times * (shares[:, None, None] * response[1:]).sum(0)
    n, at_end = len(kick.size), np.zeros_like(of_all)
    at_end[:n] = kick.size[:, None]  # in full, although the domain may have cut it at the start
    ends = usual.values[-1][:, None] + np.stack([0 * of_all, of_all, at_end, *response], axis=1)
    ends[:n] = _into_domain(run, ends[:n])
    names = (*run.sde.state, *run.compiled.functionals)
    payoffs = usual.payoffs_with(dict(zip(names, ends, strict=True)))  # (payoff, shift, path)
    changes = np.nan_to_num(abs(payoffs - payoffs[:, :1]), posinf=0).mean(-1)
    return np.asarray(np.maximum(changes[:, 1], min(abs(kick.times), 1) * changes[:, 2:].max(1)))
