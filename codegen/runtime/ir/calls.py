"""Functions that a kernel calls, where inlining would make it too long or is not possible."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial

from ..targets.backend import FLOAT, UNIFORM, WORD, Handle, backend
from .control import repeat
from .lanes import Lanes, Real, lane_of, lift, rounded, shape_of
from .memory import Memory, Rows


def _name_for(function: Callable[..., object], arguments: Sequence[Lanes | Rows]) -> str:
    """Return the name of the function's copy for arguments of these shapes."""
    shapes = (f"v{x.shape.width}" if x.shape.is_varying else "u" for x in arguments)
    return "_".join(["nvsde", function.__name__.strip("_"), *shapes])


def applied(function: Callable[..., Lanes], *operands: Real) -> Lanes:
    """Apply a function of floats, which is inlined at its first uses and then called."""
    arguments, uses = [rounded(lift(x)) for x in operands], backend().uses
    uses[name := _name_for(function, arguments)] += 1
    if uses[name] <= backend().target.inlined_uses:
        return rounded(function(*arguments))
    return call_outlined(function, *arguments)


def limited_inlining(function: Callable[..., Lanes]) -> Callable[..., Lanes]:
    """Decorate a function of floats, so that each use is `applied`."""
    return partial(applied, function)


def call_outlined(function: Callable[..., Lanes], *arguments: Lanes) -> Lanes:
    """Call a function of floats without inlining it, so that the kernel holds one copy."""

    def body(*values: Handle) -> Handle:
        pairs = zip(values, arguments, strict=True)
        return function(*(Lanes(value, x.kind, x.shape) for value, x in pairs)).value

    name, shape = _name_for(function, arguments), shape_of(arguments)
    return Lanes(backend().call(name, shape, body, *(x.value for x in arguments)), FLOAT, shape)


def call_on_rows(procedure: Callable[..., None], size: int, *arrays: Rows) -> None:
    """Call `procedure(size, *arrays)` without inlining it. One copy serves all sizes of a shape."""

    def body(number: Handle, *pointers: Handle) -> Handle:
        inside = list(map(copy.copy, arrays))
        for rows, pointer in zip(inside, pointers, strict=True):
            rows.memory = Memory(pointer, FLOAT)
        procedure(Lanes(number, WORD, UNIFORM), *inside)
        return lift(0.0).value

    pointers = (backend().reference(rows.memory.pointer, FLOAT) for rows in arrays)
    backend().call(_name_for(procedure, arrays), UNIFORM, body, lift(size, WORD).value, *pointers)


def lane_by_lane(name: str, *operands: Real) -> Lanes:
    """Apply a function of the C maths library, the one behind Python's `math`, to each lane."""
    result = Rows(1, shape_of(operands))
    with repeat(result.width) as lane:
        value = backend().call_library(name, *(lane_of(x, lane).value for x in operands))
        result.memory[lane] = Lanes(value, FLOAT, UNIFORM)
    return result[0]
