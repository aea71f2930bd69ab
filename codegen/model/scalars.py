"""Functions of time, entries of arrays, sums and matrices, as formulas in plain symbols."""

import operator
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp
from sympy.concrete.expr_with_limits import ExprWithLimits
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from ..runtime.data.labels import is_labelled, is_sparse
from ..runtime.data.layout import entry_name
from ..symbolic.building import built, rebuilt
from ..symbolic.trees import size
from .equations import Increment, IncrementColumn
from .errors import DelayFound, ModelError
from .events import Event
from .expressions import is_sequence
from .functionals import Delayed, LargestEntry
from .limits import check_entries, check_formulas, is_closed, is_inverted

_FACTS = ("complex", "real", "positive", "negative", "nonnegative", "nonpositive", "integer")
_SUMMED = 40  # nodes of a term whose closed form SymPy seeks: its search has no bound of its own


def mapped(tree: Any, change: Callable[[sp.Basic], Any]) -> Any:
    """A user's argument with a function applied to each formula in it. Plain data stay as given."""
    if isinstance(tree, Event):
        changes = tuple((mapped(x, change), mapped(e, change)) for x, e in tree.changes)
        return tree.with_triggers(change)._replace(changes=changes)
    if isinstance(tree, sp.MatrixExpr) and not isinstance(tree, sp.MatrixBase):
        tree = explicit(tree)
    if isinstance(tree, sp.MatrixBase):
        return sp.ImmutableMatrix.from_dok(*tree.shape, mapped(tree.todok(), change))
    if isinstance(tree, Mapping | sp.Dict) and not is_sparse(tree):  # which may be a dict too
        return {key: mapped(value, change) for key, value in tree.items()}
    if isinstance(tree, sp.Expr | complex | np.complexfloating) or getattr(
        tree, "is_Boolean", False
    ):
        return change(sp.sympify(tree))
    if is_labelled(tree):
        has_formulas = any(isinstance(cell, sp.Basic | complex) for cell in tree.to_numpy().flat)
        return tree.map(lambda cell: mapped(cell, change)) if has_formulas else tree
    if isinstance(tree, np.ndarray):
        return mapped(tree.tolist(), change) if tree.dtype.kind in "Oc" else tree
    if type(tree) in (list, tuple) or isinstance(tree, sp.NDimArray) or hasattr(tree, "__next__"):
        return [mapped(item, change) for item in tree]
    return tree


def explicit(matrix: sp.MatrixExpr) -> sp.MatrixBase:
    check_entries(matrix)
    check_formulas(matrix)
    try:
        entries = {symbol: symbol.as_explicit() for symbol in matrix.atoms(sp.MatrixSymbol)}
        plain = matrix.replace(is_inverted, _by_cramer)
        return plain.xreplace(entries).doit().as_explicit()
    except ValueError:
        raise ModelError(
            f"{matrix} has the shape {matrix.shape}. Give arrays a fixed size."
        ) from None


def _by_cramer(node: sp.Determinant | sp.MatPow) -> sp.Basic:
    """A determinant or a negative power. SymPy simplifies each pivot, for minutes on four rows."""
    entries = explicit(node.args[0])
    whole = _determinant(entries)
    if isinstance(node, sp.Determinant):
        return whole
    inverse = sp.ImmutableMatrix(*entries.shape, lambda i, j: _cofactor(entries, j, i) / whole)
    return reduce(operator.mul, [inverse] * int(-node.exp))


def _determinant(matrix: sp.MatrixBase) -> sp.Expr:
    terms = (entry * _cofactor(matrix, 0, j) for j, entry in enumerate(matrix[0, :]) if entry != 0)
    return sp.Add(*terms)


def _cofactor(matrix: sp.MatrixBase, i: int, j: int) -> sp.Expr:
    if matrix.rows == 1:
        return sp.S.One
    return (-1) ** (i + j) * _determinant(matrix.minor_submatrix(i, j))


def entries_of(variables: Any) -> list[Any]:
    """A variable, an array of them, or a list of those, as one flat list."""
    if isinstance(variables, sp.IndexedBase):
        if not (variables.shape and all(n.is_Integer for n in variables.shape)):
            raise ModelError(
                f"The size of {variables} is not known. Make it with shape=(10,), or list its "
                f"entries: [{variables}[i] for i in range(10)]."
            )
        check_entries(variables)
        return [variables[index] for index in np.ndindex(*map(int, variables.shape))]
    if isinstance(variables, sp.MatrixSymbol):
        return list(explicit(variables))
    if is_sequence(variables) and not isinstance(variables, sp.Indexed):
        return [entry for item in variables for entry in entries_of(item)]
    return [variables]


