"""Quantile functions that have no formula. SciPy evaluates them, and kernels have their own."""

from typing import Any

import numpy as np
import sympy as sp

from ...symbolic.discontinuities import Staircase
from .functions import HALF_LOG_TWO_PI


class Quantile(sp.Function):
    """A law's quantile function. Its arguments are the chance and then the law's parameters."""

    is_real = True
    is_number = False
    operation = ""  # its name in a program

    def _eval_evalf(self, prec: int) -> None:
        return None


class CountQuantile(Quantile, Staircase):
    """The least count at which a distribution function reaches the chance."""

    is_integer = True
    is_nonnegative = True


class GammaQuantile(Quantile):
    """GammaQuantile(u, shape), for the scale 1."""

    is_nonnegative = True
    operation = "gamma_quantile"

    @staticmethod
    def _imp_(u: Any, shape: Any) -> Any:
        from scipy.special import gammaincinv

        return gammaincinv(shape, u)


class BetaQuantile(Quantile):
    """BetaQuantile(u, a, b)."""

    is_nonnegative = True
    operation = "beta_quantile"

    @staticmethod
    def _imp_(u: Any, a: Any, b: Any) -> Any:
        from scipy.special import betaincinv

        return betaincinv(a, b, u)


class StudentQuantile(Quantile):
    """StudentQuantile(u, degrees of freedom)."""

    operation = "student_quantile"

    @staticmethod
    def _imp_(u: Any, degrees: Any) -> Any:
        from scipy.special import stdtrit

        return stdtrit(degrees, u)


class PoissonQuantile(CountQuantile):
    """PoissonQuantile(u, mean)."""

    operation = "poisson_quantile"

    @staticmethod
    def _imp_(u: Any, mean: Any) -> Any:
        from scipy.stats import poisson

        return np.maximum(poisson.ppf(u, mean), 0)


class BinomialQuantile(CountQuantile):
    """BinomialQuantile(u, trials, chance of success)."""

    operation = "binomial_quantile"

    @staticmethod
    def _imp_(u: Any, n: Any, p: Any) -> Any:
        from scipy.stats import binom

        return np.maximum(binom.ppf(u, n, p), 0)


class NegativeBinomialQuantile(CountQuantile):
    """NegativeBinomialQuantile(u, r, chance of success), of the failures before success r."""

    operation = "negative_binomial_quantile"

    @staticmethod
    def _imp_(u: Any, r: Any, p: Any) -> Any:
        from scipy.stats import nbinom

        return np.maximum(nbinom.ppf(u, r, p), 0)


class NormalTailQuantile(Quantile):
    """The z at which log P(Z > z) has this value, for a standard normal Z."""

    operation = "normal_tail_quantile"

    @staticmethod
    def _imp_(log_tail: Any) -> Any:
        from scipy.special import ndtri_exp

        return -ndtri_exp(log_tail)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -sp.exp(self.args[0] + self**2 / 2 + HALF_LOG_TWO_PI)
