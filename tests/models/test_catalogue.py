import re
import subprocess
import sys
from importlib import import_module

import pytest
from nvsde import models

from examples import refresh


def test_importing_the_catalogue_builds_nothing():
    code = "import sys, nvsde.models; assert 'sympy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_unknown_name_lists_the_models():
    with pytest.raises(AttributeError, match="no model 'hestn'.*heston"):
        _ = models.hestn


@pytest.mark.parametrize("name", models.__all__)
def test_a_model_has_its_name_and_the_documented_defaults(name):
    sde = getattr(models, name)
    assert sde is getattr(models, name) and sde.name == name
    page = refresh.PAGE.read_text("utf-8").split("## Equations and defaults")[1]
    cells = re.search(rf"^\| `{name}` \|.*\|(.*)\|(.*)\|$", page.replace("−", "-"), re.M).groups()
    start, params = (re.findall(r"`(\w+)` ([^ ,]+)", cell) for cell in cells)
    assert start == [(x.name, f"{float(v):g}" if v.is_number else str(v)) for x, v in _start(sde)]
    assert {p: float(v) for p, v in params} == {p.name: sde.params[p] for p in sde.parameters}


def _start(sde):
    return [(x, sde.x0[x]) for x in sde.state]


def test_the_documented_verdicts_orders_and_flows_are_true():
    assert refresh.PAGE.read_text("utf-8") == refresh.refreshed_page(), "Run `make generated`."


@pytest.mark.parametrize(
    "name", ["black_scholes", "cir", "clark_cameron", "heston", "ornstein_uhlenbeck"]
)
def test_an_example_names_each_symbol_as_the_model_does(name):
    example = vars(import_module(f"examples.{name}"))
    symbols = [*example[name].state, *example[name].parameters]
    assert [example[symbol.name] for symbol in symbols] == symbols
