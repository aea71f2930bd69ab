"""The rules of docs/architecture.md."""

import ast
from collections import Counter
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "codegen"
ORDER = ["runtime", "symbolic", "model", "flows", "time_dependence"]
ORDER += ["structure", "calculus", "analysis"]
ORDER += ["smoothing", "program", "schemes", "boundaries", "steps", "payoffs", "events", "emit"]
ORDER += ["compiler", "estimators", "studies", "models", "commands"]
TREES = {
    path.relative_to(SOURCE): ast.parse(path.read_text(encoding="utf-8"))
    for path in SOURCE.glob("*/**/*.py")
}


def imports_across_folders():
    """(importing folder, imported folder, name)"""
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.parts):
                for alias in node.names:
                    yield path.parts[0], (node.module or alias.name).split(".")[0], alias.name


def test_a_folder_imports_only_from_those_before_it():
    found = imports_across_folders()
    assert [entry for entry in found if ORDER.index(entry[1]) > ORDER.index(entry[0])] == []


def test_later_stages_learn_of_the_model_only_through_its_structure():
    later = ORDER[ORDER.index("program") : ORDER.index("compiler")]
    found = [
        e for e in imports_across_folders() if e[0] in later and e[1] in ("structure", "analysis")
    ]
    assert found and [name for _, _, name in found if name.islower()] == []


def test_no_two_public_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
