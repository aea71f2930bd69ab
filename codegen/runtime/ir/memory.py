"""Arrays inside a kernel: the caller's, scratch rows and constant tables."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np

from ..targets.backend import FLOAT, UNIFORM, WORD, Handle, Kind, Shape, backend
from .lanes import Lanes, Real, lift, select_each, shape_of, spread

# The fields of the records that cross into a kernel. Numba changes their types on the way.
Scalar = Any  # an int or a float in Python, and uniform `Lanes` in the kernel
FlatArray = Any  # a one-dimensional NumPy array in Python, and `Memory` in the kernel
# An array that a kernel writes says how the threads of a GPU's grid keep out of each other's way.
OutputArray = Annotated[FlatArray, "output"]  # each path has its own places, or they are added to
ScratchArray = Annotated[FlatArray, "scratch"]  # each thread has a copy, which is then dropped
ReportArray = Annotated[FlatArray, "report"]  # each has a copy, and those are merged
CounterArray = Annotated[FlatArray, "counter"]  # each has zeros, which are then added to it
StopArray = Annotated[FlatArray, "stop"]  # one word, which any thread or the host may set
Record = TypeVar("Record", bound=NamedTuple)


def _uniform_index(index: Lanes | int) -> Handle:
    """Return an index for the back end, or raise if it varies."""
    return spread(lift(index, WORD), UNIFORM).value


class Memory:
    """A flat array of numbers. Reading at a varying index gathers; any other index is uniform."""

    def __init__(self, pointer: Handle, kind: Kind, writable: bool = True) -> None:
        self.pointer, self.kind, self.writable = pointer, kind, writable

    def load(self, index: Lanes | int, shape: Shape) -> Lanes:
        """Read a number for each lane of the shape, from the index on."""
        value = backend().load(self.pointer, self.kind, _uniform_index(index), shape)
        return Lanes(value, self.kind, shape)

    def row(self, layout: type[Record], index: Lanes | int) -> Record:
        """Read one row of an array that holds rows of this named tuple."""
        size = len(layout._fields)
        return layout._make(self[index * size + k] for k in range(size))

    def poll(self, index: Lanes | int) -> Lanes:
        """Read a number that another thread may change."""
        value = backend().poll(self.pointer, self.kind, _uniform_index(index))
        return Lanes(value, self.kind, UNIFORM)

    def post(self, index: Lanes | int, x: Real) -> None:
        """Write a number that another thread may poll."""
        backend().post(self.pointer, self.kind, _uniform_index(index), lift(x, self.kind).value)

    def add(self, index: Lanes | int, x: Lanes) -> None:
        """Add a float from each lane, from the index on. Other threads may be doing the same."""
        backend().accumulate(self.pointer, self.kind, _uniform_index(index), x.shape, x.value)

    def __getitem__(self, index: Lanes | int) -> Lanes:
        if not (isinstance(index, Lanes) and index.shape.is_varying):
            return self.load(index, UNIFORM)
        value = backend().gather(self.pointer, self.kind, index.value, index.shape)
        return Lanes(value, self.kind, index.shape)

    def __setitem__(self, index: Lanes | int, x: Real) -> None:
        if not self.writable:
            raise TypeError("an array that is changed in place is read-only; pass a copy of it")
        x = lift(x, self.kind)
        backend().store(self.pointer, self.kind, _uniform_index(index), x.shape, x.value)


def fence() -> None:
    """Keep reads and writes on their side of a post or a poll, as other threads see them."""
    backend().fence()


class Rows:
    """Scratch rows of lanes, all of one shape. LLVM keeps them in registers where it can."""

    def __init__(self, count: int, shape: Shape, kind: Kind = FLOAT) -> None:
        self.count, self.shape, self.width = count, shape, shape.width
        self.memory = Memory(backend().scratch(kind, max(count, 1) * self.width), kind)

    def __getitem__(self, row: Lanes | int) -> Lanes:
        return self.memory.load(row * self.width, self.shape)

    def __setitem__(self, row: Lanes | int, x: Real) -> None:
        self.memory[row * self.width] = spread(lift(x, self.memory.kind), self.shape)

    def from_memory(self) -> Rows:
        """Return the same rows, such that what was written before is loaded and not remembered.

        Rows that outlive a branch and do not fit the registers would else be copied at its end.
        """
        if self.width == 1:
            return self
        rows, (pointer, kind) = copy.copy(self), (self.memory.pointer, self.memory.kind)
        rows.memory = Memory(backend().disguised(pointer, kind), kind)
        return rows

    def read(self) -> list[Lanes]:
        """Return every row."""
        return [self[row] for row in range(self.count)]

    def write(self, values: Sequence[Real]) -> None:
        """Set the rows, from the first on."""
        for row, x in enumerate(values):
            self[row] = x

    def write_in(self, lanes: Real, values: Sequence[Real]) -> None:
        """Set every row in these lanes. The other lanes keep what they hold."""
        self.write(select_each(lanes, values, self.read()))


def rows_of(values: Sequence[Real], least: Shape = UNIFORM) -> Rows:
    """Return new rows that hold the values, in a shape that is at least `least`."""
    rows = Rows(len(values), shape_of(values, least))
    rows.write(values)
    return rows


def constant_table(values: Sequence[float], kind: Kind = FLOAT) -> Memory:
    """Return the numbers as a read-only array in the kernel's own code."""
    data = np.array(values, float if kind == FLOAT else np.int64).tobytes()
    return Memory(backend().table(data), kind, writable=False)
