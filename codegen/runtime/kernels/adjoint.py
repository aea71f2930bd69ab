"""Walking a vector of paths back from the horizon, for the derivatives of its payoffs.

The walk forward keeps the state at checkpoints, and at every step since the last. Going back, each
earlier stretch is taken again from its checkpoint. So memory grows as the root of the steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol, TypeVar

from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, Real, lift, select, spread
from ..ir.memory import OutputArray, Rows, Scalar, ScratchArray, rows_of
from ..math.tables import TableSums
from ..solver.description import Reverse
from ..solver.dynamics import Dynamics, Eta
from ..solver.monitor import FailureMonitor
from .brownian import PathGenerator

GROUPS = 16  # independent sums for each value of a table, which give its standard error
Stepped = TypeVar("Stepped")  # what a step gives, forwards or backwards


class Tape(NamedTuple):
    """The memory of the reverse pass, and how it is laid out."""

    stretch: Scalar  # steps from one checkpoint to the next; 0 if no derivative is wanted
    checkpoints: Scalar  # how many there is room for
    states: ScratchArray  # the checkpoints, and then every node of one stretch
    times: ScratchArray  # rows of `StepTime`
    sums: OutputArray  # (walk, payoff, group, place in `packed`): the tables' cells' adjoints
    size: Scalar  # of `packed`; 0 if those sums are not wanted
    group: Scalar  # of the first replicate
    by_path: Scalar  # 1 if there are no replicates, so that paths are dealt into the groups


class StepTime(NamedTuple):
    """The start and the length of a step on the tape."""

    t: Lanes
    h: Lanes


class ForwardWalk(Protocol):
    """What the reverse pass needs of the walk that it retraces."""

    dynamics: Dynamics
    monitor: FailureMonitor
    carried: Rows
    generator: PathGenerator

    def noises(self, k: Lanes, h: Lanes) -> Iterator[tuple[Sequence[Lanes], Eta]]:
        """Yield the dW and eta of any step, once."""

    def held(self, before: Sequence[Real], after: Sequence[Real]) -> Sequence[Real]:
        """Return the carried numbers after a step, which a path that has stopped does not take."""

    def likelihood_ratio(self) -> Lanes:
        """Return each path's weight under importance sampling."""


class AdjointPass:
    """Records a walk on the tape, and retraces it for the derivatives of its payoffs."""

    def __init__(self, reverse: Reverse, tape: Tape, forward: ForwardWalk) -> None:
        self.reverse, self.tape, self.forward = reverse, tape, forward
        self.shape, self.width = forward.carried.shape, forward.carried.width

    def _store(self, row: Lanes, carried: Sequence[Real]) -> None:
        """Write the carried numbers to a row of the tape."""
        first = row * (self.reverse.carried * self.width)
        for i, x in enumerate(carried):
            self.tape.states[first + i * self.width] = spread(lift(x), self.shape)

    def _load(self, row: Lanes) -> list[Lanes]:
        """Read the carried numbers from a row of the tape."""
        first, count = row * (self.reverse.carried * self.width), self.reverse.carried
        return [self.tape.states.load(first + i * self.width, self.shape) for i in range(count)]

    def record(self, k: Lanes, t: Lanes, h: Lanes) -> None:
        """Keep the time and the state before step k."""
        tape, carried = self.tape, self.forward.carried
        with when(tape.stretch > 0):
            tape.times[k * 2], tape.times[k * 2 + 1] = t, h
            number = k / tape.stretch
            self._store(tape.checkpoints + k - number * tape.stretch, carried.read())
            with when(k.equals(number * tape.stretch)):
                self._store(number, carried.read())

    @contextmanager
    def _steps(
        self,
        first: Lanes,
        count: Lanes,
        by: int,
        stepper: Callable[[Lanes], Callable[..., Stepped]],
    ) -> Iterator[tuple[Lanes, Callable[..., Stepped]]]:
        """Loop over steps. Yield each number and a function that takes that step on its noise.

        Equal steps share one call of `stepper`.
        """
        done = Variable(0)

        def next_time() -> StepTime:
            place = select(done.get() < count, first + done.get() * by, first)
            return self.tape.times.row(StepTime, place)

        with repeat_while(lambda: done.get() < count):
            h = next_time().h
            move = stepper(h)
            with repeat_while(lambda: (done.get() < count) & next_time().h.equals(h)):
                k = first + done.get() * by
                [noise] = self.forward.noises(k, h)
                yield k, lambda carried, t, *more: move(carried, t, *noise, *more)
                done.set(done.get() + 1)

    def _retake(self, number: Lanes, steps: Lanes) -> None:
        """Put a stretch's states on the tape again, by stepping from its checkpoint."""
        tape, first = self.tape, number * self.tape.stretch
        self._store(tape.checkpoints, self._load(number))
        with self._steps(first, steps, 1, self.forward.dynamics.stepper) as (k, advance):
            before = self._load(row := tape.checkpoints + k - first)
            after = advance(before, tape.times.row(StepTime, k).t).carried
            self._store(row + 1, self.forward.held(before, after))

    def run(self, taken: Lanes, walk: Lanes, x0: Sequence[Lanes], out: Rows) -> None:
        """Retrace a walk of so many steps, and write the derivatives to their rows of `out`."""
        tape, forward, (payoffs, first_row, count, kept) = self.tape, self.forward, self.reverse
        own = count - kept
        backwards = forward.dynamics.backwards
        assert backwards is not None
        with when(tape.stretch > 0):
            last = (taken - 1) / tape.stretch
            on_tape = Variable(last)
            self._store(tape.checkpoints + taken - last * tape.stretch, forward.carried.read())
            group = tape.group + forward.generator.replicate + forward.monitor.path * tape.by_path
            with repeat(payoffs) as payoff:
                part = (walk * payoffs + payoff) * GROUPS + (group & (GROUPS - 1))
                sums = TableSums(
                    tape.sums, part * tape.size, forward.likelihood_ratio(), tape.size > 0
                )
                seeds = [select(payoff.equals(j), 1.0, 0.0) for j in range(payoffs)]
                y = rows_of(backwards.finish(forward.carried.read(), seeds, sums), self.shape)
                with repeat(last + 1) as done:
                    number = last - done
                    first = number * tape.stretch
                    steps = select(done.equals(0), taken - first, tape.stretch)
                    with when(~on_tape.get().equals(number)):
                        self._retake(number, steps)
                        on_tape.set(number)
                    with self._steps(first + steps - 1, steps, -1, backwards.stepper) as (k, back):
                        row, t = tape.checkpoints + k - first, tape.times.row(StepTime, k).t
                        carried = self._load(row)[:own] + self._load(row + 1)[own:]
                        y.write(back(carried, t, y.read(), sums))
                for v, derivative in enumerate(backwards.start(x0, y.read(), sums)):
                    out[payoff + (len(x0) + first_row + v * payoffs)] = derivative
