"""The kernels of a model with arrays. Each takes vectors of paths through every step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, first_lane, lane_numbers, lift, select, to_float
from ..ir.memory import FlatArray, Scalar
from ..kernels.paths import vectors_of
from ..math.elementary import finite
from ..solver.grid import Save, Segment
from ..targets.backend import FLOAT, WORD, varying
from .description import ArrayModel
from .firing import GridEvents
from .increments import IncrementSource, firing_seed
from .links import LinkAdjoints
from .views import DenseView, clear_numbers, copy_numbers
from .workspace import NOT_FINITE, ArrayJob, Workspace, entry_count, total_entries


@contextmanager
def _workspaces(model: ArrayModel, paths: int, held: str, job: ArrayJob) -> Iterator[Workspace]:
    """Loop over the job's vectors of paths, each at its start."""
    work = Workspace(model, paths, held, job)
    with vectors_of(job.share, paths) as first, when(work.team.goes_on()):
        path = first + lane_numbers(work.loops.of_paths)
        work.begin(first, select(path < job.share.last, path, first))
        yield work


def _check_finite(work: Workspace, t: Lanes) -> None:
    """Fail if an entry of the state is not finite. One that left its domain is NaN."""
    width, header = max(work.paths, work.loops.padding), work.header
    begin, end = work.team.share((header.state + header.still) / work.loops.padding)
    with repeat(end - begin) as k:
        place = (begin + k) * work.loops.padding
        place = select(place < header.state, place, place - header.state + 2 * header.copy)
        is_lost = ~finite(work.job.arena.load(work.located(place) * work.paths, varying(width)))
        with when(is_lost, likely=False):
            lane, zero = first_lane(is_lost), lift(0, WORD)
            path, entry = (lane, zero) if work.paths > 1 else (zero, lane)
            work.fail(NOT_FINITE, t, path, to_float(place + entry))
    work.team.wait()


def _save(work: Workspace, views: Sequence[DenseView], slot: Lanes) -> None:
    """Write these arrays into the output, at one of its times."""
    output, length = work.job.output, total_entries(views)
    work.write_rows(views, output.values, slot * length, output.times * length)


def walk_arrays(model: ArrayModel, paths: int, held: str, job: ArrayJob) -> None:
    """Write the kernel of `simulate` and `integrate`, for vectors of so many paths."""
    with _workspaces(model, paths, held, job) as work:
        if work.trace.delayed:
            work.lines = model.delays.kernel_part(work)
            work.lines.fill()
        events = GridEvents(work) if work.dynamics.events else None
        noise, fires, output = IncrementSource(work), job.options.fires > 0, job.output
        turn, saved, segment = Variable(0), Variable(0), Variable(0)
        clock, unchecked = Variable(0.0, kind=FLOAT), Variable(0)
        now = Variable(job.timeline.segments.row(Segment, 0).start)
        # Turn 0 takes no step, so that conditions are read at the start by the same code.
        with repeat_while(lambda: (turn.get() <= job.timeline.steps) & work.team.goes_on()):
            taken = turn.get()
            start, h, steps = job.timeline.segments.row(Segment, segment.get())
            t, is_last = start + clock.get() * h, clock.get() + 1.0 >= steps
            with when(taken > 0):
                noise.draw(taken - 1, h)
                work.run(work.trace.step, t, h)
                work.take_turn()
                now.set(t + h)
                segment.set(select(is_last, segment.get() + 1, segment.get()))
                clock.set(select(is_last, 0.0, clock.get() + 1.0))
            if events:
                with when(fires):
                    work.run(work.trace.recall, now.get(), lift(0.0))
                    with when(taken > 0):
                        events.ring_clocks(t, h)
                        events.keep_dates(taken, t, h)
                    events.meet_conditions(now.get())

            def is_due() -> Lanes:
                return output.saves.row(Save, saved.get()).taken.equals(turn.get())

            unchecked.set(unchecked.get() + 1)
            with when(is_due() | (unchecked.get() > job.options.checked_every)):
                _check_finite(work, now.get())
                unchecked.set(0)
            with repeat_while(is_due):
                slot = output.saves.row(Save, saved.get()).slot
                with when(job.options.pays.equals(0)):
                    _save(work, work.views(work.trace.state), slot)
                if model.payoffs:
                    with when(job.options.pays > 0):
                        work.run(work.trace.payoffs, now.get(), lift(0.0))
                        _save(work, work.views(work.trace.payoffs.results), slot)
                work.team.wait()
                saved.set(saved.get() + 1)
            turn.set(taken + 1)


