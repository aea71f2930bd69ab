"""Control variates whose means the generator gives, with weights fitted on pilot paths."""

from dataclasses import replace
from functools import cache, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ..pilot.paths import end_results, trial_level
from ..planning.run import Run
from ..problem.compiled import formulas_of
from ..sampling.design import ONE_WALK, KnownMeans
from ..sampling.task import Scenario
from ..sampling.thresholds import NOISELESS
from .linear_algebra import one_thread, regression

if TYPE_CHECKING:
    from ...smoothing.moments import KnownMoments

_CONTROL_PATHS = 2048  # a hundred or more for each weight, so that the fit adds little variance
_RIDGE = 1e-12  # powers of one quantity are nearly proportional
# The fractional powers of a price that varies little fit as a polynomial of a high degree does:
# closely, but with large errors beyond the pilot. This kurtosis shows it, and these ridges cure it.
_WILD_KURTOSIS, _TAMING_RIDGES = 10, (1e-7, 1e-4)
_MOST_KURTOSIS = 200  # or the payoffs': beyond it, much of a mean may lie where no sample goes
NEAR_MEAN = 0.2  # in deviations: how far a control's mean on the pilot may be from its own
_FOURTH_POWER = 1e70  # of a sample whose fourth power, for the kurtosis, must not overflow


def fit_known(run: Run, smoothed: bool) -> KnownMeans | None:
    grid = run.mesh.grid(2 ** trial_level(run))
    results = end_results(run, replace(ONE_WALK, smoothed=smoothed), grid, _CONTROL_PATHS)
    with np.errstate(all="ignore"):
        means = _means(run)
    payoffs, controls = results[run.payoffs], results[-len(means) :]
    if not (abs(np.vstack([payoffs, controls])) < _FOURTH_POWER).all():
        return None
    centres, centred, spreads, kurtosis = _described(controls)
    tame = kurtosis < np.fmax(_MOST_KURTOSIS, _described(payoffs).kurtosis.min())
    tame &= (spreads > NOISELESS * abs(means)) & (abs(centres - means) < NEAR_MEAN * spreads)
    scales = np.where(tame, 2.0 ** -np.frexp(spreads)[1], 0)
    if not scales.any():
        return None
    regressors, means = centred * scales[:, None], np.where(tame, means, 0)
    weights = regression(regressors, payoffs, _RIDGE)
    if not _moments(run).powers:
        return KnownMeans(means, weights * scales)
    tamer = None
    for ridge in reversed(_TAMING_RIDGES):
        tamer = KnownMeans(means, regression(regressors, payoffs, ridge) * scales, tamer)
    left = payoffs - (weights[..., None] * regressors).sum(1)
    is_wild = (_described(left).kurtosis > _WILD_KURTOSIS).any()
    return tamer if is_wild else KnownMeans(means, weights * scales, tamer)


def _moments(run: Run) -> "KnownMoments":
    from ...smoothing.moments import moments_for  # a short run needs no analysis

    return moments_for(run.sde, formulas_of(run.compiled.problem)[1])


def has_known_mean(run: Run, x: sp.Symbol) -> bool:
    """Whether the generator gives this variable's mean, so that its noise is a true martingale."""
    controls = _moments(run).controls
    return x in controls and bool(np.isfinite(_means(run)[controls.index(x)]))


class _Description(NamedTuple):
    mean: np.ndarray
    centred: np.ndarray
    deviation: np.ndarray
    kurtosis: np.ndarray


@np.errstate(all="ignore")
def _described(rows: np.ndarray) -> _Description:
    """The statistics of each row."""
    mean = rows.mean(1)
    centred = rows - mean[:, None]
    deviation = np.sqrt(np.square(centred).mean(1))
    kurtosis = np.square(np.square(centred / deviation[:, None])).mean(1)
    return _Description(mean, centred, deviation, kurtosis)


def _means(run: Run) -> np.ndarray:
    return means_in(run, run.compiled.base)


def means_in(run: Run, scenario: Scenario) -> np.ndarray:
    """Each control's mean, which may be NaN, at this scenario's parameters, start and horizon."""
    compiled, problem, T = run.compiled, run.compiled.problem, scenario.cuts[-1]
    moments = _moments(run)
    known = dict(zip(problem.sde.state, scenario.x0, strict=True))
    if strip := compiled.strip:  # its controls are those of the last entry of the last pass
        known |= {
            x: each[strip.passes[-1][-1]] for x, each in strip.values(scenario.params).items()
        }
    value = Formulas(scenario.params, known)
    starts = np.array([value(monomial) for monomial in moments.starts])
    generator = np.zeros((len(starts), len(starts)))
    for place, entry in moments.generator.items():
        generator[place] = value(entry)

    @cache
    def at(date: sp.Expr | None) -> np.ndarray:
        exponent = generator * (T if date is None else value(date))
        return _evolved(exponent.tobytes(), tuple(starts))

    means = [sum(value(c) * at(date)[k] for c, k, date in terms) for terms in moments.terms]
    return np.append(means, moments.powers.means(value, T) if moments.powers else [])


@lru_cache(maxsize=8)  # calls that differ in the seed, the tolerance or a strike share it
def _evolved(exponent: bytes, starts: tuple[float, ...]) -> np.ndarray:
    """The exponential of the square matrix with these bytes, times the starts."""
    from scipy.linalg import expm  # slow to import

    matrix = np.frombuffer(exponent).reshape(len(starts), -1).copy()
    with one_thread():
        return np.asarray(expm(matrix) @ starts)
