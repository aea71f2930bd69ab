"""Trials of variance reduction: which techniques a run tries, and whether it keeps them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ...model.errors import ModelError
from ...model.request import DIRECTION
from ..checks.tails import is_light
from ..methods.bias import weak_orders
from ..methods.outcome import MOST_BIAS, NextRound, first_paths
from ..methods.terms import PILOT_SIZE, RUNG, compared, difference_at, pilot_count
from ..pilot.paths import trial_level
from ..planning.drawing import draw
from ..planning.findings import Proposal
from ..planning.plan import VarianceReduction
from ..planning.run import Family, Run
from ..sampling.design import ONE_WALK, REPLICATES, Design, Martingale
from ..sampling.statistics import Sample
from ..sampling.thresholds import SIGNED
from .dynkin import fit_dynkin
from .importance import importance_sampling
from .known_means import fit_known
from .martingale import fit_martingale
from .rotation import fit_rotation
from .value_function import suits_value_function

_TRIAL_REPLICATES = 32  # of a trial, which gives its error to an eighth
_POINTS = (64, 512)  # in each replicate of a trial: the fewest and the most
_TRIAL_SHARE = 0.03  # of the work ahead, for a trial with more than the fewest
_DECISIVE = 1.8  # a ratio of errors that chance gives once in 1,000 trials
_POWER = 1.4  # a run's work goes about as this power of its error at a given number of points
_BARRIER_POWER = 2  # with a barrier it does so as plain Monte Carlo's, since hits are fine detail
_HIDDEN_POWER = 3  # smoothing and rotation also make the error fall faster, which a trial hides
_GAIN = 0.9  # of the work, which a trial must promise: a smaller gain may be its own noise
_TRIALS_AHEAD = 4  # pilots' worth of work that must lie ahead, for a technique to repay its trial
_WORTH_COMPILING = 4e8  # operations ahead, about 20 ms, from which a smoothed module is tried
_WORTH_FITTING = 4e9  # and from which a martingale is: its regression takes a quarter of that
_FITTING = 4e7  # operations: about 2 ms of NumPy, for any fit
_RARE_KURTOSIS = 100  # that of an event of chance 1%
_BUDGET_SHARE = 0.1  # that all the trials of a round may take, since none may gain
_PILOTS_AHEAD = 6  # that a coarser grid must be able to save, to be worth one of its own
_BASE_SHARE = 0.4  # of a term's work, left for the coarser one: a quarter, with less of the error
_ERROR_SHARES = 0.55, 0.35  # of the tolerance: the error of the finest difference, and of another
_SOBOL_GAIN = 0.85  # in the error of a difference, which is nearly all fine detail


def reduce_variance(run: Run, ahead: NextRound) -> Proposal | None:
    """What trials have found, if the work ahead could repay one. They need Sobol points."""
    terms, before = list(ahead.likely), run.plan.reduction
    if not (terms and terms[0].design.quasi):
        return None
    work = [
        run.work(term) * REPLICATES * (count * 2**ahead.halvings - term.count)
        for term, count in ahead.likely.items()
    ]
    if _most_points(run) < _POINTS[0] or sum(work) < _worthwhile(run, terms[-1]):
        return None
    # What good controls leave has a high kurtosis too, and importance sampling would drop them.
    is_controlled = before.known or before.dynkin or before.backward
    is_wild = (terms[0].kurtosis[run.payoffs] > _RARE_KURTOSIS).any()
    if is_wild and before.known and before.known.tamer:
        tamer = replace(before, known=before.known.tamer, martingales={})
        return Proposal("Taking a looser fit of the known means, for a lighter tail", [tamer])
    is_rare = is_wild and not is_controlled
    if is_rare and (weighted := importance_sampling(run, terms[0], run.allowance)):
        return weighted
    after, kept = _try_techniques(run, terms, sum(work))
    if not (kept or ahead.halvings or run.compiled.is_exact):
        may_fit = terms[0].level not in after.martingales and work[0] > _WORTH_FITTING
        # A fitted value function leaves less noise than the difference between two grids has.
        fits_first = may_fit and suits_value_function(run, after.applied(ONE_WALK))
        if not fits_first and _is_coarser_grid_better(run, terms, ahead.likely[terms[0]]):
            bases = {**after.bases, terms[-1].level: terms[0].level - RUNG}
            after, kept = replace(after, bases=bases), ["coarse grids"]
        elif may_fit:
            control = _martingale(run, terms[0].level)
            after = replace(after, martingales={**after.martingales, terms[0].level: control})
            kept = ["martingale control"] if control else []
    reason = f"Tried variance reduction, and {'kept ' + ', '.join(kept) if kept else 'none gained'}"
    return None if after is before else Proposal(reason, [after])


def _most_points(run: Run) -> float:
    """The points in each replicate that the budget allows to one trial."""
    affordable = _BUDGET_SHARE * (run.allowance - run.cost) / run.repeats
    return (
        affordable
        / (len(_TECHNIQUES) + 1)
        / (_TRIAL_REPLICATES * run.mesh.cells << trial_level(run))
    )


def _work_of_point(run: Run, like: Sample) -> float:
    """The operations for one more point in each replicate of a trial."""
    return _TRIAL_REPLICATES * (run.mesh.cells << trial_level(run)) * run.work(like) / like.price


def _worthwhile(run: Run, like: Sample) -> float:
    """The operations that must lie ahead for a technique to repay its fit and its trial."""
    return _TRIALS_AHEAD * (2 * _POINTS[0] * _work_of_point(run, like) + _FITTING)


def _try_techniques(
    run: Run, terms: Sequence[Sample], left: float
) -> tuple[VarianceReduction, list[str]]:
    """Try each in turn on top of those that were kept, while enough work is `left`."""
    reduction, kept, finest = run.plan.reduction, [], terms[-1]
    most, point, worthwhile = (
        _most_points(run),
        _work_of_point(run, finest),
        _worthwhile(run, finest),
    )
    for name, technique in _TECHNIQUES.items():
        compiling = max(_WORTH_COMPILING, run.compiled.work_of_compiling) * technique.compiles
        if name in reduction.tried or not left > max(compiling, worthwhile):
            continue
        reduction = replace(reduction, tried=reduction.tried | {name})
        if not (fitted := technique.fit(run, reduction)):
            continue
        if fitted.known and not reduction.known:
            was_light = is_light(terms[0], run.compiled.payoff_count)
            cost = left * finest.price / run.work(finest)
            fitted = replace(fitted, was_light=was_light, cost_without_known=cost)
        points = min(max(_TRIAL_SHARE * left / point, _POINTS[0]), _POINTS[1], most)
        walks = compared(2) if technique.has_bias else ONE_WALK
        level = finest.level if technique.has_bias else trial_level(run)
        old, new = reduction.applied(walks), fitted.applied(walks)
        if technique.compiles and run.compiled.attempt.options.given_survival:
            share = _share_of_variance(run, old, new, level)
        else:
            share = _share(run, old, new, level, 2 ** int(math.log2(points)), technique.power)
        if share < 1:
            reduction, left = replace(fitted, martingales={}, bases={}), left * share
            kept.append(run.compiled.attempt.options.direction_name if technique.compiles else name)
    return reduction, kept


def _share(
    run: Run, before: Design, after: Design, level: int, points: int, power: float = _POWER
) -> float:
    """The share of a run's work that a design would leave, if that is a gain, and else 1.

    Both designs walk the same noise, which no estimate uses. If paths fail, nothing is gained.
    """
    samples = _trial_samples(run, (before, after), level)
    for count in (_POINTS[0], points):
        if draw(run, dict.fromkeys(samples, max(count, *(each.count for each in samples)))):
            return 1
        old, new = (run.in_tolerances(sample.stderr()).max() for sample in samples)
        if new < old / _DECISIVE or new > old * _DECISIVE:
            break
    if not new < old:
        return 1
    dearer = run.work(samples[1]) / run.work(samples[0])
    dearer *= _more_steps(run, samples[1], SIGNED) / _more_steps(run, samples[0], 0)
    gains = (new / old) ** power * dearer < _GAIN
    return float(min((new / old) ** _POWER * dearer, _GAIN)) if gains else 1


def _share_of_variance(run: Run, before: Design, after: Design, level: int) -> float:
    """The share of a path's variance that conditioning on survival leaves, if it is a gain.

    Any such gain removes jumps, which lowers the error of Sobol points by more than a trial shows.
    """
    samples = _trial_samples(run, (before, after), level)
    if draw(run, {each: max(_POINTS[0], each.count) for each in samples}):
        return 1
    old, new = (run.in_tolerances(each.variance() ** 0.5).max() ** 2 for each in samples)
    return float(new / old) if new < _GAIN * old else 1


def _trial_samples(run: Run, designs: Sequence[Design], level: int) -> list[Sample]:
    return [
        run.sample(replace(x, replicates=_TRIAL_REPLICATES), level, Family.TRIAL) for x in designs
    ]


def _more_steps(run: Run, sample: Sample, errors: float) -> float:
    """The factor on the steps that its grids' difference calls for, less so many errors."""
    if sample.design.grids == 1:
        return 1
    [last] = sample.measure((0, 1))
    clear = run.in_tolerances(abs(last.value) - errors * last.stderr).max() / MOST_BIAS
    return float(max(clear, 1) ** (1 / weak_orders(run)[1]))


