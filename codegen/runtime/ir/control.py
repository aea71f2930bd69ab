"""Variables, loops and branches inside a kernel. All the lanes of a vector take the same way."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from ..targets.backend import MASK, UNIFORM, WORD, Handle, Kind, Shape, backend
from .lanes import Lanes, Real, any_lane, lift, select_each, spread


class Variable:
    """A value that a loop or a branch may change. A uniform one refuses a varying value."""

    def __init__(self, initial: Real, shape: Shape = UNIFORM, kind: Kind = WORD) -> None:
        initial = lift(initial, kind)
        self.kind, self.shape = initial.kind, max(shape, initial.shape)
        self.slot = backend().declare(self.kind, self.shape)
        self.set(initial)

    def get(self) -> Lanes:
        return Lanes(backend().read(self.slot, self.kind, self.shape), self.kind, self.shape)

    def set(self, x: Real) -> None:
        backend().assign(self.slot, spread(lift(x, self.kind), self.shape).value)


def when(condition: Lanes, likely: bool | None = None) -> AbstractContextManager[None]:
    """Run the block, for all lanes, if the condition holds in any."""
    return backend().branch(any_lane(condition).value, likely)


def repeat_while(condition: Callable[[], Lanes]) -> AbstractContextManager[None]:
    """Run the block, for all lanes, while the condition holds in any."""
    return backend().loop(lambda: any_lane(condition()).value)


@contextmanager
def repeat(count: Lanes | int) -> Iterator[Lanes]:
    """Run the block so many times, with the index 0, 1, 2, ..."""
    done = Variable(0)
    with repeat_while(lambda: done.get() < count):
        index = done.get()
        yield index
        done.set(index + 1)


@contextmanager
def shared_out(count: Lanes) -> Iterator[Lanes]:
    """Run the block so many times in all. The threads of a GPU's grid take turns at the index."""
    thread, threads = (Lanes(x, WORD, UNIFORM) for x in backend().thread())
    index = Variable(thread)
    with repeat_while(lambda: index.get() < count):
        yield (now := index.get())
        index.set(now + threads)


def either(
    condition: Lanes,
    general: Callable[[], Sequence[Lanes]],
    short: Callable[[], Sequence[Real]],
    likely: bool | None = None,
) -> list[Lanes]:
    """Return `general()` if the condition holds in any lane, else `short()`. Only one runs.

    If the condition varies, they must give the same bits where it does not hold. The results have
    the shapes of the general ones.
    """
    like: list[Lanes] = []

    def then() -> list[Handle]:
        like.extend(general())
        return [x.value for x in like]

    def otherwise() -> list[Handle]:
        return [spread(lift(b), a.shape).value for a, b in zip(like, short(), strict=True)]

    values = backend().choose(any_lane(condition).value, likely, then, otherwise)
    return [Lanes(value, x.kind, x.shape) for value, x in zip(values, like, strict=True)]


def override(
    condition: Real, rare: Callable[[], Sequence[Real]], usual: Sequence[Real]
) -> list[Lanes]:
    """Return `rare()` in the lanes where the condition holds, if any, and else `usual`."""
    mask = lift(condition, MASK)
    return either(mask, lambda: select_each(mask, rare(), usual), lambda: usual)
