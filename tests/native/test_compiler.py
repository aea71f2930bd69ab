"""target="c": the system's compiler, and the cache of what it builds."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_array_equal
from nvsde.emit.cache import cache_files
from nvsde.native.machines import compiler

x = sp.Symbol("x", real=True)
DECAY = nvsde.SDE(x, -x, 1, x0=1)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("PATH", "", "each of cc, gcc"), ("CC", "nowhere-cc -m64", "CC names 'nowhere-cc'")],
)
def test_a_missing_compiler_is_named(monkeypatch, name, value, cause):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(name, value)
    with pytest.raises(RuntimeError, match=f"needs a C compiler, but {cause}"):
        nvsde.compile(DECAY, target="c")


@pytest.mark.slow
def test_a_compiler_that_fails_is_quoted(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-ffast-math")
    with pytest.raises(RuntimeError, match="(?s)Check CC and CFLAGS.*without -ffast-math"):
        nvsde.simulate(nvsde.SDE(x, -3 * x, 1, x0=1), 1, 8, 8, target="c")


def test_a_library_is_built_once_and_again_if_it_is_damaged(monkeypatch, tmp_path):
    monkeypatch.setenv("NVSDE_CACHE_DIR", str(tmp_path))
    source, builds, run = "int answer(void) { return 42; }", [], compiler._run
    compiler.library_from(source)
    monkeypatch.setattr(compiler, "_run", lambda command: builds.append(1) or run(command))
    text, library = cache_files()
    assert text.read_text() == source
    library.write_bytes(library.read_bytes()[:100])
    assert [compiler.library_from(source).answer() for _ in range(2)] == [42, 42] and builds == [1]


def test_without_a_folder_to_trust_it_is_built_each_time(monkeypatch, tmp_path):
    (tmp_path / "modules").mkdir()
    (tmp_path / "modules").chmod(0o777)
    monkeypatch.setenv("NVSDE_CACHE_DIR", str(tmp_path))
    assert compiler.library_from("int answer(void) { return 7; }").answer() == 7
    assert not cache_files()


@pytest.mark.slow
def test_a_module_pickles_and_an_estimate_runs_on_workers():
    module = pickle.loads(pickle.dumps(nvsde.compile(DECAY, target="c")))
    assert_array_equal(
        module.simulate(1, 8, 8, seed=1), nvsde.compile(DECAY).simulate(1, 8, 8, seed=1)
    )
    call = {"T": 1, "tol": 0.01, "seed": 1}
    with ProcessPoolExecutor(1) as pool:
        found = nvsde.expectation(DECAY, sp.cos(x), **call, target="c", executor=pool)
    assert found.to_dict() == nvsde.expectation(DECAY, sp.cos(x), **call).to_dict()
