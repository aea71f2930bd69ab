"""The past of a vector of paths, inside a kernel: it is stored in lines, and recalled by taps.

A line holds each entry's values on the ticks, in order, and slides them back when it is full. So
for one path, a far tap serves `TICKS_AHEAD` ticks with one load of a vector.

Steps usually end on ticks. One that passes a tick stores the straight line's value there. One that
ends before the next stores, for now, where that line leads, and inputs are read between the two.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..data.arguments import NOTHING
from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, converted, fma, lift, select, to_float, to_word
from ..ir.memory import FlatArray, Scalar
from ..math.elementary import floor
from ..targets.backend import FLOAT, WORD, Shape, varying
from .delay_taps import TAP_GROUP, TICKS_AHEAD
from .packing import words_from
from .programs import ArraySlot, LoopCall, LoopRecorder, ModelLoop, StageNumbers
from .views import DenseView
from .workspace import LoopStage, Workspace

_BLOCK_BITS = TICKS_AHEAD.bit_length() - 1


class DelayTables(NamedTuple):
    """What a kernel is told of the delays. Lengths count one path's numbers."""

    # The ticks of the history before the start, the length of its rows, and where each real
    # variable lies in those; a `LineHeader` for each line, an `InputHeader` for each input; and
    # then the first tap of each target.
    words: FlatArray
    offsets: FlatArray  # of each tap's value in its line, when the line has just slid
    weights: FlatArray
    length: Scalar  # of the memory that the lines and the sums need, after the arena's
    history: FlatArray = NOTHING  # a row for each tick, up to the start
    tick: Scalar = 1.0
    start: Scalar = 0.0
    slack: Scalar = 0.0  # of a tick: a time that is nearer to one differs from it by rounding


class LineHeader(NamedTuple):
    """Where a line lies. An entry's row has `kept` earlier ticks, and room for a `period` more."""

    first: Scalar
    kept: Scalar
    period: Scalar
    stride: Scalar  # from row to row
    is_centred: Scalar


class InputHeader(NamedTuple):
    sums: Scalar  # where those of the far taps lie: for each target, two blocks of ticks
    near: Scalar  # in the words: each target's first near tap
    far: Scalar


class DelayCalls:
    """Records the calls by which a model's functions use the lines."""

    def __init__(self, recorder: LoopRecorder) -> None:
        self.recorder, self.loops = recorder, dict[object, ModelLoop]()

    def _call(self, action: tuple[Any, ...], array: ArraySlot, **numbers: float) -> None:
        """Record a call of a method of `DelayLines`, with its first arguments."""

        def body(lines: DelayLines, stage: LoopStage, view: DenseView) -> None:
            action[0](lines, *action[1:], stage, view)

        loop = ModelLoop(self.recorder, body, array.extent, 0, 1, None, 0, [])
        call = LoopCall(self.loops.setdefault(action, loop), [array], [], StageNumbers(**numbers))
        self.recorder.calls.append(call)

    def record(self, array: ArraySlot, line: int) -> None:
        """Store an array as it is at the start of a step."""
        self._call((DelayLines.store, line), array, keep=1.0)

    def foresee(self, array: ArraySlot, line: int, at: float = 0.0) -> None:
        """Store it for now, at this share of the step."""
        self._call((DelayLines.store, line), array, at=at)

    def recall(self, array: ArraySlot, line: int, input: int, at: float = 0.0) -> None:
        """Fill a delayed input from its line, at this share of the step."""
        self._call((DelayLines.recall, line, input), array, at=at)


