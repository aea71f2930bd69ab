"""Formulas on whole arrays as calls of loops. Equal loops are one, and so are equal calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import (
    Array,
    Entry,
    Index,
    Join,
    Role,
    Sizes,
    axes_for,
    indices_in,
    sources_of,
)
from ..runtime.arrays.extents import ENTRY_LANES
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .scopes import InnerSum, LinkMatrix, Scope, ScopeWriter

_LONG_BODY = 400  # operations, beyond which a vector of half the width fills the registers


def lane_axis(shape: Sizes) -> int:
    """The axis across which a vector's lanes run: the last, unless that would leave most idle."""

    def length(axis: int) -> int:
        size = shape[axis]
        return min(int(size), ENTRY_LANES) if size is not None and size.is_Integer else ENTRY_LANES

    return max(range(-1, -len(shape) - 1, -1), key=length, default=-1)


@dataclass(frozen=True, eq=False)
class Computed:
    """An array as it is at one point of a program."""

    name: str
    shape: Sizes
    is_constant: bool = False  # whether the parameters alone decide it


Values = Mapping[Array, Computed]


@dataclass(frozen=True, eq=False)
class EntryLoop:
    """A scope, for each entry of a shape."""

    name: str
    shape: Sizes
    scope: Scope
    outputs: Sequence[str]  # a name for each result
    purpose: str = ""

    @property
    def axes(self) -> tuple[Index, ...]:
        return axes_for(self.shape)

    @property
    def lane_index(self) -> Index | None:
        return self.axes[lane_axis(self.shape)] if self.shape else None

    @property
    def arguments(self) -> list[Array]:
        """The arrays that it is called with. It reads the parameters by itself."""
        arrays = dict.fromkeys(entry.array for entry in self.scope.reads)
        return [array for array in arrays if array.role is not Role.PARAMETER]

    @property
    def linked(self) -> LinkMatrix | None:
        """The matrix whose rows its lanes take, if it is one plain sum along them."""
        if len(self.scope.sums) != 1:
            return None
        span = self.scope.sums[0].span
        is_whole = not indices_in(sp.Tuple(span.low, span.high))
        return span.link if span.link and span.link.index == self.lane_index and is_whole else None

    @property
    def width(self) -> int:
        """The most entries in a vector: 1 if each would need an inner loop of its own."""
        for k, inner in enumerate(self.scope.nested()):
            _, _, low, high, link = inner.span
            own = [low, high, *([link.index] if link and not (k == 0 and self.linked) else [])]
            moving = {self.lane_index, *[self.scope.sums[0].span.index] * bool(self.linked and k)}
            if not moving.isdisjoint(indices_in(sp.Tuple(*own))):
                return 1
        work = self.scope.work
        return ENTRY_LANES // 2 if work.is_Integer and work > _LONG_BODY else ENTRY_LANES


def is_grand_total(inner: InnerSum) -> bool:
    """Whether a sum that has no other index around it may have its own index across the lanes."""
    span = inner.span
    is_whole = span.index.size is not None and span.low == 0 and span.high == span.index.size - 1
    return span.index.position == 0 and is_whole and not (span.link or inner.scope.sums)


class LoopCalled(NamedTuple):
    """One call of a loop."""

    loop: EntryLoop
    arguments: Sequence[Computed]
    results: Sequence[Computed]
    numbers: Mapping[str, float]  # its `StageNumbers`
    section: str


@dataclass
class LoopLibrary:
    """What the programs of one module share: its loops, and the calls that give its constants."""

    writer: ScopeWriter
    loops: dict[object, EntryLoop] = field(default_factory=dict)
    constants: list[LoopCalled] = field(default_factory=list)
    known: dict[object, Sequence[Computed]] = field(default_factory=dict)


