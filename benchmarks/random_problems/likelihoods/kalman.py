"""Kalman's filter and the Rauch-Tung-Striebel smoother, for models that are linear in disguise."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.linalg import expm

from ..mesh import Array
from ..symbols import Values, numeric
from .records import Columns, Readings, Schedule, Truth, moments

Z = sp.symbols("z:3", real=True)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)  # exact to rounding for exp and sinh


@dataclass(frozen=True)
class Linear:
    """dz = A z dt + B dW, with z of order 1. The model's i-th variable is a function of z[i].

    z[0] starts at `start`, with the deviation `spread`, and the others start at 0.
    """

    variables: Mapping[sp.Symbol, sp.Expr]
    A: list[list]
    B: list[list]
    integrates: bool = False  # the last of z starts again from 0 at each row

    def _state(self, p: Values, z: Array, t: Array, gap: Array) -> Columns:
        given = {symbol.name: row for symbol, row in zip(Z, z, strict=False)} | {"t": t, "gap": gap}
        return {s.name: numeric(e)(p, **given) for s, e in self.variables.items()} | {"t": t}

    def _first(self, p: Values) -> tuple[Array, Array]:
        unit = np.eye(len(self.A))[0]
        return p["start"] * unit, np.diag(p["spread"] ** 2 * unit)

    def _moves(self, p: Values, gaps: Array) -> tuple[Array, Array]:
        """Each gap's matrix and covariance. The covariance solves P' = A P + P A' + B B'."""
        A, B = (numeric(sp.ImmutableMatrix(m))(p).astype(float) for m in (self.A, self.B))
        size, one = len(A), np.eye(len(A))
        flow = np.zeros((size**2 + 1, size**2 + 1))
        flow[:-1, :-1], flow[:-1, -1] = np.kron(A, one) + np.kron(one, A), (B @ B.T).ravel()
        F = expm(gaps[:, None, None] * A)
        F[:, :, -1] *= not self.integrates
        return F, expm(gaps[:, None, None] * flow)[:, :-1, -1].reshape(F.shape)

    def start(self, p: Values, t0: float) -> Columns:
        return self._state(p, self._first(p)[0], np.array(t0), np.array(0))

    def simulate(self, p: Values, when: Schedule, random: np.random.Generator) -> Columns:
        F, Q = self._moves(p, when.gaps)
        z = [random.multivariate_normal(*self._first(p))]
        for move, covariance in zip(F, Q, strict=True):
            z.append(random.multivariate_normal(move @ z[-1], covariance))
        return self._state(p, np.transpose(z[1:]), when.times, when.gaps)

    def _lines(self, p: Values, when: Schedule, readings: Readings, data: Columns) -> list[tuple]:
        """Each column as y = h z + noise: y, h, the noise's variance, and log |dy / d reading|."""
        size, lines = len(self.A), []
        corners = np.eye(size, size + 1)[:, :, None] + 0 * when.times  # the unit vectors, then 0
        state = self._state(p, corners, when.times, when.gaps)
        for name, reading in readings.items():
            mean, sd = [*reading.parameters(p, state), 0][:2]
            y, slope = data[name], np.zeros(len(data[name]))
            if reading.exact and any(s.is_positive for s in reading.formulas[0].atoms(sp.Symbol)):
                mean, y, slope = np.log(mean), np.log(y), -np.log(y)  # a price
            elif reading.law == "LogNormal":
                y, slope = np.log(y), -np.log(y)
            lines.append((y - mean[-1], (mean[:-1] - mean[-1]).T, sd**2, slope))
        return lines

    def solve(
        self, p: Values, when: Schedule, readings: Readings, data: Columns, tol: float
    ) -> Truth:
        (F, Q), (mean, P) = self._moves(p, when.gaps), self._first(p)
        lines, loglik, ahead, filtered = self._lines(p, when, readings, data), 0.0, [], []
        for k, gap in enumerate(when.gaps):
            mean, P = F[k] @ mean, F[k] @ P @ F[k].T + Q[k]
            ahead.append((mean, P))
            for y, h, noise, slope in lines:
                if not np.isnan(y[k]) and (gap or noise):  # an exact reading at t0 is given
                    miss, variance = y[k] - h[k] @ mean, h[k] @ P @ h[k] + noise
                    loglik += slope[k] - (np.log(2 * np.pi * variance) + miss**2 / variance) / 2
                    gain = P @ h[k] / variance
                    mean, P = mean + gain * miss, P - variance * np.outer(gain, gain)
            filtered.append((mean, P))
        smoothed = filtered.copy()
        for k in reversed(range(len(F) - 1)):
            (mean, P), (guess, G), (later, L) = filtered[k], ahead[k + 1], smoothed[k + 1]
            gain = np.linalg.solve(G, F[k + 1] @ P).T
            smoothed[k] = mean + gain @ (later - guess), P + gain @ (L - G) @ gain.T
        return Truth(loglik, self._moments(p, when, filtered), self._moments(p, when, smoothed))

    def _moments(self, p: Values, when: Schedule, laws: list[tuple[Array, Array]]) -> Columns:
        z = [m[:, None] + np.sqrt(abs(P.diagonal()))[:, None] * _NODES for m, P in laws]
        state = self._state(p, np.swapaxes(z, 0, 1), when.times[:, None], when.gaps[:, None])
        return {s.name: moments(state[s.name], _WEIGHTS / _WEIGHTS.sum()) for s in self.variables}
