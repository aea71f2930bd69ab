"""Where a kernel's scratch arrays live: small ones on the stack, and the rest on the heap."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir

from .lanes import WORD, builder

# LLVM has only opaque pointers from version 17 on. Older ones serve Numba 0.60 and 0.61.
OPAQUE_POINTERS = binding.llvm_version_info[0] >= 17

# A thread may have only 1 MB of stack, and the registers that LLVM spills need most of that.
_STACK_BYTES = 2**17
_SPILLED_NUMBERS = 2**16  # half a megabyte; the rest of a step near the size limit spills 0.3
_CACHE_LINE = 64


class _Heap:
    """The arrays that one kernel allocates in its `prologue`, and the stack that it has left."""

    def __init__(self, prologue: Any) -> None:
        self.prologue, self.stack_left = prologue, _STACK_BYTES
        self.blocks: list[Any] = []
        self.pointer = ir.PointerType() if OPAQUE_POINTERS else ir.IntType(8).as_pointer()

    def _function(self, name: str, returns: Any, takes: Any) -> Any:
        module = builder().module
        return module.globals.get(name) or ir.Function(
            module, ir.FunctionType(returns, [takes]), name
        )

    def allocate(self, size: int) -> Any:
        """By Python's raw allocator, which needs no GIL and has one name on every system."""
        allocator = self._function("PyMem_RawMalloc", self.pointer, WORD)
        allocator.return_value.add_attribute("noalias")
        with builder().goto_block(self.prologue):
            self.blocks.append(block := builder().call(allocator, [WORD(size + _CACHE_LINE)]))
            gap = builder().and_(
                builder().neg(builder().ptrtoint(block, WORD)), WORD(_CACHE_LINE - 1)
            )
            typed = {"source_etype": ir.IntType(8)} if OPAQUE_POINTERS else {}
            return builder().gep(block, [gap], **typed)

    def free(self) -> None:
        for block in self.blocks:
            builder().call(self._function("PyMem_RawFree", ir.VoidType(), self.pointer), [block])


_HEAPS: dict[Any, _Heap] = {}  # by the LLVM function that is being written


@contextmanager
def scratch_space(out_of_memory: Callable[[], None]) -> Iterator[None]:
    """Allocate before the block's code the large arrays that it asks for, and free them after.

    `out_of_memory` writes the code that leaves the function if the allocator fails.
    """
    function = builder().function
    prologue, body = builder().append_basic_block(), builder().append_basic_block()
    builder().branch(prologue)
    builder().position_at_end(body)
    heap = _HEAPS[function] = _Heap(prologue)
    try:
        yield
    finally:
        del _HEAPS[function]
    heap.free()
    with builder().goto_block(prologue):
        failed = ir.Constant(ir.IntType(1), 0)
        for block in heap.blocks:
            is_null = builder().icmp_unsigned("==", builder().ptrtoint(block, WORD), WORD(0))
            failed = builder().or_(failed, is_null)
        if heap.blocks:
            with builder().if_then(failed, likely=False):
                heap.free()
                out_of_memory()
        builder().branch(body)


def scratch_array(kind: Any, count: int) -> Any:
    """Return the address of an array that lasts as long as the kernel's call.

    It is on the stack if it takes at most a quarter of what is left there. So the total is bounded,
    and there stays room for the small arrays that LLVM can turn into registers.
    """
    size = 8 * count
    if heap := _HEAPS.get(builder().function):  # functions that a kernel calls hold only a vector
        if 4 * size > heap.stack_left:
            return heap.allocate(size)
        heap.stack_left -= size
    with builder().goto_entry_block():
        block = builder().alloca(ir.ArrayType(kind, count))
    block.align = _CACHE_LINE
    return block


def widest_holding(vectors: int) -> int:
    """Return the most lanes, a power of 2, at which so many spilled vectors fit on the stack."""
    return 2 ** (max(_SPILLED_NUMBERS // vectors, 1).bit_length() - 1)
