"""A kernel as a Numba intrinsic: Numba hands over its arguments, and a builder to write with."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
from numba.extending import intrinsic

from .backend import Handle, Kind, writing_with
from .cpu import cpu_target, warn_without_fma
from .llvm import LLVM_TYPES, LlvmBackend
from .llvm_scratch import LlvmObject, ScratchSpace
from .target import Target

NumbaObject = Any  # a context, type, dispatcher or cache of Numba's, which has no annotations

_NO_MEMORY = "no memory is left for the work arrays of this model's step. Use fewer threads"


class KernelArgument(NamedTuple):
    """A uniform number, or the address of an array."""

    value: Handle
    kind: Kind
    is_array: bool = False
    is_writable: bool = False


def _kind_of(element: LlvmObject) -> Kind:
    """Return the kind of an LLVM type. One that kernels cannot read keeps LLVM's name."""
    return next((kind for kind, known in LLVM_TYPES.items() if known == element), str(element))


def as_intrinsic(
    body: Callable[[Sequence[KernelArgument]], Handle], target: Target | None
) -> NumbaObject:
    """Return a Numba function of one tuple, which gives the truth value that `body` writes."""

    def lower(
        context: NumbaObject, builder: LlvmObject, signature: NumbaObject, values: LlvmObject
    ) -> LlvmObject:
        warn_without_fma()
        arguments = []
        for position, given in enumerate(signature.args[0]):
            value = builder.extract_value(values[0], position)
            if not isinstance(given, numba.types.Array):
                arguments.append(KernelArgument(value, _kind_of(value.type)))
            elif given.ndim != 1 or given.layout != "C":
                raise TypeError(f"got {given}; pass a contiguous one-dimensional array")
            else:
                data = context.make_array(given)(context, builder, value).data
                kind = _kind_of(context.get_data_type(given.dtype))
                arguments.append(KernelArgument(data, kind, True, given.mutable))

        facts = target or cpu_target()
        space = ScratchSpace(builder, facts)
        with writing_with(LlvmBackend(builder, facts, space)):
            result = body(arguments)
        space.close(lambda: context.call_conv.return_user_exc(builder, MemoryError, (_NO_MEMORY,)))
        return result

    return intrinsic(lambda _, arguments: (numba.types.boolean(arguments), lower))
