"""Where a kernel's scratch arrays live: small ones on the stack, and the rest on the heap."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir

from .target import Target

LlvmObject = Any  # a builder, block, type or value of llvmlite's, which has no annotations

# LLVM has only opaque pointers from version 17 on. Older ones serve Numba 0.60 and 0.61.
OPAQUE_POINTERS = binding.llvm_version_info[0] >= 17
INT1, INT8, INT32, INT64 = map(ir.IntType, (1, 8, 32, 64))


def declared(builder: LlvmObject, name: str, returns: LlvmObject, *takes: LlvmObject) -> LlvmObject:
    """Return the module's function of this name, which is declared at its first use."""
    module = builder.module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(returns, takes), name)


class ScratchSpace:
    """The stack that one kernel has left, and the arrays that it allocates before its body."""

    def __init__(self, builder: LlvmObject, target: Target) -> None:
        self.builder, self.alignment = builder, target.alignment
        self.stack_left = target.stack_bytes
        self.blocks: list[LlvmObject] = []
        self.pointer = ir.PointerType() if OPAQUE_POINTERS else INT8.as_pointer()
        self.prologue, self.body = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(self.prologue)
        builder.position_at_end(self.body)

    def reserve_stack(self, size: int) -> bool:
        """Take these bytes of the stack if they are at most a quarter of what is left, and say so.

        So the total is bounded, and room stays for the small arrays that LLVM turns into registers.
        """
        fits = 4 * size <= self.stack_left
        self.stack_left -= size * fits
        return fits

    def allocate(self, size: int) -> LlvmObject:
        """Return the address of so many bytes on the heap.

        They come from Python's raw allocator, which needs no GIL and has one name on every system.
        """
        builder = self.builder
        allocator = declared(builder, "PyMem_RawMalloc", self.pointer, INT64)
        allocator.return_value.add_attribute("noalias")
        with builder.goto_block(self.prologue):
            self.blocks.append(block := builder.call(allocator, [INT64(size + self.alignment)]))
            gap = builder.and_(
                builder.neg(builder.ptrtoint(block, INT64)), INT64(self.alignment - 1)
            )
            return builder.gep(block, [gap], **{"source_etype": INT8} if OPAQUE_POINTERS else {})

    def close(self, out_of_memory: Callable[[], None]) -> None:
        """Free the arrays after the body. `out_of_memory` writes the exit if one was refused."""
        builder = self.builder
        self._free()
        with builder.goto_block(self.prologue):
            failed = INT1(0)
            for block in self.blocks:
                is_null = builder.icmp_unsigned("==", builder.ptrtoint(block, INT64), INT64(0))
                failed = builder.or_(failed, is_null)
            if self.blocks:
                with builder.if_then(failed, likely=False):
                    self._free()
                    out_of_memory()
            builder.branch(self.body)

    def _free(self) -> None:
        for block in self.blocks:
            free = declared(self.builder, "PyMem_RawFree", ir.VoidType(), self.pointer)
            self.builder.call(free, [block])
