"""A kernel of the runtime as a function in C, and the definitions that a file's kernels need."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from ...emit.frame import filled_template
from ...runtime.host.jit import Job, compiler_lock, regrouped
from ...runtime.ir.lanes import Lanes, lift
from ...runtime.ir.memory import Memory, constant_table
from ...runtime.targets.backend import FLOAT, HALF_WORD, MASK, UNIFORM, WORD, Kind, writing_with
from ...runtime.targets.target import Target
from .backend import CBackend, SourceFile
from .printer import CPrinter, wrapped_list
from .scalars import OPERAND
from .statements import CFunction, Home, Storage, Value

PRIVATE_ROLES = ("scratch", "report", "counter")
_ARRAY_KINDS = {np.dtype(float): FLOAT, np.dtype(np.int64): WORD, np.dtype(np.int32): HALF_WORD}
_INLINED_CALLS = 24  # of a function, beyond which it is kept apart: the reason is `inlined_uses`'s


@dataclass(frozen=True)
class Fixed:
    """In a job: a number or an array that is written into the kernel, and is no argument."""

    value: Any


class JobField(NamedTuple):
    """A number or an array of a job, which a kernel takes as an argument."""

    path: str  # such as "share.first"
    kind: Kind
    is_array: bool
    role: str  # as its annotation in `ir/memory.py` says
    is_read: bool = True
    is_written: bool = False


class CKernel(NamedTuple):
    """A kernel's text. If it needs `heap_bytes`, for each thread, their address is passed last."""

    name: str
    head: str  # its return type, name and arguments
    body: str
    fields: Sequence[JobField]
    heap_bytes: int
    uses: Sequence[str]

    @property
    def arguments(self) -> list[str]:
        """A name for each argument, such as "share_first"."""
        return [x.path.replace(".", "_") for x in self.fields] + ["heap"] * bool(self.heap_bytes)


def _roles(record: type) -> dict[str, str]:
    hints = get_type_hints(record, include_extras=True)
    return {name: getattr(hint, "__metadata__", [""])[0] for name, hint in hints.items()}


