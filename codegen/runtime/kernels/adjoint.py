"""Walking a vector of paths back from the horizon, for the derivatives of its payoffs.

The walk forward keeps the state at checkpoints, and at every step since the last. Going back, each
earlier stretch is taken again from its checkpoint. So memory grows as the root of the steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, Real, lift, select, spread
from ..ir.memory import Rows, rows_of
from ..math.tables import TableSums

GROUPS = 16  # independent sums for each value of a table, which give its standard error


class AdjointDynamics(NamedTuple):
    """The adjoints of `Dynamics`. Each takes the adjoints y of what its twin gives."""

    finish: Callable[..., Sequence[Real]]  # (carried, y, sums)
    stepper: Callable[[Lanes], Callable[..., Sequence[Real]]]  # h -> (carried, t, dW, eta, y, sums)
    start: Callable[..., Sequence[Real]]  # (state, y, sums) -> the derivatives


class Reverse(NamedTuple):
    """What a module says of its reverse pass."""

    payoffs: int
    first: int  # the result at which the derivatives begin: for each variable, of each payoff
    carried: int
    kept: int  # the last of those: a step's adjoint reads them as they are after it

    def recorder(self, *arguments: Any) -> AdjointPass:
        return AdjointPass(self, *arguments)


class Tape(NamedTuple):
    stretch: Any  # steps from one checkpoint to the next; 0 if no derivative is wanted
    checkpoints: Any  # how many there is room for
    states: Any  # scratch: the checkpoints, and then every node of one stretch
    times: Any  # scratch: rows of `StepTime`
    sums: Any  # (walk, payoff, group, place in `packed`): the adjoints of the tables' cells
    size: Any  # of `packed`; 0 if those sums are not wanted
    group: Any  # of the first replicate
    by_path: Any  # 1 if there are no replicates, so that paths are dealt into the groups


class StepTime(NamedTuple):
    t: Any
    h: Any


class AdjointPass:
    """`hooks` is that of the walk, which knows the noise of any step."""

    def __init__(self, reverse: Reverse, tape: Tape, hooks: Any) -> None:
        self.reverse, self.tape, self.hooks = reverse, tape, hooks
        self.shape, self.width = hooks.carried.shape, hooks.carried.width

    def _store(self, row: Lanes, carried: Sequence[Real]) -> None:
        first = row * (self.reverse.carried * self.width)
        for i, x in enumerate(carried):
            self.tape.states[first + i * self.width] = spread(lift(x), self.shape)

    def _load(self, row: Lanes) -> list[Lanes]:
        first, count = row * (self.reverse.carried * self.width), self.reverse.carried
        return [self.tape.states.load(first + i * self.width, self.shape) for i in range(count)]

    def record(self, k: Lanes, t: Lanes, h: Lanes) -> None:
        tape, carried = self.tape, self.hooks.carried
        with when(tape.stretch > 0):
            tape.times[k * 2], tape.times[k * 2 + 1] = t, h
            number = k / tape.stretch
            self._store(tape.checkpoints + k - number * tape.stretch, carried.read())
            with when(k.equals(number * tape.stretch)):
                self._store(number, carried.read())

    @contextmanager
    def _steps(self, first: Lanes, count: Lanes, by: int, stepper: Any) -> Iterator[Any]:
        """A loop over steps. It gives each with its stepper, which equal steps share."""
        done = Variable(0)

        def next_time() -> Any:
            place = select(done.get() < count, first + done.get() * by, first)
            return self.tape.times.row(StepTime, place)

        with repeat_while(lambda: done.get() < count):
            h = next_time().h
            move = stepper(h)
            with repeat_while(lambda: (done.get() < count) & next_time().h.equals(h)):
                k = first + done.get() * by
                [noise] = self.hooks.noises(k, h)
                yield k, lambda carried, t, *more: move(carried, t, *noise, *more)
                done.set(done.get() + 1)

    def _retake(self, number: Lanes, steps: Lanes) -> None:
        tape, first = self.tape, number * self.tape.stretch
        self._store(tape.checkpoints, self._load(number))
        with self._steps(first, steps, 1, self.hooks.dynamics.stepper) as (k, advance):
            before = self._load(row := tape.checkpoints + k - first)
            after = advance(before, tape.times.row(StepTime, k).t).carried
            self._store(row + 1, self.hooks.held(before, after))

    def run(self, taken: Lanes, walk: Lanes, x0: Sequence[Lanes], out: Rows) -> None:
        """After a walk of so many steps. The derivatives go to their rows of `out`."""
        tape, hooks, (payoffs, first_row, count, kept) = self.tape, self.hooks, self.reverse
        own = count - kept
        backwards = hooks.dynamics.backwards
        with when(tape.stretch > 0):
            last = (taken - 1) / tape.stretch
            on_tape = Variable(last)
            self._store(tape.checkpoints + taken - last * tape.stretch, hooks.carried.read())
            group = tape.group + hooks.generator.replicate + hooks.monitor.path * tape.by_path
            with repeat(payoffs) as payoff:
                part = (walk * payoffs + payoff) * GROUPS + (group & (GROUPS - 1))
                sums = TableSums(tape.sums, part * tape.size, hooks.weight(), tape.size > 0)
                seeds = [select(payoff.equals(j), 1.0, 0.0) for j in range(payoffs)]
                y = rows_of(backwards.finish(hooks.carried.read(), seeds, sums), self.shape)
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
