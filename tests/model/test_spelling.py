"""Printing where the output is not UTF-8, as when Windows redirects it."""

import contextlib
import io

import nvsde
import pytest
import sympy as sp
from nvsde.cli import main
from nvsde.models import heston

theta = sp.Symbol("θ", real=True)


def printed(encoding, write):
    with contextlib.redirect_stdout(stream := io.TextIOWrapper(io.BytesIO(), encoding)):
        write()
    stream.seek(0)
    return stream.read()


@pytest.fixture(scope="module")
def analysis():
    return nvsde.analyze(heston)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "cp932", "cp1251"])
def test_a_report_is_a_readable_table_in_any_code_page(analysis, encoding):
    table = printed(encoding, lambda: print(analysis))
    assert "^1" in table and "\\u" not in table and len(set(map(len, table.splitlines()))) == 1
    assert printed(encoding, lambda: print(analysis.commutativity)).startswith("fails")


def test_a_report_keeps_its_symbols_where_they_can_be_shown(analysis):
    assert "[σ¹, σ²]" in printed("utf-8", lambda: print(analysis))


def test_a_model_and_an_estimate_spell_out_their_names():
    model = nvsde.SDE(theta, 0, 1, x0=0, calculus="stratonovich")
    found = nvsde.expectation(model, {"θ²": theta**2}, 1, tol=0.1, seed=1)
    assert printed("ascii", lambda: print(model)).startswith(r"d\theta = ")
    assert printed("ascii", lambda: print(found)).startswith(r"\theta^2  ")


def test_a_commands_help_prints_in_ascii():
    def ask():
        with pytest.raises(SystemExit):
            main(["check", "--help"])

    assert "Hormander" in printed("ascii", ask)
