"""Functions of the path of a model with arrays, as further variables and events."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from ..equations import dt
from ..errors import ModelError
from ..events import Event
from ..exercise import Exercise
from ..functionals import (
    ExitTime,
    Fixing,
    Functional,
    Maximum,
    Stopped,
    Survival,
    TimeIntegral,
    functionals_in,
)
from ..marks import with_marks
from ..schedules import MaximumOverDates, OverDates, Previous, ProductOverDates, SumOverDates
from .domains import keyed
from .events import checked_events, without_clocks
from .system import ArraySource
from .written import free_indices, size_of_index, size_symbols

_LOWEST = -1e300  # below any value, and still finite
_HALF = sp.S.Half  # between the two values of a flag
_ACCUMULATED = {
    SumOverDates: (sp.Add, 0.0),
    ProductOverDates: (sp.Mul, 1.0),
    MaximumOverDates: (sp.Max, _LOWEST),
}


def _general_entry(name: str, letters: list[sp.Basic], formulas: Sequence[Any]) -> sp.Expr:
    """A new array at these indices, which has the sizes that they have in the formulas."""
    shape = tuple(size_of_index(letter, formulas) for letter in letters)
    return sp.IndexedBase(sp.Symbol(name), shape)[letters] if letters else sp.Symbol(name)


class _Tracker:
    """Gives each function of the path its variables, and collects their equations and events."""

    def __init__(self, source: ArraySource, time: sp.Symbol, payoffs: Sequence[Any]) -> None:
        self.time = time
        self.sizes = size_symbols([*source.equations, *source.equations.values(), *payoffs])
        self.equations: dict[Any, Any] = {}
        self.x0: dict[Any, Any] = {}
        self.events: list[Event] = []
        self._done: dict[Functional, sp.Expr] = {}

    def __call__(self, formula: sp.Basic) -> sp.Basic:
        """The formula with a formula in those variables for each function of the path."""
        if isinstance(formula, Functional):
            if formula not in self._done:
                self._done[formula] = self._followed(formula)
            return self._done[formula]
        if not formula.has(Functional):
            return formula
        return formula.func(*map(self, formula.args))

    def _variable(self, reads: sp.Basic, start: float, speed: Any = 0) -> sp.Expr:
        """A new variable, with an entry for each value of the free indices of what it reads."""
        name = f"path variable {len(self.equations) + 1}"
        key = _general_entry(name, free_indices(reads, self.sizes), [reads])
        self.equations[key], self.x0[key] = speed * dt, start
        return key

    def _followed(self, function: Functional) -> sp.Expr:
        e = function.argument
        if isinstance(function, Exercise):
            raise ModelError(
                "The policy of `exercise` is a function of each variable's present value. So it "
                "takes no delays, and a model that keeps its arrays must be written out, with a "
                "key for each entry: {u[k]: ... for k in range(50)}."
            )
        if isinstance(function, Previous) or functionals_in([e]):
            raise ModelError(
                f"{function} reads another function of the path, which a model with arrays or "
                "delays does not follow. Keep the inner one in a state variable that an event sets."
            )
        if isinstance(function, TimeIntegral):
            return self._variable(e, 0, e)
        if isinstance(function, Survival):
            alive = self._variable(e, 1)
            self.events.append(Event(((alive, sp.S.Zero),), when=(alive > _HALF) & ~e))
            return alive
        if isinstance(function, ExitTime):
            return self._variable(e, 0, self(Survival(e)))
        if isinstance(function, Stopped):
            condition = function.operands[1].argument
            alive, kept = self(Survival(condition)), self._variable(sp.Tuple(condition, e), 0)
            self.events.insert(0, Event(((kept, e),), when=(alive > _HALF) & ~condition))
            return sp.Piecewise((e, alive > _HALF), (kept, True))
        if isinstance(function, Maximum):
            top, seen = self._variable(e, _LOWEST), self._variable(e, _LOWEST)
            is_new = (e > top) & (self.time > seen)
            self.events.append(Event(((top, e), (seen, self.time)), when=is_new))
            return top
        assert isinstance(function, Fixing)
        join, start = _ACCUMULATED[
            type(function) if isinstance(function, OverDates) else SumOverDates
        ]
        kept = self._variable(e, start)
        change = ((kept, join(kept, e)),)
        if any(date.is_zero for date in function.dates):
            done = self._variable(sp.S.Zero, 0)
            self.events.append(Event((*change, (done, sp.S.One)), when=done < _HALF))
        if later := tuple(date for date in function.dates if not date.is_zero):
            self.events.append(Event(change, at=later))
        return kept


def with_payoffs(
    source: ArraySource, payoffs: Sequence[Any], strikes: Sequence[sp.Symbol]
) -> ArraySource:
    """The model with these payoffs, and with what follows their functions of the path."""
    keywords = source.keywords
    tracker = _Tracker(source, keywords.get("time") or sp.Symbol("the time", real=True), payoffs)
    terminal = list(map(tracker, payoffs))
    if read := [x for x in strikes if any(f.has(x) for f in functionals_in(payoffs))]:
        raise ModelError(
            f"{read[0]} is an array, but stands inside a function of the path. Give a list of "
            "payoffs, with one for each value."
        )
    more: dict[str, Any] = {"x0": {**keyed(keywords.get("x0"), "x0"), **tracker.x0}}
    more["events"] = [*checked_events(keywords.get("events")), *tracker.events]
    more["time"] = tracker.time if tracker.events else keywords.get("time")
    return ArraySource(
        {**source.equations, **tracker.equations}, {**keywords, **more}, terminal, strikes
    )


def with_counted_clocks(source: ArraySource) -> tuple[ArraySource, list[tuple[str, str]]]:
    """The model with a count and a factor of 1 for each clock, and each family's names for them."""
    keywords = source.keywords
    equations, events = without_clocks({k: with_marks(e) for k, e in source.equations.items()})
    events += checked_events(keywords.get("events"))
    x0, params = (dict(keyed(keywords.get(what), what)) for what in ("x0", "params"))
    names, sizes = [], size_symbols([*source.equations, *source.equations.values()])
    for k, event in enumerate(events):
        if event.rate is not None:
            own = f"count of event {k + 1}", f"factor of event {k + 1}"
            formulas = [event.rate, *(e for change in event.changes for e in change)]
            letters = free_indices(event.rate, {*sizes, *size_symbols(formulas)})
            count, factor = (_general_entry(name, letters, formulas) for name in own)
            changes = (*event.changes, (count, count + 1))
            events[k] = event._replace(changes=changes, rate=factor * event.rate)
            equations[count], x0[count], params[own[1]] = sp.S.Zero, 0.0, 1.0
            names.append(own)
    more = {"events": events, "x0": x0, "params": params}
    return ArraySource(equations, {**keywords, **more}) if names else source, names
