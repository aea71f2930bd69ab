"""Oracles from formulas: normal laws, a noisy phase, Heston's transform, a basket and a wedge."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import nvsde
import sympy as sp
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.special import ive, ndtr

from .mesh import Array
from .parts import CALL, DIGITAL, Claim, Setting
from .symbols import DATES, Values, length, number, numeric, z

Moments = tuple[float, float]  # a mean and a variance

_ABSCISSAS, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TAIL = 12  # standard deviations, beyond which a normal law is cut off


def quadrature(edges: Array) -> tuple[Array, Array]:
    """Gauss–Legendre points and weights, on each panel between the edges."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _ABSCISSAS)).ravel(), (half * _WEIGHTS).ravel()


def normal_quadrature(
    count: int, reach: float, kinks: ArrayLike = (), mass: float = 1
) -> tuple[Array, Array]:
    """Of a standard normal law with this mass, on `count` even edges and one more at each kink."""
    edges = np.linspace(-_TAIL * reach, _TAIL * reach, count)
    normal, weights = quadrature(np.union1d(edges, np.clip(kinks, edges[0], edges[-1])))
    return normal, mass * weights * np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Formula:
    """A solution from moments(values, resolution, reach), whose last two arguments scale the
    points and the range of any quadrature or series."""

    moments: Callable[[Values, int, float], Moments]
    values: Values

    def mean(self, values: Values, level: int, wide: bool = False) -> float:
        return self.moments(values, 2**level, 1.5 if wide else 1)[0]

    def variance(self) -> float:
        return self.moments(self.values, 1, 1)[1]


def summed_over_dates(
    payment: Callable[[sp.Expr, Values, float, int, float], Array], claim: Claim, setting: Setting
) -> Formula:
    """From payment(paid, values, time, resolution, reach): the mean and variance of one payment."""

    def moments(values: Values, points: int, reach: float) -> Moments:
        total = payment(claim.terminal, values, values["T"], points, reach)
        if claim.fixing != 0:  # their covariance is left out: it at most doubles the variance
            total += payment(claim.fixing, values, values["date"], points, reach)
        for time in DATES if claim.scheduled != 0 else ():
            total += payment(claim.scheduled, values, time, points, reach) * [1, len(DATES)]
        return float(total[0]), float(total[1])

    return Formula(moments, setting.values)


def kinks_in_normal(claim: Claim, values: Values, exponential: bool) -> Array:
    """The values of a normal at which the claim has a kink, if z is it or its exponential."""
    kinks = np.array([number(kink, values) for kink in claim.kinks])
    return np.log(kinks) if exponential else kinks


@dataclass(frozen=True)
class Normal:
    """An observable that is normal, or the exponential of a normal."""

    law: Callable[[Values, float, bool], Moments]  # of that normal at a time, or of its average
    exponential: bool = False

    def covers(self, claim: Claim) -> bool:
        is_followed = claim.watched or claim.called or claim.running != 0
        return not (is_followed or (claim.averaged and self.exponential))

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        def payment(paid: sp.Expr, values: Values, time: float, points: int, reach: float) -> Array:
            mean, variance = self.law(values, time, claim.averaged)
            kinks, spread = kinks_in_normal(claim, values, self.exponential), np.sqrt(variance)
            normal, weights = normal_quadrature(24 * points, reach, (kinks - mean) / spread)
            at = mean + spread * normal
            payoffs = 0 * at + numeric(paid)(values, z=np.exp(at) if self.exponential else at)
            expected = weights @ payoffs
            return np.array([expected, weights @ (payoffs - expected) ** 2])

        return summed_over_dates(payment, claim, setting)


def linear_law(sde: nvsde.SDE, reading: sp.Expr) -> Callable[[Values, float, bool], Moments]:
    """The law of a linear `reading` of a linear model with constant, uncorrelated drivers."""
    # The state gains the reading's integral and a constant 1, so that dX = A X dt + B dW.
    state = sp.Matrix(sde.state)
    rows = sp.Matrix([*sde.drift, reading, 0])
    constants = rows.subs(dict.fromkeys(sde.state, 0))
    A = sp.ImmutableMatrix.hstack(rows.jacobian(state), 0 * constants, constants)
    B = sp.ImmutableMatrix.vstack(sp.Matrix(sde.diffusion), sp.zeros(2, sde.diffusion.shape[1]))

    def law(values: Values, time: float, averaged: bool) -> Moments:
        drift, noise = (numeric(sp.ImmutableMatrix(m))(values).astype(float) for m in (A, B))
        flow, covariance = _transition(drift, noise @ noise.T, time)
        start = np.array([*(values[symbol.name] for symbol in sde.state), 0, 1])
        read = np.eye(len(start))[-2] / time if averaged else drift[-2]
        return read @ flow @ start, read @ covariance @ read

    return law


def _transition(A: Array, Q: Array, time: float) -> tuple[Array, Array]:
    """exp(A time) and the covariance gained, by Taylor series over a short time and doubling.
    Unlike Van Loan's block exponential, this does not overflow at fast rates."""
    doublings = int(np.log2(1 + time * np.abs(np.linalg.eigvals(A)).max())) + 2
    h = time / 2**doublings
    flow = power = np.eye(len(A))
    covariance = gain = Q * h
    for order in range(1, 18):
        power, gain = A @ power * h / order, (A @ gain + gain @ A.T) * h / (order + 1)
        flow, covariance = flow + power, covariance + gain
    for _ in range(doublings):
        flow, covariance = flow @ flow, covariance + flow @ covariance @ flow.T
    return flow, covariance


