"""Five expectations with exact values, on which the estimators are tested and compared."""

from dataclasses import dataclass, field
from typing import Any

import nvsde
import sympy as sp

from . import black_scholes, clark_cameron, heston, literature


@dataclass(frozen=True)
class Case:
    sde: nvsde.SDE
    payoff: sp.Expr
    exact: float
    tol: float  # small enough that the bias matters
    T: float = 1
    options: dict[str, Any] = field(default_factory=dict)

    def estimate(self, method, tol=None, **options):
        tol = tol or self.tol
        return nvsde.expectation(
            self.sde, self.payoff, self.T, tol=tol, method=method, **self.options, **options
        )


ANDERSEN_III = literature.HESTON["Andersen III"]

CASES = {
    "Clark–Cameron": Case(
        clark_cameron.clark_cameron,
        clark_cameron.cosine,
        0.7145564079635788,
        tol=5e-4,
        options={"params": {"mu": 1}},
    ),
    "Black–Scholes call": Case(black_scholes.black_scholes, black_scholes.call, 10.450584, 0.01),
    "Black–Scholes digital": Case(
        black_scholes.black_scholes, black_scholes.digital, 53.232482, tol=0.1
    ),
    "Heston": Case(heston.heston, heston.call, 8.686015398797, tol=0.02),
    "Andersen III": Case(
        heston.heston,
        heston.call,
        ANDERSEN_III.price,
        tol=0.2,
        T=ANDERSEN_III.T,
        options={"x0": [100, ANDERSEN_III.v], "params": ANDERSEN_III.params},
    ),
}

METHODS = ("mc", "qmc", "mlmc-gs", "mlmc-nv", "mlmc-gs-nv", "auto")


def applies(method, name):
    """Giles–Szpruch is refused where a square-root factor reaches zero."""
    return not ("gs" in method and name == "Andersen III")
