"""Steps that paths cut into halves, and those again, on one Brownian path.

The middle of a part is hashed from the step's increments and the part's place in the tree. So a
path is the same however it is cut, and a step stays a function of its increments. A vector walks
the parts that any of its lanes needs, and the other lanes wait.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..ir.control import Variable, either, repeat, repeat_while, when
from ..ir.lanes import Lanes, Real, count_lanes, fma, lift, select
from ..ir.memory import Rows, rows_of
from ..math.elementary import at_least, sqrt
from ..random.noise import normals_from
from ..targets.backend import FLOAT, WORD
from .description import PathVector
from .dynamics import StepResult
from .monitor import TOO_MANY_PARTS

DEEPEST = 50  # halvings of a step; any more would be lost in the rounding of time
MOST_HALVINGS = 2**22  # that one path may ask for: seconds of work
_MIDDLE_SALT = 0x452821E638D01377  # any key will do
RESOLVED = 0.5  # rate × length, for a part to follow what happens at that rate
CHANGED = 0.2  # of a rate or a coupling: less leaves the rule's error in a fast mode small


def hashed_normals(increments: Sequence[Real], place: Lanes, salt: int) -> list[list[Lanes]]:
    """Return two lists of normals, with one for each increment that depends on it alone."""
    given = rows_of(increments)
    first, second = (Rows(given.count, given.shape) for _ in range(2))
    with repeat(given.count) as j:
        first[j], second[j] = normals_from(given[j], place, (j << 32) ^ salt)
    return [first.read(), second.read()]


class Part(NamedTuple):
    """A part of a step, and the lanes that have reached it."""

    lanes: Lanes
    t: Lanes
    length: Lanes
    dW: Sequence[Lanes]
    place: Lanes  # 1 for the whole step; the halves of p are 2p and 2p + 1
    is_first: Lanes  # it starts with the step
    is_rung: Lanes  # it is as long as all that came before it in the step, as in a `Ladder`
    is_last: Lanes  # it ends with the step
    may_halve: Lanes

    @property
    def middle(self) -> Lanes:
        return self.t + self.length * 0.5

    def over_step(self, speed: Lanes, h: Lanes) -> Lanes:
        """Return a rate times the whole step h, given that rate times this part's length."""
        return speed * abs(h / self.length)


class Speeds(NamedTuple):
    """The fastest rates of seven kinds at one state, each times the length of a part."""

    damped: Lanes  # by a ladder of parts
    followed: Lanes  # by parts that are all short
    skewed: Lanes  # likewise, since the noise changes much over a variable's spread
    jolted: Lanes  # of what random jumps displace, which only the grid can follow
    growing: Lanes  # of an instability, which is followed too
    ringing: Lanes  # of an oscillation, which long parts do not damp
    noisy: Lanes  # of the decay of a variable with noise, whose law the choice of parts can change


def apart(some: Sequence[Real], others: Sequence[Real], share: float) -> Lanes:
    """Whether any pair differs by this share of its larger member."""
    found = lift(False)
    for a, b in zip(map(lift, some), map(lift, others), strict=True):
        found |= abs(a - b) > at_least(abs(a), abs(b)) * share
    return found


def stiffness_differs(some: Sequence[Real], others: Sequence[Real], length: Lanes) -> Lanes:
    """Whether two lists of `stiffnesses` differ in one that is fast beside this length."""
    found = lift(False)
    for k in range(0, len(some), 2):
        is_fast = at_least(some[k + 1], others[k + 1]) * abs(length) > 1.0
        found |= is_fast & apart([some[k]], [others[k]], CHANGED)
    return found


