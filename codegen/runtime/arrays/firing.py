"""Events of a model with arrays, which fire at the end of the step in which they fall due.

Loops find the entries that are due. The team's leader then applies them in turn, one path at a
time, so the cost of that follows the firings and their links.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..ir.control import Variable, repeat_while, when
from ..ir.lanes import (
    Lanes,
    Real,
    as_float,
    as_word,
    first_lane,
    lane_numbers,
    lane_of,
    lift,
    select,
    spread,
    to_word,
)
from ..math.elementary import log
from ..random.noise import one_to_two, two_normals
from ..targets.backend import FLOAT, UNIFORM, WORD
from .description import ON_CLOCK, ON_CONDITION, ON_DATES
from .increments import firing_seed, firing_words
from .places import Place, as_place
from .views import DenseView, Indices, is_within, places_of
from .workspace import (
    ENDLESS_EVENTS,
    INVALID_RATE,
    LoopStage,
    Workspace,
    number_by_rows,
    total_entries,
)

MOST_ROUNDS = 10_000  # of events that set one another off: an avalanche may be that deep
MOST_FIRINGS = 100  # for each entry, at one instant
MOST_RINGS = 1e6  # of one clock in one step, on average


def _uniform(word: Lanes) -> Lanes:
    """Return a uniform on (0, 1), in the middle of one of 2^52 cells."""
    return (2.0 - one_to_two(word)) - 2.0**-53


class GridEvents:
    """Fires the events of one vector of paths."""

    def __init__(self, work: Workspace) -> None:
        self.work, self.seed, self.next_date = work, firing_seed(work), Variable(0)
        self.events = work.dynamics.events
        with when(work.team.is_leader):
            for view in work.views([*work.trace.waits, *work.trace.firings]):
                with work.loops.sweep(view.extent, is_shared=False) as places:
                    view.store(places, 0.0)
        work.team.wait()

    def _of_kind(self, trigger: str) -> list[int]:
        return [k for k, event in enumerate(self.events) if event.trigger == trigger]

    def ring_clocks(self, t: Lanes, h: Lanes) -> None:
        """Run each clock's wait down at its rate, over the step from t, and fire those that end."""
        work = self.work
        work.run(work.trace.rates, t, h)
        results = work.views(work.trace.rates.results)
        with when(work.team.is_leader):
            for k in self._of_kind(ON_CLOCK):
                count = 1 + self.events[k].sums
                (rates, *sums), results = results[:count], results[count:]
                self._ring(k, rates, sums, LoopStage(t + h, h, t + 0.5 * h))
        work.team.wait()

    def _ring(self, k: int, rates: DenseView, sums: Sequence[DenseView], stage: LoopStage) -> None:
        """Fire one family of clocks.

        An earlier firing of this step may have lowered a rate, as when the agent has left. So a
        clock that rings fires with the chance of its rate now over its rate before.
        """
        work = self.work
        waits, firings = work.views([work.trace.waits[k], work.trace.firings[k]])

        def is_due(places: Sequence[Place]) -> Lanes:
            expected = rates[places] * stage.h
            is_valid = (expected >= 0.0) & (expected <= MOST_RINGS)
            with when(_present(places) & ~is_valid, likely=False):
                lane = first_lane(~is_valid) if work.paths > 1 else lift(0, WORD)
                work.fail(INVALID_RATE, stage.t, lane, float(k))
            left = waits[places] - select(is_valid, expected, 0.0)
            waits.store(places, left)
            return left < 0.0

        with self._each_due(k, is_due) as (places, lane):
            wait, count, rate = (view.of_lane(lane) for view in (waits, firings, rates))
            with repeat_while(lambda: wait[places] < 0.0):
                has_begun = count[places] > 0.0  # the first ring only draws the first wait
                draw = self._draws(k, places, lane)
                for_wait, for_thinning = draw(0)
                arrays = [*self._arrays(lane), [view.of_lane(lane) for view in sums]]
                family = work.dynamics_of(lane).events[k]
                assert family.rate is not None
                now = family.rate(*places, stage, *arrays)
                with when(has_begun & (_uniform(for_thinning) * rate[places] < now)):
                    self._apply(k, places, lane, stage, draw)
                wait.store(places, wait[places] - log(_uniform(for_wait)))

    def keep_dates(self, taken: Lanes, t: Lanes, h: Lanes) -> None:
        """Fire the events whose date is the end of the step from t, after so many steps."""
        work, calendar = self.work, self.work.job.options.calendar
        if not self._of_kind(ON_DATES):
            return
        stage = LoopStage(t + h, h, t + 0.5 * h)
        with repeat_while(lambda: calendar[2 * self.next_date.get()].equals(taken)):
            chosen = calendar[2 * self.next_date.get() + 1]
            for k in self._of_kind(ON_DATES):
                with (
                    when(work.team.is_leader & chosen.equals(k)),
                    self._each_due(k, lambda _: lift(True)) as (places, lane),
                ):
                    self._apply(k, places, lane, stage, self._draws(k, places, lane))
            self.next_date.set(self.next_date.get() + 1)
            work.team.wait()

    def meet_conditions(self, t: Lanes) -> None:
        """Fire the events whose conditions hold at time t, and then those that they set off."""
        work, kinds = self.work, self._of_kind(ON_CONDITION)
        if not kinds:
            return
        stage, holds = LoopStage(t, lift(0.0), t), work.views(work.trace.conditions.results)
        most = MOST_FIRINGS * work.paths * total_entries(holds)
        rounds, firings, fired = Variable(0), Variable(0), Variable(1)
        with repeat_while(lambda: (fired.get() > 0) & work.team.goes_on()):
            work.run(work.trace.conditions, t, stage.h)
            fired.set(0)
            rounds.set(rounds.get() + 1)
            for k, held in zip(kinds, holds, strict=True):
                with (
                    when(work.team.is_leader),
                    self._each_due(k, lambda at, x=held: x[at] > 0.0) as (places, lane),  # type: ignore[misc]
                ):
                    self._apply(k, places, lane, stage, self._draws(k, places, lane))
                    again = work.dynamics_of(lane).events[k].again
                    is_due = again(*places, stage, *self._arrays(lane)) if again else True
                    fired.set(select(is_due, lift(1, WORD), fired.get()))
                    firings.set(firings.get() + 1)
                    with when((rounds.get() > MOST_ROUNDS) | (firings.get() > most), likely=False):
                        work.fail(ENDLESS_EVENTS, t, lane, float(k))
            fired.set(work.team.agreed(fired.get()))

    @contextmanager
    def _each_due(
        self, k: int, is_due: Callable[[Sequence[Place]], Lanes]
    ) -> Iterator[tuple[list[Place], Lanes]]:
        """Loop over the entries and paths for which event k is due, with their indices and lane."""
        loops = self.work.loops
        with loops.sweep(self.events[k].extent, is_shared=False) as places:
            due = Variable(spread(is_due(places) & _present(places), loops.shape))
            with repeat_while(due.get):
                lane = first_lane(due.get())
                due.set(due.get() & ~lane_numbers(loops.shape).equals(lane))
                before, loops.shape = loops.shape, UNIFORM
                own = [as_place(place.at(lane)) for place in places]
                yield own, lane if loops.paths > 1 else lift(0, WORD)
                loops.shape = before

    def _draws(self, k: int, places: Sequence[Place], lane: Lanes) -> Callable[[int], list[Lanes]]:
        """Count a firing, and return the function that gives its random words."""
        [firings] = self.work.views([self.work.trace.firings[k]])
        count = firings.of_lane(lane)[places]
        firings.of_lane(lane).store(places, count + 1.0)
        entry, seed = number_by_rows(places, firings.sizes).at(0), lane_of(self.seed, lane)
        return lambda draw: firing_words(seed, k, entry, to_word(count), draw)

    def _arrays(self, lane: Lanes) -> list[list[DenseView]]:
        """Return one path's state and constants."""
        groups = (self.work.trace.inputs, self.work.trace.constants.results)
        return [[view.of_lane(lane) for view in self.work.views(slots)] for slots in groups]

    def _apply(
        self,
        k: int,
        places: Sequence[Place],
        lane: Lanes,
        stage: LoopStage,
        draw: Callable[[int], list[Lanes]],
    ) -> None:
        """Apply one event to one path.

        Its new values are listed first, so all read the state before it. They are written in
        reverse, so that the first of two for one entry wins.
        """
        work, arena, family = self.work, self.work.job.arena, self.work.dynamics_of(lane).events[k]
        marks = [two_normals(*draw(1 + j))[0] for j in range(family.normals)]
        marks += [_uniform(draw(1 + family.normals + j)[0]) for j in range(family.uniforms)]
        first = work.header.changes * work.paths
        end = Variable(first)

        def change(array: DenseView, indices: Indices, value: Real) -> None:
            values = [place.at(0) for place in places_of(indices)]
            inside = is_within(values, array.sizes)
            position = array.position([select(inside, x, 0) for x in values])
            arena[end.get()] = as_float(position)
            arena[end.get() + 1] = select(inside, lift(value, FLOAT), float("nan"))
            end.set(end.get() + 2)

        family.apply(*places, stage, marks, change, *self._arrays(lane))
        with repeat_while(lambda: end.get() > first):
            end.set(end.get() - 2)
            arena[as_word(arena[end.get()])] = arena[end.get() + 1]


def _present(places: Sequence[Place]) -> Any:
    """Return the mask of the lanes that hold an entry."""
    return next((place.lanes.present for place in places if place.lanes), lift(True))
