"""What the compiler is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import sympy as sp

from ..runtime.data.interpolation import TableForm
from .sde import SDE, event_formulas
from .tables import Table, tables_in

Variable: TypeAlias = sp.Symbol | Table
"""What a derivative is taken in."""


class GuidedReading(NamedTuple):
    """A formula of the state that a filter reads, and towards which it can guide a particle."""

    formula: sp.Expr
    noise: sp.Expr  # the variance of its error
    column: int
    variable: int  # that it reads exactly, or -1


@dataclass(frozen=True)
class Request:
    """A model alone, or with payoffs and the symbols to differentiate them in."""

    sde: SDE
    parameters: tuple[sp.Symbol, ...]  # the model's, then any that the payoffs add
    payoffs: tuple[sp.Expr, ...] = ()
    wrt: tuple[Variable, ...] = ()  # pathwise, where that is right
    smoothed: bool = False  # with noise integrated out, which the formulas must allow
    controlled: bool = False  # with further outputs, whose means the generator gives
    bucketed: tuple[Table, ...] = ()  # differentiated in some way, so steps must end on their knots
    looped: tuple[sp.Symbol, ...] = ()  # the parameters that differ between the entries of a strip
    dates: tuple[sp.Symbol, ...] = ()  # those of them that are dates of fixings
    defaults: tuple[tuple[Variable, Any], ...] = ()  # of a generated file, beside the model's own
    # If the payoffs are a reward of exercise and its features: the sizes of their ranked groups.
    ranked: tuple[int, ...] | None = None
    columns: int = 0  # of a filter's data, if the first payoffs are their log-densities
    guides: tuple[GuidedReading, ...] = ()
    integrated: tuple[tuple[int, ...], ...] = ()  # as in the runtime's `FilterForm`

    @property
    def formulas(self) -> list[sp.Basic]:
        sde = self.sde
        return [*sde.drift, *sde.diffusion.values(), *event_formulas(sde), *self.payoffs]

    @cached_property
    def params(self) -> Mapping[Variable, Any]:
        """The default of each parameter and table that has one."""
        return {**self.sde.params, **dict(self.defaults)}

    @cached_property
    def tables(self) -> Mapping[str, TableForm]:
        return tables_in(self.formulas, self.parameters, self.params, self.sde.state)


DRIVERS, DIRECTION = "drivers", "direction"
"""What smoothing may integrate out: all the noise of some coordinates, or one normal."""
