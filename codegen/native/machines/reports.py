"""Merging the reports of a GPU's threads into the one that the host reads."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays.workspace import ARRAY_FAULT, ARRAY_REPORT
from ...runtime.events.jumps import FAULT, FAULT_HEADER
from ...runtime.solver.description import Model
from ...runtime.solver.monitor import (
    FAILED_AT,
    FAILED_PATH,
    HEADER,
    PROBE_ABOVE,
    PROBES,
    TOO_MANY_PARTS,
    UNRESOLVED,
)
from .library import Cupy, GpuArray


class ReportPart(NamedTuple):
    """Places of a report that are all taken from the thread whose `rank` is least."""

    places: Sequence[int]
    rank: Callable[[GpuArray], GpuArray]  # of the reports, as (place, thread)


def report_parts(model: Any, size: int) -> list[ReportPart]:
    """The parts of a model's report of this size. Every other place is a count."""
    if not isinstance(model, Model):  # it has arrays
        return [ReportPart(range(ARRAY_REPORT), lambda rows: -rows[ARRAY_FAULT])]
    events = HEADER + len(model.state)
    parts = [
        ReportPart([FAILED_AT, FAILED_PATH, *range(HEADER, events)], lambda rows: rows[FAILED_AT]),
        ReportPart([TOO_MANY_PARTS], lambda rows: rows[TOO_MANY_PARTS]),
        ReportPart([UNRESOLVED], lambda rows: rows[UNRESOLVED]),
        ReportPart(  # those of the thread that met the fastest rate
            [PROBES, PROBE_ABOVE, *range(model.probes_begin, size)],
            lambda rows: -rows[PROBE_ABOVE] * (rows[PROBES] > 0),
        ),
    ]
    if model.events:
        fault = range(events, events + FAULT_HEADER)
        parts.append(ReportPart(fault, lambda rows: -rows[events + FAULT]))
    return parts


class MergedReport:
    """The host's report. Each thread starts from it, `without_counts`."""

    def __init__(self, model: Any, report: np.ndarray) -> None:
        self.report, self.parts = report, report_parts(model, len(report))
        self.is_count = np.ones(len(report), bool)
        for part in self.parts:
            self.is_count[list(part.places)] = False
        self.without_counts = np.where(self.is_count, 0.0, report)

    def take_in(self, cupy: Cupy, copies: GpuArray) -> None:
        """Bring in what the threads found. Their reports lie as (block, place, thread)."""
        rows = copies.swapaxes(0, 1).reshape(len(self.report), -1)
        chosen = cupy.stack([part.rank(rows) for part in self.parts]).argmin(1)
        columns, counts = rows[:, chosen].get(), rows.sum(1).get()
        self.report[self.is_count] += counts[self.is_count]
        for k, part in enumerate(self.parts):
            self.report[list(part.places)] = columns[list(part.places), k]
