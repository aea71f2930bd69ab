"""When a run of `simulate` whose steps are too long is told of the split scheme."""

from collections.abc import Mapping
from typing import Any

from ..estimators.problem.factors import modes_of, plain_values
from ..model.sde import SDE
from ..structure.splitting import splitting_of
from ..structure.structure import structure_of

_FELT = 0.25  # rate × step, from which NV has a factor's variance wrong by a visible 1%


def split_advice(sde: SDE, params: Mapping[str, Any], T: float, step: float) -> str:
    """A sentence that recommends the split scheme, or "" if that would not help."""
    parts = splitting_of(sde)
    if parts.is_linear and parts.has_rates and len(parts.free_factors) == len(sde.state):
        how = "is exact at any step" if parts.is_autonomous else "steps it nearly exactly"
        return f'The model is linear, so scheme="split" {how}'
    if parts.momenta and not structure_of(sde).has_laws:
        return 'scheme="split" takes this model by BAOAB, which needs far fewer steps'
    if (values := plain_values(parts, params)) is not None:
        rate = modes_of(parts, parts.free_factors, values, T).fastest
        if rate * abs(step) > _FELT:
            return (
                f'scheme="split" steps the linear factors exactly, whose rates reach {rate:.3g}, '
                "and so needs far fewer steps"
            )
    return ""
