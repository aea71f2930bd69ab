"""The control from the backward equation: its tables, solved along one variable, and its trial.

The control has the mean 0 whatever its tables hold. So the solver is coarse, and where other
variables move this one, it takes their average. Its errors cost variance, and add no bias.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.errors import ModelError
from ...model.functionals import Stopped
from ...runtime.host.inputs import read_parameters
from ...symbolic.trees import symbols_in
from ..methods.outcome import NextRound
from ..methods.terms import FEWEST_PATHS
from ..pilot.drift import usual_rates
from ..pilot.paths import FEW_PATHS, USUAL_PATHS, Pilot, end_results, few_paths, usual_ends
from ..planning.findings import Proposal
from ..planning.plan import VarianceReduction
from ..planning.run import Run
from ..problem.backward import CLOCK_OFFSET, CONSTANTS, QUANTITY, BackwardForm, clock_place
from ..refinement.scales import RATE_STEP
from ..sampling.design import ONE_WALK, REPLICATES, BackwardSolution
from ..sampling.task import BLOCK
from ..sampling.thresholds import NOISELESS
from .known_means import has_known_mean
from .linear_algebra import one_thread

NAME = "backward equation"
_REPLACED = frozenset({NAME, "direction integrated out", "known means", "Dynkin control"})
_WORTH_SOLVING = 1e9  # operations ahead, about 50 ms, from which a second module is compiled
_TRIAL_WORK = 2e7  # operations of plain paths in the trial: about a millisecond
_IDLE = 4  # a vector of 32 paths runs until the last exit, which takes so many times the mean
_LEAST_SOBOL = REPLICATES * BLOCK  # paths
_LONG_SAMPLE = 3e7  # operations of so many paths, which idle lanes and coarser grids make 10 ms
_AMPLE = 0.3  # of the tolerance: a standard error that leaves room for those of the bias and trial
# Of the work, which the trial must promise. A table that gains less has errors so sharp that their
# integral needs finer steps than the payoff does.
_LEAST_GAIN = 0.1
_WORK_POWER = 1.4  # a run's work goes about as this power of a path's deviation
_CLOCKS, _PLACES = 25, 129  # knots. With twice as many, the steps leave more noise than the table
_FIRST_CLOCK, _WHOLE_CLOCK = (float(clock_place(sp.S(share))) for share in (0, 1))
_GHOSTS = 3  # knots beyond each end, over which the natural spline's straight end dies away
# Half of the knots lie within 4 times the distance from the median that this share of states keep.
_USUAL_SHARE, _SPREADS = 0.8, 3
_LIVE_STATES, _NEIGHBOURS = 4096, 64  # of the pilot: for regressions, and to average others over
_MOST_DEGREE, _ALIKE_STATES = 5, 4  # of a regression; and the states that count as one in it
_LEVEL_SCAN = 1024  # points in each of two searches for a barrier, which place it to a millionth
_FAR_OUT = 1e6  # spreads from the start, where coefficients show how fast they grow
_SOLUTION_BITS = 36  # of a solution: LAPACKs differ only in later ones


class _Line(NamedTuple):
    """The nodes along the variable."""

    centre: float
    spread: float
    places: np.ndarray  # even, and within [−1, 1]
    nodes: np.ndarray
    exits: tuple[bool, bool]  # whether each end is a barrier


def backward_control(run: Run, ahead: NextRound | None = None) -> Proposal | None:
    """The control, if the formulas allow it, the work ahead repays it, and a trial shows a gain.

    Without a round `ahead` it is tried only for paths so long that a first sample would be dear.
    """
    compiled, now, method = run.compiled, run.plan.reduction, run.plan.method
    if NAME in now.tried or now.importance or run.plan.mesh_warning:
        return None
    if not (method and method.name == "qmc"):
        return None
    needed = _work_ahead(run, ahead) if ahead else _work_for_long_paths(run)
    needed *= _IDLE if compiled.has_exit_times else 1
    left = min(needed, (run.budget - run.cost) * compiled.operations)
    if left < max(_WORTH_SOLVING, compiled.work_of_compiling) or not compiled.backward_form:
        return None
    with np.errstate(all="ignore"):
        solution = _solution(run, compiled.backward_form) if _follows_rates(run) else None
        solution = solution and _if_it_gains(run, solution)
    if not solution:
        tried = replace(now, tried=now.tried | {NAME})
        return Proposal(f"Tried the {NAME}, and it did not gain", [tried])
    plain_cost = needed / compiled.operations
    kept = VarianceReduction(tried=_REPLACED, backward=solution, cost_without_known=plain_cost)
    return Proposal(f"Tried variance reduction, and kept the {NAME}", [kept])


def without_backward(run: Run, cause: str) -> Proposal | None:
    """A new start on plain payoffs, if they have this control. It may be what went wrong."""
    if not run.plan.reduction.backward:
        return None
    return Proposal(f"Dropping the {NAME}, {cause}", [VarianceReduction(tried=frozenset({NAME}))])


def _follows_rates(run: Run) -> bool:
    """Whether the steps resolve every mode. If not, every grid errs alike in Dynkin's integral."""
    if run.compiled.attempt.schemes == ("nv",):  # whose mesh is made to
        return True
    pilot = few_paths(run)
    last = pilot.nodes[np.flatnonzero(pilot.running.mean(1) > 0.5).max(initial=0)]
    is_resolved = usual_rates(pilot)[1] * pilot.steps[: last + 1].max() <= 2 * RATE_STEP
    return bool(is_resolved) and run.sde.time not in symbols_in(run.sde.drift)


