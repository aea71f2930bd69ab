"""Payoffs added to a program: each function of the path becomes carried numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp

from ..analysis.barriers import Barrier, barriers, loadings_of, logarithmic
from ..analysis.boundaries import finite_ends
from ..analysis.jumps import find_jump
from ..analysis.pieces import freeze_pieces
from ..model.errors import ModelError
from ..model.fields import derivative, symbols_in
from ..model.functionals import ExitTime, Fixing, Functional, Maximum, Survival, TimeIntegral
from ..program.graph import Level, Node, apply, exp, select, sqrt, substitute
from ..schemes.boundary import crossing_chance
from ..schemes.correlation import covariance
from .program import Program, Slot

HORIZON = sp.Symbol("T (the horizon)", real=True)


@dataclass(frozen=True)
class Priced:
    """A program whose outputs are the state and then the payoffs."""

    program: Program
    dates: Sequence[sp.Expr]  # fixings, which must lie in [0, T]
    breakpoints: Sequence[sp.Expr]
    order: float  # the weak order that the payoffs allow
    continuous: bool  # in the path, so that the pathwise derivative is right


def with_payoffs(program: Program, payoffs: Sequence[sp.Expr]) -> Priced:
    tracker = _Tracker(program)
    values = [tracker.payoff(payoff) for payoff in payoffs]
    extended = replace(program, slots=tracker.slots, outputs=[*program.outputs, *values])
    return Priced(extended, tracker.dates, tracker.breakpoints, tracker.order, tracker.continuous)


class _Tracker:
    """Gives every quantity a symbol with three values: at time 0, and before and after a step."""

    def __init__(self, program: Program) -> None:
        self.stage, self.slots = program.step.stage, list(program.slots)
        self.sde, self.graph = self.stage.sde, self.stage.graph
        self.dates: list[sp.Expr] = []
        self.breakpoints: list[sp.Expr] = []
        self.order, self.continuous = math.inf, True
        self.symbols: dict[tuple[sp.Expr, bool], sp.Symbol] = {}
        self.salts: dict[sp.Expr, int] = {}
        self.first, self.before, self.after = dict(program.step.reported), {}, {}
        after = substitute(program.outputs, {slot.now: slot.next for slot in self.slots})
        for x, now, later in zip(self.sde.state, program.outputs, after, strict=True):
            # A coordinate carried as its logarithm is remembered, to take one exp a step.
            self.before[x] = now if now.op == "input" else self._carry(x.name, self.first[x], later)
            self.after[x] = later
        self.last = dict(zip(self.sde.state, program.outputs, strict=True))
        if (t := self.sde.time) is not None:
            self.first[t], self.last[t] = self.graph.lift(0), self.stage.constants[HORIZON]
            self.before[t], self.after[t] = self.stage.t, self.stage.t + self.stage.h

    def _carry(self, label: str, first: Node, later: Node) -> Node:
        self.slots.append(Slot(self.graph.input(f"{label} before", Level.STATE), first, later))
        return self.slots[-1].now

    @property
    def _moving(self) -> frozenset[sp.Symbol]:
        return frozenset(self.before) - {self.sde.time}

    def payoff(self, payoff: sp.Expr) -> Node:
        """A lone barrier is averaged over the bridge instead of sampled: no noise and no jump."""
        bridged = payoff.atoms(Maximum, Survival, ExitTime)
        nested = {
            inner for outer in payoff.atoms(Functional) for inner in outer.args[0].atoms(Functional)
        }
        if len(bridged) == 1 and not bridged <= nested and not payoff.has(Maximum):
            [lone], mark = bridged, sp.Dummy(real=True)
            marked = payoff.xreplace({lone: mark})
            if isinstance(lone, Survival):
                alive, dead = (self._value(payoff.xreplace({lone: sp.S(k)})) for k in (1, 0))
                chance = self.last[self._track(lone, averaged=True)]
                return select(chance > 0, chance * alive, 0) + (1 - chance) * dead
            if not marked.has(
                sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling
            ) and not derivative(marked, mark).has(mark):
                return self._value(payoff.xreplace({lone: self._track(lone, averaged=True)}))
        return self._value(payoff)

    def _value(self, expr: sp.Expr) -> Node:
        self.graph.section = "payoff"
        return self.stage.at(self.last)(self._plain(expr))

    def _plain(self, expr: sp.Basic) -> sp.Basic:
        """With a symbol in place of each function of the path."""
        expr = self._replaced(expr)
        if isinstance(expr, sp.Expr):
            moving = symbols_in(expr) - {self.sde.time}
            self.continuous &= find_jump(expr, moving, self.sde.domain) is None
        return expr

    def _replaced(self, expr: sp.Basic) -> sp.Basic:
        outer, walk = [], sp.preorder_traversal(expr)
        for node in walk:
            if isinstance(node, Functional):
                outer.append(node)
                walk.skip()
        return expr.xreplace({node: self._track(node) for node in outer})

    def _track(self, node: Functional, averaged: bool = False) -> sp.Symbol:
        if (node, averaged) in self.symbols:
            return self.symbols[node, averaged]
        _check_nesting(node)
        argument = self._plain(node.args[0])
        self.graph.section = f"the path's {node.word}"
        now = self.graph.input(node.word, Level.STATE)
        if isinstance(node, TimeIntegral):
            slot = self._integral(argument, now)
        elif isinstance(node, Fixing):
            slot = self._fixing(argument, node.args[1], now)
        elif isinstance(node, Maximum):
            slot = self._maximum(argument, now)
        else:
            slot = self._survival(argument, now, averaged)
        self.slots.append(slot)
        last = now
        if isinstance(node, ExitTime):
            alive, now = slot, self.graph.input("time alive", Level.STATE)
            slot = Slot(
                now, self.graph.lift(0), now + 0.5 * self.stage.h * (alive.now + alive.next)
            )
            self.slots.append(slot)
            last = now if averaged else select(alive.now > 0, self.stage.constants[HORIZON], now)
        symbol = sp.Symbol(f"{node.word} {len(self.symbols)} ", real=True)
        self.symbols[node, averaged] = symbol
        self.first[symbol], self.before[symbol] = slot.first, slot.now
        self.after[symbol], self.last[symbol] = slot.next, last
        return symbol

    def _within_step(self, expr: sp.Expr) -> tuple[Node, Node]:
        """Its values at both ends of a step, each on that step's piece in time."""
        if self.sde.time is not None:
            expr = freeze_pieces(expr, self.sde.time, self._moving, self.breakpoints)
        return self.stage.at(self.before)(expr), self.stage.at(self.after)(expr)

    def _integral(self, e: sp.Expr, now: Node) -> Slot:
        """The trapezoid rule is the splitting of an added coordinate dI = e dt: weak order 2."""
        smooth = find_jump(e, self._moving, self.sde.domain) is None
        self.order = min(self.order, 2 if smooth else 1)
        before, after = self._within_step(e)
        return Slot(now, self.graph.lift(0), now + 0.5 * self.stage.h * (before + after))

    def _fixing(self, e: sp.Expr, date: sp.Expr, now: Node) -> Slot:
        if date.atoms(Functional) or not symbols_in(date).isdisjoint(self.before):
            raise ModelError(f"The date {date} of `at` may hold only numbers and parameters.")
        self.dates.append(date)
        early = self.stage.t + 0.5 * self.stage.h < self.stage.at({})(date)
        value = select(early, self.stage.at(self.after)(e), now)
        return Slot(now, self.stage.at(self.first)(e), value)

    def _bridge(self, height: sp.Expr) -> tuple[Node, Node, Node, bool]:
        """Its values at a step's ends, the bridge's variance, and whether that is of its log."""
        self.order = min(self.order, 1)
        in_logs = logarithmic(height, self.sde)
        loads = {
            m: self._within_step(c) for m, c in (in_logs or loadings_of(height, self.sde)).items()
        }
        rows = [{m: pair[end] for m, pair in loads.items()} for end in (0, 1)]
        variance = sum(covariance(self.stage, row, row) for row in rows) * (0.5 * self.stage.h)
        return *self._within_step(height), variance, in_logs is not None

    def _uniform(self, height: sp.Expr) -> Node:
        """One for each height, so that its barriers and its maximum agree with one another."""
        salt = len(self.sde.state) + self.salts.setdefault(height, len(self.salts))
        source = self.stage.dW[0] if self.stage.dW else self.graph.lift(0)
        return self.graph.apply("uniform_from", source, value=salt)

    def _maximum(self, e: sp.Expr, now: Node) -> Slot:
        before, after, variance, in_logs = self._bridge(e)
        if variance.is_constant(0):
            peak = after
        else:
            rise = apply("log", after / before) if in_logs else after - before
            reach = sqrt(rise * rise - 2 * variance * apply("log", self._uniform(e)))
            if in_logs:
                peak = before * exp(0.5 * (rise + select(before < 0, -reach, reach)))
                peak = select(before.equals(0), after, peak)
            else:
                peak = before + 0.5 * (rise + reach)
        x = e.as_coeff_Mul()[1]
        if x in self.sde.state and e in (x, -x):  # the bridge does not know the domain
            low, high = self.stage.ends(x)
            peak = apply("at_most", peak, high if e == x else -low)
        return Slot(now, self.stage.at(self.first)(e), apply("larger", now, peak))

    def _survival(self, condition: sp.Basic, now: Node, averaged: bool) -> Slot:
        first, alive = self.graph.lift(1), now
        self.continuous &= averaged
        for barrier in barriers(condition, self._moving):
            start = self.stage.at(self.first)
            first = select(_holds(barrier, start(barrier.height), start(barrier.level)), first, 0)
            before, after, variance, in_logs = self._bridge(barrier.height)
            levels = self._within_step(barrier.level)
            gaps = [level - x for level, x in zip(levels, (before, after), strict=True)]
            if in_logs:  # a level of the other sign is never reached
                gaps = [
                    select(
                        (gap > 0) & (level * x > 0),
                        abs(apply("log", level / x)),
                        select(gap > 0, math.inf, 0),
                    )
                    for gap, level, x in zip(gaps, levels, (before, after), strict=True)
                ]
            if variance.is_constant(0) or self._is_an_end(barrier):
                self.continuous = False
            else:
                crossed = crossing_chance(gaps[0], gaps[1], variance)
                kept = (
                    1 - crossed
                    if averaged
                    else select(self._uniform(barrier.height) > crossed, 1, 0)
                )
                alive = alive * kept
            alive = select(_holds(barrier, after, levels[1]), alive, 0)
        return Slot(now, first, alive)

    def _is_an_end(self, barrier: Barrier) -> bool:
        """An absorbing end has had its own bridge, and no end can be passed."""
        x = barrier.height.as_coeff_Mul()[1]
        if x not in self.sde.state or (barrier.strict and self.sde.boundary.get(x) != "absorb"):
            return False
        ends = finite_ends(self.sde, x)
        return any(
            (-e.inward * x, -e.inward * e.at) == (barrier.height, barrier.level) for e in ends
        )


def _holds(barrier: Barrier, height: Node, level: Node) -> Node:
    return height < level if barrier.strict else height <= level


def _check_nesting(node: Functional) -> None:
    inner = node.args[0]
    if inner.has(Fixing):
        raise ModelError(
            f"{node} holds `at`, whose value is not known all along the path. "
            "Move it outside, as in integral(S) / at(S, 0.5)."
        )
    if isinstance(node, Maximum | Survival | ExitTime) and inner.has(Maximum, Survival, ExitTime):
        raise ModelError(
            f"{node} watches something that is itself watched in continuous time, and one "
            "Brownian bridge cannot correct for both."
        )
