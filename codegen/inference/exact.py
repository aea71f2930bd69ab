"""Likelihoods without sampling: Kalman's filter, and the density of a square-root process."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from statistics import NormalDist

import numpy as np
import sympy as sp
from scipy.special import ive

from ..model.marks import Mark
from ..model.sde import SDE
from ..runtime.data.arguments import NOTHING
from ..runtime.kernels.kalman import KalmanJob
from ..structure.drifts import ito_drift
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in
from .linear import (
    LinearModel,
    affine,
    evaluated,
    linear_model,
    normal_start,
    transitions,
)
from .results import Summary
from .sensors import BEGIN
from .space import Instance

_QUANTILES = np.array([NormalDist().inv_cdf(q) for q in (0.05, 0.5, 0.95)])
_MOST_CELLS = 2**19  # for coefficients that change with time: about 200 MB for three variables
_SINGULAR = 1e-12  # of a correlation matrix's eigenvalues: a smaller one is an exact reading's


@dataclass(frozen=True)
class Kalman:
    """The filter of a linear Gaussian model, with so many parts between two cuts."""

    instance: Instance
    model: LinearModel
    start: sp.Matrix
    parts: int = 1

    @classmethod
    def of(cls, instance: Instance, parts: int = 1) -> "Kalman | None":
        space = instance.space
        model = None if space.integrated else linear_model(space.sde, space.sensors)
        start = normal_start(space.starts) if model else None
        return None if model is None or start is None else cls(instance, model, start, parts)

    def finer(self) -> "Kalman | None":
        """The filter with twice the parts, if they make a difference and fit the memory."""
        has_room = 2 * self.parts * len(self.instance.cuts) <= _MOST_CELLS
        more = Kalman(self.instance, self.model, self.start, 2 * self.parts)
        return more if self.model.is_timed and has_room else None

    @cached_property
    def _readings(self) -> np.ndarray:
        """(row, column, term): the loadings, the constant, and the error's variance."""
        space, rows = self.instance.space, self.instance.space.rows
        times = {space.sde.time: rows.times, BEGIN: np.append(rows.start, rows.times[:-1])}
        return evaluated(self.model.readings, self.instance.formulas.given(times), rows.times.shape)

    def _run(self, keeps_laws: bool) -> KalmanJob:
        instance, rows, n = self.instance, self.instance.space.rows, len(self.model.resets)
        flows, kinds = transitions(
            self.model, instance.formulas, instance.cuts, rows.times, self.parts
        )
        start = np.zeros((n, self.start.cols))
        start[: self.start.rows] = evaluated(self.start, instance.at_start, ())
        job = KalmanJob(
            rows=len(rows.times),
            columns=len(rows.columns),
            size=n,
            kinds=kinds.astype(np.int64),
            transitions=flows.ravel(),
            loadings=self._readings[..., :n].ravel(),
            readings=(counted(instance, rows.values) - self._readings[..., n]).ravel(),
            noises=self._readings[..., n + 1].ravel(),
            law=np.append(start[:, -1], start[:, :-1] @ start[:, :-1].T),
            work=np.zeros(2 * n * (n + 1)),
            keeps_laws=int(keeps_laws),
            laws=np.empty(len(rows.times) * 2 * n * (n + 1)) if keeps_laws else NOTHING,
            terms=np.empty(len(rows.times)),
        )
        instance.module.KALMAN(job)
        return job

    @cached_property
    def terms(self) -> np.ndarray:
        """Each row's term of the log-likelihood."""
        return np.asarray(self._run(keeps_laws=False).terms)

    def summary(self, smooths: bool) -> Summary:
        job, space = self._run(keeps_laws=True), self.instance.space
        laws = job.laws.reshape(job.rows, 2, job.size + 1, job.size)
        before, after = laws[:, 0], laws[:, 1]
        if smooths:
            matrices = job.transitions.reshape(-1, 2 * job.size + 1, job.size)[
                job.kinds, : job.size
            ]
            after = _smoothed(before, after, matrices)
        loadings, constants, noises = (
            self._readings[..., :-2],
            *self._readings[..., -2:].T.swapaxes(1, 2),
        )
        means = np.einsum("rcv,rv->rc", loadings, before[:, 0]) + constants
        variances = np.einsum("rcv,rvw,rcw->rc", loadings, before[:, 1:], loadings) + noises
        with np.errstate(all="ignore"):
            residuals = (counted(self.instance, space.rows.values) - means) / np.sqrt(variances)
        states = _statistics(after[:, 0], after[:, 1:].diagonal(0, 1, 2))
        return Summary(states[:, : len(space.sde.state)], _statistics(means, variances), residuals)


