"""The runtime's source, cut down to the definitions that a module uses."""

import ast
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

from .. import runtime
from .text import listed, number

_THIRD_PARTY = ("numpy", "numba", "llvmlite", "nvsde")
_LONGEST_LINE = 100


@dataclass(frozen=True, eq=False)
class _Definition:
    module: str  # its file, such as "ir.lanes"
    node: ast.stmt
    lines: Sequence[str]  # of its file
    first: int  # with its decorators and the comment above it
    is_block: bool

    @cached_property
    def annotated(self) -> list[ast.Name]:
        """The names in its annotations, which are never evaluated."""
        fields = ("annotation", "returns")
        found = (getattr(node, field, None) for node in ast.walk(self.node) for field in fields)
        return [x for each in found if each for x in ast.walk(each) if isinstance(x, ast.Name)]

    @cached_property
    def uses(self) -> frozenset[str]:
        """The global names that it may read when it runs."""
        nodes, annotated = list(ast.walk(self.node)), set(self.annotated)
        names = [node for node in nodes if isinstance(node, ast.Name) and node not in annotated]
        local = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        return frozenset(node.id for node in names) - local

    @cached_property
    def source(self) -> str:
        """Without docstrings or blank lines, and with a series on a few lines."""
        if isinstance(self.node, ast.Assign) and _is_series(self.node.value):
            numbers = listed(map(number, ast.literal_eval(self.node.value)), "()")
            return f"{ast.unparse(self.node.targets[0])} = {numbers}"
        left_out = {k for node in ast.walk(self.node) for k in _docstring_lines(node)}
        kept = (k for k in range(self.first, self.node.end_lineno or 0) if k not in left_out)
        return "\n".join(self.lines[k] for k in kept if self.lines[k])


def _is_series(node: ast.expr) -> bool:
    parts = node.elts if isinstance(node, ast.Tuple) and node.end_lineno != node.lineno else []
    numbers = (getattr(getattr(part, "operand", part), "value", None) for part in parts)
    return bool(parts) and all(isinstance(value, float) for value in numbers)


def _docstring_lines(node: ast.AST) -> range:
    """One that is a whole body stays."""
    if (
        isinstance(node, ast.FunctionDef | ast.ClassDef)
        and node.body[1:]
        and ast.get_docstring(node)
    ):
        return range(node.body[0].lineno - 1, node.body[0].end_lineno or 0)
    return range(0)


@dataclass(frozen=True)
class _Runtime:
    definitions: list[_Definition]  # each after those that it needs at import
    defines: dict[str, _Definition]
    imports: dict[str, tuple[str, str]]  # name -> ("" or the module it is from, what is imported)


@cache
def _read() -> _Runtime:
    found, seen = _Runtime([], {}, {}), set()
    folder = Path(runtime.__file__).parent

    def visit(module: str) -> None:
        if module in seen:
            return
        seen.add(module)
        source = folder.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
        lines = source.split("\n")
        for node in ast.parse(source).body[1:]:
            if isinstance(node, ast.ImportFrom) and node.level:
                visit(".".join([*module.split(".")[: -node.level], str(node.module)]))
            elif isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    entry = (getattr(node, "module", ""), ast.unparse(alias))
                    found.imports[alias.asname or alias.name] = entry
            else:
                first = min(x.lineno for x in [node, *getattr(node, "decorator_list", [])]) - 1
                while lines[first - 1].startswith("#"):
                    first -= 1
                is_block = isinstance(node, ast.FunctionDef | ast.ClassDef)
                found.definitions.append(_Definition(module, node, lines, first, is_block))
                for name in _bound(node):
                    if name in found.defines:
                        raise ImportError(f"the runtime defines {name} twice")
                    found.defines[name] = found.definitions[-1]

    for path in sorted(folder.rglob("[!_]*.py")):
        visit(".".join(path.relative_to(folder).with_suffix("").parts))
    return found


def _bound(node: ast.stmt) -> list[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    names = (x for x in ast.walk(node) if isinstance(x, ast.Name))
    return [x.id for x in names if isinstance(x.ctx, ast.Store)]


def runtime_names() -> set[str]:
    return {*_read().defines, *_read().imports}


def _names_in(own: str) -> set[str]:
    """Every global name that the code may read. It is too long to be worth parsing."""
    code = re.sub(r'(?s)""".*?"""|"(?:[^"\\\n]|\\.)*"|\'(?:[^\'\\\n]|\\.)*\'|#[^\n]*', "", own)
    return set(re.findall(r"(?<![\w.])[A-Za-z_]\w*\b(?!=)", code))


def imports_for(own: str) -> str:
    """The imports of a module that takes the runtime from the installed nvsde."""
    found, names = _read(), _names_in(own)
    ours = [
        (f"{runtime.__name__}.{found.defines[x].module}", x) for x in names & found.defines.keys()
    ]
    return _imports([*ours, *(found.imports[name] for name in names & found.imports.keys())])


def paste_for(own: str) -> tuple[str, str]:
    """The imports and the runtime that the module's own code needs.

    A type that only annotations name, such as a protocol, is not pasted: `Any` stands in for it.
    """
    found = _read()
    wanted, stack = set(), list(_names_in(own))
    while stack:
        if (name := stack.pop()) not in wanted:
            wanted.add(name)
            stack.extend(found.defines[name].uses if name in found.defines else ())
    kept = {found.defines[name] for name in wanted & found.defines.keys()}
    mentioned = {name.id for definition in kept for name in definition.annotated}
    types = {name for name in mentioned & found.defines.keys() if found.defines[name] not in kept}
    text, previous = _stand_ins(types), None
    for definition in (d for d in found.definitions if d in kept):
        if previous:
            text += "\n\n" if previous.is_block or definition.is_block else "\n"
        text, previous = text + definition.source, definition
    imported = (wanted | mentioned | ({"Any"} if types else set())) & found.imports.keys()
    return _imports(found.imports[name] for name in imported), text


def _stand_ins(types: Iterable[str]) -> str:
    """Lines that bind these names to `Any`, and the blank lines after them."""
    rows = textwrap.wrap(" = ".join(sorted(types)), _LONGEST_LINE - 10)
    lines = [f"{row.strip(' =')} = Any" for row in rows]
    return "\n".join(["# Types that only annotations name here.", *lines, "", ""]) if lines else ""


def _imports(entries: Iterable[tuple[str, str]]) -> str:
    """In isort's order: the standard library, then the rest."""
    modules: dict[tuple[bool, bool, str], list[str]] = {}
    for module, name in entries:
        key = ((module or name).startswith(_THIRD_PARTY), bool(module), module or name)
        modules.setdefault(key, []).append(name)
    groups: list[list[str]] = [[], []]
    for (third_party, is_from, module), names in sorted(modules.items()):
        names.sort(key=lambda name: (not name.isupper(), name[0].islower(), name.lower()))
        line = f"from {module} import {', '.join(names)}" if is_from else f"import {module}"
        if len(line) > _LONGEST_LINE:
            line = "\n".join([f"from {module} import (", *(f"    {x}," for x in names), ")"])
        groups[third_party].append(line)
    return "\n\n".join(map("\n".join, groups))