class Phase:
    """The integral of cos(x / length), for dx = mu dt + sigma dW."""

    def covers(self, claim: Claim) -> bool:
        return claim == Claim(running=sp.cos(z / length))

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        def moments(values: Values, points: int, reach: float) -> Moments:
            T, turn = values["T"], np.exp(1j * values["x"] / values["length"])
            speed, noise = values["mu"] / values["length"], values["sigma"] / values["length"]
            once, twice = (T * (1j * k * speed - (k * noise) ** 2 / 2) for k in (1, 2))
            mean = T * (turn * np.expm1(once) / once).real

            def ordered(first: complex) -> complex:  # of exp(first s + once (u - s)), 0<s<u<1
                return expm(np.array([[first, 1, 0], [0, once, 1], [0, 0, 0]]))[0, 2]

            return mean, T**2 * (turn**2 * ordered(twice) + ordered(0)).real - mean**2

        return Formula(moments, setting.values)


class Heston:
    """Calls and digitals on a driftless Heston asset, by Lewis's Fourier integral."""

    def covers(self, claim: Claim) -> bool:
        return claim in (CALL, DIGITAL)

    @staticmethod
    def transform(values: Values, u: Array) -> Array:
        """E (S_T / S_0)^(1/2 + iu), in the form whose logarithm crosses no branch cut."""
        kappa, xi, T = values["rate"], values["sigma"], values["T"]
        b = kappa - values["rho"] * xi * (0.5 + 1j * u)
        d = np.sqrt(b**2 + xi**2 * (u**2 + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * T)
        level = kappa * values["centre"] * ((b - d) * T - 2 * np.log((1 - g * decay) / (1 - g)))
        return np.exp((level + values["v"] * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2)

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        trial = np.geomspace(1, 1e6, 100)
        last = trial[np.abs(self.transform(setting.values, trial)) > 1e-10].max(initial=1)

        def moments(values: Values, points: int, reach: float) -> Moments:
            spot, strike = values["S"], values["K"]
            edges = np.sinh(np.linspace(0, np.arcsinh(last * reach), 200 * points))
            u, weights = quadrature(edges)
            terms = weights * self.transform(values, u) * (spot / strike) ** (0.5 + 1j * u) / np.pi
            digital = (terms / (0.5 + 1j * u)).real.sum()
            if claim == DIGITAL:
                return digital, digital * (1 - digital)
            # The true variance may be infinite. This is that of an exponential excess over K.
            call = spot - strike * (terms / (u**2 + 0.25)).real.sum()
            return call, call**2 * (2 / digital - 1)

        return Formula(moments, setting.values)


class Basket:
    """Calls and digitals on S + mix·C, with driftless logarithms. Given C, S is lognormal."""

    def covers(self, claim: Claim) -> bool:
        return claim in (CALL, DIGITAL)

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        def moments(values: Values, points: int, reach: float) -> Moments:
            normal, weights = normal_quadrature(200 * points, reach)
            first, second = (values[name] * np.sqrt(values["T"]) for name in ("sigma", "sigma2"))
            strike = values["K"] - values["mix"] * values["C"] * np.exp(second * normal)
            median = values["S"] * np.exp(values["rho"] * first * normal)
            own = first * np.sqrt(1 - values["rho"] ** 2)
            d = np.log(median / strike.clip(1e-100 * median)) / own
            # E[S^k; S > strike]
            m0, m1, m2 = (
                median**k * np.exp((k * own) ** 2 / 2) * ndtr(d + k * own) for k in range(3)
            )
            call = (m1 - strike * m0, m2 - 2 * strike * m1 + strike**2 * m0)
            mean, square = np.array((m0, m0) if claim == DIGITAL else call) @ weights
            return mean, square - mean**2

        return Formula(moments, setting.values)


class Wedge:
    """The chance that two correlated assets, with driftless logarithms, stay above one level.
    Whitened, they are a plane Brownian motion in a wedge, which has a Bessel series."""

    def covers(self, claim: Claim) -> bool:
        return claim.terminal == 1 and claim.below is not None and claim.above is None

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        def moments(values: Values, points: int, reach: float) -> Moments:
            rho, level = values["rho"], number(claim.below, values)
            first = np.log(values["S"] / level) / values["sigma"]
            second = np.log(values["C"] / level) / values["sigma2"]
            across = (first - rho * second) / np.sqrt(1 - rho**2)
            opening, angle = np.arccos(-rho), np.arctan2(second, across)
            q = (across**2 + second**2) / (4 * values["T"])
            odd = np.arange(1, 400 * points * reach, 2)
            order = odd * np.pi / opening
            bessels = ive((order + 1) / 2, q) + ive((order - 1) / 2, q)
            chance = np.sqrt(8 * q / np.pi) * np.sum(np.sin(order * angle) / odd * bessels)
            return chance, chance * (1 - chance)

        return Formula(moments, setting.values)
