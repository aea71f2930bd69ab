"""The special functions of which log-densities are made. Each is compiled as a formula."""

import math
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp
from sympy.codegen.cfunctions import log1p

from ...symbolic.special import PowerSeries, Special

HALF_LOG_TWO_PI = sp.log(2 * sp.pi) / 2
_STIRLING_FROM = 10  # where the first term that the series omits is 3e-17
_STIRLING = [sp.bernoulli(2 * k) / (2 * k * (2 * k - 1)) for k in range(1, 8)]
_MILLS_FROM = 25  # erfc is still far from underflow, and the first term omitted is 3e-19
_MILLS = [(-1) ** k * sp.factorial2(2 * k - 1) for k in range(9)]


class _Vectorised(Special):
    """A special function that NumPy evaluates by its formula, as kernels do."""

    @classmethod
    def on_arrays(cls, *args: Any) -> Any:
        raise NotImplementedError

    @classmethod
    def _imp_(cls, *args: Any) -> Any:
        if any(isinstance(arg, mp.mpf) for arg in args):
            return cls.exact(*map(mp.mpf, args))
        with np.errstate(all="ignore"):
            return cls.on_arrays(*(np.asarray(arg, float) for arg in args))[()]


class IfPositive(_Vectorised):
    """IfPositive(x, value) is the value if x > 0, and else -oo.

    A `Piecewise` would be settled for a symbol that is declared positive, and is 0 on some path.
    """

    is_real = None  # type: ignore[assignment]
    is_extended_real = True

    @classmethod
    def eval(cls, x: sp.Expr, value: sp.Expr) -> sp.Expr | None:
        return (value if cls._holds(x) else -sp.oo) if x.is_comparable else None

    @staticmethod
    def _holds(x: Any) -> Any:
        return x > 0

    @classmethod
    def exact(cls, *args: Any) -> Any:
        return args[1] if cls._holds(args[0]) else -mp.inf

    @classmethod
    def on_arrays(cls, *args: Any) -> Any:
        return np.where(cls._holds(args[0]), args[1], -np.inf)

    def formula(self) -> sp.Expr:
        return sp.Piecewise((self.args[1], self._holds(self.args[0])), (-sp.oo, True))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.Integer(argindex == 2)


class IfNonnegative(IfPositive):
    """IfNonnegative(x, value) is the value if x ≥ 0, and else -oo."""

    @staticmethod
    def _holds(x: Any) -> Any:
        return x >= 0


class StirlingRest(_Vectorised):
    """log x! − (x log x − x) for x ≥ 0, which grows only as log √(2πx).

    Unlike `loggamma` it is vectorised and has a derivative.
    """

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if x.is_Number and x <= 0 else None

    @staticmethod
    def exact(*args: Any) -> Any:
        (x,) = args
        return mp.loggamma(x + 1) - x * mp.log(x) + x if x > 0 else mp.mpf(0)

    @classmethod
    def on_arrays(cls, *args: Any) -> Any:
        from scipy.special import gammaln, xlogy

        (x,) = args
        series = np.polyval(np.array(_STIRLING[::-1], float), 1 / x**2) / x
        far = np.log(2 * math.pi * x) / 2 + series
        return np.where(x < _STIRLING_FROM, gammaln(x + 1) - xlogy(x, x) + x, far)

    def formula(self) -> sp.Expr:
        (x,) = self.args

        def far(z: sp.Expr) -> sp.Expr:
            return HALF_LOG_TWO_PI + sp.log(z) / 2 + PowerSeries(1 / z**2, *_STIRLING) / z

        z = x + _STIRLING_FROM  # x! = z! / ((x + 1) ... z)
        rising = sp.Mul(*(x + k for k in range(1, _STIRLING_FROM + 1)))
        near = far(z) + z * sp.log(z) - _STIRLING_FROM - sp.log(rising) - x * sp.log(x)
        return sp.Piecewise((0, x <= 0), (near, x < _STIRLING_FROM), (far(x), True))


class PoissonDeviance(_Vectorised):
    """y log(y/mean) + mean − y for y ≥ 0, without cancellation. It is oo for a negative mean."""

    is_real = None  # type: ignore[assignment]
    is_extended_real = True

    @staticmethod
    def exact(*args: Any) -> Any:
        y, mean = args
        if y > 0 and mean > 0:
            return y * mp.log(y / mean) + mean - y
        return mean if y <= 0 <= mean else mp.inf

    @classmethod
    def on_arrays(cls, *args: Any) -> Any:
        y, mean = args
        gap = (mean - y) / y
        usual = y * (gap - np.where(gap > -0.5, np.log1p(gap), np.log(mean / y)))
        return np.select([(y <= 0) & (mean >= 0), mean > 0], [mean, usual], np.inf)

    def formula(self) -> sp.Expr:
        y, mean = self.args
        if y == 0 or mean == 0:
            return sp.Piecewise((mean, (y <= 0) & (mean >= 0)), (sp.oo, True))
        gap = (mean - y) / y
        log = sp.Piecewise((log1p(gap), 2 * mean > y), (sp.log(mean / y), True))
        return sp.Piecewise(
            (mean, (y <= 0) & (mean >= 0)), (y * (gap - log), mean > 0), (sp.oo, True)
        )


class LogNormalTail(_Vectorised):
    """log P(Z > z) for a standard normal Z, however far out z is."""

    @staticmethod
    def exact(*args: Any) -> Any:
        (z,) = args
        return mp.log(mp.ncdf(-z)) if z > 0 else mp.log1p(-mp.ncdf(z))

    @classmethod
    def on_arrays(cls, *args: Any) -> Any:
        from scipy.special import log_ndtr

        return log_ndtr(-args[0])

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -sp.exp(-(self.args[0] ** 2) / 2 - HALF_LOG_TWO_PI - self)

    def formula(self) -> sp.Expr:
        (z,) = self.args
        if z == 0:
            return -sp.log(2)
        smaller = sp.erfc(sp.Piecewise((-z, z < 0), (z, True)) / sp.sqrt(2)) / 2
        far = sp.log(PowerSeries(1 / z**2, *_MILLS) / z) - z**2 / 2 - HALF_LOG_TWO_PI
        return sp.Piecewise(
            (log1p(-smaller), z < 0), (sp.log(smaller), z < _MILLS_FROM), (far, True)
        )
