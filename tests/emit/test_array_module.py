"""The module of a model with arrays: as a file, and as an object that is sent elsewhere."""

import ast
import os
import pickle
import pydoc
import runpy
import subprocess
import sys

import numpy as np
import nvsde
import pytest
import scipy.sparse
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE, dt
from sympy.core.cache import clear_cache

from tests.emit.test_generate import assert_passes_ruff, python
from tests.loops.forms import FORMS, A, links
from tests.runtime.arrays.linear import EQUATIONS, NETWORK, given


def with_defaults(size=5, **changes):
    return SDE.from_equations(EQUATIONS, name="network", **given(size, **changes))


def test_a_file_imports_only_numpy_numba_its_llvmlite_and_the_standard_library(tmp_path):
    path = nvsde.generate(with_defaults(), tmp_path / "network.py")
    imported = {
        (getattr(node, "module", None) or node.names[0].name).split(".")[0]
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert imported - sys.stdlib_module_names == {"numpy", "numba", "llvmlite"}
    assert_passes_ruff(path)


@pytest.mark.slow
def test_the_file_of_each_form_passes_ruff(tmp_path):
    for make in FORMS:
        model = SDE.from_equations(make().equations, **make().keywords)
        nvsde.generate(model, tmp_path / f"{make.__name__}.py")
    assert_passes_ruff(tmp_path)


@pytest.mark.slow
def test_a_file_runs_on_sparse_defaults_without_nvsde_sympy_or_scipy(tmp_path):
    model = with_defaults(40, A=scipy.sparse.csr_array(links(40, share=0.05)))
    nvsde.generate(model, tmp_path / "network.py")
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['nvsde', 'sympy', 'scipy', 'xarray']))\n"
        f"sys.path.insert(0, {str(tmp_path)!r}); import network\n"
        "print(network.simulate(1, 8, 2, seed=1).tolist())"
    )
    assert ast.literal_eval(python(code)) == nvsde.compile(model).simulate(1, 8, 2, seed=1).tolist()


def test_large_defaults_stay_out_of_a_file(tmp_path):
    with pytest.warns(UserWarning, match="the defaults of A have more than 10,000") as caught:
        path = nvsde.generate(with_defaults(101), tmp_path / "network.py")
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match=r"no value for \['A'\]"):
        runpy.run_path(path)["simulate"](1, 1, 1)


@pytest.mark.slow
def test_the_source_does_not_depend_on_the_hash_seed(tmp_path):
    code = (
        "import hashlib, nvsde\n"
        "from examples.balanced_network import NEURONS\n"
        "from tests.loops.forms import FORMS\n"
        "forms = [make() for make in FORMS[1::2]]\n"
        "models = [nvsde.SDE.from_equations(x.equations, **x.keywords) for x in forms]\n"
        "for sde in [NEURONS, *models]:\n"
        f"    path = nvsde.generate(sde, {str(tmp_path / 'm.py')!r})\n"
        "    print(hashlib.sha256(path.read_bytes()).hexdigest())"
    )
    assert python(code, PYTHONHASHSEED="1") == python(code, PYTHONHASHSEED="2")


NAMES = ["lambda", "np", "p", "loops", "data", "h", "t", "exp", r"\sigma_1", "µ", "μ", "9", "_"]
NAMES += ['a"""b', "x\ny = 1/0", "long" * 40, "'); raise SystemExit #", "{0}{{ 1 }}", "a, b"]


