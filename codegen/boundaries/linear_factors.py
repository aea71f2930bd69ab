"""Linear factors that take their exact law beside the step of the others, with all its laws.

Where the step follows the factors, the others take their part of the whole model's step, which has
weak order 2. On a longer step they see the factors, and time, as those were at its start. That is
Itô's rule, so a price stays a martingale, and its noise has the right variance at any rate.
"""

from dataclasses import replace

import sympy as sp

from ..model.sde import replace as replace_model
from ..program.graph import override, select
from ..schemes.scheme import Scheme, Stepped
from ..schemes.stage import Stage, State
from ..structure.structure import Structure
from ..symbolic.building import substituted
from .rules import with_boundaries

_START = sp.Symbol("t at the start", real=True)


def beside_factors(scheme: Scheme, stage: Stage, x: State) -> Stepped:
    """The scheme's step with its boundary laws, and with any factors that it steps apart."""
    if scheme.exact_factors is None or scheme.holds_factors is None:
        return with_boundaries(scheme, stage, x)
    exact, holds = scheme.exact_factors(stage, x), scheme.holds_factors(stage)
    if holds.op == "constant":
        stepped = with_boundaries(scheme, _held(stage) if holds.value else stage, x)
        return replace(stepped, state={**stepped.state, **exact})
    held, followed = (with_boundaries(scheme, each, x) for each in (_held(stage), stage))
    others = {y: x[y] for y in stage.sde.state if y not in exact} | {"law": stage.graph.lift(0)}
    for is_taken, each in ((holds, held), (~holds, followed)):
        used = select(stage.graph.lift(each.near_edge), 1, 0)
        others = override(is_taken, {**each.state, "law": used}, others)
    near_edge = others.pop("law") > 0
    return Stepped({**x, **others, **exact}, [*held.flows, *followed.flows], near_edge)


def _held(stage: Stage) -> Stage:
    """The stage of the Itô equation in which the factors stand still."""
    sde, structure = stage.sde, stage.structure
    parts = structure.linear_factors
    frozen = {sde.time: _START} if sde.time is not None and parts.rest_reads_factors else {}
    drift = [substituted(parts.rest.get(y, sp.S.Zero), frozen) for y in sde.state]
    noise = {
        (i, j): substituted(loading, frozen)
        for (i, j), loading in sde.diffusion.todok().items()
        if sde.state[i] not in parts.factors
    }
    diffusion = sp.ImmutableMatrix.from_dok(*sde.diffusion.shape, noise)
    held = replace_model(sde, drift=drift, diffusion=diffusion, calculus="ito")
    return replace(stage.given({_START: stage.t}), structure=Structure(held, structure.breakpoints))
