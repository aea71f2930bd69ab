"""The primitives in which every kernel is written, and which a target's back end provides."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, Protocol

from .target import Target

Handle = Any  # a back end's own object for a value or an address, such as one of llvmlite's
Kind = str  # of a number: a float or an integer, and its bits
FLOAT, SINGLE, WORD, HALF_WORD, MASK = "f64", "f32", "i64", "i32", "i1"


class Shape(NamedTuple):
    """How a value lies across the lanes of a vector. The larger of two shapes can hold both."""

    width: int  # the numbers that are held
    is_varying: bool  # whether it may differ between paths, even if a vector has only one


UNIFORM = Shape(1, False)


def varying(width: int) -> Shape:
    """Return the shape of a value that each of so many lanes has for itself."""
    return Shape(width, True)


class Backend(Protocol):
    """Appends instructions to one kernel. The operands of each have one kind and one shape.

    Conditions of branches and loops are uniform, and so are indices, except in `gather`.
    """

    target: Target
    uses: Counter[str]  # how often each function whose inlining is limited has been used

    def constant(self, kind: Kind, number: float) -> Handle:
        """Return a uniform number."""

    def binary(self, symbol: str, kind: Kind, a: Handle, b: Handle) -> Handle:
        """Apply one of + * / & | ^ << >>, fused with nothing. Integers wrap, and >> shifts in 0."""

    def compare(self, symbol: str, kind: Kind, a: Handle, b: Handle) -> Handle:
        """Apply one of < <= > >= ==. Integers are signed, and a NaN gives false."""

    def negate(self, x: Handle) -> Handle:
        """Flip the sign of a float."""

    def select(self, condition: Handle, a: Handle, b: Handle) -> Handle:
        """Return a where the condition holds, and b elsewhere. The condition may be uniform."""

    def instruction(self, name: str, kind: Kind, shape: Shape, *operands: Handle) -> Handle:
        """Apply fma, sqrt, fabs, floor, copysign or bitreverse, rounded as IEEE 754 says."""

    def convert(self, x: Handle, old: Kind, kind: Kind, shape: Shape) -> Handle:
        """Return the number in another kind, as a cast in C does."""

    def reinterpret(self, x: Handle, kind: Kind, shape: Shape) -> Handle:
        """Return the same bits as numbers of another kind, the low bits first."""

    def lane_numbers(self, shape: Shape) -> Handle:
        """Return the word 0 in the first lane, 1 in the next, and so on."""

    def broadcast(self, x: Handle, kind: Kind, shape: Shape) -> Handle:
        """Copy one number to every lane."""

    def shuffle(self, x: Handle, places: Sequence[int]) -> Handle:
        """Return these lanes of a vector of several."""

    def shuffle_two(self, a: Handle, b: Handle, places: Sequence[int]) -> Handle:
        """Return several lanes of two vectors, in which those of b are numbered after a's."""

    def insert(self, vector: Handle, lane: int, x: Handle) -> Handle:
        """Return a vector of several lanes with one replaced."""

    def extract(self, x: Handle, shape: Shape, lane: Handle) -> Handle:
        """Return one lane, as a uniform number."""

    def any_lane(self, mask: Handle, shape: Shape) -> Handle:
        """Return whether the mask holds in some lane."""

    def count_lanes(self, mask: Handle, shape: Shape) -> Handle:
        """Return the number of lanes in which the mask holds."""

    def first_lane(self, mask: Handle, shape: Shape) -> Handle:
        """Return the lowest lane in which the mask holds."""

    def scratch(self, kind: Kind, count: int) -> Handle:
        """Return a new array, which lasts as long as the kernel's call."""

    def disguised(self, array: Handle, kind: Kind) -> Handle:
        """Return a scratch array at an address that the optimiser cannot tell from any other."""

    def table(self, data: bytes) -> Handle:
        """Return a constant array of 64-bit numbers."""

    def load(self, array: Handle, kind: Kind, index: Handle, shape: Shape) -> Handle:
        """Read a number for each lane, from the index on."""

    def poll(self, array: Handle, kind: Kind, index: Handle) -> Handle:
        """Read a number that another thread may change."""

    def post(self, array: Handle, kind: Kind, index: Handle, x: Handle) -> None:
        """Write a number that another thread may poll."""

    def fence(self) -> None:
        """Keep reads and writes on their side of a post or a poll, as other threads see them."""

    def gather(self, array: Handle, kind: Kind, index: Handle, shape: Shape) -> Handle:
        """Read, in each lane, the 64-bit number at that lane's index."""

    def store(self, array: Handle, kind: Kind, index: Handle, shape: Shape, x: Handle) -> None:
        """Write each lane's number, from the index on."""

    def accumulate(self, array: Handle, kind: Kind, index: Handle, shape: Shape, x: Handle) -> None:
        """Add each lane's float, from the index on. A grid's threads may all do so at once."""

    def thread(self) -> tuple[Handle, Handle]:
        """Return this thread's number in the grid that shares the call, and how many it has."""

    def declare(self, kind: Kind, shape: Shape) -> Handle:
        """Return a new variable."""

    def read(self, variable: Handle, kind: Kind, shape: Shape) -> Handle:
        """Return a variable's present value."""

    def assign(self, variable: Handle, x: Handle) -> None:
        """Set a variable."""

    def branch(self, condition: Handle, likely: bool | None) -> AbstractContextManager[None]:
        """Run the block if the condition holds."""

    def choose(
        self,
        condition: Handle,
        likely: bool | None,
        then: Callable[[], Sequence[Handle]],
        otherwise: Callable[[], Sequence[Handle]],
    ) -> list[Handle]:
        """Return the values of whichever branch runs. `then` is written first."""

    def loop(self, condition: Callable[[], Handle]) -> AbstractContextManager[None]:
        """Run the block while the condition holds."""

    def call(
        self, name: str, shape: Shape, body: Callable[..., Handle], *arguments: Handle
    ) -> Handle:
        """Call a function that returns floats of this shape. `body` writes it at its first call."""

    def reference(self, array: Handle, kind: Kind) -> Handle:
        """Return the array as an argument of `call`, which is of one type whatever its length."""

    def call_library(self, name: str, *arguments: Handle) -> Handle:
        """Call a function of the C maths library on uniform floats."""


# Kernels are written under Numba's global lock, so one stack serves every thread.
_BACKENDS: list[Backend] = []


def backend() -> Backend:
    """Return the back end of the kernel that is being written."""
    if not _BACKENDS:
        raise TypeError("this function is part of a kernel; call simulate, integrate or step")
    return _BACKENDS[-1]


@contextmanager
def writing_with(chosen: Backend) -> Iterator[None]:
    """Send the block's instructions to this back end."""
    _BACKENDS.append(chosen)
    try:
        yield
    finally:
        _BACKENDS.pop()
