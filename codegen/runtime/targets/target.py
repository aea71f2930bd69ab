"""The facts of a processor by which kernels are laid out. None changes a bit of a result."""

from __future__ import annotations

from typing import NamedTuple

# The most paths in a vector on any target. Callers cut their paths into multiples of it.
WIDEST = 32


class Target(NamedTuple):
    """What a kernel needs to know of the processor that runs it."""

    register_lanes: int  # the doubles in one vector register
    short_steps: tuple[int, ...]  # in operations: each that a step is within doubles its vector
    has_fma: bool  # if not, a fused multiply-add is a slow call of the C library
    counters_ahead: int  # of Philox, that a kernel of one path draws at once: a power of 2
    inlined_uses: int  # of a function such as `sin` in one kernel, after which it is called
    stack_bytes: int  # for a kernel's scratch arrays; any more go on the heap
    spill_bytes: int  # of stack, for the vectors that do not fit the registers
    alignment: int  # of scratch arrays, in bytes
    path_lanes: int  # the paths in a vector of a model with arrays: at least 2
    polls_apart: int = 1  # steps from one look at the request to stop until the next
    has_grid: bool = False  # whether many threads share one call of a kernel, as on a GPU

    def best_width(self, operations: int = 0, registers: int = 0) -> int:
        """Return the paths in a vector, for a step of so many operations.

        Several registers' worth hides latency, until the code grows too long. A step that is known
        to need more `registers` than its length suggests gets those.
        """
        usual = 1 << sum(operations <= most for most in self.short_steps)
        return min(self.register_lanes * max(usual, registers), WIDEST)

    def widest_holding(self, vectors: int) -> int:
        """Return the most lanes, a power of 2, at which so many spilled vectors fit the stack."""
        return 1 << (max(self.spill_bytes // (8 * vectors), 1).bit_length() - 1)
