"""Loops, branches and memory inside a kernel."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from .lanes import (
    BUILDERS,
    FLOAT,
    INDEX,
    MASK,
    WORD,
    Lanes,
    Real,
    any_lane,
    builder,
    call,
    lane_of,
    lift,
    rounded,
    select,
    spread,
    vector_of,
)
from .scratch import OPAQUE_POINTERS, scratch_array


@contextmanager
def when(condition: Lanes, likely: bool | None = None) -> Iterator[None]:
    """Run the block, for all lanes, if the condition holds in any."""
    with builder().if_then(any_lane(condition).value, likely):
        yield


@contextmanager
def repeat(count: Lanes | int) -> Iterator[Lanes]:
    done = Variable(0)
    with repeat_while(lambda: done.get() < count):
        index = done.get()
        yield index
        done.set(index + 1)


@contextmanager
def repeat_while(condition: Callable[[], Lanes]) -> Iterator[None]:
    test, body, done = (builder().append_basic_block() for _ in range(3))
    builder().branch(test)
    builder().position_at_end(test)
    builder().cbranch(any_lane(condition()).value, body, done)
    builder().position_at_end(body)
    yield
    builder().branch(test)
    builder().position_at_end(done)


class Memory:
    """A flat array of numbers. An index that differs by lane gathers."""

    def __init__(self, pointer: Any, kind: Any, writable: bool = True) -> None:
        self.pointer, self.kind, self.writable = pointer, kind, writable

    def _address(self, index: Lanes | int, width: int = 1) -> Any:
        offset = [lift(index, WORD).value]
        if not OPAQUE_POINTERS:
            address = builder().gep(builder().bitcast(self.pointer, self.kind.as_pointer()), offset)
            return builder().bitcast(address, vector_of(self.kind, width).as_pointer())
        address = builder().gep(self.pointer, offset, source_etype=self.kind)
        address.type = ir.PointerType()  # llvmlite would hand on the base's type, if it has one
        return address

    def load(self, index: Lanes | int, width: int) -> Lanes:
        typed = {"typ": vector_of(self.kind, width)} if OPAQUE_POINTERS else {}
        return Lanes(builder().load(self._address(index, width), align=1, **typed))

    def row(self, layout: Any, index: Lanes | int) -> Any:
        """Of an array that holds rows of this named tuple."""
        size = len(layout._fields)
        return layout(*(self[index * size + k] for k in range(size)))

    def poll(self, index: int) -> Lanes:
        """Read a number that another thread may change."""
        typed = {"typ": self.kind} if OPAQUE_POINTERS else {}
        return Lanes(builder().load_atomic(self._address(index), "monotonic", 8, **typed))

    def __getitem__(self, index: Lanes | int) -> Lanes:
        if not isinstance(index, Lanes) or index.width == 1:
            return self.load(index, 1)
        width, result = index.width, vector_of(self.kind, index.width)
        first = self._address(0)
        offsets = Lanes(builder().ptrtoint(first, WORD)) + (index << 3)
        addresses = builder().inttoptr(offsets.value, vector_of(first.type, width))
        name = f"llvm.masked.gather.v{width}{'f' if self.kind == FLOAT else 'i'}64.v{width}p0"
        every = spread(lift(True), width).value
        return call(name, result, addresses, INDEX(8), every, ir.Constant(result, None))

    def __setitem__(self, index: Lanes | int, x: Real) -> None:
        if not self.writable:
            raise TypeError("an array that is changed in place is read-only; pass a copy of it")
        x = lift(x, self.kind)
        builder().store(x.value, self._address(index, x.width), align=1)


class Rows:
    """Scratch rows of lanes. LLVM keeps them in registers where it can."""

    def __init__(self, count: int, width: int, kind: Any = FLOAT) -> None:
        self.memory = Memory(scratch_array(kind, max(count, 1) * width), kind)
        self.count, self.width = count, width

    def __getitem__(self, row: Lanes | int) -> Lanes:
        return self.memory.load(row * self.width, self.width)

    def __setitem__(self, row: Lanes | int, x: Real) -> None:
        self.memory[row * self.width] = spread(lift(x, self.memory.kind), self.width)

    def read(self) -> list[Lanes]:
        return [self[row] for row in range(self.count)]

    def write(self, values: Sequence[Real]) -> None:
        for row, x in enumerate(values):
            self[row] = x

    def write_in(self, lanes: Real, values: Sequence[Real]) -> None:
        """The other lanes keep what they hold."""
        self.write([select(lanes, new, old) for new, old in zip(values, self.read(), strict=True)])


def rows_of(values: Sequence[Real], width: int = 1) -> Rows:
    width = max([width, *(x.width for x in values if isinstance(x, Lanes))])
    rows = Rows(len(values), width)
    rows.write(values)
    return rows


def constant_table(values: Sequence[float], kind: Any = FLOAT) -> Memory:
    data = bytearray(np.array(values, float if kind == FLOAT else np.int64).tobytes())
    module, array = builder().module, ir.Constant(ir.ArrayType(ir.IntType(8), len(data)), data)
    table = ir.GlobalVariable(module, array.type, module.get_unique_name("table"))
    table.linkage, table.global_constant, table.initializer = "internal", True, array
    table.align = 8
    return Memory(table, kind, writable=False)


class Variable:
    """A value that a loop or a branch may change."""

    def __init__(self, initial: Real, width: int = 1, kind: Any = WORD) -> None:
        initial = lift(initial, kind)
        self.kind, self.width = initial.kind, max(width, initial.width)
        with builder().goto_entry_block():
            self.slot = builder().alloca(vector_of(self.kind, self.width))
        self.set(initial)

    def get(self) -> Lanes:
        typed = {"typ": vector_of(self.kind, self.width)} if OPAQUE_POINTERS else {}
        return Lanes(builder().load(self.slot, **typed))

    def set(self, x: Real) -> None:
        builder().store(spread(lift(x, self.kind), self.width).value, self.slot)


def override(
    condition: Real, rare: Callable[[], Sequence[Real]], usual: Sequence[Real]
) -> list[Lanes]:
    """`rare()` in the lanes where the condition holds, else `usual`; it runs only if needed."""
    condition = lift(condition, MASK)
    skipped = builder().block
    with when(condition):
        chosen = [select(condition, a, b) for a, b in zip(rare(), usual, strict=True)]
        taken = builder().block
    return _merged(chosen, taken, usual, skipped)


def either(
    condition: Lanes,
    general: Callable[[], Sequence[Lanes]],
    short: Callable[[], Sequence[Lanes]],
    likely: bool | None = None,
) -> list[Lanes]:
    """`general()` if the condition holds in any lane, else `short()`: only one of them runs.

    If it can differ between lanes, they must give the same bits where it does not hold.
    """
    with builder().if_else(any_lane(condition).value, likely) as (then, otherwise):
        with then:
            chosen, taken = general(), builder().block
        with otherwise:
            kept, skipped = short(), builder().block
    return _merged(chosen, taken, kept, skipped)


def _merged(
    chosen: Sequence[Lanes], taken: Any, usual: Sequence[Real], skipped: Any
) -> list[Lanes]:
    """The values from whichever of the two blocks ran. The chosen ones are at least as wide."""
    with builder().goto_block(skipped):
        kept = [spread(lift(b), a.width) for a, b in zip(chosen, usual, strict=True)]
    merged = [builder().phi(a.value.type) for a in chosen]
    for phi, a, b in zip(merged, chosen, kept, strict=True):
        phi.add_incoming(a.value, taken)
        phi.add_incoming(b.value, skipped)
    return [Lanes(phi) for phi in merged]


def limited_inlining(function: Callable[..., Lanes]) -> Callable[..., Lanes]:
    """Inlined for its first uses, then called: LLVM takes minutes on a thousand copies."""

    def use(*operands: Real) -> Lanes:
        arguments = [rounded(lift(x)) for x in operands]
        uses = vars(builder().module).setdefault("uses", Counter())
        uses[name := _name_for(function, arguments)] += 1
        return (
            rounded(function(*arguments))
            if uses[name] <= 24
            else call_outlined(function, *arguments)
        )

    return use


def _name_for(function: Callable[..., Lanes], arguments: Sequence[Lanes]) -> str:
    return "_".join(["nvsde", function.__name__, *(str(x.width) for x in arguments)])


def call_outlined(function: Callable[..., Lanes], *arguments: Lanes) -> Lanes:
    """Not inlined: the kernel holds one copy of it."""
    name, module = _name_for(function, arguments), builder().module
    result = vector_of(FLOAT, max(x.width for x in arguments))
    if name not in module.globals:
        kinds = [x.value.type for x in arguments]
        body = ir.Function(module, ir.FunctionType(result, kinds), name)
        body.linkage = "internal"
        body.attributes.add("noinline")
        BUILDERS.append(ir.IRBuilder(body.append_basic_block()))
        try:
            value = function(*map(Lanes, body.args)).value
            builder().ret(value)
        finally:
            BUILDERS.pop()
    return call(name, result, *(x.value for x in arguments))


def lane_by_lane(name: str, *operands: Real) -> Lanes:
    """A function of the C maths library, the one behind Python's `math`. It is not vectorised."""
    width = max(lift(x).width for x in operands)
    result = Rows(1, width)
    with repeat(width) as lane:
        result.memory[lane] = call(name, FLOAT, *(lane_of(x, lane).value for x in operands))
    return result[0]
