"""Symbols, models and truths that several files share, as each model costs a compilation."""

import math

import numpy as np
import nvsde
import sympy as sp
from nvsde import SDE

t, tau, s, a = sp.symbols("t tau s a", real=True)
x, y = sp.Function("x"), sp.Function("y")
dW, dZ = nvsde.wiener("dW dZ")

FEEDBACK = SDE(x(t), -x(t - tau), s, x0=1)
TABLED = SDE(x(t), -x(t - tau), s, history=nvsde.table("past"))


def by_steps(T, delay, rate=-1):
    """x(T) for x' = rate · x(t − delay) from a history of 1, by the method of steps."""
    if not delay:
        return math.exp(rate * T)
    terms = range(min(int(T / delay) + 2, 60))
    return sum((rate * (T - (k - 1) * delay)) ** k / math.factorial(k) for k in terms)


def observed_order(errors):
    """The slope of errors on grids that double."""
    return -np.polyfit(np.arange(len(errors)), np.log2(np.abs(errors)), 1)[0]
