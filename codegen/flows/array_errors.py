"""The leading error of RK4, for a field on arrays."""

import sympy as sp

from ..model.arrays.entries import Array, Role
from ..model.arrays.fields import ArrayField, field_along, field_sum
from ..model.arrays.sums import with_arrays
from .brackets import rk4_trees


def array_rk4_error(field: ArrayField) -> ArrayField:
    """h_V, defined by exp(θV)x − RK4(θ, x) = h_V(x) θ⁵ + O(θ⁶)."""

    def form(*directions: ArrayField) -> ArrayField:
        """V⁽ᵏ⁾(directions). Placeholders hold the directions fixed while V is differentiated."""
        found, meanings = field, dict[Array | sp.Symbol, sp.Expr]()
        for direction in directions:
            number = next(k for k, each in enumerate(directions) if each is direction)
            held = {
                x: Array(f"{x.name} direction {number}", getattr(x, "shape", ()), Role.PLACEHOLDER)
                for x in direction
            }
            found = field_along({x: array.own for x, array in held.items()}, found)
            meanings |= {array: direction[x] for x, array in held.items()}
        return {x: with_arrays(e, meanings) for x, e in found.items()}

    return field_sum(*rk4_trees(field, form))