def counted(instance: Instance, values: np.ndarray) -> np.ndarray:
    """The readings, without those that the likelihood is conditional on."""
    values = values.copy()
    values[0, [each.column for each in instance.space.conditioned]] = math.nan
    return values


def _statistics(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(variances.clip(0))[..., None]
    return np.concatenate(
        [means[..., None], deviations, means[..., None] + deviations * _QUANTILES], -1
    )


def _smoothed(before: np.ndarray, after: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The laws given all the rows, by Rauch, Tung and Striebel's recursion."""
    sizes = np.sqrt(before[:, 1:].diagonal(0, 1, 2).clip(np.finfo(float).tiny ** 0.5))
    scales = sizes[:, :, None] * sizes[:, None]
    inverses = np.linalg.pinv(before[:, 1:] / scales, _SINGULAR, hermitian=True) / scales
    gains = after[:-1, 1:] @ matrices[1:].swapaxes(1, 2) @ inverses[1:]
    found = after.copy()
    for k in reversed(range(len(gains))):
        change = found[k + 1] - before[k + 1]
        found[k, 0] += gains[k] @ change[0]
        found[k, 1:] += gains[k] @ change[1:] @ gains[k].T
    return found


@np.errstate(all="ignore")
def log_slopes(instance: Instance) -> np.ndarray:
    """What each row's term gains, as a density of the readings and not of what guides to them."""
    space, found = instance.space, np.zeros(instance.readings.shape)
    for sensor in (*space.pinned, *space.integrated):
        x, values = sensor.variable, instance.unabsorbed[:, sensor.column]
        coordinate = sensor.guide.formula if sensor.guide else x
        at = instance.formulas.given({space.sde.time: space.rows.times, x: values})
        slope = at(derivative(coordinate, x)) / at(derivative(sensor.formula, x))
        found[:, sensor.column] = np.log(abs(slope)) + 0 * values
    return np.asarray(np.nansum(counted(instance, found), 1))


@lru_cache(maxsize=16)
def _square_root(sde: SDE) -> sp.Matrix | None:
    """(−k, a, σ²), if the model is dx = (a − k x) dt + σ √x dW."""
    if len(sde.state) > 1 or sde.events or sde.boundary or sde.domain[sde.state[0]][1].is_finite:
        return None
    variance = sp.expand((sde.diffusion * sde.correlation * sde.diffusion.T)[0])
    found = affine([ito_drift(sde).get(sde.state[0], sp.S.Zero), variance], sde.state)
    if (
        found is None
        or found[1, 1] != 0
        or found[1, 0] == 0
        or sde.time in symbols_in(sp.Tuple(*found))
    ):
        return None
    return sp.Matrix([found[:3]])


@np.errstate(all="ignore")
def square_root_terms(instance: Instance) -> np.ndarray | None:
    """Each row's term, if the data are a square-root process: its steps are noncentral χ²."""
    space, rows = instance.space, instance.space.rows
    (sensor, *others), form = space.sensors, _square_root(space.sde)
    if form is None or others or not sensor.variable or space.starts[0].has(Mark):
        return None
    [[slope, inflow, variance]] = evaluated(form, instance.formulas, ())
    values = counted(instance, instance.readings)[:, 0]
    seen = np.flatnonzero(~np.isnan(values))
    path = np.append(instance.at_start(space.starts[0]), values[seen])
    if not (inflow > 0 and variance > 0 and path[0] > 0):
        return None
    lengths = np.diff(rows.times[seen], prepend=rows.start)
    scale = 2 / variance * (slope / np.expm1(slope * lengths) if slope else 1 / lengths)
    order, logs = 2 * inflow / variance - 1, np.log(path)
    before, after = np.log(scale) + logs[:-1] + slope * lengths, np.log(scale) + logs[1:]
    terms = log_slopes(instance)
    terms[seen] += (
        np.log(scale) + order / 2 * (after - before) + _log_bessel(order, (before + after) / 2)
    )
    terms[seen] -= (np.exp(before / 2) - np.exp(after / 2)) ** 2
    return terms


def _log_bessel(order: float, log_half: np.ndarray) -> np.ndarray:
    """log(I(z) exp(−z)) at z = 2 exp(log_half), for the modified Bessel function of this order.

    Where SciPy's has no value, the series holds if z is small and Debye's expansion if not.
    """
    z = 2 * np.exp(log_half)
    found, root = np.log(ive(order, z)), np.hypot(order, z)
    debye = order**2 / (root + z) + order * (log_half + np.log(2 / (order + root)))
    debye += (3 - 5 * (order / root) ** 2) / (24 * root) - np.log(2 * math.pi * root) / 2
    series = order * log_half - math.lgamma(order + 1) - z + np.log1p(z * z / 4 / (order + 1))
    return np.where(np.isfinite(found), found, np.where(z * z < 0.01 * (order + 1), series, debye))
