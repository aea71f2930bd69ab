"""Threads that share one path. Each takes a part of every loop, and then waits for the others."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from ..ir.calls import lane_by_lane
from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes
from ..ir.memory import Memory, Scalar, ScratchArray, fence
from ..targets.backend import backend

CELL_WORDS = 16  # between two threads' cells, so that they never share a cache line
_PATIENT_POLLS = 4000  # a few microseconds. After that the other thread may need this processor


class TeamSeat(NamedTuple):
    """One thread's place in its team."""

    rank: Scalar
    size: Scalar
    cells: ScratchArray  # the waits that each thread has reached, and then the leader's word


def team_cells(size: int) -> np.ndarray:
    """Return the cells of a new team of so many threads."""
    return np.zeros((size + 1) * CELL_WORDS, np.int64)


class Team:
    """The threads that step one vector together. No wait outlasts a request to stop."""

    def __init__(self, seat: TeamSeat, stop: Memory) -> None:
        self.seat, self.stop, self.waits = seat, stop, Variable(0)
        self.is_leader = seat.rank.equals(0)

    def goes_on(self) -> Lanes:
        """Whether nobody has asked to stop."""
        return self.stop.poll(0).equals(0)

    def share(self, count: Lanes) -> tuple[Lanes, Lanes]:
        """Return the first of so many pieces of work that are this thread's, and their end."""
        first, last = Variable(0), Variable(count)
        with when(self.seat.size > 1):
            first.set(count * self.seat.rank / self.seat.size)
            last.set(count * (self.seat.rank + 1) / self.seat.size)
        return first.get(), last.get()

    def wait(self) -> None:
        """Wait until every thread has come this far, and can see what the others wrote."""
        cells = self.seat.cells
        with when(self.seat.size > 1):
            self.waits.set(self.waits.get() + 1)
            fence()
            cells.post(self.seat.rank * CELL_WORDS, self.waits.get())
            with repeat(self.seat.size) as other:
                polls = Variable(0)
                with repeat_while(
                    lambda: (cells.poll(other * CELL_WORDS) < self.waits.get()) & self.goes_on()
                ):
                    polls.set(polls.get() + 1)
                    if hasattr(os, "sched_yield") and not backend().target.has_grid:
                        with when(polls.get() > _PATIENT_POLLS):
                            lane_by_lane("sched_yield")
            fence()

    def agreed(self, word: Lanes) -> Lanes:
        """Return the leader's word in every thread."""
        cell = self.seat.size * CELL_WORDS
        with when(self.is_leader):
            self.seat.cells.post(cell, word)
        self.wait()
        found = self.seat.cells.poll(cell)
        self.wait()
        return found
