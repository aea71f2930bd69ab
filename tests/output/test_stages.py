import io
import sys
import threading

import nvsde
import pytest
import sympy as sp
from nvsde.output import stages
from nvsde.output.stages import showing_stages, stage


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Screen:
    """Standard error, and the clock that the stages read."""

    def __init__(self, monkeypatch, stream):
        self.now, self.stream = 0.0, stream
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(stages, "monotonic", lambda: self.now)
        monkeypatch.setattr(stages, "_compilation", stages._Compilation())

    def lines(self):
        return [line.strip() for line in self.stream.getvalue().split("\r") if line]

    def wait_for(self, line):
        for _ in range(3000):
            if line in self.lines() or threading.Event().wait(0.01):
                return
        raise AssertionError(f"{line!r} is not among {self.lines()}")


def test_a_stage_shows_once_the_compilation_has_taken_two_seconds(monkeypatch):
    screen, threads = Screen(monkeypatch, Terminal()), threading.active_count()
    with stage("analysis"):
        pass
    with stage("program"):
        assert not screen.lines()
        screen.now = 3
    with stage("source"):
        screen.wait_for("compiling: source, 3 s")
    assert screen.stream.getvalue().endswith(" \r") and screen.lines()[-1] == ""
    assert threading.active_count() == threads


def test_a_later_compilation_starts_its_own_clock(monkeypatch):
    screen = Screen(monkeypatch, Terminal())
    with stage("program"):
        pass
    screen.now = 60
    with stage("program"):
        assert stages._compilation.seconds == 0


def test_an_inner_stage_takes_the_line_and_an_error_erases_it(monkeypatch):
    screen = Screen(monkeypatch, Terminal())
    with pytest.raises(KeyError), stage("program"):
        screen.now = 5
        with stage("solving the flows"):
            screen.wait_for("compiling: solving the flows, 5 s")
            raise KeyError
    assert screen.lines()[-1] == "" and not stages._compilation.stages


@pytest.mark.parametrize("stream, wanted", [(io.StringIO, None), (Terminal, False)])
def test_logs_and_those_who_decline_get_no_stage(monkeypatch, stream, wanted):
    screen = Screen(monkeypatch, stream())
    monkeypatch.setattr(stages, "_DELAY", 0)
    with showing_stages(wanted), stage("program"):
        assert not stages._compilation.stages
    assert not screen.lines()


def test_a_first_run_passes_through_all_four_stages(monkeypatch):
    Screen(monkeypatch, Terminal())
    entered, enter = [], stages._compilation.enter
    monkeypatch.setattr(
        stages._compilation, "enter", lambda name: (entered.append(name), enter(name))
    )
    x = sp.Symbol("staged")
    nvsde.simulate(nvsde.SDE(x, -x, 1, x0=0), 1, 4, 4, seed=1)
    assert list(dict.fromkeys(entered)) == ["analysis", "program", "source", "machine code"]
