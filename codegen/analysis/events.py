"""Verdicts on a model's events: whether each commutes with the flows."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import sympy as sp

from ..model.sde import SDE, flowing
from ..structure.jumps import Clash, clash, clashes, has_edges, is_rough, jump_order, title
from ..structure.mixing import is_invertible
from ..structure.points import trial_points
from ..symbolic.enclosure import Enclosure, Undefined, UnknownFunction
from ..symbolic.trees import natural_key, symbols_in
from .verdict import Verdict
from .witness import Witness

_POINTS = 24
_MARK_VALUES = (sp.Rational(2, 5), sp.S.One)  # one is inside most laws, and the other ends many


@dataclass(frozen=True)
class EventEntry:
    """An event in a report. `commutes` is about the drift and every Brownian field."""

    name: str
    text: str
    commutes: Verdict


def event_entries(sde: SDE) -> tuple[EventEntry, ...]:
    def verdict(k: int) -> Verdict:
        found = clash(sde, k, True)
        return _refuted(sde, k, found) if found else Verdict(True, "it commutes with every field")

    return tuple(EventEntry(title(sde, k), str(e), verdict(k)) for k, e in enumerate(sde.events))


def with_events(sde: SDE, fields: Verdict, with_drift: bool) -> Verdict:
    """A verdict on the fields alone, as one on them and the events."""
    if not sde.events or fields.holds is False:
        return fields
    verdicts = [_refuted(sde, k, found) for k, found in clashes(sde, with_drift)]
    if verdicts:
        return next((each for each in verdicts if each.holds is False), verdicts[0])
    if not fields:
        return fields
    dated = [event.at is not None for event in sde.events]
    more = [", and every jump commutes with them"] * (not all(dated))
    more += [", and dated events fall on grid points"] * any(dated)
    return Verdict(True, "".join([fields.reason, *more]))


def _refuted(sde: SDE, k: int, found: Clash) -> Verdict:
    """The verdict on a clash: False if its defect is certainly not 0 somewhere, else undecided."""
    symbols = symbols_in(sp.Tuple(*found.defect.values()))
    candidates = trial_points(sde, _POINTS) if found.defect else ()
    for point, mark in product(candidates, _MARK_VALUES):
        point = {**point, **dict.fromkeys(sorted(symbols - point.keys(), key=natural_key), mark)}
        with suppress(UnknownFunction, Undefined):
            defects = sp.Tuple(*(found.defect.get(x, sp.S.Zero) for x in sde.state))
            ties = {test: test.xreplace(point) for test in defects.atoms(sp.Eq, sp.Ne)}
            values = list(map(Enclosure(point).value, defects.xreplace(ties)))
            is_regular = not sde.drivers or is_invertible(sde, point)
            if is_regular and any(value.is_Float for value in values):
                pair = found.field, len(sde.drivers) + 1 + k
                return Verdict(
                    False, found.reason, Witness(pair, point, sp.ImmutableMatrix(values))
                )
    return Verdict(None, found.reason.replace("does not", "is not proved to"))


def event_orders(sde: SDE) -> list[str]:
    """What the events mean for the orders, in words."""
    if not sde.events:
        return []
    if has_edges(sde):
        return [
            "A step is cut where a path meets the condition of an event, which the Brownian "
            "bridge finds if there is noise. The weak order is 1."
        ]
    if not flowing(sde):
        is_exact = jump_order(sde) > 1
        return ["It is a model of events alone, which is exact on any grid."] * is_exact
    if is_rough(sde):
        return ["A rate or a new value is not continuous in the state, so the weak order is 1."]
    if all(event.at is not None for event in sde.events):
        return ["Dated events fall on grid points, so they cost no order."]
    return ["Half a step of the jumps comes before the flows and half after: weak order 2."] * (
        jump_order(sde) <= 1
    )
