"""Reads a user's formula, with its indices, sums and matrices, into real entries."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from ...runtime.data.layout import family_name
from ...symbolic.building import rebuilt
from ...symbolic.trees import natural_key
from ..complex_parts import Parts
from ..equations import Increment, IncrementColumn, dt
from ..errors import ModelError
from ..expressions import check_names, exact, read_expression
from ..functionals import Delayed, LargestEntry
from .declarations import MOST_AXES, Declared, facts_of, is_complex_by_declaration
from .entries import Array, Entry, Index, Join, Role, entries_in, indices_in, sources_of
from .matrices import MatrixReader
from .ranges import goes_outside, index_range
from .recalls import past_entry
from .sums import joined
from .written import ELEMENTS, REDUCTIONS, base_of, indices_of

Bound = Mapping[sp.Basic, sp.Expr]
"""What the user's indices stand for."""

_JOINS = {sp.Sum: Join.SUM, sp.Product: Join.PRODUCT, LargestEntry: Join.LARGEST}
_JOINED = (sp.And, sp.Or, sp.Not, sp.ITE)
_DELAY = sp.Symbol("the delay ")  # in `Bound`: how long ago a formula is read
_FIRST_SUMMED = 100  # the position of the outermost sum's index, clear of all others


class FormulaReader:
    """Reads the formulas of one model, and notes the drivers and parameters that it meets.

    The names in `complex_names` are complex, and so is every matrix if `has_complex_matrices`.
    """

    def __init__(
        self,
        sizes: Collection[sp.Symbol],
        time: sp.Symbol | None,
        complex_names: Collection[str],
        has_complex_matrices: bool,
    ) -> None:
        self.sizes, self.time = sizes, time
        self.complex_names, self.has_complex_matrices = complex_names, has_complex_matrices
        self.declared: dict[str, Declared] = {}
        self.constants: dict[str, np.ndarray] = {}  # the matrices that were typed in
        self.wholes: set[str] = set()  # the parameters that stand in an index or a shape
        self.indexes: dict[tuple[str, str, sp.Expr], None] = {}  # as `ArraySetup` has them
        self.letters: set[str] = set()  # the names that are used as indices
        self._written: dict[str, sp.Basic] = {}
        self._parts, self._depth, self._guards = Parts(()), 0, 0
        self._done: dict[Any, sp.Basic] = {}

    def parts(self, written: Any, bound: Bound) -> tuple[sp.Expr, sp.Expr]:
        """A formula's real and imaginary parts."""
        return self.split(self(written, bound))

    def split(self, formula: sp.Basic) -> tuple[sp.Expr, sp.Expr]:
        """The real and imaginary parts of a formula that has been read."""
        return self._parts(formula)

    def real(self, written: Any, bound: Bound, where: str) -> Any:
        """A formula or a condition that must be real."""
        return self._parts.real(self(written, bound), where)

    @contextmanager
    def guarded(self, is_guarded: bool = True) -> Iterator[None]:
        """Read formulas that count only for some indices, and so may lie outside for the others."""
        self._guards += is_guarded
        yield
        self._guards -= is_guarded

    def declare(self, written: Any, role: Role, shape: Any = None, **more: Any) -> Declared:
        """Note a symbol or an array. `shape` serves if it has none of its own."""
        name = written.name
        if (known := self._written.setdefault(name, written)) != written:
            if known.is_Symbol and written.is_Symbol:
                check_names([known, written])
            raise ModelError(f"Two different symbols or arrays are named {name}. Rename one.")
        if name not in self.declared:
            is_matrix = isinstance(written, sp.MatrixSymbol)
            own = getattr(written, "shape", ())
            sizes = shape if own is None else [self.whole(size, {}) for size in own]
            kept = tuple(size for size in sizes if not (is_matrix and size == 1))
            if len(kept) > MOST_AXES:
                raise ModelError(f"{name} has {len(kept)} axes, and the limit is {MOST_AXES}.")
            is_complex = name in self.complex_names or is_complex_by_declaration(written)
            is_complex = role is not Role.DRIVER and (
                is_complex or (is_matrix and self.has_complex_matrices)
            )
            facts = ("positive", "integer") if written in self.sizes else facts_of(written)
            if is_complex and facts:
                raise ModelError(
                    f"{name} is declared real, but its equation or its value is complex. Drop that "
                    "assumption, or take re(...)."
                )
            is_column = len(kept) < len(sizes)
            self.declared[name] = Declared(name, kept, role, is_complex, facts, is_column, **more)
        return self.declared[name]

    def note_index(self, letter: sp.Basic, first: sp.Expr = sp.S.Zero) -> None:
        """Note a name that is used as an index, from this value on."""
        if letter.is_Symbol and letter.is_zero is False and first.is_zero:
            raise ModelError(
                f"The index {letter} is declared positive or nonzero, but indices count from 0, "
                f"and SymPy has relied on that. Declare {letter} with integer=True alone."
            )
        self.letters.add(str(letter))

    def written(self, key: Any) -> Any:
        """A key that may be a name, as the user's own symbol or array."""
        return key if isinstance(key, sp.Basic) else self._written[family_name(key)]

    def constant(self, numbers: np.ndarray, shape: tuple[sp.Expr, ...]) -> Declared:
        """Note a matrix of numbers as a parameter that users do not give."""
        for name, known in self.constants.items():
            if np.array_equal(known, numbers) and self.declared[name].shape == shape:
                return self.declared[name]
        name = f"matrix {len(self.constants) + 1}"
        self.constants[name] = numbers
        self.declared[name] = Declared(name, shape, Role.PARAMETER, np.iscomplexobj(numbers))
        return self.declared[name]

    def of_role(self, role: Role) -> list[Declared]:
        """The names of one kind that it has met, in their natural order."""
        return sorted((x for x in self.declared.values() if x.role is role), key=_by_name)

    def __call__(self, node: Any, bound: Bound) -> Any:
        """The formula in entries. A complex one holds √-1."""
        key = (node, tuple(bound.items()), self._depth, bool(self._guards))
        if key not in self._done:
            self._done[key] = self._read(node, bound)
        return self._done[key]

    def _read(self, node: sp.Basic, bound: Bound) -> sp.Basic:
        if node in bound:
            return bound[node]
        if node in (dt, self.time):
            return node - bound.get(_DELAY, 0)
        if isinstance(node, Delayed):
            return self._delayed(node, node.argument, node.operands[1], bound)
        if isinstance(node, sp.Idx):
            raise ModelError(f"The index {node} is neither in the key nor summed over.")
        if isinstance(node, ELEMENTS):
            return self._element(node, bound)
        if isinstance(node, sp.MatrixExpr | sp.MatrixBase):
            return MatrixReader(self, bound).number(node)
        if isinstance(node, sp.Trace):
            return MatrixReader(self, bound).trace(node.arg)
        if isinstance(node, sp.IndexedBase):
            raise ModelError(f"{node} is an array, where one number belongs. Give it an index.")
        if isinstance(node, sp.Dummy | sp.Wild) or node in (sp.nan, sp.zoo):
            read_expression(node, "A formula")  # it raises
        if node.is_Symbol:
            return self._at(self.declare(node, self.role_of(node)), [], bound)
        if isinstance(node, AppliedUndef) and node.name in self.declared:
            if node.args == (self.time,):
                return self._at(self.declared[node.name], [], bound)
            if self.time is not None and len(node.args) == 1:
                delay = sp.expand_mul(self.time - node.args[0])
                return self._delayed(node, node.func(self.time), delay, bound)
        if isinstance(node, REDUCTIONS):
            return self._reduction(node, bound)
        if isinstance(node, sp.Derivative):
            if (done := node.doit()).has(sp.Derivative):
                raise ModelError(f"{node} cannot be evaluated. Write its value.")
            return self(done, bound)
        if isinstance(node, sp.Integral | sp.Subs) and node.has(Delayed, AppliedUndef):
            raise ModelError(
                f"{node} is an integral over the past, or a delayed velocity. Write a sum of a few "
                "delays, or give the integral or the velocity a variable of its own."
            )
        if isinstance(node, sp.Determinant):
            raise ModelError(f"{node} has no loop. Compute it with NumPy, as a parameter.")
        if not node.args:
            return exact(node)
        if isinstance(node, sp.Piecewise) and not isinstance(node.args[0].cond, _JOINED):
            self(node.args[0].cond, bound)  # nothing guards the first comparison, so it may raise
        with self.guarded(isinstance(node, sp.Piecewise)):
            return rebuilt(node, tuple(self(arg, bound) for arg in node.args))

    def _at(self, declared: Declared, indices: list[sp.Expr], bound: Bound) -> sp.Expr:
        """An entry. That of a variable is read as long ago as the formula is."""
        found, delay = declared[indices], bound.get(_DELAY, 0)
        if declared.role is not Role.STATE or delay == 0:
            return found
        return found.xreplace({x: past_entry(x, delay) for x in entries_in(found)})

    def _delayed(self, node: sp.Basic, e: sp.Expr, written: sp.Expr, bound: Bound) -> sp.Expr:
        """The formula e, read so much longer ago."""
        delay = self.real(written, {**bound, _DELAY: sp.S.Zero}, f"the delay of {node}")
        if self.time in sources_of(delay):
            raise ModelError(
                f"The delay of {node} changes with time, but must be constant. To read a variable "
                "on a fixed date, use nvsde.at in a payoff, or keep it by an event with at=."
            )
        if moving := sorted(x.name for x in _arrays_in(delay) if x.role is not Role.PARAMETER):
            raise ModelError(
                f"The delay of {node} depends on {moving[0]}, but may hold only numbers and "
                "parameters. A chain of linear stages can stand for a delay that varies."
            )
        if delay.is_negative:
            raise ModelError(
                f"The delay of {node} is {written}, which is negative, so it reads the future. "
                "A value tau earlier is x(t - tau), or delayed(x, tau)."
            )
        delay += bound.get(_DELAY, 0)
        found = self(e, {**bound, _DELAY: delay})
        roles = {x.role for x in _arrays_in(found)}
        if Role.DRIVER in roles or e.has(dt) or (Role.STATE in roles and delay != 0):
            raise ModelError(
                f"{node} holds a differential or a whole matrix. Delay only the coefficient, and "
                "write a matrix by its entries, as in delayed(X[i, j], tau)."
            )
        return found

    def role_of(self, written: Any) -> Role:
        """The role of a symbol or an array that is no variable."""
        label = written.label if isinstance(written, sp.IndexedBase) else written
        return Role.DRIVER if isinstance(label, Increment | IncrementColumn) else Role.PARAMETER

    def whole(self, written: sp.Basic, bound: Bound) -> sp.Expr:
        """An index, a limit or a size. The parameters in it are whole numbers."""
        found = self.real(written, bound, f"the index {written}")
        for x in found.free_symbols:
            if isinstance(x, Index):
                continue
            if x == self.time or (isinstance(x, Entry) and x.array.role is not Role.PARAMETER):
                raise ModelError(
                    f"The index {written} reads the state or the time. An index may hold other "
                    "indices, sizes and arrays of whole numbers."
                )
            self.wholes.add(x.array.name if isinstance(x, Entry) else x.name)
        return found

    def array_of(self, base: Any, indices: list[sp.Expr]) -> Declared:
        """The declaration of an array. One without a shape takes that of the indices' ranges."""
        if base.shape is None and base.name not in self.declared:
            if not all(isinstance(x, Index) and x.size is not None for x in indices):
                raise ModelError(f"The size of {base} is not known. Make it with shape=(n,).")
            return self.declare(base, self.role_of(base), [x.size for x in indices])
        return self.declare(base, self.role_of(base))

    def _element(self, node: sp.Basic, bound: Bound) -> sp.Expr:
        base = base_of(node)
        indices = [self.whole(index, bound) for index in indices_of(node)]
        if not isinstance(base, sp.IndexedBase | sp.MatrixSymbol):
            return MatrixReader(self, bound).element(base, *indices)
        declared = self.array_of(base, indices)
        return self._at(declared, self.checked_indices(node, declared, indices), bound)

    def checked_indices(
        self, node: sp.Basic, declared: Declared, indices: list[sp.Expr]
    ) -> list[sp.Expr]:
        """An element's indices on the axes that its array keeps. It raises if one leaves them."""
        if isinstance(base := base_of(node), sp.MatrixSymbol):
            indices = [x for x, size in zip(indices, base.shape, strict=True) if size != 1]
        if len(indices) != len(declared.shape):
            raise ModelError(f"{node} has {len(indices)} indices, but {base} has other axes.")
        for index, size in zip(indices, declared.shape, strict=True):
            if self._guards:
                continue
            if goes_outside(index, size):
                raise ModelError(
                    f"{node} lies outside {base} at an end. Indices count from 0. On a ring write "
                    "(i + 1) % n; at a wall, Min(i + 1, n - 1), a Piecewise, or an equation of its "
                    "own for the last entry."
                )
            if isinstance(index, Entry):
                self.indexes[index.array.name, declared.name, size] = None
        return indices

    def _reduction(self, node: sp.Basic, bound: Bound) -> sp.Expr:
        term, *inner, limits = node.args
        if len(limits) != 3:
            raise ModelError(f"{node} needs limits, as in (j, 0, n - 1).")
        letter, (low, high) = limits[0], (self.whole(end, bound) for end in limits[1:])
        self.note_index(letter, low)
        if high.has(sp.oo, -sp.oo) or low.has(sp.oo, -sp.oo):
            raise ModelError(f"{node} has no end. Give it whole numbers or sizes as limits.")
        is_ragged = bool(indices_in(sp.Tuple(low, high))) or sp.Tuple(low, high).has(Entry)
        position, shift = _FIRST_SUMMED + self._depth, sp.S.Zero if is_ragged else low
        index = Index.of(position, _ragged_size(low, high) if is_ragged else high - low + 1)
        self._depth += 1
        with self.guarded(is_ragged):
            term = self(
                node.func(term, *inner) if inner else term, {**bound, letter: index + shift}
            )
        self._depth -= 1
        return self.reduced(_JOINS[node.func], term, index, low - shift, high - shift)

    def reduced(
        self, join: Join, term: sp.Expr, index: Index, low: sp.Expr, high: sp.Expr
    ) -> sp.Expr:
        """The terms of a formula that has been read, joined. Only a sum may be complex."""
        if join is not Join.SUM:
            return joined(join, self._parts.real(term, f"a {join.value}"), index, low, high)
        real, imaginary = (joined(join, part, index, low, high) for part in self.split(term))
        return real + sp.I * imaginary

    def fresh_index(self, size: sp.Expr) -> Index:
        """An index for a sum within the formula that is being read."""
        return Index.of(_FIRST_SUMMED + self._depth, size)


def _arrays_in(formula: sp.Basic) -> list[Array]:
    return [x for x in sources_of(formula) if isinstance(x, Array)]


def _by_name(declared: Declared) -> Any:
    return natural_key(declared.name)


def _ragged_size(low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
    """The size of an axis that holds a sum's index, whose limits move with other indices."""
    lows, highs = index_range(low), index_range(high)
    return highs[1] + 1 if lows and highs and lows[0].is_nonnegative else None