def _with_direction(run: Run, now: VarianceReduction) -> VarianceReduction | None:
    """The techniques with one direction integrated out, unless that normal weights the paths."""
    attempt, plain = run.compiled.attempt, run.compiled.module
    if now.importance or attempt.options.smoothing != DIRECTION or attempt.is_smoothed:
        return None
    try:
        module = run.compiled.module_for(replace(ONE_WALK, smoothed=True))
    except ModelError:  # the compiler refuses so large a formula
        return None
    if (module.PATHWISE, module.ORDERS) != (plain.PATHWISE, plain.ORDERS):
        return None
    tried = now.tried - {"known means", "rotation"}  # they are fitted to the payoffs
    return replace(now, smoothed=True, known=None, rotation=None, tried=tried)


def _with_known_means(run: Run, now: VarianceReduction) -> VarianceReduction | None:
    may_help = run.compiled.attempt.options.controlled and not now.importance
    known = fit_known(run, now.smoothed) if may_help else None
    return replace(now, known=known) if known else None


def _with_dynkin(run: Run, now: VarianceReduction) -> VarianceReduction | None:
    """The techniques with Dynkin's controls, unless a derivative lives on the paths they save."""
    is_shared = not all(map(run.compiled.problem.demands.tolerance, run.wrt))
    dynkin = None if now.importance or is_shared else fit_dynkin(run, now.applied(ONE_WALK))
    return replace(now, dynkin=dynkin) if dynkin else None


