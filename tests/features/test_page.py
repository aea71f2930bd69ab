"""Every cell of the tables in docs/features.md is true.

The pairs that work share runs, since each run compiles. A run uses several features at once.
"""

import sys
from itertools import combinations
from pathlib import Path

import nvsde
import pytest
from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode

from tests.features.parts import ARRAYS, DELAYS, PARTS, Model
from tests.features.uses import NAMES, use
from tests.native import host_cupy
from tests.native.conftest import HAS_GPU

PAGE = Path(__file__).parents[2] / "docs" / "features.md"
ONLY_EXPECTATION = "policy is fitted as its mean is estimated. Only `expectation` takes it"
# What the error must say, for each cell that is "no", by its row and column.
REASONS = {
    (ARRAYS, "early exercise"): "keeps its arrays must be written out",
    (ARRAYS, "filter, fit"): "filter reads a model entry by entry",
    (ARRAYS, "adaptive steps"): "one fast entry of an array would force on all",
    (ARRAYS, "stiff scheme"): "factors the drift's Jacobian entry by entry",
    (ARRAYS, "split scheme"): "exponential of a matrix that is written out",
    (ARRAYS, "C file"): "its memory is planned in Python",
    (DELAYS, "early exercise"): "function of each variable's present value",
    (DELAYS, "filter, fit"): "the state to hold all that decides the future",
    (DELAYS, "adaptive steps"): "a delay reads the past on an even grid",
    (DELAYS, "stiff scheme"): "with arrays or delays is stepped by",
    (DELAYS, "split scheme"): "with arrays or delays is stepped by",
    (DELAYS, "C file"): "its memory is planned in Python",
    ("adaptive steps", "split scheme"): "other schemes would be biased",
    ("early exercise", "quantiles"): ONLY_EXPECTATION,
    ("early exercise", 'target="cuda"'): "fitted on the host, date by date",
    ("early exercise", "Python file"): ONLY_EXPECTATION,
    ("early exercise", "C file"): ONLY_EXPECTATION,
}
KEPT = {ARRAYS, DELAYS}  # a model with either has code of its own for everything
# These may join the run of another pair. The rest would replace its method, scheme or target.
JOINERS = [*(x for x in PARTS if x not in KEPT), "simulate", "expectation"]
JOINERS += ["path payoffs", "derivatives"]
PRICER_FILE = {"path payoffs", "Python file"}


def cells_of(text):
    """{(row, column): text} of the filled cells, in the tables whose corner says "feature"."""
    cells = {}
    for node in SyntaxTreeNode(MarkdownIt("commonmark").enable("table").parse(text)):
        if node.type == "table":
            (corner, *columns), *rows = (
                [cell.children[0].content.replace("`", "") for cell in row]
                for section in node
                for row in section
            )
            for name, *row in rows if corner == "feature" else ():
                for column, cell in zip(columns, row, strict=True):
                    if cell:
                        assert not {(name, column), (column, name)} & {*cells}, "a pair is repeated"
                        cells[name, column] = cell
    return cells


CELLS = cells_of(PAGE.read_text("utf-8"))


def marked(text):
    return [pair for pair, cell in CELLS.items() if cell == text]


def shown_by(run):
    """The pairs that a run vouches for."""
    return {frozenset(x) for x in combinations(run, 2) if KEPT & {*x} or KEPT.isdisjoint(run)}


def runs_for(pairs):
    """Lists of names that between them show every pair, and of which any two work together."""
    working = {*map(frozenset, pairs)}
    left, runs = set(working), []
    for pair in pairs:
        if frozenset(pair) in left:
            run = [*pair]
            for name in JOINERS:
                more = [*run, name]
                fits = all(frozenset((name, x)) in working for x in run)
                adds = (shown_by(more) - shown_by(run)) & left
                if fits and adds and not (KEPT & {*more} and PRICER_FILE.issubset(more)):
                    run = more
            left -= shown_by(run)
            runs.append(run)
    return runs


RUNS = runs_for(marked("yes"))


@pytest.fixture(autouse=True)
def native_targets(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O1")  # it builds sooner than -O2
    if not HAS_GPU:
        monkeypatch.setitem(sys.modules, "cupy", host_cupy)


@pytest.mark.slow
@pytest.mark.parametrize("names", RUNS, ids=" + ".join)
def test_features_that_work_together_agree_with_the_exact_solution(names, tmp_path):
    use(names, tmp_path)


@pytest.mark.parametrize("pair", marked("no"), ids=" + ".join)
def test_a_refusal_gives_its_reason(pair, tmp_path):
    with pytest.raises(ValueError, match=REASONS[pair]):
        use(pair, tmp_path)


@pytest.mark.parametrize("pair", marked("–"), ids=" + ".join)
def test_a_dash_is_an_argument_that_the_call_lacks(pair, tmp_path):
    with pytest.raises(TypeError, match="unexpected keyword argument '(wrt|target|rtol)'"):
        use(pair, tmp_path)


def test_a_c_files_run_has_no_tolerance_either(tmp_path):
    header = nvsde.generate(Model(()).sde, tmp_path / "model.c").with_suffix(".h").read_text()
    assert "steps;" in header and "rtol" not in header


@pytest.mark.parametrize("name", sorted(KEPT))
def test_the_python_file_of_a_model_with_arrays_or_delays_takes_no_payoff(name, tmp_path):
    with pytest.raises(ValueError, match="none with a payoff"):
        use({name, *PRICER_FILE}, tmp_path)


def test_every_cell_has_a_test():
    assert {*CELLS.values()} == {"yes", "no", "–"}
    assert {name for pair in CELLS for name in pair} == NAMES
    assert {*marked("no")} == {*REASONS}
    assert set().union(*map(shown_by, RUNS)) == {*map(frozenset, marked("yes"))}


def test_each_feature_of_a_model_has_a_cell_with_every_other_name():
    filled = {*map(frozenset, CELLS)}
    assert [(x, y) for x in PARTS for y in NAMES - {x} if {x, y} not in filled] == []