def _leaves(job: Job, prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    """The path, the role and the value of each of a job's numbers and arrays."""
    roles = _roles(type(job))
    for name, part in job._asdict().items():
        if isinstance(part, tuple):
            yield from _leaves(part, f"{prefix}{name}.")
        else:
            yield prefix + name, roles[name], part


def _kind_of(value: Any) -> Kind:
    if getattr(value, "ndim", 0):
        return _ARRAY_KINDS[value.dtype]
    return FLOAT if isinstance(value, float) else WORD


def checked_array(array: Any, kind: str) -> Any:
    """Return an array of a job, or raise unless it is as the kernel was written for."""
    if _ARRAY_KINDS.get(array.dtype) != kind or not array.flags.c_contiguous:
        raise TypeError(f"a kernel needs a contiguous array of {kind}, and not this {array.dtype}")
    return array


def _argument(path: str, role: str, value: Any, target: Target) -> Value | Storage | Fixed:
    if isinstance(value, Fixed):
        return value
    name, kind = "_".join(path.split(".")[-2:]), _kind_of(value)
    if not getattr(value, "ndim", 0):
        return Value(kind, 1, OPERAND, name=name)
    is_private = target.has_grid and role in PRIVATE_ROLES
    size = Value(WORD, 1, OPERAND, name=f"{name}_size") if is_private else None
    return Storage(name, kind, Home.ARGUMENT, own_size=size)


def _inside(argument: Value | Storage | Fixed, may_write: bool) -> Lanes | Memory:
    """An argument as the runtime's code sees it."""
    if isinstance(argument, Storage):
        return Memory(argument, argument.kind, may_write)
    if isinstance(argument, Value):
        return Lanes(argument, argument.kind, UNIFORM)
    return (constant_table if np.ndim(argument.value) else lift)(
        argument.value, _kind_of(argument.value)
    )


def write_kernel(
    file: SourceFile, name: str, body: Callable[[Job], Lanes | None], job: Job, target: Target
) -> CKernel:
    """Run `body` on a job like this one, and return what it wrote.

    On a grid, a write to an array that has no role is refused, as the threads would race.
    """
    leaves, function = list(_leaves(job)), CFunction(name)
    given = [_argument(*leaf, target) for leaf in leaves]
    with compiler_lock(), writing_with(CBackend(file, function, target)):
        roles = (role for _, role, _ in leaves)
        inside = map(_inside, given, (bool(role) or not target.has_grid for role in roles))
        result = body(regrouped(job, inside))
        function.result = None if result is None else lift(result, MASK).value
    printer = CPrinter(function, target.has_grid)
    paired = (pair for leaf, x in zip(leaves, given, strict=True) for pair in _fields(*leaf[:2], x))
    fields = {x: field for x, field in paired if x in printer.live}
    function.arguments = list(fields)
    arguments, lines = list(map(printer.argument, fields)), printer.body()
    arguments += ["char *heap"] * bool(printer.heap_bytes)
    head = wrapped_list(f"{printer.returns} {name}(", arguments, ")")
    needs = list(fields.values()), printer.heap_bytes, list(printer.uses)
    return CKernel(name, head, "\n".join(lines), *needs)


def _fields(
    path: str, role: str, x: Value | Storage | Fixed
) -> Iterator[tuple[Value | Storage, JobField]]:
    """The arguments that stand for one of a job's numbers or arrays."""
    if isinstance(x, Value):
        yield x, JobField(path, x.kind, False, role)
    elif isinstance(x, Storage):
        yield x, JobField(path, x.kind, True, role, x.is_read, x.is_written)
        if x.own_size:
            yield x.own_size, JobField(f"{path}.size", WORD, False, "")


class Definitions(NamedTuple):
    """What some kernels use, as source."""

    types: str
    helpers: str
    prototypes: str  # of the functions
    functions: str
    declarations: str  # of the helpers and the functions, for a kernel that stands before them


def definitions_for(file: SourceFile, kernels: Iterable[CKernel]) -> Definitions:
    heads, bodies, wanted = {}, {}, set[str]()
    waiting = [name for kernel in kernels for name in kernel.uses]
    while waiting:
        if (name := waiting.pop()) in wanted:
            continue
        wanted.add(name)
        if name in file.helpers:
            waiting += file.helpers[name].uses
        elif function := file.functions.get(name):
            printer = CPrinter(function)
            arguments = list(map(printer.argument, function.arguments))
            mark = "NVSDE_CALLED" if function.calls > _INLINED_CALLS else "NVSDE_FUNCTION"
            heads[name] = wrapped_list(f"{mark} {printer.returns} {name}(", arguments, ")")
            bodies[name] = "\n".join(printer.body())
            waiting += printer.uses
    names = [name for name in file.functions if name in wanted]
    texts = [helper.text for name, helper in file.helpers.items() if name in wanted]
    helpers = [text for text in texts if not text.startswith("typedef")]
    prototypes = [f"{heads[name]};" for name in names]
    return Definitions(
        "\n".join(text for text in texts if text.startswith("typedef")),
        "\n\n".join(helpers),
        "\n".join(prototypes),
        "\n\n".join(f"{heads[name]} {{\n{bodies[name]}\n}}" for name in names),
        "\n".join([*(re.sub(r"(?s) \{\n.*", ";", text) for text in helpers), *prototypes]),
    )


def kernel_source(
    body: Callable[[Job], None], job: Job, target: Target, name: str = "nvsde_kernel"
) -> tuple[CKernel, str]:
    """A kernel, and the text of a file that holds it alone."""
    file = SourceFile(is_cuda=target.has_grid)
    kernel = write_kernel(file, name, body, job, target)
    parts = {"definitions": definitions_for(file, [kernel]), "is_cuda": file.is_cuda}
    return kernel, filled_template("c/kernel.c.jinja", kernel=kernel, **parts)
