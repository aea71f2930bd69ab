"""A model's step as a list of calls of its loops, and the memory that their results need.

The step is plain Python, and is run once on placeholders. A kernel then holds each loop once,
however often the step calls it, and reads the calls from a table. So no size is in its code.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .extents import ENTRY_LANES, Extent


class ArraySlot:
    """A placeholder for an array that a kernel works on."""

    def __init__(self, extent: Extent) -> None:
        self.extent = extent


class StageNumbers(NamedTuple):
    """What differs between calls of one loop, apart from its arrays."""

    at: Any = 0.0  # the time at which it reads the model, as a share of the step
    share: Any = 0.0  # how far it follows a field
    keep: Any = 0.0  # of the stage before, in a Runge-Kutta method


class LoopCall(NamedTuple):
    """One call of a loop."""

    loop: ModelLoop
    arguments: Sequence[ArraySlot]
    results: Sequence[ArraySlot]
    numbers: StageNumbers

    @property
    def is_idle(self) -> bool:
        """Whether the host's plan has it sum along a matrix of zeros, such as an imaginary part."""
        return bool(self.loop.linked and not self.loop.linked[0].cost)


class ModelLoop(NamedTuple):
    """Formulas for one entry of some arrays. Calling it on placeholders records a call."""

    recorder: LoopRecorder
    body: Callable[..., Any]  # of the indices, the stage and the arrays
    extent: Extent
    results: int
    width: int  # the most entries in a vector
    linked: Any  # the matrix and axis along which it sums, if that is all and its lanes fit
    work: Any  # operations for each entry, were that matrix dense
    adjoint: list[Callable[..., None]]  # its reverse, if derivatives are taken

    def __call__(self, *arguments: ArraySlot, **numbers: float) -> list[ArraySlot]:
        results = [ArraySlot(self.extent) for _ in range(self.results)]
        self.recorder.calls.append(LoopCall(self, arguments, results, StageNumbers(**numbers)))
        return results

    def reversed_by(self, adjoint: Callable[..., None]) -> None:
        """Decorate the function that passes the adjoints of its results to its arguments."""
        self.adjoint.append(adjoint)


class LoopRecorder:
    """Makes a model's loops, and records their calls."""

    def __init__(self) -> None:
        self.calls: list[LoopCall] = []
        self.gradients: Sequence[Any] = ()  # the adjoints of the parameters

    def over(
        self,
        *sizes: Any,
        results: int = 1,
        lanes: int = -1,
        width: int = ENTRY_LANES,
        linked: Any = None,
        work: Any = 1,
    ) -> Callable[[Callable[..., Any]], ModelLoop]:
        """Decorate the formulas for one entry of arrays of these sizes."""
        extent = Extent(sizes, lanes)
        return lambda body: ModelLoop(self, body, extent, results, width, linked, work, [])

    def record(self, function: Callable[..., Sequence[Any]], *arguments: Any) -> LoopProgram:
        """Return the calls that the function makes, and what it returns."""
        self.calls = []
        results = function(*arguments)
        return LoopProgram(self.calls, results)


class LoopProgram(NamedTuple):
    """Calls of loops, in order, and the arrays that are their purpose."""

    calls: Sequence[LoopCall]
    results: Sequence[ArraySlot]

    @property
    def loops(self) -> list[LoopCall]:
        """The first call of each loop. The table numbers the loops in this order."""
        return list({id(call.loop): call for call in reversed(self.calls)}.values())

    @property
    def row_length(self) -> int:
        """The words of a call in the table: its loop, and where each of its arrays begins."""
        return 1 + max((len(c.arguments) + len(c.results) for c in self.calls), default=0)

    def table(self, offsets: Mapping[ArraySlot, int]) -> np.ndarray:
        """Return a row for each call. One that is idle names no loop."""
        numbers = {id(call.loop): k for k, call in enumerate(self.loops)}
        rows = np.zeros((len(self.calls), self.row_length), np.int64)
        for row, call in zip(rows, self.calls, strict=True):
            own = [numbers[id(call.loop)], *(offsets[x] for x in (*call.arguments, *call.results))]
            row[: len(own)] = [-1] if call.is_idle else own
        return rows


def slot_length(slot: ArraySlot, padding: int) -> int:
    """Return the entries that an array takes on the host's plan, with its padding."""
    sizes = [max(size, 0) for size in slot.extent.sizes]
    return int(Extent(sizes, slot.extent.lanes).strides(padding)[1])


def place_temporaries(
    program: LoopProgram, offsets: dict[ArraySlot, int], first: int, padding: int, reuses: bool
) -> int:
    """Give an offset from `first` on to each result that has none, and return the end of them.

    If it `reuses`, an array that no later call reads gives its memory to the next of its length.
    """
    last_use = {x: k for k, c in enumerate(program.calls) for x in (*c.results, *c.arguments)}
    free: dict[int, list[int]] = {}
    own, end = set(), first
    for k, call in enumerate(program.calls):
        for slot in (x for x in call.results if x not in offsets):
            if spare := free.get(length := slot_length(slot, padding)):
                offsets[slot] = spare.pop()
            else:
                offsets[slot], end = end, end + length
            own.add(slot)
        for slot in dict.fromkeys((*call.arguments, *call.results)):
            if reuses and slot in own and last_use[slot] == k:
                free.setdefault(slot_length(slot, padding), []).append(offsets[slot])
    return end
