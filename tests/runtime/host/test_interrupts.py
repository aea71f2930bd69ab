"""Ctrl-C while a model compiles."""

import contextlib
import ctypes
import signal
import sys

import nvsde
import pytest
import sympy as sp
from numba.core.codegen import JITCodeLibrary
from nvsde.emit.cache import cached_module

x = sp.Symbol("x")


@pytest.fixture(autouse=True)
def usual_handler():
    """A background job inherits SIG_IGN."""
    before, hook = signal.signal(signal.SIGINT, signal.default_int_handler), sys.unraisablehook
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert sys.unraisablehook is hook


def in_a_callback_from_c():
    """As where LLVM hands Numba its machine code."""
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()


def as_another_error():
    """As ctypes does, when it is converting an argument."""
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ctypes.ArgumentError from None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("press", [in_a_callback_from_c, as_another_error])
def test_ctrl_c_stops_a_kernels_compilation_and_the_next_call_works(press, monkeypatch):
    module = nvsde.compile(nvsde.SDE(x, 1, [], x0=0, name=press.__name__))
    finalize, calls = JITCodeLibrary.finalize, []

    def interrupted(library):
        calls.append(library)
        press()
        finalize(library)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JITCodeLibrary, "finalize", interrupted)
        module.simulate(1, 1, 1)
    assert len(set(calls)) == 1 and module.simulate(2, 1, 1) == 2


def test_ctrl_c_is_not_lost_in_the_algebra():
    def render():
        with contextlib.suppress(BaseException):
            signal.raise_signal(signal.SIGINT)
        return ""

    with pytest.raises(KeyboardInterrupt):
        cached_module("interrupted", render)
