"""The symbols that models and payoffs share. All are read at run time, so few modules serve all."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import sympy as sp

Values = Mapping[str, float]  # by symbol name; a state's name gives its start, and "T" the horizon

x, y, t, T = sp.symbols("x y t T", real=True)
S, C, v = sp.symbols("S C v", positive=True)
n = sp.Symbol("n", integer=True, nonnegative=True)
z = sp.Symbol("z", real=True)  # the one quantity that a payoff reads

mu, centre, force, mix, rho, omega = sp.symbols("mu centre force mix rho omega", real=True)
rate, sigma, length, duration, beta = sp.symbols("rate sigma length duration beta", positive=True)
rate2, sigma2, height = sp.symbols("rate2 sigma2 height", positive=True)
mu2, switch = sp.symbols("mu2 switch", real=True)
K, K2, low, high, prize, date = sp.symbols("K K2 low high prize date", real=True)


@cache
def numeric(expression: Any) -> Callable[..., Any]:
    """The expression as a NumPy function f(values, **more), where `more` may hold arrays."""
    expression = sp.sympify(expression)
    symbols = sorted(expression.free_symbols, key=str)
    function = sp.lambdify(symbols, expression, "numpy")
    names = [symbol.name for symbol in symbols]
    return lambda values, **more: function(*(more[n] if n in more else values[n] for n in names))


def number(expression: Any, values: Values) -> float:
    return float(numeric(expression)(values))


alive, cash = sp.symbols("alive cash", real=True)  # the books of a contract that events keep

CALL_DATES = (0.4, 0.9, 1.5)
"""On which an autocallable may stop."""

DATES = tuple(2.5 * (k / 40) ** 2 for k in range(1, 41))
"""Of a schedule. They are numbers in the payoff, so they cannot be drawn."""