def _work_ahead(run: Run, ahead: NextRound) -> float:
    return sum(
        run.work(term) * term.design.replicates * (count * 2**ahead.halvings - term.count)
        for term, count in ahead.likely.items()
    )


def _work_for_long_paths(run: Run) -> float:
    """The operations that the mesh's pilot forecasts for a long exit, and otherwise 0."""
    if not run.compiled.has_exit_times or run.compiled.is_exact:
        return 0
    each, pilot = _work_of_path(run), few_paths(run)
    with np.errstate(all="ignore"):
        needed = np.nan_to_num(pilot.payoffs.var(1).max()) / run.tol**2
    return float(needed * each) if _LEAST_SOBOL * each > _LONG_SAMPLE else 0


def _work_of_path(run: Run) -> float:
    """The operations of one of the pilot's paths until it stops."""
    pilot = few_paths(run)
    return (
        float((np.diff(pilot.nodes) * pilot.running[:-1].mean(1)).sum()) * run.compiled.operations
    )


def _if_it_gains(run: Run, solution: BackwardSolution) -> BackwardSolution | None:
    """The solution with the share of the deviation that it leaves, if that pays for its steps."""
    grid, compiled, each = run.mesh.grid(2**run.mesh.first_level), run.compiled, _work_of_path(run)
    paths = BLOCK * max(int(min(_TRIAL_WORK / each, USUAL_PATHS) / BLOCK), 1)
    controlled = replace(ONE_WALK, backward=solution)
    plain = few_paths(run) if paths <= FEW_PATHS else usual_ends(run)
    before = plain.payoffs.std(1).max()
    after = end_results(run, controlled, grid, paths)[run.payoffs].std(1).max()
    dearer = compiled.module_for(controlled).MODELS[0].work / compiled.operations
    if not (after / before) ** _WORK_POWER * dearer < _LEAST_GAIN:
        return None
    is_ample = after / math.sqrt(FEWEST_PATHS) < _AMPLE * run.tol
    is_capped = plain.running[-1].any()  # then the share of such paths needs more of them
    needs_few = is_ample and not is_capped and _LEAST_SOBOL * each > _LONG_SAMPLE
    return replace(solution, share=float(after / before), needs_few=bool(needs_few))


