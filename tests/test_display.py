"""What a notebook, a terminal and an editor show."""

import inspect
import pickle
import pydoc
import subprocess
import sys
from importlib.metadata import version

import nvsde
import pytest
import sympy as sp
from nvsde.model.latex import name_of
from nvsde.models import heston, merton

NOTEBOOK = """
import matplotlib, nvsde
from IPython.core.interactiveshell import InteractiveShell
from IPython.core.pylabtools import select_figure_formats
shell = InteractiveShell.instance()
matplotlib.use("module://matplotlib_inline.backend_inline")
select_figure_formats(shell, "png")
figure = nvsde.plot_paths(nvsde.models.heston, 1.0, steps=4, paths=10)
assert matplotlib.pyplot.get_fignums()
assert "image/png" in shell.display_formatter.format(figure)[0]
assert not matplotlib.pyplot.get_fignums()
"""


def test_a_model_shows_its_equations_correlation_and_jumps():
    shown = heston._repr_latex_()
    assert r"\mathrm{d}v &= \kappa\,\left(\theta - v\right)\,\mathrm{d}t + " in shown
    assert r"\mathrm{d}W\,\mathrm{d}Z &= \rho\,\mathrm{d}t" in shown
    assert r"\text{at rate }" in merton._repr_latex_()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("P&L", r"{\text{P}\&\text{L}}"),
        ("rate%", r"{\text{rate}\%}"),
        ("alarm", r"{\text{alarm}}"),  # SymPy would read "rm" as a font
        (r"\input{x}", r"{\backslash \text{input}\{\text{x}\}}"),
        ("kappa_fast", r"\kappa_{fast}"),
        (r"\sigma_{0}", r"\sigma_{0}"),
        ("re(u[0])", r"\operatorname{Re}(u_{0})"),
    ],
)
def test_a_name_is_a_letter_or_stays_text(name, shown):
    assert name_of(name) == shown
    x = sp.Symbol(name)
    assert shown in nvsde.analyze(nvsde.SDE(x, -x, 1))._repr_latex_()


def test_the_report_opens_with_the_verdict_and_fits_the_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "72")
    report = str(nvsde.analyze(heston))
    places = [
        report.index(row) for row in ("Noise commutes", "Strong order", "What to do", "Model")
    ]
    assert places == sorted(places) and max(map(len, report.splitlines())) == 72
    assert not any(word in report for word in ("Exprel", "ExpDivided", "fails", "θ"))


def test_a_flows_time_is_a_letter_that_the_model_does_not_use():
    x, tau = sp.symbols("x tau")
    report = str(nvsde.analyze(nvsde.SDE(x, -tau * x, 1)))
    assert "after a time s:" in report and "x*exp(-s*tau)" in report


def test_a_figure_that_a_notebook_shows_is_not_left_to_be_shown_again():
    subprocess.run([sys.executable, "-c", NOTEBOOK], check=True)


def test_a_figure_still_pickles():
    assert len(pickle.loads(pickle.dumps(nvsde.plot_paths(heston, 1, steps=4, paths=10))).axes) == 2


def test_an_editor_sees_public_names_signatures_and_the_version():
    module = nvsde.compile(heston)
    assert dir(module) == sorted(module.__all__)
    assert inspect.signature(module.simulate).parameters["steps"].annotation == "int"
    assert "save_at: the times" in pydoc.render_doc(module.simulate)
    assert nvsde.__version__ == version("nvsde")