class CallWriter:
    """Writes one program."""

    def __init__(self, library: LoopLibrary) -> None:
        self.library, self.writer = library, library.writer
        self.calls: list[LoopCalled] = []
        self.section = ""  # a comment for the calls that are made next
        self._known: dict[object, Sequence[Computed]] = {}

    def evaluate(
        self,
        name: str,
        formulas: Mapping[Array, sp.Basic],
        values: Values,
        purpose: str = "",
        in_pieces: bool = True,
        **numbers: float,
    ) -> dict[Array, Computed]:
        """Compute a formula for each of these arrays, in one loop for each shape."""
        found: dict[Array, Computed] = {}
        for shape in dict.fromkeys(array.shape for array in formulas):
            own = {array: e for array, e in formulas.items() if array.shape == shape}
            key = (shape, tuple(own.values()), in_pieces)
            if key not in self.library.loops:
                scope = self.writer.scope(key[1], axes_for(shape), in_pieces=in_pieces)
                self.library.loops[key] = EntryLoop(
                    name, shape, scope, [x.name for x in own], purpose
                )
            results = self.call(self.library.loops[key], values, in_pieces, **numbers)
            found |= dict(zip(own, results, strict=True))
        return {array: found[array] for array in formulas}

    def call(
        self, loop: EntryLoop, values: Values, in_pieces: bool = True, **numbers: float
    ) -> list[Computed]:
        """Call a loop on these values, after the loops of the sums that it reads."""
        arguments = self.resolved(loop.arguments, values, numbers.get("at", 0.0), in_pieces)
        results = [Computed(name, loop.shape) for name in loop.outputs]
        self.calls.append(LoopCalled(loop, arguments, results, numbers, self.section))
        return results

    def resolved(
        self, arrays: Sequence[Array], values: Values, at: float, in_pieces: bool = True
    ) -> list[Computed]:
        """The values of these arrays. Those that are defined are computed if they are not known."""

        def key_of(array: Array) -> tuple[object, ...]:
            sources = sources_of(array.own)
            moving = [x for x in sources if isinstance(x, Array) and x.role is not Role.PARAMETER]
            is_timed = not sources.isdisjoint([self.writer.system.time, MIDSTEP, STEP])
            return (
                array,
                frozenset((x, values[x]) for x in moving),
                (at, in_pieces) if is_timed else None,
            )

        def value_of(array: Array) -> Computed | None:
            if not array.definition:
                return values[array]
            found = self._known.get(key := key_of(array)) or self.library.known.get(key)
            return found[0] if found else None

        while waiting := self._waiting(arrays, value_of, in_pieces):
            first = min(waiting, key=lambda array: bool(waiting[array].scope.sums))
            is_constant = not any(key_of(first)[1:])
            kind = _kind(waiting[first])
            group = [
                x
                for x in waiting
                if _kind(waiting[x]) == kind and is_constant != any(key_of(x)[1:])
            ]
            loop = self._defining(group, in_pieces)
            results = [Computed(name, loop.shape, is_constant) for name in loop.outputs]
            arguments = [x for x in map(value_of, loop.arguments) if x]
            numbers = {"at": at} if any(key_of(x)[2] for x in group) else {}
            calls = self.library.constants if is_constant else self.calls
            calls.append(
                LoopCalled(loop, arguments, results, numbers, "" if is_constant else self.section)
            )
            known = self.library.known if is_constant else self._known
            known |= {key_of(array): [result] for array, result in zip(group, results, strict=True)}
        return [x for x in map(value_of, arrays) if x]

    def _waiting(
        self, arrays: Sequence[Array], value_of: Callable[[Array], Computed | None], in_pieces: bool
    ) -> dict[Array, EntryLoop]:
        """The arrays without a value that these need, and whose own arguments all have one."""
        found: dict[Array, EntryLoop] = {}
        for array in (x for x in arrays if not value_of(x)):
            loop = self._defining([array], in_pieces)
            found |= self._waiting(loop.arguments, value_of, in_pieces) or {array: loop}
        return found

    def _defining(self, arrays: Sequence[Array], in_pieces: bool) -> EntryLoop:
        """The loop that computes these defined arrays, which have one shape."""
        if (key := (tuple(arrays), in_pieces)) not in self.library.loops:
            shape, owns = arrays[0].shape, [array.own for array in arrays]
            definitions = [array.definition for array in arrays if array.definition]
            formulas = [
                d.term if d.join is Join.NONE else x for d, x in zip(definitions, owns, strict=True)
            ]

            def is_stored(entry: Entry, depth: int) -> bool:
                is_own = entry in owns and depth == len(shape)
                return not is_own and self.writer.is_stored(entry, depth)

            scope = self.writer.scope(formulas, axes_for(shape), is_stored, in_pieces)
            link = (
                scope.sums[0].span.link
                if scope.sums and definitions[0].summed is not None
                else None
            )
            name = definitions[0].join.value + (f" over {link.matrix.name}" if link else "s")
            self.library.loops[key] = EntryLoop(
                name, shape, scope, [array.name for array in arrays]
            )
        return self.library.loops[key]


def _kind(loop: EntryLoop) -> object:
    """What defined arrays must have in common to be computed in one loop."""
    return loop.shape, [inner.span for inner in loop.scope.sums]
