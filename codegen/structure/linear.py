"""The drift's Jacobian, and the coordinates that form a linear system of their own."""

from collections.abc import Mapping

import sympy as sp

from ..model.fields import Field
from ..model.sde import SDE
from ..symbolic.derivatives import derivative
from ..symbolic.tidy import multiplied_out
from ..symbolic.trees import symbols_in
from .drifts import ito_drift
from .ends import noise_rows

_LARGEST_BLOCK = 12  # its law costs the cube of this for each vector of paths


def jacobian(sde: SDE) -> dict[sp.Symbol, Field]:
    """The Jacobian of the Itô drift, by rows."""
    place, rows = {x: i for i, x in enumerate(sde.state)}, dict[sp.Symbol, Field]()
    for x in sde.state:
        drift = ito_drift(sde).get(x, sp.S.Zero)
        read = sorted(symbols_in(drift) & place.keys(), key=place.__getitem__)
        rows[x] = {y: entry for y in read if (entry := derivative(drift, y)) != 0}
    return rows


def linear_block(sde: SDE, entries: Mapping[sp.Symbol, Field]) -> list[sp.Symbol]:
    """The coordinates with constant coefficients, which read no coordinate outside this block.

    It is empty if it would share a linear invariant with the rest, since two methods could not
    keep that between them.
    """
    moving, drift, rows = {*sde.state, sde.time}, ito_drift(sde), noise_rows(sde)

    def is_linear(x: sp.Symbol) -> bool:
        own = drift.get(x, sp.S.Zero)
        constants = sp.Tuple(*entries[x].values(), *rows[x].values())
        is_plain = (
            own.is_polynomial(*entries[x]) and symbols_in(own) & moving == entries[x].keys()
            if entries[x]
            else moving.isdisjoint(symbols_in(own))
        )
        return bool(is_plain and moving.isdisjoint(symbols_in(constants)) and x not in sde.boundary)

    block = set(filter(is_linear, sde.state))
    while open_ended := {x for x in block if not block.issuperset(entries[x])}:
        block -= open_ended
    feeds = (
        entry for x in sde.state if x not in block for y, entry in entries[x].items() if y in block
    )
    terms = (term for entry in feeds for term in sp.Add.make_args(multiplied_out(entry)))
    is_shared = any(symbols_in(term).isdisjoint(sde.state) for term in terms)
    if is_shared or len(block) > _LARGEST_BLOCK:
        return []
    return [x for x in sde.state if x in block]
