"""The model as a step sees it."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from ..model.events import Event
from ..model.sde import SDE, replace
from ..symbolic.building import substituted
from ..time_dependence.pieces import freeze_pieces
from ..time_dependence.singular_times import TimePole, off_poles, step_averaged, time_poles
from .drifts import noise_discontinuities
from .ends import square_root_factors


@lru_cache(maxsize=16)
def prepared(sde: SDE) -> tuple[SDE, tuple[sp.Expr, ...]]:
    """The model on one piece in time, with non-negative square-root factors; and its breakpoints.

    A guard such as √Max(v, 0) goes: on the factor's domain it does nothing but hide the flow.
    """
    sde, breakpoints = by_pieces(sde)
    factors = [] if noise_discontinuities(sde) else [f.coordinate for f in square_root_factors(sde)]
    if not factors:
        return sde, breakpoints
    there = {v: sp.Dummy(positive=True) for v in factors}
    back = {dummy: v for v, dummy in there.items()}
    drift, diffusion = (
        m.xreplace({e: substituted(substituted(e, there), back) for e in m.values()})
        for m in (sde.drift, sde.diffusion)
    )
    domain = {**sde.domain, **dict.fromkeys(factors, (sp.S.Zero, sp.oo))}
    if (drift, diffusion, domain) != (sde.drift, sde.diffusion, sde.domain):
        sde = replace(sde, drift=drift, diffusion=diffusion, domain=domain)
    return sde, breakpoints


@lru_cache(maxsize=16)
def by_pieces(sde: SDE) -> tuple[SDE, tuple[sp.Expr, ...]]:
    """The model as one step sees it, with MIDSTEP as a parameter, and its breakpoints."""
    if sde.time is None:
        return sde, ()
    found: list[sp.Expr] = []
    drift = [freeze_pieces(b, sde.time, sde.state, found) for b in sde.drift]
    given = sde.diffusion.todok()
    noise = {at: freeze_pieces(given[at], sde.time, sde.state, found) for at in sorted(given)}
    events = _with_triggers(sde, lambda e: freeze_pieces(e, sde.time, sde.state, found))
    if drift != list(sde.drift) or noise != given or events != sde.events:
        diffusion = sp.ImmutableMatrix.from_dok(*sde.diffusion.shape, noise)
        sde = replace(sde, drift=drift, diffusion=diffusion, events=events)
    return sde, tuple(dict.fromkeys(found))


def _with_triggers(sde: SDE, change: Callable[[Any], Any]) -> tuple[Event, ...]:
    """The events with their triggers changed.

    New values are left as they are: they read the event's own time.
    """
    return tuple(e.with_triggers(change) for e in sde.events)


@lru_cache(maxsize=16)
def softened(sde: SDE) -> tuple[SDE, tuple[TimePole, ...]]:
    """The model with finite coefficients, in terms of MIDSTEP and STEP; and its drift's poles."""
    if (t := sde.time) is None:
        return sde, ()
    drift = [off_poles(step_averaged(b, t, sde.state), t, sde.state) for b in sde.drift]
    given = sde.diffusion.todok()
    noise = {at: step_averaged(value, t, sde.state, moment=2) for at, value in given.items()}
    events = _with_triggers(
        sde,
        lambda e: (
            e if isinstance(e, Boolean) and not e.is_Symbol else step_averaged(e, t, sde.state)
        ),
    )
    if drift == list(sde.drift) and noise == given and events == sde.events:
        return sde, ()
    diffusion = sp.ImmutableMatrix.from_dok(*sde.diffusion.shape, noise)
    return replace(sde, drift=drift, diffusion=diffusion, events=events), time_poles(
        dict(zip(sde.state, sde.drift, strict=True)), t
    )