def _with_rotation(run: Run, now: VarianceReduction) -> VarianceReduction | None:
    rotation = fit_rotation(run, now.applied(ONE_WALK)) if run.compiled.model.noise.draws else None
    return replace(now, rotation=rotation) if rotation else None


class _Technique(NamedTuple):
    fit: Callable[[Run, VarianceReduction], VarianceReduction | None]
    power: float = _POWER  # of its gain in the error, as a gain in the work
    compiles: bool = False  # the module that smooths along a direction
    has_bias: bool = False  # of its own, so that its trial compares two grids


_TECHNIQUES = {  # in the order of their trials
    "direction integrated out": _Technique(_with_direction, _HIDDEN_POWER, compiles=True),
    "known means": _Technique(_with_known_means),
    "Dynkin control": _Technique(_with_dynkin, _BARRIER_POWER, has_bias=True),
    "rotation": _Technique(_with_rotation, _HIDDEN_POWER),
}


def _martingale(run: Run, level: int) -> Martingale | None:
    """A martingale control for this level, if a trial shows a gain."""
    now = run.plan.reduction.applied(ONE_WALK)
    is_settled = now.importance or now.dynkin  # which leaves a hedge nothing to take
    if is_settled or run.compiled.has_own_readings or not run.compiled.model.noise.draws:
        return None
    control = fit_martingale(run, level, now)
    gains = control and _share(run, now, replace(now, control=control), level, 2 * _POINTS[0]) < 1
    return control if gains else None


def _is_coarser_grid_better(run: Run, terms: Sequence[Sample], likely: float) -> bool:
    """Whether a coarser grid is a good control for the first term, which needs `likely` points."""
    base, is_finest = terms[0], len(terms) == 1
    spare = run.work(base) * REPLICATES * (likely * (1 - _BASE_SHARE) - base.count)
    has_room = run.mesh.first_level <= base.level > run.failed_level + RUNG
    if not has_room or spare < _PILOTS_AHEAD * PILOT_SIZE * run.work(base):
        return False
    term = difference_at(run, base.level, is_finest)
    while pilot := first_paths(run, [term], partial(pilot_count, run)):
        if draw(run, pilot.counts):
            return False
    error = _ERROR_SHARES[not is_finest] / _SOBOL_GAIN
    variance = run.in_tolerances(term.variance() ** 0.5).max() ** 2
    return bool(variance / error**2 * run.work(term) < spare)
