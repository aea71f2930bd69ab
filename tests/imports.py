"""The imports between the modules of a package, read from its source without running it."""

import ast
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

from sympy.utilities.iterables import strongly_connected_components

COMPUTED = "<a name that is computed at run time>"


class Import(NamedTuple):
    """Modules are dotted paths below the package. A folder stands for its `__init__.py`."""

    importer: str
    imported: str
    name: str = ""  # of what is taken from that module


def imports_in(root: Path, package: str) -> list[Import]:
    """Every import of one of the package's modules by another, wherever and however it is made."""
    files = {_dotted(package, path.relative_to(root)): path for path in sorted(root.rglob("*.py"))}
    found = []
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for target, name in _targets(node, module, path.name == "__init__.py"):
                if f"{target}.{name}" in files:  # from a folder import a file
                    target, name = f"{target}.{name}", ""
                if target == COMPUTED:
                    found.append(Import(module.partition(".")[2], COMPUTED))
                elif target.partition(".")[0] == package:
                    found.append(Import(module.partition(".")[2], target.partition(".")[2], name))
    return found


def cycles_within(root: Path, folder: str, imports: list[Import]) -> list[list[str]]:
    """The groups of a folder's subfolders and loose files that import each other in a circle.

    A group of loose files alone is left out: files of one folder may name each other's types.
    """
    prefix = folder.split(".") if folder else []

    def member(module: str) -> str | None:
        parts = module.split(".") if module else []
        return (*parts, "__init__")[len(prefix)] if parts[: len(prefix)] == prefix else None

    pairs = ((member(each.importer), member(each.imported)) for each in imports)
    edges = sorted({(a, b) for a, b in pairs if a and b})
    groups = strongly_connected_components((sorted({m for edge in edges for m in edge}), edges))
    return [
        sorted(group)
        for group in groups
        if len(group) > 1 and any(root.joinpath(*prefix, each).is_dir() for each in group)
    ]


def _dotted(package: str, path: Path) -> str:
    return ".".join((package, *path.with_suffix("").parts)).removesuffix(".__init__")


def _targets(node: ast.AST, module: str, is_folder: bool) -> Iterator[tuple[str, str]]:
    """The full name of each module that a node imports, and the name that it takes from it."""
    home = module if is_folder else module.rpartition(".")[0]
    if isinstance(node, ast.Import):
        yield from ((alias.name, "") for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        source = resolve_name("." * node.level + (node.module or ""), home)
        yield from ((source, alias.name) for alias in node.names)
    elif isinstance(node, ast.Call):
        function = ast.unparse(node.func).rpartition(".")[2]
        if function in ("import_module", "__import__"):
            yield _named_by(node, {"__package__": home, "__name__": module}, is_folder), ""


def _named_by(call: ast.Call, variables: dict[str, str], is_folder: bool) -> str:
    """The module that a call of `import_module` or `__import__` loads, or COMPUTED."""
    name, *rest = [*call.args, *(keyword.value for keyword in call.keywords)]
    anchors = [variables.get(ast.unparse(each), getattr(each, "value", None)) for each in rest]
    if len(anchors) > 1 or not all(isinstance(anchor, str) for anchor in anchors):
        return COMPUTED
    if isinstance(name, ast.Constant):
        return resolve_name(name.value, *anchors or [None])
    # An `__init__.py` that loads files on first use, by f".{name}", stays within its folder.
    is_own = is_folder and anchors == [variables["__name__"]]
    return anchors[0] if is_own and ast.unparse(name).startswith("f'.{") else COMPUTED
