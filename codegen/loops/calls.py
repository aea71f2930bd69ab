"""Formulas on whole arrays as calls of loops. Equal loops are one, and so are equal calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import (
    Array,
    Entry,
    Join,
    Role,
    Sizes,
    axes_for,
    sources_of,
)
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .entry_loops import EntryLoop, loop_form
from .scopes import ScopeWriter


@dataclass(frozen=True, eq=False)
class Computed:
    """An array as it is at one point of a program."""

    name: str
    shape: Sizes
    is_constant: bool = False  # whether the parameters alone decide it


Values = Mapping[Array, Computed]


class LoopCalled(NamedTuple):
    """One call of a loop."""

    loop: EntryLoop
    arguments: Sequence[Computed]
    results: Sequence[Computed]
    numbers: Mapping[str, float]  # its `StageNumbers`
    section: str


class DelayCalled(NamedTuple):
    """A call that stores an array in a delay line, or fills a delayed input from one in place."""

    action: str  # a method of the runtime's `DelayCalls`
    arguments: Sequence[Computed]
    results: Sequence[Computed]  # the input, as it is afterwards
    numbers: Mapping[str, float]  # which line and input, and the share of the step
    section: str


@dataclass
class LoopLibrary:
    """What the programs of one module share: its loops, and the calls that give its constants."""

    writer: ScopeWriter
    loops: dict[object, EntryLoop] = field(default_factory=dict)
    constants: list[LoopCalled] = field(default_factory=list)
    known: dict[object, Computed] = field(default_factory=dict)
    forms: dict[object, tuple[EntryLoop, list[Array]]] = field(default_factory=dict)

    def first_like(self, loop: EntryLoop) -> tuple[EntryLoop, list[Array]]:
        """The first loop of the same form, and what this one reads in place of its arguments."""
        form, order = loop_form(loop)
        first, its_order = self.forms.setdefault(form, (loop, order))
        meanings = dict(zip(its_order, order, strict=True))
        return first, [meanings[array] for array in first.arguments]


class _Reading(NamedTuple):
    """A defined array, with all that its value depends on beside the parameters."""

    array: Array
    sources: frozenset[tuple[Array, Computed]]
    time: object

    @property
    def is_constant(self) -> bool:
        return not (self.sources or self.time)


class CallWriter:
    """Writes one program."""

    def __init__(self, library: LoopLibrary) -> None:
        self.library, self.writer = library, library.writer
        self.calls: list[LoopCalled | DelayCalled] = []
        self.section = ""  # a comment for the calls that are made next
        self._known: dict[object, Computed] = {}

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

        def reading(array: Array) -> _Reading:
            sources = sources_of(array.own)
            moving = (x for x in sources if isinstance(x, Array) and x.role is not Role.PARAMETER)
            is_timed = not sources.isdisjoint([self.writer.system.time, MIDSTEP, STEP])
            time = (at, in_pieces) if is_timed else None
            return _Reading(array, frozenset((x, values[x]) for x in moving), time)

        def value_of(array: Array) -> Computed | None:
            if not array.definition:
                return values[array]
            return self._known.get(key := reading(array)) or self.library.known.get(key)

        while waiting := self._waiting(arrays, value_of, in_pieces):
            # Terms come before sums, so that more sums are ready to share a loop.
            kinds = {x: (_kind(loop), reading(x).is_constant) for x, loop in waiting.items()}
            first = min(waiting, key=lambda array: bool(waiting[array].scope.sums))
            group = [reading(x) for x in waiting if kinds[x] == kinds[first]]
            own = self._defining([x.array for x in group], in_pieces)
            loop, meanings = self.library.first_like(own)
            is_constant = group[0].is_constant
            results = [Computed(name, loop.shape, is_constant) for name in own.outputs]
            arguments = [x for x in map(value_of, meanings) if x]
            numbers = {"at": at} if any(x.time for x in group) else {}
            call = LoopCalled(loop, arguments, results, numbers, self.section * (not is_constant))
            (self.library.constants if is_constant else self.calls).append(call)
            known = self.library.known if is_constant else self._known
            known |= dict(zip(group, results, strict=True))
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
