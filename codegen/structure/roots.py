"""The roots in a model's noise whose arguments may reach 0."""

import sympy as sp

from ..model.sde import SDE
from ..symbolic.building import substituted
from ..symbolic.signs import is_positive
from ..symbolic.trees import symbols_in


def root_arguments(sde: SDE) -> list[sp.Expr]:
    """Each u of which the noise holds a root, such as √u or Max(u, 0)^β, and which may reach 0."""
    found = []
    for power in sp.ordered(sp.Tuple(*sde.diffusion.values()).atoms(sp.Pow)):
        if is_root(power, sde):
            base = power.base
            guarded = [arg for arg in base.args if arg != 0]
            found.append(guarded[0] if isinstance(base, sp.Max) and len(guarded) == 1 else base)
    return list(dict.fromkeys(found))


def is_root(node: sp.Basic, sde: SDE) -> bool:
    if not node.is_Pow or node.exp.is_integer or symbols_in(node.base).isdisjoint(sde.state):
        return False
    closed = {x: sp.Dummy(nonnegative=True) for x in sde.state if x.is_positive}
    return not is_positive(substituted(node.base, closed))