@pytest.mark.parametrize(
    "turn", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, len(NAMES), 4))]
)
def test_awkward_names_stay_text(tmp_path, turn):
    """Over the turns, a name serves as a family, a parameter, a size, an index and a driver."""
    size, index, summed, driver, table, *rest = np.roll(NAMES, -turn).tolist()
    n, i, j = (sp.Symbol(name, integer=True) for name in (size, index, summed))
    state, rates = ([sp.IndexedBase(sp.Symbol(x), (n,)) for x in rest[k::2]] for k in (0, 1))
    dW = sp.IndexedBase(type(dt)(driver, real=True), (n,))
    speed = nvsde.table(table, interpolation="linear")
    equations = {
        x[i]: sp.Sum(speed(rate[j]), (j, 0, n - 1)) * dt + dW[i]
        for x, rate in zip(state, rates, strict=True)
    }
    defaults = {rate: [k, 1] for k, rate in enumerate(rates)} | {speed: ([0, 10], [0, 20])}
    model = SDE.from_equations(
        equations,
        events=[nvsde.event({state[0][i]: -state[0][i]}, at=[1])],
        x0={x[i]: i for x in state},
        params=defaults,
        name='a "name" with \'\'\' and """\nraise SystemExit # \\N{\u2028\\',
    )
    assert_passes_ruff(path := nvsde.generate(model, tmp_path / "awkward.py"))
    module = runpy.run_path(path)
    assert module["STATE"] == tuple(rest[::2])
    assert set(module["PARAMETERS"]) == {size, table, *rest[1::2]}
    expected = 2 * np.arange(1, 8)[:, None] + [0.5, 1.25]
    expected[0] *= -1
    assert_allclose(module["integrate"](1, [[[0.5, 0.25]]], None).reshape(7, 2), expected)


def test_models_that_differ_in_their_defaults_share_kernels_and_keep_their_data():
    bare, first, second = map(nvsde.compile, [NETWORK, with_defaults(3), with_defaults(4)])
    assert first._SIMULATOR.launcher is second._SIMULATOR.launcher is bare._SIMULATOR.launcher
    for module, size in [(first, 3), (second, 4)]:
        expected = bare.simulate(1, 4, 1, seed=1, **given(size))
        assert_array_equal(module.simulate(1, 4, 1, seed=1), expected)
    changed = first.simulate(1, 4, 1, params={A: -np.ones((3, 3))}, seed=1)
    assert_array_equal(changed, bare.simulate(1, 4, 1, seed=1, **given(3, A=-np.ones((3, 3)))))


def test_kernels_are_shared_however_the_assumptions_of_a_size_were_typed():
    def launcher(size):
        clear_cache()
        z, (k, q) = sp.IndexedBase("z", (size,)), sp.symbols("k q", integer=True)
        model = SDE.from_equations({z[k]: sp.Sum(z[q], (q, 0, size - 1)) * nvsde.dt})
        return nvsde.compile(model)._SIMULATOR.launcher

    first = launcher(sp.Symbol("m", integer=True, positive=True))
    assert launcher(sp.Symbol("m", integer=True, positive=True, nonzero=True)) is first


def test_a_module_and_its_functions_pickle_with_their_defaults():
    bare, module = nvsde.compile(NETWORK), nvsde.compile(with_defaults())
    assert pickle.loads(pickle.dumps((bare, bare.step))) == (bare, bare.step)
    other, simulate = pickle.loads(pickle.dumps((module, module.simulate)))
    assert simulate is other.simulate
    assert_array_equal(simulate(1, 4, 1, seed=1), module.simulate(1, 4, 1, seed=1))


@pytest.mark.slow
def test_a_pickled_function_runs_in_a_process_with_an_empty_cache(tmp_path):
    simulate = nvsde.compile(with_defaults()).simulate
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(1, 4, 1, seed=1).tolist())"
    environment = os.environ | {"NVSDE_CACHE_DIR": str(tmp_path)}
    out = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps(simulate), env=environment
    )
    assert ast.literal_eval(out.decode()) == simulate(1, 4, 1, seed=1).tolist()


def test_a_module_shows_its_equations_and_only_its_public_names():
    for module in map(nvsde.compile, [NETWORK, with_defaults()]):
        assert dir(module) == sorted(module.__all__) and str(NETWORK) in module.__doc__
        assert repr(module.simulate).startswith("<function simulate")
        assert "simulate(T" in pydoc.plain(pydoc.render_doc(module.simulate)).replace("\n    ", "")
