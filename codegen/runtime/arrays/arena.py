"""The memory in which a kernel works, as the host plans it. Lengths count entries of one path.

It holds two copies of the moving variables and the increments, of which each step reads one and
writes the other; the variables that only events change; the other arrays that outlast a program;
and the temporaries. A reverse pass has a second arena for the adjoints.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.labels import is_sparse
from ..ir.memory import Scalar
from .description import ArrayDynamics, ArrayModel, ArrayTrace
from .extents import ENTRY_LANES, Extent
from .packing import HELD_BY_PATH, HELD_SPARSE, RealPart
from .programs import ArraySlot, LoopRecorder, place_temporaries, slot_length

_NORMAL_WORK = 50  # operations to draw one
_LINK_WORK = 6  # dense entries that take as long as one link
_CALL_WORK = 100  # operations that a call of a loop costs, however short


class ArenaHeader(NamedTuple):
    """The first words of a plan. The offsets of the slots and of the programs' tables follow."""

    state: Scalar  # the length of the moving variables
    copy: Scalar  # and of those with the increments
    still: Scalar  # of the other variables
    temporaries: Scalar  # where they begin
    changes: Scalar  # where an event lists what it will write
    length: Scalar


class ArenaPlan(NamedTuple):
    """Where everything lies, for one set of sizes."""

    header: ArenaHeader
    words: np.ndarray
    trace: ArrayTrace
    dynamics: ArrayDynamics
    state_offsets: Sequence[int]
    padding: int
    work: float  # operations in one step of one path


class HostMatrix(NamedTuple):
    """What stands for an array parameter while the host plans."""

    cost: float  # of a sum along it, as a share of that along a dense matrix


def host_parameter(part: RealPart) -> object:
    """Return what the model's code is given for a parameter, when it runs on placeholders."""
    form, value, held = part
    if form.is_whole and not form.axes:
        return value
    if held != HELD_SPARSE:
        return HostMatrix(1.0)
    links = value.nnz if is_sparse(value) else np.count_nonzero(value)
    return HostMatrix(_LINK_WORK * links / math.prod(value.shape))


def plan_arena(
    model: ArrayModel,
    parts: Sequence[RealPart],
    paths: int,
    is_reversed: bool = False,
    delay_work: int = 0,
) -> ArenaPlan:
    """Plan the memory of a vector of so many paths. A reverse pass keeps every temporary."""
    recorder, padding = LoopRecorder(), ENTRY_LANES if paths == 1 else 1
    recorder.gradients = [None] * sum(part.form.name in model.differentiated for part in parts)
    dynamics = model.dynamics(list(map(host_parameter, parts)), None, recorder)
    trace = ArrayTrace(dynamics, recorder)
    swept = [ArraySlot(Extent(x.value.shape[1:])) for x in parts if x.held == HELD_BY_PATH]
    gradients = [gradient_slot(x) for x in parts if x.form.name in model.differentiated]

    offsets: dict[ArraySlot, int] = {}
    end = 0
    calls = (call for program in trace.programs for call in program.calls)
    zeros = [x for call in calls if call.is_idle for x in call.results if x not in trace.named]
    copies = (*trace.moving, *trace.increments, *trace.moved, *trace.next_increments)
    for slot in (*copies, *trace.still, *trace.lasting, *swept, *gradients):
        offsets[slot], end = end, end + slot_length(slot, padding)
    offsets |= dict.fromkeys(zeros, end)
    end += max((slot_length(slot, padding) for slot in zeros), default=0)
    groups = (trace.moving, trace.moving + trace.increments, trace.still)
    state, copy, still = (sum(slot_length(slot, padding) for slot in each) for each in groups)
    changes = max(
        place_temporaries(p, offsets, end, padding, not is_reversed) for p in trace.programs
    )
    length = changes + 2 * max((event.writes for event in dynamics.events), default=0)
    header = ArenaHeader(state, copy, still, end, changes, length)

    slots = [offsets[slot] for slot in (*swept, *gradients, *trace.named)]
    tables = [program.table(offsets).ravel() for program in trace.programs]
    firsts = np.cumsum([len(header) + len(slots) + len(tables), *map(len, tables[:-1])])
    words = np.concatenate([header, slots, firsts, *tables]).astype(np.int64)
    state_offsets = [offsets[slot] for slot in trace.state]
    return ArenaPlan(
        header, words, trace, dynamics, state_offsets, padding, _work(trace) + delay_work
    )


def gradient_slot(part: RealPart) -> ArraySlot:
    """Return a placeholder for a parameter's adjoints: one for each entry, or for each link."""
    shape = [part.value.nnz] if part.held == HELD_SPARSE else part.value.shape[1:]
    return ArraySlot(Extent(shape))


def _work(trace: ArrayTrace) -> float:
    """Return about how many operations one step of one path takes."""
    work = _CALL_WORK + _NORMAL_WORK * sum(
        math.prod(slot.extent.sizes) for slot in trace.increments
    )
    for call in (*trace.step.calls, *trace.rates.calls, *trace.conditions.calls):
        share = call.loop.linked[0].cost if call.loop.linked else 1
        work += _CALL_WORK + math.prod(call.loop.extent.sizes) * (1 + call.loop.work * share)
    return float(work)
