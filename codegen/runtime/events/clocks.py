"""Random clocks. Each has an exponential wait, which runs down at the clock's rate.

Between jumps the state stands still, so this piece of the splitting is simulated exactly, with any
number of jumps in it. It is the next-reaction form of Gillespie's algorithm.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import (
    Lanes,
    Real,
    any_lane,
    count_lanes,
    fma,
    lanes_at,
    lift,
    rounded,
    select,
    select_each,
    spread,
    to_float,
)
from ..ir.memory import Rows, constant_table, rows_of
from ..math.elementary import LARGEST, at_least, at_most
from ..random.jump_noise import NUMBER_BITS
from ..solver.dynamics import Span
from ..targets.backend import FLOAT, WORD, varying
from .jumps import BAD_RATE, EXPLODED, JumpApplier, in_any, index_of

# The jumps that a path may still have ahead of it: as many as its noise can number, but only about
# a minute's worth if their pace keeps growing.
MOST_JUMPS, _MOST_WHILE_GROWING = float(NUMBER_BITS), 1e9
# The pace's change while the count doubles. It is 2 for exponential growth, and 1.6 for a count
# that goes as the cube of time. A steady pace is measured to within a tenth of a percent.
_GROWING, _FALLING = 1.6, 0.99
# With more, some lane has nearly always changed its mind about its next draw, and the clocks of a
# full vector do not fit the registers.
FEW_CLOCKS = 3
_FIRST_LOOK = 2**22  # rounds before a pace is first measured, so that a short burst is passed over
_HURRIED = 2**12 - 1  # rounds, after which a lone path looks for Ctrl-C; a forecast is never missed


_Drawn = tuple[dict[int, Lanes], list[Lanes]]  # the lanes in which each clock rings, and the marks


class _NextJump(NamedTuple):
    """A lone path's next jump."""

    rung: Sequence[Lanes]  # whether each wait has run out
    chosen: Sequence[Lanes]  # whether each clock rings
    waits: Sequence[Lanes]  # the next of each, if it has run out
    marks: Sequence[Lanes]


def _least(values: Sequence[Lanes]) -> Lanes:
    return reduce(at_most, values)


def _partial_sums(rates: Sequence[Lanes]) -> list[Lanes]:
    return list(accumulate(map(rounded, rates)))


def _are_sound(rates: Sequence[Lanes]) -> Lanes:
    """Whether all the rates are finite and not negative.

    Two comparisons serve them all, as masks are slow to combine.
    """
    return (_least(rates) >= 0.0) & (_partial_sums(rates)[-1] <= LARGEST)


