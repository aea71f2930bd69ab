"""A model without indices, in the form of one that keeps them. Delays need that form."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from ...runtime.data.labels import label_name
from ...symbolic.trees import natural_key
from ..correlation import read_correlation
from ..diffusion import declared_drivers, numbered_drivers, read_diffusion
from ..equations import Increment, dt
from ..errors import ModelError
from ..expressions import as_list, keyed_items, read_vector
from ..scalars import entries_of, mapped


def as_equations(
    state: Any, drift: Any, diffusion: Any, drivers: Sequence[str] | None = None
) -> dict[Any, sp.Expr]:
    """The equations for the first arguments of `SDE`."""
    formulas: dict[sp.Basic, sp.Symbol] = {}

    def hidden(formula: sp.Basic) -> sp.Basic:
        """A symbol for the formula, as the readers of vectors and matrices take no notation."""
        name = str(formula) + " " * len(formulas)
        return formula if formula == 0 else formulas.setdefault(formula, sp.Symbol(name))

    variables = entries_of(state)
    names = [sp.Symbol(label_name(x)) for x in variables]
    drifts = read_vector(mapped(drift, hidden), names, "drift")
    count, noise = read_diffusion(mapped(diffusion, hidden), names)
    drivers = drivers or declared_drivers(diffusion) or numbered_drivers(count)
    sides = [b * dt for b in drifts]
    for (i, j), loading in noise.items():
        sides[i] += loading * Increment(drivers[j], real=True)
    shown = {symbol: formula for formula, symbol in formulas.items()}
    return {x: side.xreplace(shown) for x, side in zip(variables, sides, strict=True)}


def keyed_keywords(equations: Mapping[Any, Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords, with any lists by variable and any matrix of correlations as dicts."""
    found, names = dict(keywords), [sp.Symbol(label_name(x)) for x in equations]
    for what in ("x0", "history"):
        if (given := found.get(what)) is None or isinstance(given, Mapping):
            continue
        values = as_list(given)
        if (items := keyed_items(given, names)) is None and len(values) != len(names):
            raise ModelError(f"{what} has {len(values)} entries, but the state has {len(names)}.")
        found[what] = dict(items or zip(equations, values, strict=True))
    sides = sp.Tuple(*equations.values())
    drivers = sorted(sides.atoms(Increment) - {dt}, key=natural_key)
    given = found.get("correlation")
    if not (given is None or isinstance(given, Mapping) or sides.has(sp.Indexed) and not drivers):
        entries = read_correlation(given, [w.name for w in drivers], names, {})
        found["correlation"] = {
            (drivers[j], drivers[k]): x for (j, k), x in entries.items() if j < k
        }
    return found
