import ast
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "codegen"
ORDER = ["runtime", "model", "flows", "analysis", "program", "schemes", "emit", "estimators"]
ORDER += ["studies", "models", "commands"]


def test_a_folder_imports_only_from_those_before_it():
    upward = []
    for path in SOURCE.glob("*/*.py"):
        allowed = ORDER[: ORDER.index(path.parent.name)]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                folder = (node.module or node.names[0].name).split(".")[0]
                upward += [(path.name, folder)] * (folder not in allowed)
    assert not upward