class Clocks:
    """Runs clocks whose rates are constant between jumps, or read at the middle of each run."""

    is_timed = False
    picks = 0  # the uniforms that it needs at a jump, beside the event's own

    def __init__(self, applier: JumpApplier, span: Span, goes_on: Callable[[], Lanes]) -> None:
        self.applier, (self.began, self.horizon), self.goes_on = applier, span, goes_on
        self.events, self.shape = range(applier.events.clocks), applier.carried.shape
        self.first, self.left = (Rows(self.picks or len(self.events), self.shape) for _ in range(2))
        with repeat(self.left.count) as k:
            self.first[k] = self.left[k] = applier.stream.first_wait(k)
        self.rounds, self.jumps = Variable(0), Variable(0)
        # Each lane's time, count of jumps, pace and growth of the pace at the last forecast.
        self.looked, self.counted = Variable(self.began, self.shape), Variable(0, self.shape)
        self.pace, self.growth = (Variable(math.nan, self.shape, FLOAT) for _ in range(2))

    def run(self, lanes: Lanes, start: Lanes, length: Lanes, h: Lanes, node: Lanes) -> None:
        """Fire the jumps in this part of a step of h, with the flows at the time `node`."""
        rest, active = Variable(length, self.shape), Variable(lanes, self.shape)
        due, rates, spent = Variable(lanes, self.shape), list[Lanes](), list[Lanes]()

        def is_due() -> Lanes:
            rates[:] = self._rates(start + length * 0.5, h)
            speeds = enumerate(self._speeds(rates))
            spent[:] = [fma(-speed, rest.get(), self.left[k]) for k, speed in speeds]
            due.set(active.get() & ~(_are_sound(rates) & (_least(spent) >= 0.0)))
            return due.get()

        with repeat_while(is_due):
            self._check(due.get(), rates, start + (length - rest.get()))
            ringing = due.get() & self.applier.monitor.alive.get()
            wait, soonest = self._soonest(self._speeds(rates))
            wait = select(ringing, at_most(wait, rest.get()), 0.0)
            rest.set(rest.get() - wait)
            self._spend(self._speeds(rates), wait)
            self._ring(
                ringing, *self._draw(ringing, soonest, rates), start + (length - rest.get()), node
            )
            active.set(active.get() & self.applier.live() & self.goes_on())
            if self._may_hurry():
                with when(active.get()):
                    self._hurry(rest, start, length, h, node)
        may_wait = self.applier.dynamics.running or self.applier.within is not True
        is_live = active.get() if may_wait else True
        self.left.write_in(is_live, spent)

    def _may_hurry(self) -> bool:
        """Whether the path is alone, has few waits, and no jump can stop it or set an event off."""
        applier = self.applier
        is_plain = not (applier.events.thresholds or applier.dynamics.running)
        return applier.stream.is_lone and is_plain and self.left.count <= FEW_CLOCKS

    def _hurry(self, rest: Variable, start: Lanes, length: Lanes, h: Lanes, node: Lanes) -> None:
        """Take a lone path's next jumps as `run` would, but stop before any that needs its care.

        The path is held twice in a vector, where a choice is one instruction. Between single
        numbers LLVM makes it a branch, which the processor guesses wrongly at most jumps.
        """
        applier, counters, twin = self.applier, self.applier.stream.counters, copy.copy(self)
        assert applier.dynamics.apply_event is not None
        state, twin.left = (rows_of(x.read(), varying(2)) for x in (applier.carried, self.left))
        ahead, is_usual = Variable(rest.get(), state.shape), Variable(True)
        first, others = self.rounds.get(), [lift(False)] * applier.events.choices
        with repeat_while(lambda: is_usual.get() & (self.rounds.get() < (first | _HURRIED))):
            rates = self._rates(start + length * 0.5, h, state)
            speeds = self._speeds(rates)
            spent = [fma(-speed, ahead.get(), twin.left[k]) for k, speed in enumerate(speeds)]
            wait, soonest = twin._soonest(speeds)
            wait = at_most(wait, ahead.get())
            rung, chosen, waits, marks = self._peek(soonest, rates)
            t = start + (length - (ahead.get() - wait))
            *values, lawful, stray, _ = applier.dynamics.apply_event(
                state.read(), t, applier.midstep, node - t, [*chosen, *others[len(chosen) :]], marks
            )
            is_due = _are_sound(rates) & (_least(spent) < 0.0)
            is_usual.set(any_lane(is_due & lawful & (lift(stray) < 0.0)))
            with when(is_usual.get(), likely=True):
                ahead.set(ahead.get() - wait)
                twin._spend(speeds, wait)
                state.write(values)
                for k, has_rung in enumerate(rung):
                    twin.left[k] = select(has_rung, waits[k], twin.left[k])
                    counters[k] = counters[k] + select(any_lane(has_rung), lift(1, WORD), 0)
                self.rounds.set(self.rounds.get() + 1)
        self.jumps.set(self.jumps.get() + (self.rounds.get() - first))
        rest.set(lanes_at(ahead.get(), [0]))
        for own, twice in ((applier.carried, state), (self.left, twin.left)):
            own.write([lanes_at(x, [0]) for x in twice.read()])

    def _peek(self, soonest: Lanes, rates: Sequence[Lanes]) -> _NextJump:
        """Return what `_draw` would for a lone path, and take no draw."""
        chosen = [soonest.equals(float(k)) for k in self.events]
        draws = [self.applier.stream.peek(k) for k in self.events]
        marks = draws[0][1:]
        for is_chosen, draw in zip(chosen[1:], draws[1:], strict=True):
            marks = select_each(is_chosen, draw[1:], marks)
        return _NextJump(chosen, chosen, [draw[0] for draw in draws], marks)

    def _rates(self, t: Lanes, h: Lanes, state: Rows | None = None) -> list[Lanes]:
        """Return each clock's rate at this state, or the carried one."""
        applier, state = self.applier, state or self.applier.carried
        assert applier.dynamics.rates is not None
        return list(map(lift, applier.dynamics.rates(state.read(), t, applier.midstep, h)))

    def _speeds(self, rates: Sequence[Lanes]) -> Sequence[Lanes]:
        """Return the speeds at which the waits run down."""
        return rates

    def _check(self, lanes: Lanes, rates: Sequence[Lanes], t: Lanes) -> None:
        """Fail those of these paths that have a negative or infinite rate, or NaN."""
        with when(failed := lanes & ~_are_sound(rates), likely=False):
            bad, value = {k: ~_are_sound([rate]) for k, rate in enumerate(rates)}, rates[0]
            for k, rate in enumerate(rates):
                value = select(bad[k], rate, value)
            self.applier.fail(failed, BAD_RATE, index_of(bad), t, value)

    def _soonest(self, speeds: Sequence[Lanes]) -> tuple[Lanes, Lanes]:
        """Return when the first clock rings at these speeds, and its number."""
        least, which = lift(math.inf), lift(0.0)
        for k, speed in enumerate(speeds):
            wait = self.left[k] / abs(speed)  # a rate of -0.0 never rings either
            least, which = select(wait < least, wait, least), select(wait < least, float(k), which)
        return least, which

    def _spend(self, speeds: Sequence[Lanes], time: Lanes) -> None:
        """Run the waits down for so long."""
        for k, speed in enumerate(speeds):
            self.left[k] = at_least(fma(-speed, time, self.left[k]), 0.0)

    def _draw(self, due: Lanes, soonest: Lanes, rates: Sequence[Lanes]) -> _Drawn:
        """Return which clock rings in each lane and the jump's marks, and set the next wait."""
        ringing = select(due, soonest, -1.0)
        chosen = {k: ringing.equals(float(k)) for k in self.events}
        is_few = len(self.events) <= FEW_CLOCKS
        ahead = {k: soonest.equals(float(k)) for k in self.events} if is_few else None
        wait, *marks = self.applier.stream.take(chosen, due, ahead)
        for k, lanes in chosen.items():
            self.left[k] = select(lanes, wait, self.left[k])
        return chosen, marks

    def _ring(
        self, due: Lanes, chosen: dict[int, Lanes], marks: list[Lanes], t: Lanes, node: Lanes
    ) -> None:
        """Apply the jumps and the events that they set off, and at times check for an explosion."""
        applier = self.applier
        applier.apply(chosen, due, t, node - t, marks)
        if applier.events.edges:  # the flows will read these conditions from the node on
            applier.fire_conditions(due, node, 0.0, jumped=True)
        else:
            applier.fire_conditions(due, t, node - t, jumped=True)
        self.jumps.set(self.jumps.get() + count_lanes(due))
        self.rounds.set(rounds := self.rounds.get() + 1)
        with (
            when((rounds & (_FIRST_LOOK - 1)).equals(0), likely=False),
            when((rounds & (rounds - 1)).equals(0)),  # at each power of 2 from there
        ):
            self._forecast(due, index_of(chosen), t)

    def _forecast(self, due: Lanes, event: Lanes, t: Lanes) -> None:
        """Fail the paths that would not finish. One rise of the pace may be a change of regime."""
        total = sum(
            (self.applier.stream.count(k) for k in self.events[1:]), self.applier.stream.count(0)
        )
        pace = at_most(to_float(total - self.counted.get()) / (t - self.looked.get()), LARGEST)
        growth, ahead = pace / self.pace.get(), pace * (self.horizon - t)
        keeps_growing = (growth > _GROWING) & (self.growth.get() > _GROWING)
        is_endless = (growth > _FALLING) & (ahead > MOST_JUMPS)
        exploding = due & (is_endless | (keeps_growing & (ahead > _MOST_WHILE_GROWING)))
        records = (self.looked, self.counted, self.pace, self.growth)
        for record, value in zip(records, (t, total, pace, growth), strict=True):
            record.set(select(due, value, record.get()))
        with when(exploding):
            self.applier.fail(exploding, EXPLODED, event, t, to_float(total))
            self.applier.fail(lift(True), EXPLODED, event, t)  # the others would only follow


