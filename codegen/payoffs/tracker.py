"""Functions of the path as carried numbers."""

from collections.abc import Sequence

import sympy as sp

from ..model.errors import ModelError
from ..model.functionals import (
    ExitTime,
    Fixing,
    Functional,
    Maximum,
    Stopped,
    Survival,
    TimeIntegral,
    functionals_in,
)
from ..model.schedules import Dates, OverDates, Previous, lag_of
from ..program.graph import LoopLevel, Node, apply, override, select
from ..program.traversal import substitute
from ..steps.orders import Observed
from ..steps.program import Growth, Program, Slot
from ..symbolic.building import substituted
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.trees import size, symbols_in
from ..time_dependence.pieces import MIDSTEP, freeze_pieces
from ..time_dependence.singular_times import STEP, step_averaged
from .at_events import all_hold, change_in, is_moved, span_of_event
from .barriers import Barrier, monitored_barriers
from .fixings import FixingSum, dates_of, fixing, fixing_sum
from .forms import DATED
from .monitor import Monitor, Passage, barrier_holds
from .schedules import Calendar
from .span import Span
from .stopped import at_exit

_WORTH_CARRYING = 200  # nodes of an integrand, which is then computed once at a node and not twice

HORIZON = sp.Symbol("T (the horizon)", real=True)