def _solution(run: Run, form: BackwardForm) -> BackwardSolution | None:
    """The parameters and tables of the control's module, or None if they have no finite values."""
    compiled, pilot = run.compiled, few_paths(run)
    start, T = float(compiled.start(form.x)), compiled.problem.T
    points, first_factor = pilot.live_states(_LIVE_STATES), float(compiled.start(form.factor))
    if not (len(points) >= _NEIGHBOURS and first_factor and (line := _line(run, form, points))):
        return None
    clocks = np.linspace(_FIRST_CLOCK, _WHOLE_CLOCK if form.factor == 1 else 1, _CLOCKS)
    squares = np.minimum(clocks, 1 - (clocks[1] - clocks[0]) / 2) ** 2
    left = T * (squares / (1 - squares) - float(CLOCK_OFFSET))
    values = _solved(pilot, form, line, points, left)
    grows = _may_grow(run, form, line)
    values /= (1 + grows * np.hypot(line.spread, line.nodes - line.centre) / line.spread)[:, None]
    if not np.isfinite(values).all():
        return None
    unit = 2.0 ** (np.frexp(abs(values).max((0, 1)))[1] - _SOLUTION_BITS)
    values = _extended(_extended(np.round(values / unit) * unit).swapaxes(0, 1)).swapaxes(0, 1)
    knots = _extended(clocks), _extended(line.places)
    ends = np.nan_to_num(_ends(run, form.x))
    constants = (T, line.spread, start, line.centre, *ends, 1 / first_factor, grows)
    given: dict[str, Any] = dict(zip(map(str, CONSTANTS), constants, strict=True))
    given |= {table.name: (*knots, values[..., k]) for k, table in enumerate(form.tables)}
    try:
        model = compiled.backward_module.MODELS[0]
    except ModelError:  # the compiler refuses so large a formula
        return None
    if compiled.backward_module.READINGS.barriers != compiled.module.READINGS.barriers:
        return None  # SymPy has made a second exit time, by writing its condition another way
    return BackwardSolution(read_parameters(model, {**compiled.params, **given}, None)[0])


def _extended(values: np.ndarray) -> np.ndarray:
    """The values with ghosts at both ends of the first axis, each on a cubic through four more."""
    for _ in range(2 * _GHOSTS):
        ghost = 4 * (values[-1] + values[-3]) - 6 * values[-2] - values[-4]
        values = np.concatenate([values, ghost[None]])[::-1]
    return values


def _ends(run: Run, x: sp.Expr) -> tuple[float, float]:
    ends = run.sde.domain.get(x, (-sp.oo, sp.oo))
    low, high = (float(e if e.is_number else run.compiled.start(e)) for e in ends)
    return low, high


def _at(run: Run, points: np.ndarray) -> Formulas:
    return run.compiled.start.given(dict(zip(run.sde.state, points.T, strict=True)))


def _line(run: Run, form: BackwardForm, points: np.ndarray) -> _Line | None:
    """Nodes from end to end of where the variable lives, closest round the points of a pilot."""
    at_start, x = run.compiled.start, form.x
    seen = _at(run, points)(x)
    centre = float(np.quantile(seen, 0.5, method="nearest"))  # which a live path has reached
    spread = _SPREADS * float(np.quantile(abs(seen - centre), _USUAL_SHARE))
    if not spread > 0:
        return None

    def node(place: np.ndarray) -> np.ndarray:
        return np.asarray(centre + 2 * spread * place / (1 - place * place))

    def last_place(end: float) -> tuple[float, bool]:
        """That of the domain's end or of a barrier before it, and whether it is a barrier."""
        inner, outer = 0.0, math.tan(math.atan((end - centre) / spread) / 2)
        outer, is_barrier = outer if math.isfinite(end) else math.copysign(1, end), False
        for _ in range(2 if form.exit else 0):
            scan = np.linspace(inner, outer, _LEVEL_SCAN)[: None if abs(outer) < 1 else -1]
            nodes = np.where(scan == outer, end, node(scan)) if not is_barrier else node(scan)
            if (fails := np.flatnonzero(~at_start.given({QUANTITY: nodes})(form.inside))).size:
                inner, outer, is_barrier = scan[max(fails[0] - 1, 0)], scan[fails[0]], True
        return outer, is_barrier

    (low, exits_low), (high, exits_high) = map(last_place, _ends(run, x))
    if not low < high:
        return None
    places = np.linspace(low, high, _PLACES)
    farthest = 1 - (places[1] - places[0]) / 4  # which stands for infinity
    nodes = node(np.where(abs(places) < 1, places, farthest * places)).clip(*_ends(run, x))
    return _Line(centre, spread, places, nodes, (exits_low, exits_high))