class PooledClocks(Clocks):
    """One wait for all the clocks, and a uniform that picks among them: Gillespie's direct method.

    It is twice as fast for many clocks. But nearby paths soon part, and no clock can be forced.
    """

    picks = 1

    def _speeds(self, rates: Sequence[Lanes]) -> Sequence[Lanes]:
        return _partial_sums(rates)[-1:]

    def _draw(self, due: Lanes, soonest: Lanes, rates: Sequence[Lanes]) -> _Drawn:
        wait, *marks, uniform = self.applier.stream.take({0: due}, due)
        *below, total = _partial_sums(rates)
        self.left[0], ringing = select(due, wait, self.left[0]), lift(0.0)
        for k, partial_sum in enumerate(below, 1):
            ringing = select(uniform * total >= partial_sum, float(k), ringing)
        ringing = select(due, ringing, -1.0)
        return {k: ringing.equals(float(k)) for k in self.events}, marks

    def _peek(self, soonest: Lanes, rates: Sequence[Lanes]) -> _NextJump:
        wait, *marks, uniform = self.applier.stream.peek(0)
        *below, total = _partial_sums(rates)
        point = rounded(spread(uniform, soonest.shape) * total)
        reached = [lift(True), *(point >= partial_sum for partial_sum in below), lift(False)]
        chosen = [own & ~later for own, later in pairwise(reached)]
        return _NextJump([lift(True)], chosen, [wait], marks)


