"""How events sit with the flows: whether they commute, and what the splitting then loses."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import sympy as sp
from sympy.core.relational import Relational

from ..model.events import Event
from ..model.fields import Field, directional, with_readers
from ..model.marks import drawn
from ..model.sde import SDE, flowing
from ..symbolic.budget import WORK, Budget, OutOfBudget
from ..symbolic.building import substituted
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.proof import find_gap
from ..symbolic.trees import size, symbols_in
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .drifts import loadings, noise_discontinuities, stratonovich_drift
from .ends import End
from .points import region, without_atoms
from .prepared import by_pieces, softened
from .shared_noise import loadings_of, lone_coordinate, share_noise

JUMP_TIME = sp.Symbol("t (of the jump)", real=True)
_MOMENT = sp.Rational(1, 10**40)  # shorter than any piece in time, whatever the units


@dataclass(frozen=True)
class Clash:
    """Why an event is not proved to commute with field j, where 0 is the drift."""

    reason: str
    field: int
    defect: Field  # not 0 where they fail to commute; empty if no formula shows that


def title(sde: SDE, k: int) -> str:
    return sde.events[k].clock or f"event {k + 1}"


def _stepped(sde: SDE) -> SDE:
    return softened(by_pieces(sde)[0])[0]


def idle_events(sde: SDE, state: Collection[sp.Symbol]) -> list[Event]:
    """The events for a part of the model, with these variables, that is stepped between jumps.

    They never happen. They only mark the variables that jump, which may be counters or regimes.
    """
    jumping = dict.fromkeys(x for event in sde.events for x, _ in event.changes if x in state)
    return [Event(tuple((x, x) for x in jumping), at=())] if sde.events else []


def on_dates(sde: SDE, event: Event) -> list[dict[sp.Symbol, sp.Expr]]:
    """The substitutions for time under which to judge an event: one for each of its dates."""
    if event.at is None or sde.time is None:
        return [{}]
    return [{sde.time: date, JUMP_TIME: date} for date in dict.fromkeys(event.at)]


def has_timed_rates(sde: SDE) -> bool:
    """Whether the rates change with time, and smoothly, but with nothing else between jumps."""
    read = symbols_in(sp.Tuple(*(e.rate for e in _stepped(sde).events if e.rate is not None)))
    return sde.time in read and read.isdisjoint({STEP, *flowing(sde)})


def read_by_flows(sde: SDE) -> frozenset[sp.Symbol]:
    """What the coefficients read, and the conditions that flows can meet."""
    conditions = _conditions(sde) if has_edges(sde) else ()
    return symbols_in(sp.Tuple(*sde.drift, *sde.diffusion.values(), *conditions))


@lru_cache(maxsize=256)
def clash(sde: SDE, k: int, with_drift: bool) -> Clash | None:
    """Why event k is not proved to commute with the Brownian fields and any drift, or None."""
    name, stepped = title(sde, k), _stepped(sde)
    event = stepped.events[k]
    if noise_discontinuities(sde):
        return Clash("the diffusion is not continuous", 0, {})
    trigger = event.rate if event.when is None else event.when
    what = f"the {'rate' if event.when is None else 'condition'} of {name}"
    read, budget = symbols_in(sp.S.Zero if trigger is None else trigger), Budget(WORK)
    fields = [
        stratonovich_drift(by_pieces(sde)[0]) if with_drift else {},
        *loadings(by_pieces(sde)[0]),
    ]
    if (
        with_drift
        and read & {sde.time, STEP}
        and (event.when is not None or not has_timed_rates(sde))
    ):
        return Clash(f"{what} changes with time", 0, {})
    for j, field in enumerate(fields):
        along = "the noise" if j else "the drift"
        if not read.isdisjoint(field):
            return Clash(f"{what} changes along {along}", j, _shift_in_time(sde, event, field))
        try:
            for defect in _defects(sde, event, field):
                budget.spend(sum(map(size, defect.values())))
                gaps = (
                    find_gap(e, region(sde), without_atoms(sde), budget) for e in defect.values()
                )
                if any(gaps):
                    return Clash(f"the jump of {name} does not commute with {along}", j, defect)
        except (OutOfBudget, RecursionError, TypeError):  # SymPy cannot compare what is not real
            return Clash(f"the proof for {name} did not finish", j, {})
        if any(find_discontinuity(e, field, sde.domain) for e in _landings(sde, event)):
            return Clash(f"the jump of {name} is not continuous along {along}", j, {})
    return None


def _new_values(sde: SDE, event: Event) -> dict[sp.Symbol, sp.Expr]:
    """The event's new values, with plain symbols for its marks and time, which no flow moves."""
    marks = drawn(event.new_values).values
    plain = (mark for mark in marks if symbols_in(mark).isdisjoint(sde.state))
    known = {**marks, **{mark: sp.Symbol(f"{mark.label} ", real=True) for mark in plain}}
    return {x: substituted(substituted(e, known), {sde.time: JUMP_TIME}) for x, e in event.changes}


def _landings(sde: SDE, event: Event) -> list[sp.Expr]:
    """The new values, on each of its dates if it has any."""
    values = _new_values(sde, event).values()
    return list(
        dict.fromkeys(substituted(e, date) for date in on_dates(sde, event) for e in values)
    )


def _defects(sde: SDE, event: Event, field: Field) -> list[Field]:
    """The event's defect on each of its dates.

    At a breakpoint, the pieces on both sides must commute with it.
    """
    defect, found = _defect(sde, event, field), {}
    for date, side in product(on_dates(sde, event), (-_MOMENT, _MOMENT)):
        there = {**date, MIDSTEP: date[JUMP_TIME] + side} if date else {}
        gaps = {x: substituted(gap, there) for x, gap in defect.items()}
        found[tuple(gaps.items())] = gaps
    return list(found.values())