def _may_grow(run: Run, form: BackwardForm, line: _Line) -> bool:
    """Whether u should grow with x, as the payoffs may, and still gives a true martingale.

    A strict local martingale would lose mean, so the noise of x must not outgrow x.
    """
    if form.exit and not any(isinstance(f, Stopped) for f in run.compiled.functionals):
        return False
    if symbols_in(form.variance + form.drift) & set(run.sde.state) - {form.x}:
        return has_known_mean(run, form.x)
    sides = [s for s, end in zip((-1, 1), run.sde.domain[form.x], strict=True) if end.is_infinite]
    gaps = line.spread * np.outer([_FAR_OUT, _FAR_OUT**2], sides)
    far = run.compiled.start.given({form.x: line.centre + gaps})
    rates = far(form.variance) / gaps**2 + np.maximum(far(form.drift) / gaps, 0)
    return bool((rates[1] <= 1.01 * rates[0]).all())


def _coefficients(
    pilot: Pilot, form: BackwardForm, nodes: np.ndarray, points: np.ndarray, times: np.ndarray
) -> list[np.ndarray]:
    """The drift and the variance, (time, node).

    Other variables stay at the start if they make a clock. Otherwise they follow their regression
    on this one, and their scatter about it is averaged. A height takes a regression of both.
    """
    sde, known, shape = pilot.sde, dict(pilot.compiled.start.known), (len(times), len(nodes))
    if form.x not in sde.state:
        seen = _at(pilot.run, points)
        drift, variance = (
            _fitted(seen(form.x), seen(e), nodes) for e in (form.drift, form.variance)
        )
        return [np.broadcast_to(each, shape) for each in (drift, variance.clip(0))]
    if form.exit and len(sde.state) > 1:
        centred, own = points - points.mean(0), sde.state.index(form.x)
        slopes = (centred * centred[:, [own]]).sum(0) / (centred[:, own] ** 2).sum()
        some = centred[np.linspace(0, len(points) - 1, _NEIGHBOURS).astype(int)]
        scatter = some - some[:, [own]] * slopes
        scatter -= scatter.mean(0)
        for k, y in enumerate(sde.state):
            line = points[:, k].mean() + slopes[k] * (nodes - points[:, own].mean())
            known[y] = (line + scatter[:, k, None, None]).clip(*_ends(pilot.run, y))
    there = Formulas(pilot.compiled.params, known | {form.x: nodes, sde.time: times[:, None]})
    found = (there(e) + np.zeros((1, 1, len(nodes))) for e in (form.drift, form.variance))
    return [
        np.broadcast_to(np.nan_to_num(each.mean(0), posinf=0, neginf=0), shape) for each in found
    ]


