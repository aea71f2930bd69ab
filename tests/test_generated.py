"""The modules checked in under generated/."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from nvsde import models
from nvsde.compiler.modules import source_of
from nvsde.emit.files import read_generated

from examples.refresh import STANDALONE, catalogue_source

FOLDER = Path(__file__).parent.parent / "generated"


@pytest.mark.parametrize("name", models.__all__)
def test_the_module_is_up_to_date(name):
    fresh = read_generated(FOLDER / f"{name}.py") == catalogue_source(name)
    assert fresh, f"generated/{name}.py is stale. Run `make generated`."


def test_the_file_that_stands_alone_is_up_to_date():
    assert read_generated(STANDALONE) == source_of(models.heston), "Run `make generated`."


def test_there_is_a_module_for_each_model_and_no_other():
    assert {path.stem for path in FOLDER.glob("*.py")} == {"__init__", *models.__all__}


def test_the_modules_need_neither_sympy_nor_the_compiler(tmp_path):
    code = f"""
import sys
sys.modules["sympy"] = sys.modules["jinja2"] = None  # importing either now raises
from nvsde.generated import {", ".join(models.__all__)}
x = heston.simulate(T=1.0, steps=16, paths=100_000, seed=1)[:, 0]
assert abs(x.mean() - 102.020134) < 4 * x.std() / len(x) ** 0.5  # 100 exp(r)
ours = [name for name in sys.modules if name.startswith("nvsde.")]
assert all(name.startswith(("nvsde.generated", "nvsde.runtime")) for name in ours), ours
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path, env=environment)
