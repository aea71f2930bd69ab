"""A stored module under another Numba, another llvmlite, other settings and other callers."""

import ast
import os
import platform
import runpy
import stat
import sys

import numba
import numpy as np
import nvsde
import pytest
import sympy as sp
from llvmlite import ir
from numba.core import caching
from numpy.testing import assert_allclose, assert_array_equal
from nvsde.runtime.targets.llvm_scratch import OPAQUE_POINTERS

from examples.refresh import STANDALONE

x, t = sp.symbols("x t")


@pytest.fixture
def stored(tmp_path):
    """Import the module of dx = -x dt afresh, as a new process would."""
    path = nvsde.generate(nvsde.SDE(x, -x, [], x0=1), tmp_path / "kept" / "decay.py")
    return lambda: runpy.run_path(str(path))


def runs_from_cache(module):
    assert_allclose(module["simulate"](1, 2, 1), np.exp(-1), rtol=1e-14)
    [kernel] = module["_SIMULATOR"].kernels.values()
    return bool(kernel.dispatcher.stats.cache_hits)


def configure(monkeypatch, **settings):
    for name, value in settings.items():
        monkeypatch.setattr(numba.config, name, value)


def test_importing_a_module_takes_nothing_private_from_numba():
    tree = ast.parse(STANDALONE.read_text("utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
    sources = {getattr(node, "module", None) or node.names[0].name for node in imports}
    assert {name for name in sources if name.startswith("numba")} == {"numba", "numba.extending"}


def _remove_modules(patch):
    for name in ("caching", "serialize", "compiler_lock"):
        patch.setitem(sys.modules, f"numba.core.{name}", None)


def _change_constructor(patch):
    patch.setattr(caching.FunctionCache, "__init__", lambda self, function, more: None)


def _change_methods(patch):
    patch.delattr(caching.Cache, "_load_overload")
    patch.delattr(caching.Cache, "_save_overload")


def _drop_the_checksum_hook(patch):
    def start(self, function):
        self._impl_class = caching.CompileResultCacheImpl
        caching.Cache.__init__(self, function)

    patch.setattr(caching.FunctionCache, "__init__", start)


@pytest.mark.parametrize(
    "change", [_remove_modules, _change_constructor, _change_methods, _drop_the_checksum_hook]
)
def test_a_module_runs_uncached_if_numbas_private_classes_change(
    stored, change, monkeypatch, tmp_path
):
    numba.njit(lambda: 0)()  # Numba finishes its own imports
    change(monkeypatch)
    assert not runs_from_cache(stored()) and not list(tmp_path.rglob("*.nbc"))


def test_a_module_runs_if_numba_drops_its_private_option(stored, monkeypatch):
    def njit(*arguments, njit=numba.njit, **options):
        if "_nrt" in options:
            raise KeyError("Unrecognized options: {'_nrt'}")
        return njit(*arguments, **options)

    monkeypatch.setattr(numba, "njit", njit)
    assert not runs_from_cache(stored())


@pytest.mark.skipif(not OPAQUE_POINTERS, reason="this llvmlite has only typed pointers")
def test_a_module_never_relies_on_a_pointers_type(tmp_path, monkeypatch):
    model = nvsde.SDE(x, nvsde.table("rate")(t, x), 1, time=t, x0=0)  # a table gathers
    path = str(nvsde.generate(model, tmp_path / "opaque.py"))
    used = set()

    def require(owner, name, keyword):
        def method(*arguments, original=getattr(owner, name), **options):  # noqa: B008
            if sys._getframe(1).f_code.co_filename == path:
                assert keyword in options, name
                used.add(name)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, method)

    require(ir.IRBuilder, "load", "typ")
    require(ir.IRBuilder, "load_atomic", "typ")
    require(ir.IRBuilder, "gep", "source_etype")
    require(ir.Type, "as_pointer", "no use at all")
    params = {"rate": ([0, 1], [0, 1], [[2, 2], [2, 2]])}
    end = runpy.run_path(path)["simulate"](1, 2, 10_000, params=params, seed=1)
    assert abs(end.mean() - 2) < 4 / 100 and used == {"load", "load_atomic", "gep"}


def test_step_keeps_its_arithmetic_under_a_fastmath_caller(tmp_path):
    path = nvsde.generate(nvsde.SDE(x, -sp.exp(x), sp.cos(x)), tmp_path / "strict.py")
    module = runpy.run_path(str(path))
    step, dW, p = module["step"], np.array([0.3]), module["pack"]()
    hasty = numba.njit(fastmath=True)(lambda state, dW, p: step(state, 0.0, 0.1, dW, 1.0, p))
    found = hasty(np.array([0.5]), dW, p)  # the first caller, so step is compiled for it
    expected = module["integrate"](0.1, dW.reshape(1, 1, 1), [[1]], x0=[0.5])[0]
    assert_array_equal(found, expected)
    with pytest.raises(module["DomainError"]):
        hasty(np.array([np.nan]), dW, p)


def test_step_refuses_a_read_only_state_and_reads_other_read_only_arrays(stored, tmp_path):
    module = stored()
    step, dW, p = module["step"], np.empty(0), module["pack"]()
    dW.flags.writeable = p.flags.writeable = False
    assert_allclose(step(np.ones(1), 0.0, 1.0, dW, 1.0, p), np.exp(-1), rtol=1e-14)
    np.ones(1).tofile(tmp_path / "state")
    writable = np.memmap(tmp_path / "state", float, "c")
    assert_allclose(step(writable, 0.0, 1.0, dW, 1.0, p), np.exp(-1), rtol=1e-14)
    for state in np.frombuffer(np.ones(1).tobytes()), np.memmap(tmp_path / "state", float, "r"):
        with pytest.raises(TypeError, match="read-only"):
            step(state, 0.0, 1.0, dW, 1.0, p)
        assert state[0] == 1


def test_a_disabled_jit_is_named(stored, monkeypatch):
    configure(monkeypatch, DISABLE_JIT=1)
    module = stored()
    for call in (
        lambda: module["simulate"](1, 1, 1),
        lambda: module["step"](np.ones(1), 0.0, 1.0, np.empty(0), 1.0, module["pack"]()),
    ):
        with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT is set"):
            call()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")
@pytest.mark.parametrize("name, warned", [("generic", 1), ("sandybridge", 1), ("haswell", 0)])
def test_a_processor_without_fma_is_named_once(stored, monkeypatch, recwarn, name, warned):
    configure(monkeypatch, CPU_NAME=name, CPU_FEATURES="")
    warn = stored()["warn_without_fma"]
    warn(), warn()
    assert ["without fused multiply-add" in str(w.message) for w in recwarn] == [True] * warned


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_numbas_own_cache_folder_is_used_only_while_it_is_private(stored, monkeypatch, tmp_path):
    (shared := tmp_path / "shared").mkdir(mode=0o755)
    configure(monkeypatch, CACHE_DIR=str(shared))
    assert [runs_from_cache(stored()), runs_from_cache(stored())] == [False, True]
    [folder] = shared.iterdir()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700 and list(folder.glob("*.nbc"))
    for opened in folder, shared:
        opened.chmod(0o777)
        assert not runs_from_cache(stored())
        [beside] = (tmp_path / "kept").rglob("*.nbc")  # it falls back on the module's own folder
        beside.unlink()
        opened.chmod(0o700)