class HalvingStepper:
    """Walks the binary tree of a step's parts, for one vector of paths."""

    def __init__(self, vector: PathVector) -> None:
        self.model, self.dynamics, self.monitor, self.carried = vector
        self.shape = self.carried.shape
        self.asked, self.parts = Variable(0, self.shape), Variable(0)
        self.valid, self.near_edge = Variable(True, self.shape), Variable(False, self.shape)

    def cost(self) -> Lanes:
        """Return the work so far in path-steps, beyond one for each whole step."""
        return self.parts.get()

    def first_half(self, part: Part, whole: Sequence[Lanes]) -> list[Lanes]:
        """Return the increments of the part's first half, given those of the whole step."""
        normals, deviation = (
            hashed_normals(whole, part.place, _MIDDLE_SALT)[0],
            sqrt(abs(part.length)) * 0.5,
        )
        return [fma(z, deviation, w * 0.5) for z, w in zip(normals, part.dW, strict=True)]

    def walk(
        self, visit: Callable[[Part], Lanes], lanes: Lanes, t: Lanes, h: Lanes, dW: Sequence[Lanes]
    ) -> StepResult:
        """Take a step in parts, depth first.

        `visit` takes a part in some of its lanes, and returns those that need halves.
        """
        d, shape = len(dW), self.shape
        waiting, reached = Rows((DEEPEST + 1) * d, shape), Rows(DEEPEST + 1, shape)
        noise, reached[0] = rows_of(dW, shape), select(lanes, 1.0, 0.0)
        place, depth = Variable(1), Variable(0)
        share, done = Variable(1.0, kind=FLOAT), Variable(0.0, kind=FLOAT)
        self.valid.set(True)
        self.near_edge.set(False)
        with repeat_while(lambda: place.get() > 0):
            here = (reached[depth.get()] > 0.0) & self.valid.get() & self.monitor.alive.get()
            start, length = fma(done.get(), h, t), h * share.get()
            is_first, may_halve = done.get().equals(0.0), depth.get() < DEEPEST
            is_rung, is_last = done.get().equals(share.get()), (done.get() + share.get()) >= 1.0
            position = (place.get(), is_first, is_rung, is_last, may_halve)
            part = Part(here, start, length, noise.read(), *position)
            halved = visit(part)

            def descend(part: Part = part, halved: Lanes = halved) -> list[Lanes]:
                depth.set(depth.get() + 1)
                for j, early in enumerate(self.first_half(part, dW)):
                    waiting[depth.get() * d + j], noise[j] = noise[j] - early, early
                reached[depth.get()] = select(halved, 1.0, 0.0)
                self.parts.set(self.parts.get() + count_lanes(halved))
                place.set(place.get() << 1)
                share.set(share.get() * 0.5)
                return []

            def go_on() -> list[Lanes]:
                done.set(done.get() + share.get())
                with repeat_while(lambda: (place.get() & 1).equals(1)):
                    place.set(place.get() >> 1)
                    depth.set(depth.get() - 1)
                    share.set(share.get() * 2.0)
                with when(place.get() > 0):
                    place.set(place.get() + 1)
                    noise.write([waiting[depth.get() * d + j] for j in range(d)])
                return []

            either(halved, descend, go_on)
        return StepResult(self.carried.read(), self.valid.get(), self.near_edge.get())

    def granted(self, part: Part, wanted: Lanes, strict: Real = False) -> Lanes:
        """The lanes that may have the halves that they want for accuracy. The others fail."""
        self.asked.set(self.asked.get() + select(wanted, lift(1, WORD), 0))
        refused = wanted & (strict | ~part.may_halve | (self.asked.get() > MOST_HALVINGS))
        self.refuse(part, refused)
        return wanted & ~refused

    def refuse(self, part: Part, lanes: Lanes) -> None:
        """Fail these paths, as their step needs too many parts."""
        with when(lanes, likely=False):
            self.monitor.note_first(TOO_MANY_PARTS, part.t)
            self.take(lanes, StepResult([math.nan] * self.carried.count, False))

    def take(self, lanes: Lanes, advanced: StepResult) -> None:
        """Accept a part's result in these lanes."""
        self.carried.write_in(lanes, advanced.carried)
        self.valid.set(self.valid.get() & (~lanes | advanced.valid))
        self.near_edge.set(self.near_edge.get() | (lanes & advanced.near_edge))

    def speeds(self, part: Part, carried: Sequence[Real]) -> Speeds:
        """Return the rates at this state, times the part's length."""
        state = list(map(lift, carried))
        found: Sequence[Real] = [0.0] * len(Speeds._fields)
        if self.dynamics.speeds:
            found = self.dynamics.speeds(state, part.middle)
        elif self.dynamics.jacobian and self.model.stability:
            fastest = self.model.stability.speed(self.dynamics.jacobian(state, part.middle))
            found = [0.0, fastest, *found[2:]]
        speeds = Speeds(*(abs(part.length) * rate for rate in found))
        return speeds._replace(followed=at_least(speeds.followed, speeds.growing))

    def stiffnesses(self, carried: Sequence[Real], t: Lanes) -> Sequence[Real]:
        """Return the model's `stiffnesses` at this state, if it has any."""
        read = self.dynamics.stiffnesses
        return read(list(map(lift, carried)), t) if read else []
