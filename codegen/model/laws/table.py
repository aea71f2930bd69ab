"""The table of laws, by SymPy's names and with the parameters in its order."""

from collections.abc import Mapping
from typing import Protocol

import sympy as sp

from .continuous import CONTINUOUS
from .discrete import COUNTS, FINITE_LAW
from .law import Law
from .truncated import TRUNCATED

FINITE = "finite"
NAMED: Mapping[str, Law] = {**CONTINUOUS, **COUNTS}
LAWS: Mapping[str, Law] = {**NAMED, **TRUNCATED, FINITE: FINITE_LAW}


class RandomVariable(Protocol):
    """What the table reads of a `Mark`."""

    @property
    def law(self) -> str: ...

    @property
    def parameters(self) -> tuple[sp.Expr, ...]: ...


def log_density(mark: RandomVariable, y: sp.Expr) -> sp.Expr:
    """The log of the density, or of the chance, at y, with all its constants.

    It is -oo outside the support, and where the parameters give the law no density.
    """
    return LAWS[mark.law].log_density(sp.S(y), *mark.parameters)


def is_discrete(mark: RandomVariable) -> bool:
    """Whether the law has chances, and not a density."""
    return LAWS[mark.law].is_discrete


def support(mark: RandomVariable) -> tuple[sp.Expr, sp.Expr]:
    """The lower and upper ends of the values that the law can take, which may be infinite."""
    return LAWS[mark.law].support(*mark.parameters)
