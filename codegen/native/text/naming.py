"""Carrying the names and comments of a model's Python into its C.

The module's source is given calls of `give_names` and `remark`, which run as a kernel is written.
"""

import ast
import re

from ...runtime.ir.lanes import Lanes
from ...runtime.targets.backend import backend
from .backend import CBackend
from .statements import Comment, Value

_COMMENT = re.compile(r"(?m)^( +)# (.*)$")


def give_names(**values: object) -> None:
    """Name those values that a C kernel computes, unless they have a name already."""
    for name, x in values.items():
        named = (
            {f"{name}_{k}": each for k, each in enumerate(x)} if isinstance(x, list) else {name: x}
        )
        for own, each in named.items():
            value = each.value if isinstance(each, Lanes) else None
            if isinstance(value, Value) and value.number is None:
                value.name = value.name or own


def remark(text: str) -> None:
    """Put a comment before the next line of a C kernel."""
    if isinstance(writer := backend(), CBackend):  # a module's `step` is Numba's on any target
        writer.block.append(Comment(text))


def with_naming(source: str) -> str:
    """A module's source, with those calls in the functions that its kernels run.

    A model with arrays gets none, as the host runs its functions too.
    """
    lines = source.split("\n")
    dynamics = (
        node
        for node in ast.parse(source).body
        if isinstance(node, ast.FunctionDef) and node.name.startswith("_dynamics")
        if any(getattr(inner, "name", "") == "stepper" for inner in node.body)
    )
    for function in dynamics:
        for k in range(function.lineno, function.end_lineno or 0):
            lines[k] = _COMMENT.sub(lambda found: f"{found[1]}_remark({found[2]!r})", lines[k])
        for node in ast.walk(function):
            if isinstance(node, ast.Assign) and node.end_lineno:
                stored = (x for x in ast.walk(node.targets[0]) if isinstance(x, ast.Name))
                names = dict.fromkeys(x.id for x in stored if x.id != "_")
                given = ", ".join(f"{name}={name}" for name in names)
                lines[node.end_lineno - 1] += f"; _give_names({given})"
    return "\n".join(lines)


NAMING_IMPORTS = f"from {__name__} import give_names as _give_names, remark as _remark"
