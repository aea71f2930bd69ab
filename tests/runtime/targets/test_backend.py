"""All that another target must replace lies behind the primitives of `targets/`."""

import ast
from pathlib import Path

import pytest
from nvsde import runtime
from nvsde.native.text.backend import CBackend
from nvsde.runtime.targets.backend import Backend
from nvsde.runtime.targets.llvm import LlvmBackend

ROOT = Path(runtime.__file__).parent
NODES = {
    path.relative_to(ROOT).as_posix(): list(ast.walk(ast.parse(path.read_text("utf-8"))))
    for path in ROOT.rglob("*.py")
}
PRIMITIVES = {name for name in vars(Backend) if not name.startswith("_")}


def folders_where(holds):
    return {file.partition("/")[0] for file, nodes in NODES.items() if any(map(holds, nodes))}


def imported(node):
    if isinstance(node, ast.ImportFrom):
        return [node.module]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def asked_of_the_back_end(node):
    """The name in `backend().name`."""
    is_asked = isinstance(node, ast.Attribute) and ast.unparse(node.value) == "backend()"
    return node.attr if is_asked else None


def test_only_the_targets_know_of_llvm():
    assert folders_where(lambda node: any("llvm" in name for name in imported(node))) == {"targets"}
    names = ("id", "attr", "arg")
    assert folders_where(lambda x: "builder" in (getattr(x, k, "") for k in names)) == {"targets"}


def test_only_the_language_of_kernels_calls_the_primitives_and_it_needs_them_all():
    assert folders_where(lambda node: asked_of_the_back_end(node) in PRIMITIVES) == {"ir"}
    asked = {asked_of_the_back_end(node) for nodes in NODES.values() for node in nodes}
    assert asked - {None, "target", "uses"} == PRIMITIVES


@pytest.mark.parametrize("back_end", [LlvmBackend, CBackend])
def test_each_back_end_offers_the_primitives_and_nothing_else(back_end):
    assert {name for name in vars(back_end) if not name.startswith("_")} == PRIMITIVES