def _fitted(x: np.ndarray, y: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """On the nodes, the polynomial in x that Schwarz's criterion picks for y.

    Paths are seldom near a barrier, so a degree that the data do not need would stray there.
    """
    y, centre, reach = y + 0 * x, x.mean(), np.ptp(x)
    if not (np.isfinite(y).all() and reach > 0):
        return nodes * math.nan
    best, least = np.zeros(1), math.inf
    powers = np.vander((x - centre) / reach, _MOST_DEGREE + 1, increasing=True)
    for terms in range(1, _MOST_DEGREE + 2):
        with one_thread():
            weights = np.linalg.lstsq(powers[:, :terms], y, rcond=None)[0]
        left = (y - (powers[:, :terms] * weights).sum(1)).std() + NOISELESS * abs(y).max()
        if (score := left * len(x) ** (_ALIKE_STATES * terms / 2 / len(x))) < least:
            best, least = weights, score
    return np.asarray(np.polynomial.polynomial.polyval((nodes - centre) / reach, best))


def _solved(
    pilot: Pilot, form: BackwardForm, line: _Line, points: np.ndarray, left: np.ndarray
) -> np.ndarray:
    """The mean payoffs, (clock, node, payoff), with these times left.

    Each step is implicit Euler's, extrapolated from two halves, which damps a kink at once.
    """
    from scipy.linalg.lapack import dgtsv  # slow to import

    T, nodes = pilot.compiled.problem.T, line.nodes
    # A payoff at T first diffuses for a moment, so that the table can follow its kinks.
    left = np.append(left[0] - (0 if form.exit else float(CLOCK_OFFSET) * T), left)
    halves = np.interp(np.arange(2 * len(left) - 1) / 2, np.arange(len(left)), left)
    times = (T - halves).clip(0, T)
    drift, variance = _coefficients(pilot, form, nodes, points, times[1::2])
    up, down = _rates(drift, variance, nodes)
    held = [k for k, is_held in zip((0, -1), line.exits, strict=True) if is_held]
    for k, end in zip((0, -1), _ends(pilot.run, form.x), strict=True):
        if k in held or (form.x in pilot.sde.boundary and math.isfinite(end)):
            up[:, k] = down[:, k] = 0
    on_exit = _payoffs(pilot, form, times[:, None], nodes[held]) if held else None

    def stepped(values: np.ndarray, k: int, first: int, last: int) -> np.ndarray:
        h, values = halves[last] - halves[first], values.copy()
        if on_exit is not None:
            values[held] = on_exit[last]
        above, below = -h * up[k], -h * down[k]
        return np.asarray(dgtsv(below[1:], 1 - above - below, above[:-1], values)[3])

    found = [_payoffs(pilot, form, np.array([[T]]), nodes)[0]]
    for k in range(len(left) - 1):
        middle = stepped(found[-1], k, 2 * k, 2 * k + 1)
        twice = stepped(middle, k, 2 * k + 1, 2 * k + 2)
        found.append(2 * twice - stepped(found[-1], k, 2 * k, 2 * k + 2))
    return np.array(found[1:])


def _rates(drift: np.ndarray, variance: np.ndarray, nodes: np.ndarray) -> list[np.ndarray]:
    """The rates at which a chain on the nodes goes up and down, to have these coefficients.

    They are central differences, with just enough variance added to keep them positive. From an
    end it moves only by an inward drift.
    """
    gaps = np.diff(nodes)
    behind, ahead = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
    variance = np.maximum(variance, np.maximum(drift * ahead, -drift * behind))
    variance[:, [0, -1]] = abs(drift[:, [0, -1]]) * gaps[[0, -1]]
    up = (variance + drift * behind) / (ahead * (ahead + behind))
    down = (variance - drift * ahead) / (behind * (ahead + behind))
    up[:, -1] = down[:, 0] = 0
    return [up, down]


def _payoffs(pilot: Pilot, form: BackwardForm, times: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """What is paid to a path that ends at these times and nodes, as (time, node, payoff)."""
    compiled, time = pilot.compiled, pilot.sde.time
    there = Formulas(compiled.params, {form.x: nodes, time: times})
    ended = {
        f: there(f.argument) if isinstance(f, Stopped) else times for f in compiled.functionals
    }
    end = there.given({**ended, time: compiled.problem.T})
    zeros = np.zeros((len(times), len(nodes)))
    return np.stack([zeros + end(payoff) for payoff in compiled.traced], -1)
