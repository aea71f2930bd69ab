"""A step in which paths cross the edge of a condition: it is cut there, and the event fires."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .control import Variable, repeat_while, rows_of
from .description import Advanced
from .elementary import sqrt
from .landing import ENDLESS, Lander
from .lanes import Lanes, lift, select

MOST_CROSSINGS = 10_000  # of one path in one step


def through_crossings(
    lander: Lander, eta: Any, whole: Advanced, lanes: Lanes, t: Lanes, h: Lanes, dW: Sequence[Lanes]
) -> Advanced:
    """The step from the carried state, given what it would be without events.

    A `crossing` holds the edge that is met first, or -1; the share of the step before that; and
    the increments up to there.
    """
    events, carried, width = lander.events, lander.carried, lander.carried.width
    after, crossing, noise = (rows_of(x, width) for x in (whole.carried, whole.crossing, dW))
    now, rest, rounds = Variable(t, width), Variable(h, width), Variable(0)
    valid, crossing[0] = Variable(lift(whole.valid), width), select(lanes, crossing[0], -1.0)

    def part(length: Lanes, increments: Sequence[Lanes]) -> Advanced:
        second = [z * sqrt(length / h) for z in eta] if isinstance(eta, list) else eta
        return lander.dynamics.stepper(length)(carried.read(), now.get(), increments, second)

    with repeat_while(lambda: (crossing[0] >= 0.0) & lander.watch.alive.get()):
        edge, share, *early = crossing.read()
        hit, length = (edge >= 0.0) & lander.watch.alive.get(), rest.get() * share
        before = part(length, early)
        lander.carried.write_in(hit, before.carried)
        now.set(select(hit, now.get() + length, now.get()))
        rest.set(select(hit, rest.get() - length, rest.get()))
        noise.write_in(hit, [w - z for w, z in zip(noise.read(), early, strict=True)])

        sound = hit & before.valid
        touched = [sound & edge.equals(float(k)) for k in range(events.edges)]
        unused = [0.5] * (events.slots - 1)
        lander.land(dict(enumerate(touched, len(events.names))), sound, now.get(), 0.0, unused)
        lander.settle(sound, now.get(), 0.0, jumped=False, touched=touched)
        rounds.set(rounds.get() + 1)
        lander.fail(hit & (rounds.get() > MOST_CROSSINGS), ENDLESS, -1.0, now.get())

        later = part(rest.get(), noise.read())
        goes_on = sound & lander.live()
        for i, value in enumerate(later.carried):
            after[i] = select(goes_on, value, select(hit, carried[i], after[i]))
        valid.set(select(goes_on, later.valid, select(hit, sound, valid.get())))
        crossing.write([select(goes_on, later.crossing[0], -1.0), *later.crossing[1:]])
    return Advanced(after.read(), valid.get(), whole.near_edge)
