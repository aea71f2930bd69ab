"""The equations of a model with arrays: each family's variable, its drift and its noise."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from ...symbolic.trees import symbols_in
from ..equations import dt
from ..errors import ModelError, ModelTypeError
from ..expressions import read_formula
from .declarations import Declared
from .entries import Array, Entry, Role, axes_for, sources_of
from .formulas import Bound, FormulaReader
from .matrices import MatrixReader
from .sums import with_arrays
from .written import ELEMENTS, base_of, indices_of

_MATRIX_LETTERS = ("i", "j", "k")


class KeyIndices(NamedTuple):
    """What a key's indices stand for, and for which entries of its family it stands."""

    bound: Bound
    condition: sp.Basic


def variable_of(key: Any) -> Any:
    """The symbol, array or matrix that a key names."""
    return base_of(key) if isinstance(key, ELEMENTS) else key


def declare_variables(reader: FormulaReader, keys: Sequence[Any]) -> list[Declared]:
    """Declare the variable of each key, in the order of the equations."""
    indices_used = {x for key in keys if isinstance(key, ELEMENTS) for x in indices_of(key)}
    if reader.time in indices_used:
        raise ModelError(f"{reader.time} is both the time and an index. Rename one.")
    for key in keys:
        variable, indices = variable_of(key), indices_of(key) if isinstance(key, ELEMENTS) else ()
        if not isinstance(variable, sp.Symbol | sp.IndexedBase | sp.MatrixSymbol | AppliedUndef):
            raise ModelTypeError(
                f"A key must be a symbol, an entry such as u[i] or a MatrixSymbol, not {key!r:.80}."
            )
        if reader.role_of(variable) is Role.DRIVER:
            raise ModelError(f"The key {key} is a differential. A key is the variable itself.")
        if variable in reader.sizes or variable in indices_used:
            raise ModelError(f"{key} is a size or an index, so it cannot have an equation too.")
        shape = None
        if isinstance(variable, sp.IndexedBase) and variable.shape is None:
            if not (indices and all(isinstance(x, sp.Idx) and x.lower == 0 for x in indices)):
                raise ModelError(f"The size of {variable} is not known. Make it with shape=(n,).")
            shape = [reader.whole(x.upper + 1, {}) for x in indices]
        letters = _letters([k for k in keys if variable_of(k) == variable], reader)
        reader.declare(variable, Role.STATE, shape, letters=letters)
    return [x for x in reader.declared.values() if x.role is Role.STATE]


def _letters(keys: Sequence[Any], reader: FormulaReader) -> tuple[str, ...]:
    """The names of a family's indices, from the key that has the most."""
    written = [indices_of(key) for key in keys if isinstance(key, ELEMENTS)]
    named = ([str(x) for x in indices if _is_letter(x, reader)] for indices in written)
    return tuple(dict.fromkeys([*max(named, key=len, default=[]), *_MATRIX_LETTERS]))


def _is_letter(index: sp.Basic, reader: FormulaReader) -> bool:
    return isinstance(index, sp.Symbol | sp.Idx) and index not in reader.sizes


def key_indices(reader: FormulaReader, key: Any) -> KeyIndices:
    """Read a key such as u[i], u[0] or u[i, n - 1], in the axes of its family."""
    if not isinstance(key, ELEMENTS):
        return KeyIndices({}, sp.true)
    base, bound, conditions = base_of(key), dict[sp.Basic, sp.Expr](), []
    declared, written = reader.declared[base.name], list(indices_of(key))
    if isinstance(base, sp.MatrixSymbol):
        written = [x for x, size in zip(written, base.shape, strict=True) if size != 1]
    if len(written) != len(declared.shape):
        raise ModelError(f"{key} has {len(written)} indices, but {base} has other axes.")
    for index, axis in zip(written, axes_for(declared.shape), strict=True):
        if _is_letter(index, reader) and index not in bound:
            bound[index] = axis
            reader.note_index(index)
            if isinstance(index, sp.Idx) and index.lower is not None:
                low, high = (reader.whole(end, {}) for end in (index.lower, index.upper))
                conditions += [axis >= low] + [axis <= high] * (high != axis.size - 1)  # type: ignore[operator]
        elif index.free_symbols <= {*reader.sizes, *bound}:
            conditions.append(sp.Eq(axis, reader.whole(index, bound)))
        else:
            raise ModelError(
                f"The key {key} has the index {index}. In a key, an index is a symbol, which "
                "stands for all entries, or a fixed place such as 0 or n - 1."
            )
    if conditions and not bound:
        reader(key, {})  # it raises if the place is outside
    return KeyIndices(bound, sp.And(*conditions))


