"""Verdicts that would rest on the last digits of computed floats, which the user did not mean."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import sympy as sp

from ..model.fields import Field
from ..model.sde import SDE
from ..symbolic.derivatives import derivative
from ..symbolic.enclosure import Enclosure, Point, Undefined
from .witness import Leak

BY_ROUNDING = (
    "only by as much as the rounding of the model's floats. Write those numbers exactly, as with "
    "sympy.sqrt, or make them parameters"
)

_TYPED = 10**13  # nobody types a decimal of more digits: it is the result of arithmetic
_ROUNDING = 1e-13  # relative: what a sum of some hundreds of doubles can lose


def _has_computed_floats(sde: SDE) -> bool:
    formulas = sp.Tuple(*sde.drift, *sde.diffusion.values())
    return any(abs(q.p) > _TYPED and q.q > 1 for q in formulas.atoms(sp.Rational))


def is_rounding_leak(sde: SDE, parts: Sequence[sp.Expr], leak: Leak) -> bool:
    """Whether it is lost among the terms that add up to it."""
    if not _has_computed_floats(sde):
        return False
    at, scale = Enclosure(leak.point), 0.0
    for i, x in enumerate(sde.state):
        with suppress(Undefined, KeyError):
            slope = sum(abs(float(at.value(derivative(e, x)))) for e in parts)
            row = (sde.drift[i], *sde.diffusion[i, :].values()) if sde.drivers else [sde.drift[i]]
            scale += slope * sum(abs(float(at.value(e))) for e in row)
    return bool(abs(leak.change) < _ROUNDING * scale)


def spans_by_rounding(sde: SDE, fields: Sequence[Field], points: Iterable[Point]) -> bool:
    """Whether, in each variable's own units, they fall short of full rank in double precision."""
    if not _has_computed_floats(sde):
        return False
    for at in map(Enclosure, points):
        with suppress(Undefined):
            rows = np.array([[at.value(f.get(x, sp.S.Zero)) for f in fields] for x in sde.state])
            largest = np.abs(rows).max(axis=1, keepdims=True)
            scaled = (rows / largest).astype(float)
            if np.isfinite(scaled).all() and np.linalg.svd(scaled)[1].min() > _ROUNDING:
                return False
    return True
