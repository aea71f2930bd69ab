"""The facts by which kernels in C and in CUDA are laid out, on whichever machine."""

from ..runtime.targets.cpu import PATH_LANES
from ..runtime.targets.target import Target
from .text.vectors import REGISTER_LANES

C_TARGET = Target(
    register_lanes=REGISTER_LANES,
    short_steps=(400, 1500),
    has_fma=True,
    counters_ahead=16,
    inlined_uses=0,  # so that the text calls `exp` by name, and the compiler decides
    stack_bytes=2**17,
    spill_bytes=2**19,
    alignment=8,
    path_lanes=PATH_LANES,
)

# Each thread is a vector of one path.
CUDA_TARGET = C_TARGET._replace(
    register_lanes=1,
    short_steps=(),
    counters_ahead=1,
    stack_bytes=2**13,  # the driver sets a thread's stack aside for all that could run at once
    path_lanes=2,
    polls_apart=256,  # every thread reads the same word, so reads at each step would queue
    has_grid=True,
)
