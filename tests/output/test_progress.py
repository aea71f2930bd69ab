import io
import sys

import nvsde
import pytest
from nvsde.output import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def drawn(monkeypatch, stream, wanted, seconds):
    """What a run writes that is a quarter done after so many seconds."""
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "monotonic", lambda: 0)
    bar = progress.Bar(wanted)
    monkeypatch.setattr(progress, "monotonic", lambda: seconds)
    bar.update(100, 400)
    bar.close()
    return [line.rstrip(" ") for line in stream.getvalue().split("\r") if stream.getvalue()]


def test_a_long_run_on_a_terminal_shows_a_bar_and_erases_it(monkeypatch):
    bar = "sampling [######                  ]  25%, 0:01:30 left"
    assert drawn(monkeypatch, Terminal(), None, 30) == ["", bar, "", ""]


def test_a_notebook_shows_it_too(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    assert "25%" in drawn(monkeypatch, io.StringIO(), None, 30)[1]


@pytest.mark.parametrize(
    "stream, wanted, seconds",
    [(Terminal, None, 0.5), (io.StringIO, None, 30), (Terminal, False, 30)],
)
def test_short_runs_logs_and_those_who_decline_get_none(monkeypatch, stream, wanted, seconds):
    assert not drawn(monkeypatch, stream(), wanted, seconds)


def test_a_bar_goes_to_standard_error_and_changes_no_result(capsys):
    sde = nvsde.models.black_scholes
    quiet = nvsde.expectation(sde, sde.state[0], 1, tol=0.01, seed=1)
    assert capsys.readouterr() == ("", "")
    assert nvsde.expectation(sde, sde.state[0], 1, tol=0.01, seed=1, progress=True) == quiet
    out, err = capsys.readouterr()
    assert not out and "sampling [" in err and f"sampled {quiet.cost:.3g} path-steps" in err
