"""Sparse linear systems of nodes, solved by elimination in an order that keeps them sparse.

So a triangular, banded or block Jacobian costs only what its structure needs. There is no pivoting:
the matrices are I − (h/2)·J, whose pivots fail only where the step is too long for a growth.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from ..program.graph import Node

Vector = dict[sp.Symbol, Node]
Matrix = Mapping[sp.Symbol, Mapping[sp.Symbol, Node]]
"""By rows, each with its diagonal entry."""


@dataclass(frozen=True)
class _Pivot:
    name: sp.Symbol
    inverse: Node
    row: Vector  # the entries beside it that were left
    multipliers: Vector  # of the rows that it was taken from


@dataclass(frozen=True)
class Factors:
    pivots: Sequence[_Pivot]

    def solve(self, right: Mapping[sp.Symbol, Node]) -> Vector:
        found = dict(right)
        for pivot in self.pivots:
            for x, multiplier in pivot.multipliers.items():
                found[x] = found[x] - multiplier * found[pivot.name]
        for pivot in reversed(self.pivots):
            rest = found[pivot.name]
            for x, entry in pivot.row.items():
                rest = rest - entry * found[x]
            found[pivot.name] = rest * pivot.inverse
        return found


def factored(matrix: Matrix) -> Factors:
    """The sparse LU factors of the matrix.

    Markowitz's rule picks each pivot: the one that can fill in the fewest entries.
    """
    rows = {x: dict(row) for x, row in matrix.items()}
    columns = {y: {x: None for x in rows if y in rows[x]} for y in rows}
    pivots = []
    while rows:
        name = min(rows, key=lambda x: (len(rows[x]) - 1) * (len(columns[x]) - 1))
        row, below = rows.pop(name), [x for x in columns.pop(name) if x != name]
        inverse = 1 / row.pop(name)
        multipliers = {x: rows[x].pop(name) * inverse for x in below}
        for y, entry in row.items():
            del columns[y][name]
            for x, multiplier in multipliers.items():
                rows[x][y], columns[y][x] = rows[x].get(y, 0) - multiplier * entry, None
        pivots.append(_Pivot(name, inverse, row, multipliers))
    return Factors(pivots)
