"""Whether a quantity is constant along every path, and whether NV's step keeps it so."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

import sympy as sp

from ..calculus.ito import after
from ..model.fields import along
from ..model.marks import marks_in
from ..model.sde import SDE, flowing
from ..structure.commutativity import drift_field, may_be_singular, readings, spanning_fields
from ..structure.drifts import loadings, noise_discontinuities
from ..structure.jumps import on_dates
from ..structure.mixing import is_admissible
from ..structure.points import region, trial_points, without_atoms
from ..structure.structure import structure_of
from ..symbolic.budget import WORK, Budget, OutOfBudget
from ..symbolic.derivatives import derivative
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.enclosure import Enclosure, Undefined
from ..symbolic.proof import find_gap
from ..symbolic.trees import symbols_in
from .rounding import BY_ROUNDING, is_rounding_leak
from .verdict import Verdict
from .witness import Leak, check_real

_POINTS = 40


@dataclass(frozen=True)
class Conservation(Verdict):
    """The verdict on whether the paths conserve a quantity.

    `kept` says whether NV's step keeps the quantity to rounding, if the paths do.
    """

    kept: bool = False


def conservation(sde: SDE, parts: Sequence[sp.Expr], flows: Sequence[Any]) -> Conservation:
    """Whether the paths conserve a quantity, given as its real and imaginary parts.

    `flows` are those of the step.
    """
    if jumps := noise_discontinuities(sde):
        return Conservation(None, jumps[0])
    meant, budget, unproved = readings(sde)[-1], Budget(WORK), None
    try:
        for cause, change, is_sure in chain(*(_changes(meant, e, budget) for e in parts)):
            if is_sure and (leak := _leak(meant, change)):
                if is_rounding_leak(meant, parts, leak):
                    unproved = f"{cause} changes it {BY_ROUNDING}"
                    continue
                return Conservation(False, f"{cause} changes it", leak)
            if not unproved and find_gap(change, region(meant), without_atoms(meant), budget):
                unproved = f"{cause} was not proved to leave it unchanged"
    except (OutOfBudget, RecursionError):
        unproved = "the proof ran out of its budget of work"
    read, moving = symbols_in(sp.Tuple(*parts)), {*flowing(sde), sde.time}
    if bounded := [x for x in sde.boundary if x in read]:
        unproved = unproved or f"the boundary of {bounded[0]} may change it"
    for e in parts:
        if where := find_discontinuity(e, moving, region(sde)):
            unproved = unproved or f"it may jump {where}"
    if unproved:
        return Conservation(None, unproved)
    kept, why = _in_a_step(sde, parts, flows)
    return Conservation(True, f"no field or event changes it, and {why}", kept=kept)


def _changes(sde: SDE, e: sp.Expr, budget: Budget) -> Iterator[tuple[str, sp.Expr, bool]]:
    """Each cause, the change that it makes, and whether that surely acts wherever it is not 0."""
    is_mixed = may_be_singular(sde)
    noise = spanning_fields(sde, budget) if is_mixed else loadings(sde)
    for driver, field in zip(sde.drivers, noise, strict=True):
        yield f"the noise {driver}", along(field, e), True
    yield "the drift", along(drift_field(sde), e), True
    for event in sde.events:
        marks = {mark: sp.Dummy(real=True) for mark in marks_in(event.new_values)}
        change = (after(event, e) - e).xreplace(marks)
        rate = sp.S.One if event.rate is None else event.rate
        for each in dict.fromkeys(change.xreplace(date) for date in on_dates(sde, event)):
            yield f"the event ({event})", rate * each, event.when is None and not marks


def _leak(sde: SDE, change: sp.Expr) -> Leak | None:
    own = symbols_in(change) - {*sde.state, *sde.parameters, sde.time}
    values = {p: -sp.S.One if p.is_negative else sp.S.One for p in own}
    for near in trial_points(sde, _POINTS) if change != 0 else ():
        at = Enclosure({**near, **values}, bits=256)
        with suppress(Undefined):
            check_real(sde, at)
            if is_admissible(sde, near) and at.sign(change):
                return Leak(dict(at.point), at.value(change))
    return None


def _in_a_step(sde: SDE, parts: Sequence[sp.Expr], flows: Sequence[Any]) -> tuple[bool, str]:
    structure, moving = structure_of(sde), {*sde.state, sde.time}
    read = symbols_in(sp.Tuple(*parts)) & moving
    laws = structure.factors or structure.ruled or structure.fed_ends or structure.poles
    if laws or structure.cusps or structure.has_edges or structure.time_poles:
        return False, "NV's step may not keep it where a law replaces the flows"
    if all(symbols_in(derivative(e, x)).isdisjoint(moving) for e in parts for x in read):
        return True, "NV's step keeps it to rounding, as it is linear"
    if all(flow.closed_form is not None for flow in flows):
        return True, "NV's step keeps it to rounding, as every flow is solved exactly"
    return False, "NV's step keeps it only to the order of its Runge–Kutta flows"
