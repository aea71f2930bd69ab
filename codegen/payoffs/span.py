"""Expressions of the path, read at both ends of a step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import sympy as sp

from ..program.graph import Node
from ..schemes.stage import Stage, State
from ..steps.program import Growth
from ..time_dependence.pieces import freeze_pieces


@dataclass(frozen=True)
class Span:
    """The two ends of a step or an event.

    `before` and `after` hold the state, time, and each function of the path so far.
    """

    stage: Stage
    before: dict[sp.Symbol, Node]
    after: dict[sp.Symbol, Node]
    breakpoints: list[sp.Expr]  # of the expressions that were read
    growths: dict[Node, Growth] = field(default_factory=dict)  # of the values that have one
    holds: Mapping[sp.Symbol, Node] = field(default_factory=dict)  # as in `Step`

    @property
    def moving(self) -> frozenset[sp.Symbol]:
        """The symbols whose values are random."""
        return frozenset(self.before) - {self.stage.sde.time}

    def given(self, values: State) -> "Span":
        return replace(self, stage=self.stage.given(values))

    def holding(self, x: sp.Symbol, value: Node) -> "Span":
        return replace(self, before={**self.before, x: value}, after={**self.after, x: value})

    def ends(self, expr: sp.Expr) -> tuple[Node, Node]:
        """Its two values, both on this step's piece in time."""
        if (t := self.stage.sde.time) is not None:
            expr = freeze_pieces(expr, t, self.moving, self.breakpoints)
        return self.stage.at(self.before)(expr), self.stage.at(self.after)(expr)

    def loads(self, row: Mapping[int, sp.Expr]) -> tuple[dict[int, Node], dict[int, Node]]:
        """The two values of a row of loadings, by driver."""
        ends = {m: self.ends(loading) for m, loading in row.items()}
        return {m: pair[0] for m, pair in ends.items()}, {m: pair[1] for m, pair in ends.items()}

    def growth_of(self, value: Node) -> Growth | None:
        if value.op == "neg" and (growth := self.growths.get(value.args[0])):
            return Growth(-growth.start, growth.log)
        return self.growths.get(value)
