"""Reading several neighbouring numbers at each lane's index.

A gather takes one load for each number. Here a lane loads up to four at once, and the short vectors
of a register's lanes are then transposed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..targets.backend import backend, varying
from .control import repeat
from .lanes import Lanes, lanes_of_two
from .memory import Memory, Rows

_LOADED = 4  # numbers that a lane loads at once: a register of AVX2

Reader = Callable[[Lanes], Lanes]  # of an index
Combination = Callable[[Reader, Lanes], Lanes]  # of what is read at uniform distances from an index


def gather_rows(data: Memory, starts: Rows, found: Rows, combined: Combination) -> None:
    """Set row k to `combined` at `starts[0] + k`. The number of rows is a power of 2.

    The combination is made before the transposition, so it may hold only uniform numbers.
    """
    width, loaded = starts.width, min(found.count, _LOADED)
    if width < _LOADED or loaded == 1:
        found.write([combined(data.__getitem__, starts[0] + k) for k in range(found.count)])
        return
    size = min(width, max(backend().target.register_lanes, _LOADED))
    places = starts.from_memory().memory  # a load is quicker than a move out of a vector
    with repeat(width // size) as register:
        firsts = [places[register * size + lane] for lane in range(size)]
        for k in range(0, found.count, loaded):
            own = [combined(lambda i: data.load(i, varying(loaded)), x + k) for x in firsts]
            for row, values in enumerate(_transposed(own), k):
                found.memory[register * size + row * width] = values


def _transposed(vectors: Sequence[Lanes]) -> list[Lanes]:
    """Return the vectors of all the first lanes and all the second, and so on for 2 or 4 lanes.

    Pairs of lanes are put in place first, and then parted, as a processor's shuffles would have it.
    """

    def pairs(some: Sequence[Lanes], first: int) -> Lanes:
        """These vectors' lanes `first` and `first + 1`, end to end."""
        if len(some) == 2:
            places = [first, first + 1]
            return lanes_of_two(
                some[0], some[1], places + [k + some[0].shape.width for k in places]
            )
        half = len(some) // 2
        return lanes_of_two(pairs(some[:half], first), pairs(some[half:], first), range(4 * half))

    count, found = len(vectors), []
    for first in range(0, vectors[0].shape.width, 2):
        even, odd = pairs(vectors[::2], first), pairs(vectors[1::2], first)
        for k in (0, 1):
            places = [place + other for place in range(k, count, 2) for other in (0, count)]
            found.append(lanes_of_two(even, odd, places))
    return found
