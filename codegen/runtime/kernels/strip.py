"""The results of a strip of payoffs after one walk, by a loop over its entries."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ..ir.control import Variable, repeat, repeat_while
from ..ir.lanes import Lanes, Real
from ..ir.memory import FlatArray, Rows, Scalar, ScratchArray
from ..solver.description import StripForm


class StripJob(NamedTuple):
    """The entries of a strip that share a walk."""

    count: Scalar
    constants: FlatArray  # (entry, constant)
    dates: FlatArray  # (entry, date): its place among the `nodes`
    nodes: FlatArray  # of the grid, in order, at which the walk is recorded; and then one beyond it
    records: ScratchArray  # (place among the nodes, recorded number, lane)


class StripLoop:
    """Records a walk's fixings on each date, and then gives each entry those of its own dates.

    During the walk each date is the horizon, so that a fixing follows its argument all the way.
    """

    def __init__(self, form: StripForm, job: StripJob, carried: Rows) -> None:
        self.form, self.job, self.carried, self.passed = form, job, carried, Variable(0)

    def _place(self, date: Lanes, number: int) -> Lanes:
        return (date * len(self.form.recorded) + number) * self.carried.width

    def record(self, node: Lanes) -> None:
        """Record the fixings as they are now, for each date up to this node that has none yet."""
        if not self.form.recorded:
            return
        with repeat_while(lambda: self.job.nodes[self.passed.get()] <= node):
            for number, (row, _) in enumerate(self.form.recorded):
                self.job.records[self._place(self.passed.get(), number)] = self.carried[row]
            self.passed.set(self.passed.get() + 1)

    @contextmanager
    def results(
        self, of_entry: Callable[..., Sequence[Real]]
    ) -> Iterator[tuple[Lanes, Sequence[Real]]]:
        """Loop over the entries. Yield each one's number and results."""
        form, job, carried = self.form, self.job, self.carried.read()
        with repeat(job.count) as entry:
            for number, (row, date) in enumerate(form.recorded):
                place = self._place(job.dates[entry * form.dates + date], number)
                carried[row] = job.records.load(place, self.carried.shape)
            constants = [job.constants[entry * form.constants + k] for k in range(form.constants)]
            yield entry, of_entry(carried, constants)
