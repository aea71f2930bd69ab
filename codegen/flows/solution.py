"""What the closed-form solver returns."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean


class _FlowTime(sp.Dummy):
    """A dummy that prints without the leading underscore."""

    def _sympystr(self, printer: Any) -> str:
        return str(self.name)


# The fixed index makes it the same symbol in every process.
THETA: sp.Symbol = _FlowTime("θ", dummy_index=0, real=True)


@dataclass(frozen=True)
class Limit:
    """A limit of a flow: the true flow exists only while `margin` > 0.

    Past that, `coordinate` has reached infinity if `explodes` holds, and `end` if not. The end is
    0 for a power of the coordinate; √(x(1 − x)) has one limit with end 0 and one with end 1.
    A square root in a noise field has a limit too: its mirrored continuation is the usual NV flow.
    """

    coordinate: sp.Symbol
    margin: sp.Expr
    explodes: Boolean
    end: sp.Expr = sp.S.Zero


class FlowFamily(Enum):
    """A family of equations with a closed form, and its name in reports."""

    INTEGRAL = "integral"
    LINEAR = "linear"
    GEOMETRIC = "geometric"
    LOG_LINEAR = "linear in the logarithm"
    SQUARE_ROOT = "square root"
    POWER = "power"
    LOGISTIC = "logistic"
    RICCATI = "Riccati"
    EXPONENTIAL = "exponential"
    QUADRATIC_ROOT = "root of a quadratic"


@dataclass(frozen=True)
class Solution:
    """Each moving coordinate after time THETA; past a limit, the mirrored continuation."""

    values: dict[sp.Symbol, sp.Expr]
    families: tuple[FlowFamily, ...]  # of its equations, each once
    limits: tuple[Limit, ...] = ()

    @property
    def family(self) -> str:
        """The names of its families, for the reader. Nothing is decided by them."""
        return ", ".join(each.value for each in self.families) or "zero"


@dataclass(frozen=True)
class Unsolved:
    """No closed form was found, and why."""

    reason: str


class NoClosedForm(Exception):
    """Ends a search inside the solver, which reports it as `Unsolved`."""
