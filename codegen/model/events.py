"""Jumps and events: what they change, and when."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.symbol import Str
from sympy.logic.boolalg import Boolean, BooleanAtom

from ..symbolic.building import first_that_holds
from ..symbolic.trees import size, symbols_in
from .equations import Increment, read_names
from .errors import ModelError, ModelTypeError
from .expressions import (
    as_list,
    exact,
    is_sequence,
    listing,
    read_expression,
    read_formula,
    read_keys,
)
from .marks import Mark, marks_in, with_marks
from .nesting import refusing_deep_nesting

_SHORT = 60  # nodes: a longer jump is not worth tidying


class Event(NamedTuple):
    """What `event` returns. Exactly one of `rate`, `when` and `at` is given."""

    changes: tuple[tuple[Any, sp.Expr], ...]  # a variable, and its new value
    rate: sp.Expr | None = None
    when: sp.Basic | None = None
    at: tuple[sp.Expr, ...] | None = None
    clock: str = ""  # its name, if it was written as a term of the equations

    @property
    def triggers(self) -> list[sp.Basic]:
        return [e for e in (self.rate, self.when, *(self.at or ())) if e is not None]

    @property
    def new_values(self) -> list[sp.Expr]:
        return [value for _, value in self.changes]

    @property
    def formulas(self) -> list[sp.Basic]:
        return [*self.triggers, *self.new_values]

    def mapped(self, change: Callable[[Any], Any]) -> "Event":
        """The event with a function applied to each of its formulas."""
        changes = tuple((x, change(value)) for x, value in self.changes)
        return self.with_triggers(change)._replace(changes=changes)

    def with_triggers(self, change: Callable[[Any], Any]) -> "Event":
        """The event with a function applied to its rate, condition or dates."""
        return self._replace(
            rate=None if self.rate is None else change(self.rate),
            when=None if self.when is None else change(self.when),
            at=None if self.at is None else tuple(map(change, self.at)),
        )

    def __str__(self) -> str:
        if self.rate is not None:
            trigger = f"{self.clock} at rate {self.rate}".lstrip()
        else:
            trigger = f"when {self.when}" if self.at is None else f"at t = {listing(self.at, 6)}"
        changes = ", ".join(f"{x} -> {value}" for x, value in self.changes) or "no change"
        laws = "".join(f"; {mark.description}" for mark in marks_in(self.new_values))
        return f"{trigger}: {changes}{laws}"


class Clock(sp.Expr):
    """Clock(name, rate): the increment of a counting process."""

    is_commutative = True
    is_real = True
    is_number = False

    @property
    def increment(self) -> Increment:
        return Increment(self.args[0].name, real=True)

    def _sympystr(self, printer: Any) -> str:
        return str(self.args[0].name)

    def _latex(self, printer: Any) -> str:
        return str(printer._print(self.increment))


@refusing_deep_nesting()
def poisson(names: Any, rate: Any) -> Any:
    """The increment of a process that counts jumps, for `SDE.from_equations`.

    Its coefficient is the change at a jump. The rate may hold the state, time and parameters.
    Several names give independent clocks, with one rate for all or a list of one for each.

    >>> from nvsde import SDE
    >>> n, k = sp.symbols("n k")
    >>> print(SDE.from_equations({n: -poisson("dN", rate=k * n)}))
    dn = 0
    dN at rate k*n: n -> n - 1
    """
    made = read_names(names, "poisson", "dN")
    increments = as_list(made)
    rates = as_list(rate) if is_sequence(rate) else [rate] * len(increments)
    if len(rates) != len(increments):
        raise ModelError(
            f"poisson has {len(increments)} names and {len(rates)} rates. Give one rate for each."
        )
    clocks = tuple(
        Clock(Str(dN.name), _read_rate(given, f"The rate of {dN.name}"))
        for dN, given in zip(increments, rates, strict=True)
    )
    return clocks[0] if isinstance(made, sp.Symbol) else clocks


@refusing_deep_nesting()
def event(
    changes: Mapping[Any, Any], *, at: Any = None, when: Any = None, rate: Any = None
) -> Event:
    """New values for some variables: on dates, when a condition becomes true, or on a random clock.

    The values read the state just before, and may hold random variables of `sympy.stats`.

    >>> V, n = sp.symbols("V n")
    >>> print(event({V: 0, n: n + 1}, when=V > 1))
    when V > 1: V -> 0, n -> n + 1
    """
    if sum(trigger is not None for trigger in (at, when, rate)) != 1:
        raise ModelError(
            "An event needs exactly one of at= (dates), when= (a condition) and rate= (a random "
            "clock). For two of them, make two events."
        )
    if not isinstance(changes, Mapping) or not changes:
        raise ModelTypeError(
            f"An event's changes must be a dict of new values, such as {{S: S - D}}, not "
            f"{changes!r:.80}."
        )
    values = [
        sp.S(with_marks(e))
        if isinstance(x, sp.MatrixSymbol) and getattr(e, "is_Matrix", False)
        else read_formula(with_marks(e), f"The new value of {x}")
        for x, e in changes.items()
    ]
    return Event(
        changes=tuple(zip(changes, values, strict=True)),
        rate=None if rate is None else _read_rate(rate, "An event's rate"),
        when=None if when is None else _read_condition(when),
        at=None if at is None else tuple(_unmarked(t, "An event's date") for t in as_list(at)),
    )


def _unmarked(value: Any, where: str) -> sp.Expr:
    expr = read_formula(with_marks(value), where)
    refuse_jumps_in([expr], where)
    return expr


def _read_rate(value: Any, where: str) -> sp.Expr:
    if (rate := _unmarked(value, where)).is_negative:
        raise ModelError(
            f"{where} is {rate}, which is negative. A rate counts jumps in unit time; for a jump "
            "downwards, change the sign of its size."
        )
    return rate


def _read_condition(given: Any) -> Boolean:
    if isinstance(given, bool | BooleanAtom):
        raise ModelError(
            f"An event's condition is already {given}. SymPy settles V < 0 by itself if V is "
            "declared positive, and == compares expressions: use real=True, or sympy.Eq."
        )
    if not isinstance(given, Boolean) or given.is_Symbol:
        raise ModelTypeError(f"when takes a condition such as V > 1, not {given!r:.80}.")
    _unmarked(sp.Piecewise((1, given), (0, True), evaluate=False), "An event's condition")
    return given


def refuse_jumps_in(exprs: Sequence[sp.Basic], where: str) -> None:
    for found in (node for e in exprs for node in with_marks(e).atoms(Mark, Clock)):
        if isinstance(found, Clock):
            raise ModelError(
                f"{where} holds {found}, the increment of a jump process. It may only be a term "
                "of an equation in SDE.from_equations; elsewhere use nvsde.event(..., rate=)."
            )
        raise ModelError(
            f"{where} holds the random variable {found}, which may only be the size of a jump. "
            "For a random coefficient or date, keep it in a state variable that an event sets."
        )


def clocks_first(events: Sequence[Event]) -> list[int]:
    """Their places, in the order in which a generated module numbers them."""
    return sorted(range(len(events)), key=lambda k: events[k].rate is None)


def clocks_in(sides: Sequence[sp.Expr]) -> dict[Clock, Increment]:
    """Each clock of these equations, with a plain differential to stand for it."""
    clocks = {clock: clock.increment for side in sides for clock in side.atoms(Clock)}
    names = [*clocks.values(), *set().union(*(side.atoms(Increment) for side in sides))]
    if twice := sorted(dN.name for dN in clocks.values() if names.count(dN) > 1):
        raise ModelError(
            f"Two different increments are named {twice[0]}. Give each clock and each Brownian "
            "motion its own name."
        )
    return clocks


def as_event(clock: Clock, sizes: Mapping[sp.Symbol, sp.Expr]) -> Event:
    """The event that a clock stands for, given its coefficient in each equation."""
    changes = tuple((x, _tidied(x + change)) for x, change in sizes.items())
    return Event(changes, rate=clock.args[1], clock=clock.increment.name)


def _tidied(value: sp.Expr) -> sp.Expr:
    """A new value in its shortest form.

    S + (exp(J) - 1) S is S exp(J), which rounds better and keeps its sign.
    """
    if size(value) > _SHORT:
        return value
    hidden = {mark: sp.Symbol(f"{mark.label} ", real=True) for mark in marks_in([value])}
    shorter = sp.factor_terms(sp.expand_mul(value.xreplace(hidden)), clear=False)
    return min(value, shorter.xreplace({v: k for k, v in hidden.items()}), key=size)


def listed_events(given: Any) -> list[Any]:
    return [] if given is None else [given] if isinstance(given, Event) else as_list(given)


def read_events(given: Any, state: Sequence[sp.Symbol], time: sp.Symbol | None) -> Iterator[Event]:
    """The events, checked against the model, with floats as the decimals typed."""
    for each in listed_events(given):
        if not isinstance(each, Event):
            raise ModelTypeError(
                f"events must be a list of what nvsde.event returns, but holds {each!r:.80}."
            )
        try:
            changes = read_keys(dict(each.changes), state, "An event", "state variable")
        except ModelError as error:
            fix = " A variable that only jumps still needs an equation, such as {n: 0}."
            raise ModelError(f"{error}{fix}") from None
        if stray := [node for e in each.formulas for node in e.atoms(Clock, Increment)]:
            raise ModelError(
                f"{stray[0]} appears inside an event. A jump's size, rate or condition holds the "
                "state, time and parameters, and no differential."
            )
        if moving := [date for date in each.at or () if symbols_in(date) & {*state, time}]:
            raise ModelError(
                f"An event's date, {moving[0]}, may hold only numbers and parameters. For a time "
                "that depends on the state, use when=."
            )
        for x, value in changes.items():
            if x.is_integer and exact(value).is_integer is False:
                raise ModelError(
                    f"{x} is declared an integer, but an event makes it {value}. Declare it real."
                )
        for formula in each.formulas:
            is_test = not isinstance(formula, sp.Expr)
            for part in formula.atoms(sp.Rel) if is_test else [formula]:
                read_expression(
                    first_that_holds((sp.S.One, part), (sp.S.Zero, sp.true)) if is_test else part,
                    "An event",
                )
        marks_in(each.new_values)
        yield each._replace(changes=tuple(changes.items())).mapped(exact)