def formula_for(reader: FormulaReader, key: Any, given: Any, bound: Bound, where: str) -> sp.Expr:
    """A value for a key, in the axes of its family. For a whole matrix it may be a matrix."""
    declared = reader.declared[variable_of(key).name]
    if not (isinstance(key, sp.MatrixSymbol) and getattr(given, "is_Matrix", False)):
        is_number = getattr(given, "is_Matrix", False) and tuple(given.shape) == (1, 1)
        return reader(sp.S(given) if is_number else read_formula(given, where), bound)
    if tuple(given.shape) != tuple(key.shape):
        raise ModelError(f"{where} has the shape {given.shape}, but {key} has {key.shape}.")
    return MatrixReader(reader, bound).in_axes(sp.S(given), axes_for(declared.shape))


def by_variable(reader: FormulaReader, given: Mapping[Any, Any], what: str) -> dict[str, sp.Expr]:
    """One formula for each variable. A key for some entries goes before one for all."""
    cases: dict[str, list[tuple[Any, KeyIndices]]] = {}
    for key in given:
        cases.setdefault(variable_of(key).name, []).append((key, key_indices(reader, key)))
    found = {}
    for name, each in cases.items():
        each.sort(key=lambda case: case[1].condition is sp.true)
        general = [key for key, indices in each if indices.condition is sp.true]
        if len(general) > 1:
            raise ModelError(
                f"{general[0]} and {general[1]} both stand for all of {name}. Keep one."
            )
        if not _covers([indices.condition for _, indices in each], reader.declared[name].shape):
            raise ModelError(
                f"{what} is given for only some entries of {name}. Give the others one too, under "
                f"a key such as {name}[i]."
            )
        with reader.guarded(len(each) > 1):
            values = [formula_for(reader, k, given[k], x.bound, f"{what} for {k}") for k, x in each]
        conditions = [*(indices.condition for _, indices in each[:-1]), True]
        found[name] = sp.Piecewise(*zip(values, conditions, strict=True))
    return found


def _covers(conditions: Sequence[sp.Basic], shape: tuple[sp.Expr, ...]) -> bool:
    """Whether each entry of an array surely meets one of these conditions on its indices."""
    axes, met = axes_for(shape), sp.Or(*conditions)
    if met is sp.true or not all(size.is_Integer for size in shape):
        return met is sp.true
    # An entry that is left out lies at an end of its axis, or next to a place that a key names.
    named = {int(x) + by for x in met.atoms(sp.Integer) for by in (-1, 0, 1)}
    places = ([k for k in {0, size - 1, *named} if 0 <= k < size] for size in map(int, shape))
    return all(met.xreplace(dict(zip(axes, at, strict=True))) is sp.true for at in product(*places))


def _is_differential(x: Array | sp.Symbol) -> bool:
    return x == dt or (isinstance(x, Array) and x.role is Role.DRIVER)


def _nonlinear_part(expr: sp.Expr) -> sp.Expr | None:
    """A part that keeps the formula from being a sum of terms with one differential each."""
    if expr == 0 or expr == dt:
        return None
    if not any(map(_is_differential, sources_of(expr))):
        return expr
    if isinstance(expr, Entry):
        definition = expr.array.definition
        if definition and definition.join.value != "sum":
            return expr
        return definition and _nonlinear_part(definition.term)
    parts = [arg for arg in expr.args if any(map(_is_differential, sources_of(arg)))]
    if isinstance(expr, sp.Piecewise):
        is_plain = not any(_is_differential(x) for _, c in expr.args for x in sources_of(c))
        parts = [piece for piece, _ in expr.args] if is_plain else []
    elif expr.is_Add:
        parts = list(expr.args)
    elif not (expr.is_Mul and len(parts) == 1):
        parts = []
    found = (part for part in map(_nonlinear_part, parts) if part is not None)
    return next(found, None) if parts else expr


def drift_and_noise(name: str, side: sp.Expr, drivers: Sequence[Array]) -> tuple[sp.Expr, sp.Expr]:
    """An equation's coefficient of dt, and its terms in the drivers."""
    if (part := _nonlinear_part(side)) is not None:
        if any(map(_is_differential, sources_of(part))):
            raise ModelError(
                f"In the equation for {name}, the term {part} is not linear in dt and the drivers. "
                "Write each term as a coefficient times one differential."
            )
        plain = sorted(str(x) for x in symbols_in(part) if str(x)[:2] in ("dt", "dW"))
        fix = f"{plain[0]} is a plain symbol or array here: use" if plain else "Multiply it by"
        raise ModelError(
            f"In the equation for {name}, the term {part} has no differential. {fix} nvsde.dt or "
            "a driver from nvsde.wiener."
        )
    drift = with_arrays(side, {dt: sp.S.One, **dict.fromkeys(drivers, sp.S.Zero)})
    return drift, with_arrays(side, {dt: sp.S.Zero})
