"""A problem's formulas on NumPy arrays, for planning and checks. No estimate uses these values."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from ..model.sde import SDE
from ..model.tables import TableValue

_FOLDED: dict[type, Callable[[Any, Any], Any]] = {
    sp.Add: np.add,
    sp.Mul: np.multiply,
    sp.Pow: np.power,
    sp.Max: np.maximum,
    sp.Min: np.minimum,
    sp.And: np.logical_and,
    sp.Or: np.logical_or,
    sp.Xor: np.logical_xor,
}


class Formulas:
    """Evaluates expressions on arrays. `known` gives symbols, or any other parts, their values.

    What NumPy and SciPy cannot evaluate is NaN. Silence NumPy's warnings around the calls.
    """

    def __init__(self, params: Mapping[str, Any], known: Mapping[sp.Basic, Any]) -> None:
        self.params, self.known, self._found = params, known, dict(known)

    def given(self, more: Mapping[sp.Basic, Any]) -> "Formulas":
        """The formulas with other values for these parts. What holds none of them is shared."""
        return _Changed(self, more)

    def __call__(self, e: sp.Basic) -> Any:
        if (value := self._found.get(e)) is None:
            value = self._found[e] = self._evaluated(e)
        return value

    def _evaluated(self, e: sp.Basic) -> Any:
        if fold := _FOLDED.get(type(e)):
            return reduce(fold, map(self, e.args))
        if e.is_Symbol:
            return np.float64(self.params[e.name])
        if e.is_Atom:
            return _constant(e)
        if isinstance(e, sp.Piecewise):
            value: Any = np.nan
            for piece, condition in reversed(e.args):
                value = np.where(self(condition), self(piece), value)
            return value
        if isinstance(e, TableValue):
            return _interpolated(self.params[e.table], e.interpolation, list(map(self, e.point)))
        try:
            return np.real(_function(e.func, len(e.args))(*map(self, e.args)))
        except (NameError, TypeError, ValueError, NotImplementedError):
            return np.nan


class _Changed(Formulas):
    def __init__(self, before: Formulas, more: Mapping[sp.Basic, Any]) -> None:
        super().__init__(before.params, {**before.known, **more})
        self.before, self.changed = before, frozenset(more)

    def _evaluated(self, e: sp.Basic) -> Any:
        return self.before(e) if self.changed.isdisjoint(_parts(e)) else super()._evaluated(e)


@lru_cache(maxsize=1024, typed=True)  # SymPy rounds through mpmath
def _constant(e: sp.Atom) -> bool | np.float64:
    return bool(e) if e.is_Boolean else np.float64(e if e.is_extended_real else np.nan)


@lru_cache(maxsize=1 << 14)
def _parts(e: sp.Basic) -> frozenset[sp.Basic]:
    return frozenset([e]).union(*map(_parts, e.args))


def at_start(sde: SDE, params: Mapping[str, Any], x0: np.ndarray) -> Formulas:
    return Formulas(params, {sde.time: 0.0, **dict(zip(sde.state, x0, strict=True))})


@lru_cache(maxsize=128)
def _function(head: type, count: int) -> Callable[..., Any]:
    arguments = sp.symbols(f"x:{count}")
    function: Callable[..., Any] = sp.lambdify(
        arguments, head(*arguments), "numpy" if _is_elementary(head) else ["scipy", "numpy"]
    )
    return function


def _is_elementary(head: type) -> bool:
    """Whether NumPy has the function. The others need SciPy, which is slow to import."""
    return not head.__module__.startswith("sympy.functions.special") or head is sp.Heaviside


def _interpolated(table: Sequence[np.ndarray], kinds: Sequence[str], point: Sequence[Any]) -> Any:
    """A table's value, with straight lines for cubics: they have the same features."""
    *axes, values = table
    places = [  # in units of knots
        np.interp(x, knots, np.arange(len(knots))) for x, knots in zip(point, axes, strict=True)
    ]
    sides = []
    for place, kind, knots in zip(places, kinds, axes, strict=True):
        low = np.nan_to_num(place).astype(int)
        share = (place - low) * (kind != "previous")
        sides.append([(low, 1 - share), (np.minimum(low + 1, len(knots) - 1), share)])
    corners = (zip(*corner, strict=True) for corner in product(*sides))
    return sum(values[index] * math.prod(shares) for index, shares in corners)
