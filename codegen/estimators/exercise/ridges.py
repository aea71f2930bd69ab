"""Least squares with ridge functions √(1 + (b + w·x)²), whose directions and widths are fitted too.

Such a function is a rounded kink, and grows linearly, as a value does beyond its data. Only their
number is chosen beforehand.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_DISTINCT = 1e-10  # of a feature's variance: with less of its own, it repeats earlier ones
_INFORMATIVE = 1e-4  # likewise: with less, it serves the linear part but no ridge
_VARYING = 1e-12  # of a feature's size: a smaller deviation is rounding
_LEAST_VARIANCE = 1e-100  # of a feature, so that no weight overflows where it is larger
MOST_INPUTS = 12  # of a ridge. The work of a fit goes as their square
_REGULARISED = 1e-10  # of the normal equations' diagonal, which keeps them solvable
_CANDIDATES = 24  # for each ridge that is added
_SHARPNESS = 0.7, 20.0  # of a candidate: the least and the most, per deviation of its input
_STRAIGHT = 8  # of its widths from its bend, a ridge is a straight line
_COLD_STEPS, _WARM_STEPS = 12, 6  # the most in a fit: without a start, and from a near fit
_OVERREACH = 4  # times the range of its targets, that a fit may go past them, as a call's does
_SHARPEST = 1e8  # widths of a ridge across the paths: more come of a feature that had no spread
_DAMPING = 1e-3  # of the first Levenberg-Marquardt step
_SLIGHT_GAIN = 0.05  # a step that takes less than this share off the squared error is the last


class Fit(NamedTuple):
    """A fitted function of the features less their `centres`."""

    limits: tuple[float, float]  # of its values
    centres: np.ndarray
    linear: np.ndarray  # the constant, and then each feature's weight
    heights: np.ndarray  # of the ridges
    ridges: np.ndarray  # (ridge, 1 + feature): b, and then w

    def row(self, count: int) -> np.ndarray:
        """The weights of one date, as a `Continuation` with so many ridges lays them out."""
        ridges = np.zeros((count, self.ridges.shape[1] + 1))
        ridges[: len(self.heights)] = np.column_stack([self.heights, self.ridges])
        return np.concatenate([self.limits, self.centres, self.linear, ridges.ravel()])


class _Trial(NamedTuple):
    """Ridges in the inputs of a regression, with the best weights for them."""

    ridges: np.ndarray
    arguments: np.ndarray  # (ridge, path)
    basis: np.ndarray  # (function, path): the linear part's, and then the ridges
    weights: np.ndarray
    residuals: np.ndarray
    error: float


@dataclass(frozen=True)
class Regression:
    """Data for a fit, with uncorrelated combinations of the features in their place."""

    centres: np.ndarray
    covariance: np.ndarray
    whitening: np.ndarray  # (combination, feature), of the linear part
    projection: np.ndarray  # likewise, of the ridges' inputs
    linear: np.ndarray  # (1 + combination, path), each path times its scale
    inputs: np.ndarray  # (1 + input, path)
    scales: np.ndarray
    targets: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, scales: np.ndarray, targets: np.ndarray) -> "Regression":
        """The problem of making scales · f(features) near the targets. Early features lead."""
        shares = (scales > 0) / max(int(np.count_nonzero(scales)), 1)
        centres = features @ shares
        centred = features - centres[:, None]
        covariance = (centred * shares) @ centred.T
        whitening, own = _whitening(covariance, centres)
        ones = np.ones((1, len(targets)))
        white = np.concatenate([ones, whitening @ centred])
        projection = whitening[own > _INFORMATIVE]
        if len(projection) > MOST_INPUTS:  # the rest count along the targets' gradient alone
            others = projection[MOST_INPUTS - 1 :]
            slopes = others @ (centred @ (targets * shares))
            gradient = slopes @ others / (np.linalg.norm(slopes) or 1)
            projection = np.vstack([projection[: MOST_INPUTS - 1], gradient])
        inputs = np.concatenate([ones, projection @ centred])
        return cls(
            centres, covariance, whitening, projection, white * scales, inputs, scales, targets
        )

    def fitted(
        self, count: int, like: Fit | None, renews: bool, rng: np.random.Generator
    ) -> tuple[Fit, np.ndarray]:
        """A fit with so many ridges and its residuals. It starts from any fit that it is `like`.

        If it `renews`, the least useful of those ridges gives way to a new one, which may bend
        where no small move would take it.
        """
        trial, steps = (
            self._weighted(self._carried_over(like)),
            _WARM_STEPS if like else _COLD_STEPS,
        )
        if renews and len(trial.ridges) == count:
            inverse = _solved(trial.basis @ trial.basis.T, np.eye(len(trial.basis)), _REGULARISED)
            losses = (trial.weights**2 / inverse.diagonal())[len(self.linear) :]
            trial = self._weighted(np.delete(trial.ridges, losses.argmin(), axis=0))
        is_fresh = len(trial.ridges) < count and len(self.inputs) > 1
        while len(trial.ridges) < count and len(self.inputs) > 1:
            more = min(count - len(trial.ridges), max(2, len(trial.ridges) // 2))
            trial = self._improved(self._with_more(trial, more, rng), steps)
        trial = trial if is_fresh else self._improved(trial, steps)
        linear, heights = np.split(trial.weights, [len(self.linear)])
        slopes = np.append(linear[0], linear[1:] @ self.whitening)
        ridges = np.column_stack([trial.ridges[:, 0], trial.ridges[:, 1:] @ self.projection])
        values = self.targets[self.scales > 0] / self.scales[self.scales > 0]
        low, high = (values.min(), values.max()) if values.size else (0, 0)
        limits = low - _OVERREACH * (high - low), high + _OVERREACH * (high - low)
        return Fit(limits, self.centres, slopes, heights, ridges), trial.residuals

    def _carried_over(self, like: Fit | None) -> np.ndarray:
        """Those of another fit's ridges that bend among these paths, in these inputs."""
        if like is None or len(self.inputs) == 1:
            return np.empty((0, len(self.inputs)))
        slopes = like.ridges[:, 1:]
        offsets = like.ridges[:, 0] + slopes @ (self.centres - like.centres)
        ridges = np.column_stack([offsets, slopes @ (self.covariance @ self.projection.T)])
        z = ridges @ self.inputs
        bends = (z.min(1) < _STRAIGHT) & (z.max(1) > -_STRAIGHT) & (np.ptp(z, 1) < _SHARPEST)
        return np.asarray(ridges[bends])

    def _weighted(self, ridges: np.ndarray) -> _Trial:
        arguments = ridges @ self.inputs
        basis = np.concatenate([self.linear, np.sqrt(arguments * arguments + 1) * self.scales])
        weights = _solved(basis @ basis.T, basis @ self.targets, _REGULARISED)
        residuals = self.targets - weights @ basis
        return _Trial(ridges, arguments, basis, weights, residuals, float(residuals @ residuals))

    def _improved(self, trial: _Trial, steps: int) -> _Trial:
        """The trial after at most so many steps of Levenberg and Marquardt's method."""
        damping, known = _DAMPING, len(trial.basis)
        for _ in range(steps if len(trial.ridges) and trial.error else 0):
            z, heights = trial.arguments, trial.weights[len(self.linear) :, None]
            slopes = heights * z / np.sqrt(z * z + 1) * self.scales
            turns = (slopes[:, None] * self.inputs).reshape(-1, len(self.targets))
            jacobian = np.concatenate([trial.basis, turns])
            gram, gradient = jacobian @ jacobian.T, jacobian @ trial.residuals
            # Only what the weights cannot do is left to the ridges, and only that is damped.
            through = _solved(gram[:known, :known], gram[:known, known:], _REGULARISED)
            reduced, before = gram[known:, known:] - gram[known:, :known] @ through, trial
            while trial is before and damping < 1 / _DAMPING:
                step = _solved(reduced, gradient[known:], damping, damping)
                tried = self._weighted(trial.ridges + step.reshape(trial.ridges.shape))
                trial, damping = (
                    (tried, damping / 5) if tried.error < trial.error else (trial, damping * 10)
                )
            if trial.error > (1 - _SLIGHT_GAIN) * before.error:
                break
        return trial

    def _with_more(self, trial: _Trial, count: int, rng: np.random.Generator) -> _Trial:
        """The trial with further ridges: the best of some through the paths that it fits worst."""
        size, inputs = _CANDIDATES * count, self.inputs[1:]
        misfit = np.cumsum(abs(trial.residuals))
        through = np.searchsorted(misfit, rng.random(size) * misfit[-1]).clip(max=len(misfit) - 1)
        slopes = rng.standard_normal((size, len(inputs))) * rng.random((size, len(inputs))) ** 3
        sharpness = _SHARPNESS[0] * (_SHARPNESS[1] / _SHARPNESS[0]) ** rng.random(size)
        slopes *= (sharpness / np.linalg.norm(slopes, axis=1))[:, None]
        ridges = np.column_stack([-(slopes * inputs[:, through].T).sum(1), slopes])
        values = np.sqrt((ridges @ self.inputs) ** 2 + 1) * self.scales
        least = _REGULARISED * (values * values).sum(1) + np.finfo(float).tiny
        values -= (
            _solved(trial.basis @ trial.basis.T, trial.basis @ values.T, _REGULARISED).T
            @ trial.basis
        )
        chosen = []
        for _ in range(count):
            sizes = (values * values).sum(1) + least
            chosen.append(best := np.argmax((values @ trial.residuals) ** 2 / sizes))
            values -= np.outer(values @ values[best] / sizes[best], values[best])
        return self._weighted(np.concatenate([trial.ridges, ridges[chosen]]))


def _whitening(covariance: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram and Schmidt's combinations of the features, and each one's share of its own feature."""
    rows, shares = np.empty((0, len(centres))), []
    for k, variance in enumerate(covariance.diagonal()):
        overlaps = rows @ covariance[k]
        own = variance - overlaps @ overlaps
        if own > _DISTINCT * variance and variance > (_VARYING * centres[k]) ** 2 + _LEAST_VARIANCE:
            row = -overlaps @ rows
            row[k] += 1
            rows = np.concatenate([rows, [row / np.sqrt(own)]])
            shares.append(own / variance)
    return rows, np.array(shares)


def _solved(gram: np.ndarray, sides: np.ndarray, damping: float, even: float = 0) -> np.ndarray:
    """The solution of normal equations, whose diagonal gains shares of itself and its mean."""
    diagonal, damped = abs(gram.diagonal()), gram.copy()
    damped.flat[:: len(gram) + 1] += damping * diagonal + (
        even * diagonal.mean() + np.finfo(float).tiny
    )
    return np.linalg.solve(damped, sides)
