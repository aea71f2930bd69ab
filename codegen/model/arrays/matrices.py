"""A matrix expression as a formula for its entries, in which each product is one sum."""

from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.matrices.expressions.applyfunc import ElementwiseApplyFunction

from ..errors import ModelError
from .entries import Array, Index, Join, Role, reindexed, sources_of

if TYPE_CHECKING:
    from .formulas import FormulaReader

_ROW, _COLUMN = 50, 51  # the positions of a matrix's indices
_MOST_COEFFICIENTS = 64  # symbols in a matrix that was typed in: each takes a product of its own


class MatrixFormula(NamedTuple):
    """A matrix's entry. It holds no index for an axis of size 1."""

    entry: sp.Expr
    rows: sp.Expr
    columns: sp.Expr

    def at(self, row: Any, column: Any) -> sp.Expr:
        return reindexed(self.entry, dict(zip(_axes(*self[1:]), (row, column), strict=True)))

    @property
    def transposed(self) -> "MatrixFormula":
        column, row = _axes(self.columns, self.rows)
        return MatrixFormula(self.at(row, column), self.columns, self.rows)

    @property
    def is_moving(self) -> bool:
        """Whether it reads the state."""
        return any(isinstance(x, Array) and x.role is Role.STATE for x in sources_of(self.entry))


def _axes(rows: sp.Expr, columns: sp.Expr) -> tuple[Index, Index]:
    return Index.of(_ROW, rows), Index.of(_COLUMN, columns)


class MatrixReader:
    """Reads matrix expressions, within a formula whose indices stand for `bound`."""

    def __init__(self, reader: "FormulaReader", bound: Mapping[sp.Basic, sp.Expr]) -> None:
        self.reader, self.bound = reader, bound

    def number(self, node: sp.Basic) -> sp.Expr:
        """A matrix with one entry, as that entry."""
        if tuple(node.shape) != (1, 1):
            raise ModelError(
                f"{node!s:.80} is a matrix, where one number belongs. Give it indices, or take "
                "its Trace."
            )
        return self(node).entry

    def element(self, node: sp.Basic, row: sp.Expr, column: sp.Expr) -> sp.Expr:
        return self(node).at(row, column)

    def in_axes(self, node: sp.Basic, axes: tuple[Index, ...]) -> sp.Expr:
        """A matrix's entry at these indices, of which there is none for an axis of size 1."""
        matrix, left = self(node), iter(axes)
        return matrix.at(*(0 if size == 1 else next(left) for size in matrix[1:]))

    def trace(self, node: sp.Basic) -> sp.Expr:
        matrix = self(node)
        index = self.reader.fresh_index(matrix.rows)
        return self._summed(matrix.at(index, index), index)

    def __call__(self, node: Any) -> MatrixFormula:
        sizes = [self.reader.whole(sp.S(size), {}) for size in node.shape]
        return MatrixFormula(self._entry(node, *_axes(*sizes)), *sizes)

    def _entry(self, node: Any, row: Index, column: Index) -> sp.Expr:
        kept = [index for index in (row, column) if index.size != 1]
        if isinstance(node, sp.MatrixBase):
            return self._typed_in(node, kept)
        if isinstance(node, sp.MatrixSymbol):
            return self.reader.array_of(node, kept)[kept]
        if isinstance(node, sp.MatAdd):
            return sp.Add(*(self(term).entry for term in node.args))
        if isinstance(node, sp.MatMul):
            numbers = [self.reader(x, self.bound) for x in node.args if not x.is_Matrix]
            return sp.Mul(*numbers) * self._chain([self(x) for x in node.args if x.is_Matrix]).entry
        if isinstance(node, sp.Transpose | sp.Adjoint):
            entry = self(node.arg).transposed.entry
            real, imaginary = self.reader.split(entry)
            return real - sp.I * imaginary if isinstance(node, sp.Adjoint) else entry
        if isinstance(node, sp.MatPow) and node.exp.is_Integer and node.exp > 0:
            return self._chain([self(node.base)] * int(node.exp)).entry
        if isinstance(node, sp.HadamardProduct):
            return sp.Mul(*(self(factor).entry for factor in node.args))
        if isinstance(node, sp.HadamardPower):
            base, power = (
                self(x).entry if x.is_Matrix else self.reader(x, self.bound) for x in node.args
            )
            return base**power
        if isinstance(node, ElementwiseApplyFunction):
            [argument], body = node.function.variables, node.function.expr
            return self.reader(body, {**self.bound, argument: self(node.expr).entry})
        if isinstance(node, sp.ZeroMatrix | sp.OneMatrix):
            return sp.Integer(isinstance(node, sp.OneMatrix))
        if isinstance(node, sp.DiagonalOf):
            return self(node.arg).at(row, row)
        diagonal = sp.KroneckerDelta(row, column) if kept else sp.S.One
        if isinstance(node, sp.Identity):
            return diagonal
        if isinstance(node, sp.DiagMatrix | sp.DiagonalMatrix):
            return diagonal * self(node.args[0]).at(row, row)
        raise ModelError(
            f"{type(node).__name__} has no loop, in {node!s:.80}. Matrix equations may hold sums, "
            "products, whole powers, transposes, adjoints, traces, diagonals and entrywise "
            "functions. Compute anything else with NumPy, and pass it as a parameter."
        )

    def _typed_in(self, matrix: sp.MatrixBase, kept: list[Index]) -> sp.Expr:
        """A matrix of formulas, as a sum of those formulas times matrices of numbers."""
        weights: dict[sp.Expr, np.ndarray] = {}
        for place, entry in sorted(matrix.todok().items()):
            for term in sp.Add.make_args(entry):
                number, rest = term.as_independent(*term.free_symbols, as_Add=False)
                weights.setdefault(rest, np.zeros(matrix.shape, complex))[place] += complex(number)
                if len(weights) > _MOST_COEFFICIENTS:
                    raise ModelError(
                        f"A matrix holds more than {_MOST_COEFFICIENTS} different formulas, which "
                        "is the limit. Make it a MatrixSymbol, and pass its values."
                    )
        shape, terms = tuple(index.size for index in kept), []
        for rest, numbers in weights.items():
            for unit, part in ((sp.S.One, numbers.real), (sp.I, numbers.imag)):
                if part.any():
                    constant = self.reader.constant(part.squeeze(), shape)
                    terms.append(unit * self.reader(rest, self.bound) * constant[kept])
        return sp.Add(*terms)

    def _chain(self, factors: list[MatrixFormula]) -> MatrixFormula:
        """The product, taken outwards from a vector or else from the first factor that moves.

        So each matrix of parameters, which may be sparse, multiplies by itself.
        """
        moving = [k for k, factor in enumerate(factors) if factor.is_moving]
        first = len(factors) - 1 if factors[-1].columns == 1 else (moving or [0])[0]
        first = 0 if factors[0].rows == 1 and factors[-1].columns != 1 else first
        left = reduce(lambda b, a: self._product(a, b), factors[first::-1])
        return reduce(self._product, factors[first + 1 :], left)

    def _product(self, a: MatrixFormula, b: MatrixFormula) -> MatrixFormula:
        index, (row, column) = self.reader.fresh_index(a.columns), _axes(a.rows, b.columns)
        term = a.at(row, index) * b.at(index, column)
        return MatrixFormula(self._summed(term, index), a.rows, b.columns)

    def _summed(self, term: sp.Expr, index: Index) -> sp.Expr:
        return self.reader.reduced(Join.SUM, term, index, sp.S.Zero, index.size - 1)  # type: ignore[operator]