def record_array_noise(model: ArrayModel, paths: int, held: str, job: ArrayJob) -> None:
    """Write the kernel of `noise`, which fills the arrays of the job's source."""
    with _workspaces(model, paths, held, job) as work:
        steps, h = job.timeline.steps, job.timeline.segments.row(Segment, 0).step
        noise, [eta] = IncrementSource(work), work.views([work.trace.eta])
        with repeat(steps) as k:
            eta.store([], 1.0)
            noise.draw(k, h)
            length = total_entries(increments := work.views(work.trace.increments))
            if model.has_random_jumps:
                eta.store([], eta[()] * firing_seed(work))
            work.write_rows(increments, job.source.dW, k * length, steps * length)
            work.write_rows([eta], job.source.eta, k, steps)
            work.take_turn()


class SweepAction(NamedTuple):
    """One step of a reverse pass's schedule. A checkpoint is a copy of the state; -1 is none."""

    step: Scalar
    restored: Scalar  # the checkpoint that it starts from
    kept: Scalar  # the checkpoint that keeps the state before it
    kind: Scalar


GO_ON, TURN_ROUND, GO_BACK = range(3)  # take a step; then seed the adjoints; or reverse the step


class ReverseJob(NamedTuple):
    """The argument of the kernel `reverse_arrays`."""

    job: ArrayJob
    actions: FlatArray
    action_count: Scalar
    times: FlatArray  # the start and the length of each step
    weights: FlatArray  # of the payoffs, in the sum that is differentiated

    @property
    def paths(self) -> int:
        return self.job.paths


def reverse_arrays(model: ArrayModel, paths: int, held: str, reverse: ReverseJob) -> None:
    """Write the kernel that gives the payoffs, and the derivatives of a weighted sum of them.

    Each path's row has the payoffs, then the derivatives in the start, then in the parameters.
    The arena is followed by that of the adjoints, and then by the checkpoints.
    """
    job, zero = reverse.job, lift(0, WORD)
    with _workspaces(model, paths, held, job) as work:
        header, arena, trace, noise = work.header, job.arena, work.trace, IncrementSource(work)
        state, other, mirror = (x * paths for x in (header.state, header.copy, header.length))
        sums = [x.sums if isinstance(x, LinkAdjoints) else x for x in work.loops.gradients]

        def clear(first: Lanes, end: Lanes) -> None:
            clear_numbers(arena, first * paths, end - first, paths)

        def clear_temporary_adjoints() -> None:
            clear(header.length + header.temporaries, 2 * header.length)

        clear(header.length, 2 * header.length)
        for view in sums:
            clear_numbers(arena, view.copies[-1], entry_count(view), paths)
        with repeat(reverse.action_count) as number, when(work.team.goes_on()):
            k, restored, kept, kind = reverse.actions.row(SweepAction, number)
            t, h = reverse.times[2 * k], reverse.times[2 * k + 1]
            with when(restored >= 0):
                copy_numbers(arena, 2 * mirror + restored * state, zero, header.state, paths)
            with when(kept >= 0):
                copy_numbers(arena, zero, 2 * mirror + kept * state, header.state, paths)
            noise.forget()
            noise.draw(k, h)
            work.run(trace.step, t, h)
            with when(kind < GO_BACK):
                copy_numbers(arena, other, zero, header.state, paths)
            with when(kind.equals(TURN_ROUND)):
                _check_finite(work, t + h)
                work.run(trace.payoffs, t + h, lift(0.0))
                seeds = work.views(trace.payoffs.results, header.length)
                work.read_rows(seeds, reverse.weights, zero, zero)
                work.run(trace.payoffs, t + h, lift(0.0), backwards=True)
            with when(kind.equals(GO_BACK)):
                copy_numbers(arena, mirror, mirror + other, header.state, paths)
                clear(header.length, header.length + header.state)
                clear_temporary_adjoints()
                work.run(trace.step, t, h, backwards=True)
        clear_temporary_adjoints()
        work.run(trace.constants, lift(0.0), lift(0.0))  # later programs reused its temporaries
        work.run(trace.constants, lift(0.0), lift(0.0), backwards=True)
        views = [*work.views(trace.payoffs.results), *work.views(trace.state, header.length), *sums]
        work.write_rows(views, job.output.values, zero, total_entries(views))
