import pytest
from nvsde.cli import main

PRELUDE = 'import sympy as sp\nimport nvsde\nx, y, a = sp.symbols("x y a", real=True)\n'


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a model file in the working folder. The given code starts on line 4."""
    monkeypatch.chdir(tmp_path)

    def write(code="model = nvsde.SDE(x, -x, 1)", name="model.py", encoding="utf-8", newline="\n"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"{PRELUDE}{code}\n", encoding=encoding, newline=newline)
        return path

    return write


@pytest.fixture
def run(capfd):
    """The exit status, standard output and standard error of a command."""
    return lambda *arguments: (main(list(map(str, arguments))), *capfd.readouterr())
