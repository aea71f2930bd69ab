"""A generated module holds what it uses, and says what is true."""

import re

import nvsde
import pytest
import sympy as sp
from nvsde.compiler.modules import source_of

x, y, t = sp.symbols("x y t", real=True)


@pytest.mark.parametrize(
    ("name", "user"),
    [
        ("TableCursor", nvsde.SDE(x, nvsde.table("b")(x), 1)),
        ("switching_times", nvsde.SDE(x, sp.Heaviside(t - 1), 1, time=t)),
        ("check_correlation", nvsde.models.heston),
        ("Stability", nvsde.models.langevin),
    ],
)
def test_a_part_of_the_runtime_is_pasted_only_where_it_is_used(name, user):
    defined = re.compile(rf"^(def|class) {name}\b", re.MULTILINE)
    assert defined.search(source_of(user))
    assert not defined.search(source_of(nvsde.models.black_scholes))


def test_a_type_that_only_annotations_name_is_not_pasted():
    source = source_of(nvsde.models.heston)
    assert "-> Backend:" in source and "class Backend" not in source
    assert re.search(r"^(\w+ = )*Backend = (\w+ = )*Any$", source, re.MULTILINE)


def test_a_module_without_events_holds_none_of_their_code():
    assert "class JumpApplier" in source_of(nvsde.models.merton)
    assert "JumpApplier" not in source_of(nvsde.models.heston)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (nvsde.models.black_scholes, "are proved to commute"),
        (nvsde.models.heston, "do not commute"),
        (nvsde.SDE([x, y], [0, 0], sp.diag(nvsde.table("g")(y), 1)), "is undecided"),
    ],
)
def test_the_banner_gives_the_verdict(model, words):
    assert words in source_of(model).partition("import")[0]


def test_series_are_named_and_not_written_into_the_step():
    source = source_of(nvsde.models.sabr)
    step = source[source.index("def advance") : source.index("def finish")]
    assert "horner(_LOGREL_SERIES" in step and repr(1 / 7) not in step
