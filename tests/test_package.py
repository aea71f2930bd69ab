"""What is shipped: the package list, the docstrings' examples and the demo."""

import doctest
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.references import DEFAULT_HESTON

ROOT = Path(__file__).parent.parent
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]


def dotted(package, path):
    return ".".join((package, *path.relative_to(ROOT / SETUP["package-dir"][package]).parts))


WITH_EXAMPLES = [
    dotted("nvsde", path.with_suffix("")).removesuffix(".__init__")
    for path in sorted((ROOT / "codegen").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


def test_the_package_list_covers_every_folder():
    folders = {
        dotted(package, path.parent)
        for package, folder in SETUP["package-dir"].items()
        for path in (ROOT / folder).rglob("*.py")
    }
    assert set(SETUP["packages"]) == folders


def test_package_data_covers_every_file_that_is_not_python():
    for package, folder in SETUP["package-dir"].items():
        for path in (ROOT / folder).rglob("[!.]*"):
            if path.is_file() and path.suffix != ".py" and "__pycache__" not in path.parts:
                patterns = SETUP["package-data"].get(dotted(package, path.parent), [])
                assert any(map(path.match, patterns)), path


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_in_docstrings_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(name), verbose=False)
    assert attempted and not failed


def test_every_public_name_is_reachable_after_a_plain_import():
    code = (
        "import nvsde; nvsde.testing.assert_commutes(nvsde.models.cir)\n"
        "for name in nvsde.__all__: getattr(nvsde, name)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_demo_prices_the_call_and_saves_a_plot(tmp_path, capsys):
    from examples import demo

    demo.main(tmp_path)
    output = capsys.readouterr().out
    price, error = map(float, re.search(r"simulated +(\S+) +standard error (\S+)", output).groups())
    assert abs(price - DEFAULT_HESTON.price) < 4 * error < 0.05
    assert "Noise commutes" in output
    assert (tmp_path / "heston_paths.png").read_bytes().startswith(b"\x89PNG")
