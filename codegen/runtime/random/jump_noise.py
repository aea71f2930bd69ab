"""The noise of jumps, counted by (path, event, number), so that every grid meets the same jumps.

Draw n of an event holds the marks of its nth jump, and the wait from there to the next.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, as_word, lane_numbers, lane_of, lift, select
from ..ir.memory import FlatArray, Rows, Scalar, ScratchArray
from ..math.elementary import log_of_normal
from ..math.normal import inverse_normal
from ..targets.backend import UNIFORM, WORD, backend, varying
from ..targets.target import WIDEST
from .noise import one_to_two, philox

EVENT_SHIFT, PAIR_SHIFT = 40, 56  # in a counter: the number, then the event, then a pair of slots
NUMBER_BITS = 2**EVENT_SHIFT - 1
JUMP_SALT = 0x13198A2E03707344  # any key will do that the hashes of increments do not use
SEEDING_DRAW = 1 << 62  # in place of a driver's number, which never gets so far
_BLOCK = 64  # draws that a lone path makes at once: enough vectors for their waits to overlap


def jump_seed(seed: Lanes, path: Lanes, step: Lanes | int = 0) -> Lanes:
    """Return the size of a step's eta, in [1, 2). That of the first step fixes a path's jumps."""
    return one_to_two(philox(path, lift(step, WORD) | SEEDING_DRAW, seed)[0])


class JumpOverrides(NamedTuple):
    """What an estimator puts in place of the first draws: Sobol points, or forced rare jumps."""

    depth: Scalar  # so many of each event come from the table
    table: ScratchArray  # (number, event, slot, path % WIDEST): uniforms, or NaN for no change
    wait_factors: FlatArray  # for each event, a factor on its first wait


class DrawSizes(Protocol):
    """What the noise must know of a model's events. `Events` says what each means."""

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def normals(self) -> int: ...

    @property
    def slots(self) -> int: ...

    @property
    def is_random(self) -> bool: ...


class JumpStream:
    """The draws of one vector of paths: a wait, standard normals, uniforms and any `picks`.

    A draw serves all lanes at once. So each lane keeps the one that it will need next, and rare
    jumps seldom have to draw. A lone path instead fills a vector with an event's successive draws.
    """

    def __init__(
        self,
        sizes: DrawSizes,
        picks: int,
        seed: Lanes,
        path: Lanes,
        overrides: JumpOverrides | None,
    ) -> None:
        self.sizes, self.key, self.overrides = sizes, as_word(abs(seed)), overrides
        self.column, shape = path & (WIDEST - 1), path.shape
        self.counters = Rows(len(sizes.names), shape, WORD)  # of each event's last draw
        self.held, self.values = Variable(-1, shape), Rows(sizes.slots + picks, shape)
        self.is_lone = shape == varying(1) and backend().target.counters_ahead > 1 and not overrides
        if self.is_lone:  # each event's block of draws, and the counter at which that begins
            self.blocks = Rows(self.counters.count * self.values.count * _BLOCK, UNIFORM).memory
            self.firsts = Rows(self.counters.count, UNIFORM, WORD)
        with repeat(self.counters.count) as k:
            self.counters[k] = k << EVENT_SHIFT
            if self.is_lone:
                self.firsts[k] = -1

    def count(self, event: Lanes | int) -> Lanes:
        """Return how often the event has happened on each path."""
        return self.counters[event] & NUMBER_BITS

    def first_wait(self, event: Lanes) -> Lanes:
        """Return the exponential wait for the event's first jump."""
        wait = -log_of_normal(self._uniforms(event << EVENT_SHIFT, 1)[0])
        return wait * self.overrides.wait_factors[event] if self.overrides else wait

    def take(
        self, chosen: Mapping[int, Lanes], lanes: Lanes, ahead: Mapping[int, Lanes] | None = None
    ) -> list[Lanes]:
        """The next draw of the event that each of these lanes has chosen.

        `ahead` says which event every lane will take next, so that its draw can be kept.
        """
        wanted, ahead = lift(0, WORD), None if self.is_lone else ahead
        for event, is_next in (ahead or chosen).items():
            wanted = select(is_next, self.counters[event], wanted)
        wanted += 1
        for event, is_chosen in chosen.items():
            self.counters[event] = select(is_chosen, wanted, self.counters[event])
        if self.sizes.is_random and self.is_lone:
            return self._from_block(wanted >> EVENT_SHIFT, wanted)
        if self.sizes.is_random:
            with when(lanes & ~wanted.equals(self.held.get()) if ahead else lift(True)):
                self.held.set(wanted)
                self.values.write(self._draw(wanted))
        return self.values.read()

    def peek(self, event: int) -> list[Lanes]:
        """Return a lone path's next draw of the event, without taking it."""
        return self._from_block(lift(event, WORD), self.counters[event] + 1)

    def _from_block(self, event: Lanes, counter: Lanes) -> list[Lanes]:
        """Return a lone path's draw, and first make the block that holds it if need be."""
        event, counter = (lane_of(x, lift(0, WORD)) for x in (event, counter))
        first, part = counter & -_BLOCK, varying(backend().target.counters_ahead)
        rows = [(event * self.values.count + slot) * _BLOCK for slot in range(self.values.count)]
        with when(~self.firsts[event].equals(first), likely=False):
            self.firsts[event] = first
            with repeat(_BLOCK // part.width) as k:
                drawn = self._draw(first + k * part.width + lane_numbers(part))
                for row, numbers in zip(rows, drawn, strict=True):
                    self.blocks[row + k * part.width] = numbers
        return [self.blocks.load(row + (counter & (_BLOCK - 1)), varying(1)) for row in rows]

    def _draw(self, counter: Lanes) -> list[Lanes]:
        """Return the wait, the normals and the uniforms of the draws with these counters."""
        wait, *rest = self._uniforms(counter, self.values.count)
        normals = [inverse_normal(u * 2.0 - 1.0) for u in rest[: self.sizes.normals]]
        return [-log_of_normal(wait), *normals, *rest[len(normals) :]]

    def _uniforms(self, counter: Lanes, count: int) -> list[Lanes]:
        """Return uniforms on (0, 1) for the first slots of a draw."""
        shape, salt = max(self.values.shape, counter.shape), lift(JUMP_SALT, WORD)
        pairs = (philox(self.key, counter | (k << PAIR_SHIFT), salt) for k in range(-(-count // 2)))
        found = Rows(count, shape)
        words = [word for pair in pairs for word in pair][:count]
        found.write([(one_to_two(word) - 1.0) + 2.0**-53 for word in words])
        if self.overrides:
            number = counter & NUMBER_BITS
            with when(is_early := number < self.overrides.depth):
                draw = select(is_early, number * self.counters.count + (counter >> EVENT_SHIFT), 0)
                for slot in range(count):
                    u = self.overrides.table[
                        (draw * self.sizes.slots + slot) * WIDEST + self.column
                    ]
                    found[slot] = select(is_early & u.equals(u), u, found[slot])
        return found.read()