class Tracker:
    """Gives every quantity a symbol with four values: at 0, before and after a step, and at T."""

    def __init__(self, program: Program, is_reward: bool = False) -> None:
        self.is_reward = is_reward  # so that the horizon may come before a schedule ends
        stage = self.stage = program.step.stage
        self.sde, self.graph, self.slots = stage.sde, stage.graph, list(program.slots)
        self.dates: list[sp.Expr] = []
        self.held = program.step.held
        self.calendars: dict[Dates, Calendar] = {}
        self.continuous, self.counts = True, False  # whether a payoff jumps with an occupation
        self.integrands: list[sp.Expr] = []
        self.symbols: dict[tuple[sp.Expr, bool], sp.Symbol] = {}
        self.occupations: list[sp.Symbol] = []  # integrals of something that jumps
        self.readings: dict[Functional, Node] = {}  # each one's value, were the horizon now
        self.alive: dict[Functional, list[Node]] = {}  # drawn or averaged, or both
        self.on_jump: dict[sp.Symbol, Node] = {}  # each integral, at an event's own time
        self.growths: dict[sp.Symbol, Slot] = {}  # of the variables that are carried as logarithms
        self.exits: dict[tuple[sp.Basic, bool], tuple[Slot, Passage, list[Barrier]]] = {}
        self.first, self.span = (
            dict(program.step.reported),
            Span(stage, {}, {}, [], holds=program.step.holds),
        )
        self.last = dict(zip(self.sde.state, program.state, strict=True))
        self.monitor = Monitor(self.span)
        stepped = substitute(program.state, {slot.now: slot.next for slot in self.slots})
        self.event, self.landing = span_of_event(program, self.span), program.landing
        self.spans = [self.span, *filter(None, [self.event])]
        for (x, before), after in zip(self.last.items(), stepped, strict=True):
            if before.op != "input":  # carried as its logarithm: remember it, for one exp a step
                before = self._input(f"{x.name} before")
                landed = self.event.after[x] if self.event else None
                self.slots.append(Slot(before, self.first[x], after, landed))
            if growth := program.growths.get(self.last[x]):
                [log] = (slot for slot in self.slots if slot.now is growth.log)
                self.span.growths.update({before: growth, after: growth._replace(log=log.next)})
                self.growths[x] = log
            self.span.before[x], self.span.after[x] = before, after
        if (t := self.sde.time) is not None:
            self.first[t], self.last[t] = self.graph.lift(0), stage.constants[HORIZON]
            self.span.before[t], self.span.after[t] = stage.t, stage.t + stage.h

    def observed(self, payoffs: Sequence[sp.Expr]) -> Observed:
        """How the payoffs read the path.

        A path of jumps alone is read exactly, unless what is read of it changes in between.
        """
        followed = (f for f in functionals_in(payoffs) if not isinstance(f, (*DATED, Stopped)))
        inner = sp.Tuple(*(f.argument for f in followed))
        if self.stage.structure.is_still and not inner.has(Functional, self.sde.time or Functional):
            return Observed()
        return Observed(self.monitor.heights, self.integrands, bool(self.occupations), self.counts)

    def _input(self, label: str) -> Node:
        return self.graph.input(label, LoopLevel.STATE)

    def read(self, expr: sp.Basic) -> sp.Basic:
        """The expression as `tracked` gives it. This also notes how it jumps."""
        expr = self.tracked(expr)
        self._note_jumps(expr)
        if self.occupations and find_discontinuity(expr, self.occupations, self.sde.domain):
            self.counts = True
        return expr

    def growth_on(self, x: sp.Symbol, date: sp.Expr | None) -> Growth | None:
        """x on a date or at T, with its logarithm, if it is carried as one."""
        if (log := self.growths.get(x)) is None:
            return None
        symbol = sp.Symbol(f"{x.name} growth ", real=True)
        self.first[symbol], self.last[symbol] = log.first, log.now
        self.span.before[symbol], self.span.after[symbol] = log.now, log.next
        if self.event:
            self.event.after[symbol] = log.after_event
        read = symbol if date is None else self.track(Fixing(symbol, date))
        return Growth(self.span.growths[self.span.before[x]].start, self.last[read])

    def _note_jumps(self, expr: sp.Expr) -> None:
        moving = symbols_in(expr) - {self.sde.time}
        self.continuous = (
            self.continuous and find_discontinuity(expr, moving, self.sde.domain) is None
        )

    def tracked(self, expr: sp.Basic) -> sp.Basic:
        """The expression with a symbol in place of each function of the path."""
        outer, walk = [], sp.preorder_traversal(expr)
        for node in walk:
            if isinstance(node, Functional):
                outer.append(node)
                walk.skip()
        return substituted(expr, {node: self.track(node) for node in outer})

    def track(self, node: Functional, averaged: bool = False) -> sp.Symbol:
        if (node, averaged) in self.symbols:
            return self.symbols[node, averaged]
        argument = self.tracked(node.argument)
        if isinstance(argument, sp.Expr):
            self._note_jumps(argument)
        self.graph.section = f"the path's {node.word}"
        last = None
        if isinstance(node, TimeIntegral):
            slot = self._integral(argument)
        elif isinstance(node, OverDates):
            self.dates += node.dates
            calendar, lag = self._calendar(node), lag_of(node.argument)
            horizon = self.stage.constants[HORIZON] if self.is_reward else None
            slot, last = calendar.folded(type(node), argument, lag, self.last, horizon)
        elif isinstance(node, Previous):
            slot = self._calendar(node).previous(argument, self.first)
        elif isinstance(node, Fixing):
            slot, last = self._fixing(argument, node)
        elif isinstance(node, Maximum):
            slot = self._maximum(argument)
        elif isinstance(node, Survival):
            slot, *_ = self._survival(argument, averaged)
            self.alive.setdefault(node, []).append(slot.now)
        elif isinstance(node, Stopped):
            slot = self._stopped(argument, node.operands[1])
        else:
            slot, last, alive = self._exit_time(argument, averaged)
            self.alive.setdefault(node, []).append(alive)
        self.readings.setdefault(node, last or slot.now)
        self.slots.append(slot)
        symbol = sp.Symbol(f"{node.word} {len(self.symbols)} ", real=True)
        self.symbols[node, averaged] = symbol
        if isinstance(node, TimeIntegral) and self._jumps_on_path(argument):
            self.occupations.append(symbol)
        self.first[symbol], self.last[symbol] = slot.first, last or slot.now
        self.span.before[symbol], self.span.after[symbol] = slot.now, slot.next
        if self.event:
            self.event.after[symbol] = slot.after_event
        if self.event and isinstance(node, TimeIntegral):
            pending = self._since_event(self.event.ends(self.integrands[-1])[0])
            self.on_jump[symbol] = slot.now - pending
        return symbol

    def _jumps_on_path(self, e: sp.Expr) -> bool:
        return find_discontinuity(e, self.span.moving, self.sde.domain) is not None

    def _integral(self, e: sp.Expr) -> Slot:
        """The slot of ∫ e dt.

        The trapezoid rule is the splitting of an added coordinate dI = e dt: weak order 2.
        """
        e = e if self.sde.time is None else step_averaged(e, self.sde.time, self.span.moving)
        self.integrands.append(e)
        now, (before, after) = self._input("integral"), self.span.ends(e)
        if (read := symbols_in(e) & self.span.moving) and read <= self.held:
            after = before  # as the step does, so that a variance is that of the step's own noise
        elif size(e) > _WORTH_CARRYING and not self.event and self._is_same_in_every_step(e):
            before = self._input("integrand")
            self.slots.append(Slot(before, self.stage.at(self.first)(e), after))
        landed = now + self._since_event(change_in(e, self.event)) if self.event else None
        return Slot(now, self.graph.lift(0), now + 0.5 * self.stage.h * (before + after), landed)

    def _is_same_in_every_step(self, e: sp.Expr) -> bool:
        """Whether its value at a node is the same for the steps on both sides."""
        t = self.sde.time
        frozen = e if t is None else freeze_pieces(e, t, self.span.moving, [])
        return symbols_in(frozen).isdisjoint({MIDSTEP, STEP})

    def _since_event(self, change: Node) -> Node:
        """The correction of an integral for the time of a jump.

        A step integrates as if the jump came at its nearer end.
        """
        assert self.landing is not None
        return select(self.landing.lag.equals(0), 0, change * self.landing.lag)

    def _fixing(self, e: sp.Expr, node: Fixing) -> tuple[Slot, Node | None]:
        self.dates += dates_of(node, self.span)
        if not isinstance(node, FixingSum):
            return fixing(e, self.dates[-1], self.spans, self.first), None
        for weight in node.operands[2::2]:
            self._note_jumps(weight)
        (*counters, total), last = fixing_sum(e, node, self.spans, self.last)
        self.slots += counters
        return total, last

    def _calendar(self, node: Functional) -> Calendar:
        if len(node.args) < 2:
            raise ModelError(f"{node} means nothing outside fixings(...), which gives its dates.")
        if (dates := node.args[1]) not in self.calendars:
            self.calendars[dates] = Calendar(dates, self.spans)
            self.slots.append(self.calendars[dates].counter)
        return self.calendars[dates]

    def _maximum(self, e: sp.Expr) -> Slot:
        rest, varying = e.as_independent(*self.span.before, as_Add=True)
        scale = abs(varying.as_coeff_Mul()[0]) or sp.S.One
        height, now, constant = varying / scale, self._input("maximum"), self.stage.at({})
        peak = constant(rest) + constant(scale) * self.monitor.peak(height)
        landed = apply("larger", now, self.event.ends(e)[1]) if self.event else None
        return Slot(now, self.stage.at(self.first)(e), apply("larger", now, peak), landed)

    def _survival(self, condition: sp.Basic, averaged: bool) -> tuple[Slot, Passage, list[Barrier]]:
        """Whether the path is alive, or its chance; and how it fares in a step."""
        monitored = monitored_barriers(condition, self.span.moving, self.sde.time)
        start = self.stage.at(self.first)
        for barrier in monitored:
            self._note_jumps(barrier.height - barrier.level)
        held = self.graph.all_of(
            barrier_holds(b, start(b.height), start(b.level)) for b in monitored
        )
        now = self._input("alive")
        passage = self.monitor.passage(monitored, averaged, now)
        self.continuous &= passage.continuous
        if self.event and any(is_moved(barrier, self.event) for barrier in monitored):
            self.continuous = False  # whether a jump clears it is all or nothing
        landed = now * all_hold(monitored, self.event) if self.event else None
        return Slot(now, select(held, 1, 0), now * passage.kept, landed), passage, monitored

    def _exit_time(self, condition: sp.Basic, averaged: bool) -> tuple[Slot, Node, Node]:
        """The time alive so far, its value at the end (T for a survivor), and whether it lives."""
        alive, passage, _ = self.exits[condition, averaged] = self._survival(condition, averaged)
        self.slots.append(alive)
        now = self._input("time alive")
        lived = select(alive.now > 0, alive.now * passage.share * self.stage.h, 0)
        last = now if averaged else select(alive.now > 0, self.stage.constants[HORIZON], now)
        landed = now + self._since_event(alive.after_event - alive.now) if self.event else None
        return Slot(now, self.graph.lift(0), now + lived, landed), last, alive.now

    def _stopped(self, e: sp.Expr, time: ExitTime) -> Slot:
        """The slot that follows e while the path lives."""
        self.track(time)
        alive, passage, monitored = self.exits[self.tracked(time.argument), False]
        now, lives = self._input("stopped"), alive.now > 0
        there = {0: at_exit(e, monitored, passage, self.span)}
        after = override(lives & (passage.kept <= 0), there, {0: self.span.ends(e)[1]})[0]
        landed = None
        if self.event:
            on_jump = self.event.stage.at({**self.event.after, **self.on_jump})(e)
            seen = select(alive.after_event > 0, self.event.ends(e)[1], on_jump)
            landed = select(lives, seen, now)
        return Slot(now, self.stage.at(self.first)(e), select(lives, after, now), landed)
