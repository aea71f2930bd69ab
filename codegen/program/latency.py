"""Steps that are one long chain, where the processor waits unless a vector holds more paths."""

from collections.abc import Sequence

from .graph import LoopLevel, Node
from .schedule import always_needed, usual_cost
from .traversal import reachable

# Each takes 13 to 150 cycles to give its result, in which the processor could do other work.
_SLOW = {"div", "sqrt", "inverse_root", "root_power", "power"}
# A chain with this many of them is longer than the processor can see past.
_LONG_CHAIN = 6
# (registers, the most carried numbers, the most operations). With more numbers the registers spill,
# and with more operations the loop outgrows the processor's cache of instructions.
_CHOICES = ((8, 1, 128), (4, 3, 800))


def registers_for(roots: Sequence[Node], carried: int) -> int:
    """How many a vector should fill, or 0 if the step is no such chain."""
    waits: dict[Node, int] = {}
    for node in reachable(roots, always_needed):
        before = max((waits[arg] for arg in always_needed(node)), default=0)
        waits[node] = before + (node.op in _SLOW and node.loop_level == LoopLevel.STATE)
    if max(waits.values()) < _LONG_CHAIN:
        return 0
    cost = usual_cost(roots)
    return next((count for count, few, short in _CHOICES if carried <= few and cost <= short), 0)
