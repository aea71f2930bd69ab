import ast
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "codegen"
ORDER = ["runtime", "model", "flows", "analysis", "program", "schemes", "emit", "estimators"]
ORDER += ["studies", "models", "commands"]


def test_a_folder_imports_only_from_those_before_it():
    upward = []
    for path in SOURCE.glob("*/**/*.py"):
        parts = path.relative_to(SOURCE).parts
        allowed = ORDER[: ORDER.index(parts[0])]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                folder = (node.module or node.names[0].name).split(".")[0]
                upward += [(path.name, folder)] * (folder not in allowed)
    assert not upward