def _defect(sde: SDE, event: Event, field: Field) -> Field:
    """∂φ V − V∘φ for the jump map φ. It vanishes if flowing first or jumping first is all one."""
    new = _new_values(sde, event)
    pushed = {x: v for x, v in field.items() if x not in new} | dict(directional(field, new))
    gaps = {x: pushed.get(x, 0) - substituted(field.get(x, sp.S.Zero), new) for x in sde.state}
    return {x: gap for x, gap in gaps.items() if gap != 0}


def _shift_in_time(sde: SDE, event: Event, field: Field) -> Field:
    """The jump, times the speed at which the field moves its rate or a side of its condition."""
    tests = () if event.when is None else sp.ordered(event.when.atoms(Relational))
    moved = directional(
        field, dict(enumerate([event.rate or sp.S.Zero, *(r.lhs - r.rhs for r in tests)]))
    )
    speed = next(iter(moved.values()), sp.S.Zero)
    return {x: speed * (value - x) for x, value in _new_values(sde, event).items()}


def clashes(sde: SDE, with_drift: bool) -> Iterator[tuple[int, Clash]]:
    """Each event that is not proved to commute, with its clash.

    Dated events fall on grid points, so nothing is lost if they do not commute.
    """
    for k, event in enumerate(sde.events):
        if event.at is None and (found := clash(sde, k, with_drift)):
            yield k, found


def jump_order(sde: SDE) -> float:
    """The strong order that the splitting of the jumps allows."""
    if not any(clashes(sde, with_drift=True)):
        return math.inf
    unsteady = reached_from(sde, flowing(sde))
    triggers = sp.Tuple(*(e for event in _stepped(sde).events for e in event.triggers))
    is_steady = symbols_in(triggers).isdisjoint({*unsteady, sde.time, STEP})
    return 1.0 if is_steady and not any(clashes(sde, with_drift=False)) else 0.5


def reached_from(sde: SDE, sources: Collection[sp.Symbol]) -> frozenset[sp.Symbol]:
    """These symbols, and each variable whose path they can change."""
    reads = {
        x: set(symbols_in(sp.Tuple(sde.drift[i], *sde.diffusion[i, :])))
        for i, x in enumerate(sde.state)
    }
    for event in sde.events:
        for x, value in event.changes:
            reads[x] |= symbols_in(sp.Tuple(value, *event.triggers))
    return with_readers(sources, reads)


def is_rough(sde: SDE) -> bool:
    """Whether a rate or a new value can jump as the state flows."""
    moving = flowing(sde)
    for event in sde.events:
        formulas = [*_landings(sde, event), sp.S(event.rate or 0)]
        if any(find_discontinuity(e, moving, sde.domain) for e in formulas):
            return True
    return False


def moves_jumps(sde: SDE, x: sp.Symbol) -> bool:
    """Whether a change in x can make a path jump at another time, or to somewhere else entirely."""
    reached = reached_from(sde, [x])
    if x in symbols_in(sde.correlation):
        reached |= reached_from(sde, flowing(sde))
    if any(not reached.isdisjoint(symbols_in(e)) for event in sde.events for e in event.triggers):
        return True
    formulas = [*sde.drift, *sde.diffusion.values()] if sde.events else []
    for event in sde.events:
        formulas += [substituted(e, drawn(event.new_values).values) for e in event.new_values]
    return any(find_discontinuity(e, reached, {}) for e in formulas)


def _conditions(sde: SDE) -> list[sp.Basic]:
    return [event.when for event in _stepped(sde).events if event.when is not None]


def has_edges(sde: SDE) -> bool:
    return not symbols_in(sp.Tuple(*_conditions(sde))).isdisjoint({*flowing(sde), sde.time})


def noisy_edges(sde: SDE) -> list[sp.Expr]:
    tests = sp.ordered(sp.Tuple(*_conditions(sde)).atoms(Relational))
    return [test.lhs - test.rhs for test in tests if loadings_of(test.lhs - test.rhs, sde)]


def _as_wall(sde: SDE, condition: sp.Basic) -> tuple[sp.Symbol, End] | None:
    """The coordinate and its wall, if the condition only compares it with a noiseless level."""
    if isinstance(condition, sp.Gt | sp.Ge | sp.Lt | sp.Le):
        level, height = (condition.gts - condition.lts).as_independent(*sde.state, as_Add=True)
        scale, x = height.as_coeff_Mul()
        if x in sde.state:
            return x, End(-level / scale, -1 if scale > 0 else 1, singular=False, power=sp.S.Zero)
    return None


def walls(sde: SDE) -> dict[sp.Symbol, list[End]]:
    found: dict[sp.Symbol, list[End]] = {}
    for x, end in dict.fromkeys(filter(None, (_as_wall(sde, each) for each in _conditions(sde)))):
        found.setdefault(x, []).append(end)
    return found


def meets_edge_blindly(sde: SDE, height: sp.Expr) -> bool:
    """Whether the height's bridge and that of some edge are drawn apart, though they share noise.

    The bridge of a coordinate is drawn given that it has not met its one wall on either side.
    """
    x = lone_coordinate(height, sde)
    sides = [end.inward for end in walls(sde).get(x, ())]
    known = (c for c in _conditions(sde) if (wall := _as_wall(sde, c)) and wall[0] == x)
    seen = {c.lhs - c.rhs for c in known} if len(set(sides)) == len(sides) else set()
    others = (edge for edge in noisy_edges(sde) if edge not in seen)
    return any(share_noise(height, edge, sde) or height == -edge for edge in others)