class DelayLines:
    """The lines of one vector of paths."""

    def __init__(self, work: Workspace) -> None:
        lines = sum(not call.results for call in work.trace.remember.calls)
        inputs = len(work.trace.delayed)
        self.work, self.tables, self.arena = work, work.job.past, work.job.arena
        self.shape, words = work.loops.of_paths, words_from(work.job.past.words, 0)
        self.depth, self.row_length = next(words), next(words)
        self.places = [next(words) for _ in work.trace.state]
        self.lines = [LineHeader(*(next(words) for _ in LineHeader._fields)) for _ in range(lines)]
        self.inputs = [
            InputHeader(*(next(words) for _ in InputHeader._fields)) for _ in range(inputs)
        ]
        self.origins = [Variable(0) for _ in self.lines]  # the tick at which each last slid
        self.latest = [Variable(0.0, kind=FLOAT) for _ in self.lines]  # in ticks, of a final store
        self.blocks = [Variable(0) for _ in self.inputs]  # the first whose sums are not yet taken

    def fill(self) -> None:
        """Store the history. The state takes its values in turn, and then its start again."""
        work, tables, zero = self.work, self.tables, lift(0, WORD)
        state = work.views(work.trace.state)
        with repeat(self.depth + 1) as k:
            for view, place in zip(state, self.places, strict=True):
                with when(place >= 0):
                    work.read_rows([view], tables.history, k * self.row_length + place, zero)
            work.team.wait()
            t = fma(to_float(k - self.depth), tables.tick, tables.start)
            work.run(work.trace.remember, t, lift(0.0))
        with when(self.row_length > 0):
            work.read_rows(state, work.job.values.start, zero, work.job.values.start_stride)
        work.team.wait()

    def _in_ticks(self, t: Lanes) -> tuple[Lanes, Lanes]:
        """Return the last tick up to this time, and the share of a tick since then."""
        ticks = (t - self.tables.start) / self.tables.tick
        whole = floor(ticks + self.tables.slack)
        return to_word(whole), select(ticks - whole > self.tables.slack, ticks - whole, 0.0)

    def _place(self, number: Lanes) -> Lanes:
        """Return where one of the numbers after the arena's lies."""
        return (self.work.header.length + number) * self.work.paths

    def _load(self, number: Lanes) -> Lanes:
        return self.arena.load(self._place(number), self.shape)

    @contextmanager
    def _rows(self, line: LineHeader, view: DenseView) -> Iterator[tuple[Lanes, Lanes]]:
        """Loop over this thread's entries, with each one's value and the start of its row."""
        with self.work.flat_entries(view) as (places, entry):
            yield view[places], line.first + entry.at(0) * line.stride

    def store(self, number: int, stage: LoopStage, view: DenseView) -> None:
        """Store an array at the stage's time. With `keep`, no later call is for an earlier time."""
        line, origin, latest = self.lines[number], self.origins[number], self.latest[number]
        (tick, share), is_final, arena = self._in_ticks(stage.t), lift(stage.keep) > 0.0, self.arena
        with when(is_final & (tick - origin.get() >= line.period), likely=False):
            with self._rows(line, view) as (_, row), repeat(line.kept + 1) as k:
                arena[self._place(row + k)] = self._load(row + k + (tick - origin.get()))
            origin.set(tick)
        slot = line.kept + (tick - origin.get())
        is_centred = is_final & (line.is_centred > 0) & tick.equals(0) & share.equals(0.0)
        is_plain = share.equals(0.0) & ~is_centred
        with when(is_plain & (slot >= 0), likely=True), self._rows(line, view) as (x, row):
            arena[self._place(row + slot)] = x
        with when(~is_plain, likely=False), self._rows(line, view) as (x, row):
            behind, stored = to_float(tick) - latest.get(), self._load(row + slot)
            before = self._load(row + select(behind < 1.0, line.stride - 1, slot - 1))
            passed = fma(x - before, behind / (behind + share), before)
            on_tick = select(is_centred, (stored + x) * 0.5, select(behind > 0.0, passed, stored))
            arena[self._place(row + slot)] = on_tick
            arena[self._place(row + slot + 1)] = on_tick + (x - on_tick) / share
            with when(is_final):
                arena[self._place(row + (line.stride - 1))] = x
        latest.set(select(is_final, to_float(tick) + share, latest.get()))

    def recall(self, line: int, number: int, stage: LoopStage, view: DenseView) -> None:
        """Fill a delayed input, at the stage's time."""
        header, block, words = self.inputs[number], self.blocks[number], self.tables.words
        zero = (
            self.lines[line].first - self.origins[line].get()
        )  # from which offsets count at tick 0
        tick, share = self._in_ticks(stage.t)
        last = select(share > 0.0, tick + 1, tick)
        block.set(select(block.get() < tick >> _BLOCK_BITS, tick >> _BLOCK_BITS, block.get()))
        with repeat_while(lambda: block.get() <= last >> _BLOCK_BITS):
            self._add_far_taps(header, view, zero, block.get() << _BLOCK_BITS)
            block.set(block.get() + 1)
        with repeat(last - tick + 1) as later, self.work.flat_entries(view) as (places, entry):
            now, target = tick + later, entry.at(0)
            total = Variable(self._load(self._sums(header, target, now)))
            first = words[header.near + target]
            with repeat(words[header.near + target + 1] - first) as k:
                total.set(
                    self._with_tap(total.get(), first + k, self._place(zero + now), self.shape)
                )
            with when(later > 0, likely=False):
                total.set(fma(total.get() - view[places], share, view[places]))
            view.store(places, total.get())

    def _sums(self, header: InputHeader, target: Lanes, tick: Lanes) -> Lanes:
        """Return the number that holds the sum of a target's far taps for a tick."""
        return header.sums + target * (2 * TICKS_AHEAD) + (tick & (2 * TICKS_AHEAD - 1))

    def _with_tap(self, total: Lanes, tap: Lanes, first: Lanes, shape: Shape) -> Lanes:
        """Return the total plus a tap's term, where offsets count from the place `first`."""
        place = first + converted(self.tables.offsets[tap], WORD) * self.work.paths
        return fma(self.arena.load(place, shape), self.tables.weights[tap], total)

    def _add_far_taps(self, header: InputHeader, view: DenseView, zero: Lanes, tick: Lanes) -> None:
        """Take the sums for a block of ticks. With one path, a vector holds them all."""
        words, paths = self.tables.words, self.work.paths
        shape, vectors = (varying(TICKS_AHEAD), 1) if paths == 1 else (self.shape, TICKS_AHEAD)
        with self.work.flat_entries(view) as (_, entry), repeat(vectors) as later:
            target, base = entry.at(0), self._place(zero + tick + later)
            first, end = words[header.far + target], words[header.far + target + 1]
            totals: list[Any] = [Variable(0.0, shape, FLOAT) for _ in range(TAP_GROUP)]
            with repeat((end - first) / TAP_GROUP) as group:
                for k, total in enumerate(totals):
                    total.set(
                        self._with_tap(total.get(), first + group * TAP_GROUP + k, base, shape)
                    )
            place = self._place(self._sums(header, target, tick + later))
            self.arena[place] = sum((total.get() for total in totals[1:]), totals[0].get())
