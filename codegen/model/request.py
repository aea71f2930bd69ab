"""What the compiler is asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from .sde import SDE, event_formulas
from .tables import tables_in


@dataclass(frozen=True)
class Request:
    """A model alone, or with payoffs and the symbols to differentiate them in."""

    sde: SDE
    parameters: tuple[sp.Symbol, ...]  # the model's, then any that the payoffs add
    payoffs: tuple[sp.Expr, ...] = ()
    wrt: tuple[sp.Symbol, ...] = ()
    smoothed: bool = False  # with noise integrated out, which the formulas must allow
    controlled: bool = False  # with further outputs, whose means the generator gives

    @cached_property
    def tables(self) -> Mapping[str, Sequence[str]]:
        exprs = [
            *self.sde.drift,
            *self.sde.diffusion.values(),
            *event_formulas(self.sde),
            *self.payoffs,
        ]
        return tables_in(exprs, self.parameters)


DRIVERS, DIRECTION = "drivers", "direction"
"""What smoothing may integrate out: all the noise of some coordinates, or one normal."""
