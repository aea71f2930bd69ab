"""Fitting the mesh to a problem before any estimate is made.

The drivers judge the bias by the differences between grids, and grids that are all far too coarse
can agree. So pilot paths are asked for the time scales that they meet, and the formulas for theirs.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...model.functionals import Maximum
from ...payoffs.runaways import stopped_runaways
from ...runtime.solver.stability import Stability
from ...steps.runaways import runaways
from ..pilot.drift import has_ridge
from ..pilot.paths import LATER, Pilot, finer_paths, read_paths
from ..planning.findings import Finding, NoTangent, Proposal, TooStiff
from ..planning.mesh import Demand
from ..planning.plan import Resolution
from ..planning.run import Run
from ..sampling.moments import SQUARABLE
from ..sampling.task import BLOCK, Forcing
from .barrier_rates import by_barriers
from .drift_features import step_for_layers
from .end_barriers import end_barriers
from .end_features import end_features
from .fast_modes import fast_modes
from .jump_rates import by_jumps
from .skipped_regions import by_skipped_regions
from .small_targets import by_small_targets
from .time_features import hidden_detail, phases_in

_PATHS = 2 * BLOCK
_WINDOWS = 64  # stretches of the grid, each with one rate
_COMMON = 0.9  # the quantile of the rates: rarer ones are left to the differences between grids
_RATE_STEP = 0.5  # rate × step at which the finest grid is close to the truth, and others are not
_RATE_SLACK = 1.2  # so that the noise of the next pilot does not ask for more again
_TURN = 1  # radians in a step, so that the coarsest of three grids turns less than a circle
_CLEAR = 3  # standard errors by which a phase's mean turn must be too large
_LIVE = 4  # paths, below which a loss of half of them is chance
_NEARLY_NONE = 1e-3  # of the paths: too few to tell whether the next step is calm
_SHARP_EXIT = 64  # steps before an exit that all paths take at once, which is enough to place it
_FIRST_ROOM = 1024  # steps that are granted before it is asked whether paths live so long
_QUADRATURE = 4  # its 14 nodes in a step see more than a grid with this many times the steps
_STIFF = 2048  # explicit steps from which the stiff scheme is tried, at 20 to 100 times the cost
_RATES = "the drift's rates"
_IN_TIME = "the dependence on time"
_NEAR_END = "a feature of the payoff near the end of a domain"
TOO_NEAR = "a feature of the payoff very near the end of a domain"  # for any budget
_AFFORDABLE = 4 * BLOCK  # paths that the budget must allow on a mesh


def refine_mesh(run: Run) -> Finding | None:
    """A finer mesh, or else what is known of this one. None once that is in the plan."""
    compiled, tol, mesh, events = run.compiled, run.tol, run.mesh, run.compiled.model.events
    if run.plan.resolution:
        return None
    if compiled.is_exact and not (events and events.is_timed):
        return Proposal("The step is exact", [Resolution()], is_routine=True)
    pilot = read_paths(run, range(_PATHS))
    if events and events.clocks and np.isnan(pilot.payoffs).all():
        # Jumps that excite more can explode while a long step holds back the drift.
        never = Forcing(np.full(len(events.names), math.inf))
        pilot = read_paths(run, range(_PATHS), forcing=never)
    if compiled.pathwise and has_ridge(pilot):
        return NoTangent(compiled.pathwise, "a few paths on a ridge would carry all of it")
    modes = fast_modes(pilot, tol)
    features, barriers = end_features(pilot, tol), end_barriers(pilot, tol)
    needs = {
        _IN_TIME: _by_formulas(run, pilot, tol),
        "the time that paths take to stop": _by_exits(pilot),
        _RATES: _earliest(_by_rates(run.compiled.model.stability, pilot), pilot),
        "a variable that blows up": _earliest(_by_runaways(pilot), pilot),
        "a fast variable that turns or is not linear": iter(modes.demands),
        "the rates of the jumps": _earliest(by_jumps(pilot), pilot),
        "a narrow feature of the drift": _by_layers(pilot),
        "the drift's rate at a barrier": by_barriers(pilot),
        "a barrier round a small target": by_small_targets(pilot, tol),
        "a region that a step enters and leaves": by_skipped_regions(pilot),
        "a phase that turns": _by_phases(pilot),
        _NEAR_END: iter(features.demands),
        "a barrier on or near the end of a domain": iter(barriers.demands),
    }
    if run.compiled.is_exact:  # only the quadrature of the rates can miss anything
        needs = {_IN_TIME: (d._replace(step=_QUADRATURE * d.step) for d in needs[_IN_TIME])}
    with np.errstate(all="ignore"):
        demands = {reason: list(each) for reason, each in needs.items()}
    if compiled.attempt.may_switch and (stiff := _stiffness(pilot, demands.get(_RATES, []))):
        return stiff
    finer = mesh.refined([demand for each in demands.values() for demand in each])
    steps, cause = finer.cells * 2**finer.first_level, ""
    advice = "need more than the budget or the memory allows. Raise the budget or shorten T."
    if finer is not mesh:
        cause = next(reason for reason, each in demands.items() if each)
        if steps <= compiled.most_steps and run.cost + _AFFORDABLE * steps <= run.budget:
            return Proposal(f"Refining the mesh to {steps:,} steps, for {cause}", [finer])
    elif not mesh.can_meet(demands.get(_NEAR_END, [])):
        cause = TOO_NEAR
        advice = "would be lost to rounding. Raise tol, or make the payoff smooth there."
    warning = cause and (
        f"tol = {tol:g} was not met: the steps are too long for {cause}, so the error is "
        f"unknown. Shorter ones {advice}"
    )
    best = 1 if modes.are_skipped else math.inf
    found = Resolution(warning, min(features.order, barriers.order, best), best)
    return Proposal(warning or "The mesh will do", [found], is_routine=not warning)


def _stiffness(pilot: Pilot, demands: list[Demand]) -> TooStiff | None:
    """Paths that coarse steps throw far off find rates that are not the model's: so look again."""
    run = pilot.run
    if _steps_for(demands) > _STIFF and len(pilot.times) < _STIFF // 2:
        finer = finer_paths(run, range(_PATHS), _STIFF // (len(pilot.times) - 1))
        demands = list(_by_rates(run.compiled.model.stability, finer))
    if _steps_for(demands) > _STIFF:
        return TooStiff(run.compiled.problem.T / min(demand.step for demand in demands))
    return None


def _steps_for(demands: list[Demand]) -> float:
    return sum((end - start) / step for start, end, step in demands)


def _earliest(demands: Iterator[Demand], pilot: Pilot) -> Iterator[Demand]:
    """Those that double the steps, if paths can stop: on a coarse grid they may live too long."""
    room = max(_FIRST_ROOM, len(pilot.times)) if pilot.alive.size else math.inf
    for start, end, step in demands:
        yield Demand(start, min(end, start + room * step), step)
        if (room := room - (end - start) / step) <= 0:
            return


def _by_formulas(run: Run, pilot: Pilot, tol: float) -> Iterator[Demand]:
    """The three grids that judge the bias must all show whatever `tol` could notice."""
    problem, times = run.compiled.problem, pilot.times
    detail = hidden_detail(problem, run.compiled.params, run.compiled.base.x0, run.compiled.cuts)
    peaked = [payoff.has(Maximum) for payoff in problem.payoffs]
    if any(peaked) and (peaked & ~run.compiled.random_payoffs).any():
        # Without noise, several grids can share their best point: each hides a term in h².
        detail = {k: max(detail.get(k, 0), 4.0**-k) for k in range(20)}
    if not detail:
        return
    size = np.sqrt(
        np.square(np.nan_to_num(pilot.payoffs).clip(-SQUARABLE, SQUARABLE)).mean(1)
    ).max()
    negligible = max(0.1 * tol / max(size, 100 * tol), 1e-12)
    if shown := [level for level, share in detail.items() if share > negligible]:
        steps = np.diff(times)
        for start, end in zip(run.compiled.cuts, run.compiled.cuts[1:], strict=False):
            step, middles = (end - start) / 2 ** (max(shown) + 2), times[:-1] + steps / 2
            if steps[(start < middles) & (middles < end)].max() > 1.01 * step:
                yield Demand(start, end, step)


def _by_layers(pilot: Pilot) -> Iterator[Demand]:
    """With a factor of 2 to spare, so that the next pilot's range does not ask for more again."""
    longest = np.diff(pilot.times).max()
    if (step := step_for_layers(pilot)) < longest / 2:
        yield Demand(0, pilot.times[-1], step)


def _by_phases(pilot: Pilot) -> Iterator[Demand]:
    """If each step turns a wave's phase by whole circles, all grids see it stand still."""
    problem, times = pilot.compiled.problem, pilot.times[pilot.nodes]
    steps = np.maximum.reduceat(np.diff(pilot.times), pilot.nodes[:-1])
    for phase in map(pilot.at(slice(None)), phases_in(problem.sde, problem.payoffs)):
        turns = np.nan_to_num(np.diff(phase, axis=0)) * pilot.running[:-1]
        speeds = abs(turns.sum(1)) / np.maximum(pilot.running[:-1].sum(1), _LIVE) / np.diff(times)
        noise = turns.std(1) / math.sqrt(_PATHS) / np.diff(times)
        fast = np.flatnonzero((speeds - _CLEAR * noise) * steps > _RATE_SLACK * _TURN)
        if fast.size:
            yield Demand(times[fast[0]], times[fast[-1] + 1], _TURN / np.median(speeds[fast]))


def _by_exits(pilot: Pilot) -> Iterator[Demand]:
    """No step may stop most of the paths that it meets, unless it is short beside its own time.

    A start near a barrier is no such case: a bridge gets it right, and the next step is calm.
    """
    times, nodes = pilot.times, pilot.nodes
    live = np.column_stack([np.nan_to_num(pilot.alive).sum(-1), pilot.running.sum(-1)])
    halved = live[1:] < 0.5 * live[:-1]
    halved[0] &= halved[1] | (live[1] < _NEARLY_NONE * live[0])
    sudden = (halved & (live[:-1] >= _LIVE)).any(1)
    for first, last in zip(nodes[:-1][sudden], nodes[1:][sudden], strict=True):
        step = np.diff(times[first : last + 1]).max()
        if step > times[first] / _SHARP_EXIT:
            yield Demand(times[first], times[last], step / 4)


def _by_runaways(pilot: Pilot) -> Iterator[Demand]:
    """Steps must be short beside its usual rate. No grid can follow it to the end."""
    steps, along = np.diff(pilot.times), pilot.at(slice(-1))
    weights = np.diff(pilot.times[pilot.nodes])[:, None] * pilot.running[:-1]
    problem = pilot.compiled.problem
    found = {**runaways(problem.sde), **stopped_runaways(problem.sde, problem.payoffs)}
    for runaway in found.values() if weights.any() else ():
        rates = np.nan_to_num(abs(along(runaway.rate)) + 0 * weights).ravel()
        order = np.argsort(rates)
        spent = np.cumsum(weights.ravel()[order])
        rate = rates[order[np.searchsorted(spent, _COMMON * spent[-1])]]
        until = LATER * pilot.times[pilot.nodes[np.flatnonzero(weights.any(1))[-1] + 1]]
        if rate * steps[pilot.times[:-1] < until].max() > _RATE_SLACK * _RATE_STEP:
            yield Demand(0, min(until, pilot.times[-1]), _RATE_STEP / rate)


def _by_rates(stability: Stability | None, pilot: Pilot) -> Iterator[Demand]:
    """Steps must be short beside the eigenvalues of the drift's Jacobian, where the paths go."""
    if stability is None:
        return
    times, nodes = pilot.times, pilot.nodes
    weights = np.zeros((stability.size, 1))
    for row in stability.bounds():
        weights[list(row), 0] += list(row.values())
    bounds = (abs(pilot.jacobian) * weights).sum(1)  # on the eigenvalues, for each node and path
    counted = pilot.running & np.isfinite(bounds)
    steps = np.diff(times)
    if bounds.max(where=counted, initial=0) <= _RATE_SLACK * _RATE_STEP / steps.max():
        return
    last_live = np.flatnonzero(counted.any(1))[-1]
    for window in np.array_split(np.arange(last_live + 1), min(_WINDOWS, last_live + 1)):
        rows, paths = np.nonzero(counted[window])
        if not len(rows):
            continue
        rows = window[rows]
        common = np.argsort(bounds[rows, paths])[int(_COMMON * len(rows))]
        rate = abs(stability.rates(pilot.jacobian[rows[common], :, paths[common]])).max()
        first = nodes[max(window[0] - 1, 0)]
        last = nodes[min(window[-1] + 1, len(nodes) - 1)]
        if window[-1] == last_live and not pilot.running[-1].any():
            last = max(
                last, min(np.searchsorted(times, LATER * times[nodes[last_live]]), len(steps))
            )
        if rate * steps[first:last].max() > _RATE_SLACK * _RATE_STEP:
            yield Demand(times[first], times[last], _RATE_STEP / rate)
