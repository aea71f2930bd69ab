"""The models and data that several files share, as each model costs a compilation."""

import numpy as np
import pandas as pd
import sympy as sp
from nvsde import SDE
from scipy import stats
from statsmodels.datasets import macrodata, nile
from sympy.stats import LogNormal, Normal

from tests.inference.truths import conditioned, walk_covariance

x, theta = sp.symbols("x theta", real=True)
r, kappa, sigma, s = sp.symbols("r kappa sigma s", positive=True)

NILE = nile.load_pandas().data.set_index("year")["volume"]
BILLS = pd.Series(macrodata.load_pandas().data["tbilrate"].to_numpy(), np.arange(203) / 4)

# A walk read with noise; and the same for r = exp(x / 1000), which only particles can filter.
LEVEL = {
    "sde": SDE(x, 0, sigma),
    "observe": {"volume": Normal("Y", x, s)},
    "x0": {x: Normal("X", 1000, 200)},
}
DISGUISED = {
    "sde": SDE(r, (sigma / 1000) ** 2 / 2 * r, sigma / 1000 * r),
    "observe": {"volume": Normal("Y", 1000 * sp.log(r), s)},
    "x0": {r: LogNormal("X", 1, 0.2)},
}
VASICEK = {"sde": SDE(x, kappa * (theta - x), sigma), "observe": {"rate": x}}
CIR = {"sde": SDE(r, kappa * (theta - r), sigma * sp.sqrt(r)), "observe": {"rate": r}}

# The maxima of the exact likelihoods. Those of the bills are given the first quarter.
NILE_BEST, NILE_LOGLIK = {"sigma": 37.983, "s": 123.025}, -638.9523
VASICEK_BEST, VASICEK_LOGLIK = {"kappa": 0.17274, "theta": 5.0212, "sigma": 1.76041}, -256.5205
CIR_BEST, CIR_LOGLIK = {"kappa": 0.03972, "theta": 3.9847, "sigma": 0.66660}, -214.4892


def level_truth(data, sigma, s):
    times = np.array(data.index - data.index[0])
    return conditioned(data, 1000, walk_covariance(times, sigma, 200), [1], [s])


def level_loglik(sigma, s, data=NILE):
    """By a scalar Kalman filter, for yearly data."""
    mean, variance, loglik = 1000, 200**2, 0
    for reading in data:
        total = variance + s**2
        loglik -= (np.log(2 * np.pi * total) + (reading - mean) ** 2 / total) / 2
        mean += variance / total * (reading - mean)
        variance = variance * s**2 / total + sigma**2
    return loglik


def vasicek_loglik(kappa, theta, sigma, data=BILLS):
    values, decay = data.to_numpy(), np.exp(-kappa * np.diff(data.index))
    deviation = sigma * np.sqrt((1 - decay**2) / (2 * kappa))
    return stats.norm.logpdf(values[1:], theta + (values[:-1] - theta) * decay, deviation).sum()


def cir_loglik(kappa, theta, sigma, data=BILLS):
    values, decay = data.to_numpy(), np.exp(-kappa * np.diff(data.index))
    scale, freedom = sigma**2 * (1 - decay) / (4 * kappa), 4 * kappa * theta / sigma**2
    return stats.ncx2.logpdf(values[1:], freedom, values[:-1] * decay / scale, scale=scale).sum()