class Scalars:
    """Writes a formula in plain symbols when called on it.

    `functions` name the variables that may be written as x(t).
    """

    def __init__(self, functions: Collection[str], time: Any) -> None:
        self.functions, self.time = functions, time
        self.shapes: dict[str, tuple[int, ...]] = {}  # of the arrays that it has met
        self._done: dict[sp.Basic, sp.Basic] = {}

    def __call__(self, node: sp.Basic) -> sp.Basic:
        if node.is_Atom and not isinstance(node, sp.Indexed | MatrixElement | sp.IndexedBase):
            return node
        if node not in self._done:
            self._done[node] = self._plain(node)
        return self._done[node]

    def _plain(self, node: sp.Basic) -> sp.Basic:
        if isinstance(node, sp.Sum | sp.Product):
            return self._written_out(node)
        if isinstance(node, LargestEntry):
            return self._largest(node)
        if isinstance(node, sp.Indexed):
            return self._entry(node, node.base, node.indices)
        if isinstance(node, MatrixElement):
            if isinstance(node.parent, sp.MatrixSymbol):
                return self._entry(node, node.parent, node.args[1:])
            return self(explicit(node.parent)[node.i, node.j])
        if isinstance(node, sp.IndexedBase | sp.MatrixSymbol):
            raise ModelError(f"{node} is an array, where one number belongs. Give it an index.")
        if isinstance(node, sp.Determinant) and is_inverted(node):
            check_formulas(node)
            return self(_by_cramer(node))
        if isinstance(node, sp.Trace | sp.Determinant):
            return self(node.func(explicit(node.arg)).doit())
        if isinstance(node, AppliedUndef) and node.name in self.functions:
            return self._variable(node)
        if isinstance(node, Delayed):
            raise DelayFound(node)
        if isinstance(node, sp.Derivative):
            return self._derivative(node)
        args = tuple(map(self, node.args))
        return rebuilt(node, args)

    def _written_out(self, node: sp.Sum | sp.Product) -> sp.Basic:
        for part in node.function.atoms(Delayed, AppliedUndef):
            if isinstance(part, Delayed) or part.name in self.functions:
                self(part)  # a delay raises, before the limits are found to be no numbers
        *inner, (index, low, high) = node.limits
        check_formulas(node)  # an outer sum may have just given it its limits
        if is_closed(node) or not (high - low).is_Integer:
            return self(_closed_form(node))
        if high < low - 1:  # Karr's convention, as in SymPy
            between = self(node.func(node.function, *inner, (index, high + 1, low - 1)))
            return -between if isinstance(node, sp.Sum) else 1 / between
        term = node.func(node.function, *inner) if inner else node.function
        terms = (self._at(term, index, low + k) for k in range(high - low + 1))
        return (sp.Add if isinstance(node, sp.Sum) else sp.Mul)(*terms)

    def _largest(self, node: LargestEntry) -> sp.Basic:
        term, (index, low, high) = node.args
        if not (high - low).is_Integer:
            raise ModelError(f"{node} cannot be evaluated. Give it whole numbers as limits.")
        check_formulas(sp.Sum(term, (index, low, high)))
        return built(sp.Max, *(self._at(term, index, low + k) for k in range(high - low + 1)))

    def _at(self, term: sp.Basic, index: sp.Basic, k: sp.Expr) -> sp.Basic:
        """The term of a sum or product at index k, in plain symbols.

        Each function is built once, on plain symbols: that is most of the time of a long sum.
        """
        if not term.has(index):
            return self(term)
        if isinstance(term, sp.Add | sp.Mul | sp.Pow | sp.sin | sp.cos | sp.tanh | sp.exp):
            return term.func(*(self._at(arg, index, k) for arg in term.args))
        return self(term.subs(index, k) if term.has(ExprWithLimits) else term.xreplace({index: k}))

    def _entry(self, node: sp.Basic, array: Any, indices: Any) -> sp.Symbol:
        index, declared = [self(i) for i in indices], array.shape
        if not all(i.is_Integer for i in index):
            raise ModelError(
                f"{node} has an index that is not a whole number. Sum over it with sympy.Sum, or "
                "make it the index of a key of SDE.from_equations, as in {u[i]: ...}."
            )
        reach = tuple(int(i) + 1 for i in index)
        if is_fixed := declared and all(sp.S(n).is_Integer for n in declared):
            self.shapes[array.name] = tuple(map(int, declared))
        shape = self.shapes.get(array.name, reach)
        if len(shape) != len(reach) or min(reach) < 1 or (is_fixed and any(np.less(shape, reach))):
            raise ModelError(
                f"{node} lies outside {array.name}. Indices count from 0: on a ring of n, "
                "write (i - 1) % n."
            )
        if isinstance(getattr(array, "label", array), Increment | IncrementColumn):
            self.shapes.pop(array.name, None)
            return Increment(entry_name(array.name, index), real=True)
        self.shapes[array.name] = tuple(map(max, shape, reach))
        return sp.Symbol(entry_name(array.name, index), **_facts(array))

    def _variable(self, node: AppliedUndef) -> sp.Symbol:
        if node.args != (self.time,):
            raise DelayFound(node)
        return sp.Symbol(node.name, **_facts(node))

    def _derivative(self, node: sp.Derivative) -> sp.Basic:
        moving = [f for f in node.expr.atoms(AppliedUndef) if f.name in self.functions]
        if moving and self.time in node.variables:
            raise ModelError(
                f"{node} is a velocity, which a path lacks. Make it a state variable of its "
                f"own, v, and give {moving[0]} the drift v."
            )
        return sp.diff(self(node.expr), *((self(x), order) for x, order in node.variable_count))


def _closed_form(node: sp.Sum | sp.Product) -> sp.Basic:
    """A sum or product whose terms are too many, or not a fixed number, as SymPy evaluates it."""
    is_short = size(node.function) <= _SUMMED and all(
        abs(power.exp) <= _SUMMED for power in node.atoms(sp.Pow) if power.exp.is_Number
    )
    if not (is_short or is_closed(node)) or (closed := node.doit()).has(sp.Sum, sp.Product):
        raise ModelError(f"{node} cannot be evaluated. Give it whole numbers as limits.")
    return closed


@lru_cache(maxsize=256)
def _facts(node: sp.Basic) -> dict[str, bool]:
    """What was declared of a function or of an array's entries."""
    if isinstance(node, sp.MatrixSymbol):
        return {}
    return {fact: True for fact in _FACTS if getattr(node, f"is_{fact}")}