# Kronrod's rule of seven points on [0, 1], and Lobatto's of four within it.
_OUTER, _INNER = math.sqrt(2 / 3) / 2, math.sqrt(1 / 5) / 2
_NODES = (0.0, 0.5 - _OUTER, 0.5 - _INNER, 0.5, 0.5 + _INNER, 0.5 + _OUTER, 1.0)
_KRONROD = (77 / 2940, 432 / 2940, 625 / 2940, 672 / 2940, 625 / 2940, 432 / 2940, 77 / 2940)
_LOBATTO = (1 / 12, 0.0, 5 / 12, 0.0, 5 / 12, 0.0, 1 / 12)
_RULES_AGREE = 1e-7  # in expected jumps; the finer rule is then about a thousand times closer
_RUNG = 1e-10  # what may be left of a wait that has run out
_SPANS = 32  # in the horizon at least, so that a pulse of a hundredth of it is met by a node
_FINEST_SPAN = 2.0**-40  # of the largest time: a shorter span would be lost to rounding


class TimedClocks(Clocks):
    """Runs clocks whose rates change with time alone between jumps, by adaptive quadrature."""

    is_timed = True

    def run(self, lanes: Lanes, start: Lanes, length: Lanes, h: Lanes, node: Lanes) -> None:
        longest, end = (self.horizon - self.began) * (1 / _SPANS), start + length
        finest = at_least(abs(self.began), abs(self.horizon)) * _FINEST_SPAN
        now, active = Variable(start, self.shape), Variable(lanes, self.shape)
        span, aim = Variable(longest, self.shape), Variable(math.inf, self.shape, FLOAT)
        with repeat_while(active.get):
            t = now.get()
            newton = at_least(self._soonest(self._rates(t, h))[0], finest)
            reach = at_most(at_most(span.get(), aim.get()), at_most(newton, end - t))
            amounts, error = self._integrated(active.get(), t, reach, h)
            share, soonest = self._soonest(amounts)
            excess = [amount - w for amount, w in zip(amounts, self.left.read(), strict=True)]
            is_long, is_rough = reach > finest, error > _RULES_AGREE
            overshot = is_long & in_any(each > _RUNG for each in excess)
            taken = (
                active.get() & self.applier.monitor.alive.get() & ~(overshot | (is_long & is_rough))
            )
            due = taken & in_any(
                (e >= -_RUNG) & (a > 0.0) for e, a in zip(excess, amounts, strict=True)
            )
            grown = select(reach < span.get(), span.get(), at_most(reach * 2.0, longest))
            span.set(select(is_long & is_rough, reach * 0.5, grown))
            aim.set(select(overshot & ~is_rough, at_least(reach * share, finest), math.inf))
            self._spend(amounts, select(taken, 1.0, 0.0))
            is_last = taken & (reach >= end - t)
            now.set(select(taken, select(is_last, end, t + reach), t))
            with when(due):
                self._ring(due, *self._draw(due, soonest, amounts), now.get(), node)
            active.set(active.get() & ~is_last & self.applier.live() & self.goes_on())

    def _integrated(
        self, lanes: Lanes, t: Lanes, reach: Lanes, h: Lanes
    ) -> tuple[list[Lanes], Real]:
        """Each rate's integral, and the most by which the two rules differ."""
        nodes, kronrod, lobatto = map(constant_table, (_NODES, _KRONROD, _LOBATTO))
        fine, coarse = (Rows(len(self.events), self.shape) for _ in range(2))
        for sums in (fine, coarse):
            sums.write([0.0] * sums.count)
        with repeat(len(_NODES)) as i:
            rates = self._rates(time := fma(reach, nodes[i], t), h)
            self._check(lanes, rates, time)
            for sums, weights in ((fine, kronrod), (coarse, lobatto)):
                sums.write([fma(r, weights[i], sums[k]) for k, r in enumerate(rates)])
        error = lift(0.0)
        for a, b in zip(fine.read(), coarse.read(), strict=True):
            error = at_least(abs(a - b) * reach, error)
        return [total * reach for total in fine.read()], error
