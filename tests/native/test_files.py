"""The C that `generate` writes, built with every warning as an error and called by its header."""

import ctypes
import importlib.util
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import nvsde
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE, at, event, models, survives
from nvsde.native.text.names import CNames

from benchmarks.c_file import STRICT, CFile
from examples import exact
from tests.loops import forms

x, y, t, a, rho = sp.symbols("x y t a rho", real=True)
K, n = sp.Symbol("K", positive=True), sp.Symbol("n", integer=True)
S = models.heston.state[0]
CALL = math.exp(-0.02) * sp.Max(S - K, 0)
BOOK = {
    "call": CALL,
    "knock-out": survives(S > 85) * CALL,
    "root": sp.sqrt(at(S, 0.37) - 20 * K / 100),
}


def imported(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.fixture
def built(tmp_path):
    return lambda sde, **options: CFile(nvsde.generate(sde, tmp_path / "model.c", **options))


@pytest.fixture(scope="module")
def heston(tmp_path_factory):
    path = tmp_path_factory.mktemp("heston") / "heston.c"
    return CFile(nvsde.generate(models.heston, path, payoff=BOOK))


def assert_as_python(file, module, *arguments, status="OK", **call):
    found = file.simulate(*arguments, **call)
    assert found[0] == status
    assert_array_equal(found[1], module.simulate(*arguments, **call))


def test_the_paths_the_step_and_the_payoffs_have_pythons_bits(heston, tmp_path):
    module = imported(nvsde.generate(models.heston, tmp_path / "pricer.py", payoff=BOOK))
    call = {"seed": 2**63 + 1, "params": {"xi": 0.9}, "x0": [90, 0.01]}
    assert_as_python(
        heston, module, 1, 33, 37, **call, save_at=[1, 0.2, 0.6, 0.2], t0=0.2, first_step=7
    )
    start, dW = np.array([90, 0.01]), np.array([0.1, -0.4])
    found = heston.step(start, 0, 0.1, dW, -1, call["params"])
    assert_array_equal(found[1], module.step(start, 0, 0.1, dW, -1, module.pack(call["params"])))
    call["params"]["K"] = 95
    assert_array_equal(heston.sample(1, 12, 37, **call)[1], module.sample(1, 12, 37, **call))
    assert_allclose(
        heston.price(1, 1, 50_000, **call)[1:], module.price(1, 1, 50_000, **call), 1e-12
    )


def test_the_price_of_a_call_is_hestons(heston):
    status, mean, error = heston.price(1, 8, 40_000, seed=1, params={K: 100})
    assert status == "OK" and abs(mean[0] - exact.heston_call()) < 4 * error[0] < 0.3


def test_calls_can_share_a_seeds_paths(heston):
    whole = heston.simulate(1, 8, 50, seed=4)[1]
    assert_array_equal(heston.simulate(1, 8, 21, seed=4, first_path=29)[1], whole[29:])


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"steps": 0}, "BAD_ARGUMENT"),
        ({"steps": 2**32 + 1}, "BAD_ARGUMENT"),
        ({"paths": -1}, "BAD_ARGUMENT"),
        ({"first_path": -1}, "BAD_ARGUMENT"),
        ({"first_step": 2**32}, "BAD_ARGUMENT"),
        ({"first_step": 2**32 - 8, "save_at": [0.3]}, "BAD_ARGUMENT"),
        ({"save_at": []}, "BAD_ARGUMENT"),
        ({"T": 0}, "BAD_TIME"),
        ({"T": -1}, "BAD_TIME"),
        ({"T": math.inf}, "BAD_TIME"),
        ({"save_at": [1.01]}, "BAD_TIME"),
        ({"save_at": [math.nan]}, "BAD_TIME"),
        ({"x0": [100, -0.1]}, "BAD_START"),
        ({"x0": [math.nan, 0.1]}, "BAD_START"),
        ({"params": {"rho": 1.01}}, "BAD_PARAMETER"),
        ({"params": {"kappa": math.inf}}, "BAD_PARAMETER"),
        ({"params": {"r": 1e4}}, "PATH_FAILED"),
        ({"params": {"kappa": 100}}, "INACCURATE"),
    ],
)
def test_it_gives_a_status_where_python_raises_or_warns(heston, change, status):
    assert heston.simulate(**{"T": 1, "steps": 8, "paths": 3} | change)[0] == status


def test_a_pricer_checks_its_own_arguments(heston):
    assert (heston.sample(1, 8, 3)[0], heston.bad_parameter()) == ("BAD_PARAMETER", "K")
    assert heston.bad_parameter({K: -1}) == "K" and heston.bad_parameter({K: 1}) is None
    assert heston.bad_parameter({rho: 2}) == "correlation"
    with pytest.raises(KeyError):
        heston.parameters({"strike": 1})
    call = {"params": {K: 100}}
    assert heston.sample(0.3, 8, 3, **call)[0] == "BAD_TIME"  # which ends before the fixing
    assert (
        heston.sample(1, 8, 3, t0=0.1, **call)[0]
        == heston.price(1, 8, 1, **call)[0]
        == "BAD_ARGUMENT"
    )
    status, mean, _ = heston.price(1, 8, 100, params={K: 500})
    assert status == "PAYOFF_FAILED" and np.isnan(mean).all()
    assert heston.price(1, 8, 100, x0=[1e170, 0.04], **call)[0] == "PAYOFF_FAILED"
    assert heston.status("simulate", None, None, None, 0) == "BAD_ARGUMENT"


def test_every_status_has_a_message_of_its_own(heston):
    message = heston.function("message", ctypes.c_char_p)
    codes = {
        code for name, code in heston.constants.items() if name not in ("VARIABLES", "PAYOFFS")
    }
    assert len({message(code) for code in [*codes, 99]}) == len(codes) + 1 == 15


@pytest.fixture(scope="module")
def switching(tmp_path_factory):
    """Breakpoints of every kind: a parameter, a table's knots, and switches that must be found."""
    curve = nvsde.table("curve", "linear")
    pulse = sp.Piecewise((1, sp.Mod(t, a) < 0.1), (0, True)) + sp.Heaviside(sp.sin(3 * t))
    drift = pulse + sp.Piecewise((curve(t), t < 2 * a), (curve(t * t), True)) - x
    sde = SDE(x, drift, 1, time=t, x0=a / 3, params={a: 0.7, curve: ([-1, 0.15, 2.5], [1, 0, 2])})
    path = tmp_path_factory.mktemp("switching") / "switching.c"
    return CFile(nvsde.generate(sde, path)), nvsde.compile(sde)


TIMES = st.floats(-3, 3).map(lambda time: round(time, 2))


@pytest.mark.slow
@given(TIMES, TIMES, st.integers(8, 40), st.lists(st.floats(0, 1), min_size=1, max_size=4))
def test_the_grid_is_pythons_forwards_and_backwards(switching, t0, T, steps, shares):
    T += 0.5 * (T == t0)
    save_at = [t0 + share * (T - t0) for share in shares]
    assert_as_python(*switching, T, steps, 2, seed=1, t0=t0, save_at=save_at)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["sabr", "kou", "wright_fisher", "integrate_and_fire", "gene_network"]
)
def test_a_model_of_the_catalogue_has_pythons_bits(built, name):
    sde = getattr(models, name)
    assert_as_python(built(sde), nvsde.compile(sde), 1, 100, 40, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["nn", "strang32", "stiff", "gs", "euler"])
def test_so_has_each_scheme_in_its_paths_and_its_step(built, scheme):
    sde = SDE([x, y], [sp.sin(y) - x**3, -y], [[sp.cos(y)], [1]], x0=[1, 0])
    file, module = built(sde, scheme=scheme), nvsde.compile(sde, scheme=scheme)
    assert_as_python(file, module, 1, 20, 40, seed=1)
    dW, eta = (each[0, 0] for each in module.noise(0.1, 1, 1, seed=1))
    expected = module.step(np.ones(2), 0, 0.1, dW, eta, module.pack())
    assert_array_equal(file.step([1, 1], 0, 0.1, dW, eta)[1], expected)


@pytest.mark.slow
def test_events_keep_their_dates_and_report_their_faults(built):
    events = [event({x: x / 2}, at=[2 * a, a]), event({x: x + 1}, rate=n - x**2 / 100)]
    sde = SDE(x, -x, 1, x0=1, params={a: 0.3, n: 3}, events=events)
    file, module = built(sde), nvsde.compile(sde)
    assert_as_python(file, module, 1, 7, 40, seed=1, save_at=[0.1 + 0.2, 1])
    assert file.simulate(1, 7, 4, params={n: -1})[0] == "EVENT_FAILED"
    assert file.simulate(1, 7, 4, params={n: 2.5})[0] == "BAD_PARAMETER"
    assert file.simulate(1, 7, 4, params={a: 0})[0] == "DATE_SKIPPED"
    expected = module.step(np.ones(1), 0.1, 0.2, np.ones(1), 0.123, module.pack())
    assert_array_equal(file.step([1], 0.1, 0.2, [1], 0.123)[1], expected)
    assert file.step([1], 0.1, 0.3, [1], 0.123)[0] == "BAD_TIME"  # a date lies inside
    assert file.step([1], 0.1, 0.2, [1], 1)[0] == "BAD_ARGUMENT"  # no digits seed the jumps


@pytest.mark.slow
def test_unstable_steps_and_correlations_are_judged_as_in_python(built):
    """The rates come from a full matrix, whose variables have units from 1e-9 to 1e9."""
    state, entries = sp.symbols("u:4", real=True), sp.Matrix(4, 4, sp.symbols("m:16", real=True))
    correlation = sp.Matrix(4, 4, lambda i, j: 1 if i == j else rho)
    sde = SDE(state, entries * sp.Matrix(state), sp.eye(4), x0=[1] * 4, correlation=correlation)
    file, module = built(sde, scheme="euler"), nvsde.compile(sde, scheme="euler")
    random, verdicts = np.random.default_rng(1), []
    for _ in range(300):
        units = 10.0 ** random.integers(-9, 10, 4)
        matrix = (
            random.normal(0, 9, (4, 4)) * (random.random((4, 4)) < 0.7) * units / units[:, None]
        )
        params = dict(zip(entries, matrix.ravel().tolist(), strict=True))
        params[rho] = random.choice([-1 / 3, -0.334, 1, 0.2, 0.2])
        try:
            verdicts.append(module.simulate(1, 12, 1, params=params).size and "OK")
        except (module.DomainError, ValueError) as error:
            verdicts.append("BAD_PARAMETER" if isinstance(error, ValueError) else "UNSTABLE")
        assert file.simulate(1, 12, 1, params=params)[0] == verdicts[-1]
    assert min(map(verdicts.count, ["OK", "UNSTABLE", "BAD_PARAMETER"])) > 30


def test_the_step_has_the_names_and_the_comments_of_the_python(tmp_path):
    code, python = (
        nvsde.generate(models.heston, tmp_path / f"h.{k}").read_text() for k in ("c", "py")
    )
    step = code.partition(" bool advance(")[2].partition("\n}\n")[0]
    advance = python.partition("def advance(")[2].partition("return advance")[0]
    names = set(re.findall(r"\b(?:S_growth|v)_\d\b", advance)) - {"v_6"}  # which is only renamed
    assert len(names) > 10 and all(f"const double {name} = " in step for name in names)
    assert set(re.findall("# (flow.*)", advance)) == set(re.findall("// (flow.*)", step))


@pytest.mark.slow
def test_users_names_stay_text(tmp_path):
    names = ["int", "I", "NAN", "M_PI", "fma", "heap", "x", "σ²", "class", "a b", "a_b", "S_t"]
    names += ['*/ #error "', "??/", "line\nbreak", "slash\\", "uint64_t", "nvsde_exp_u", "linux"]
    symbols = [sp.Symbol(name, real=True) for name in names]
    state, parameters = symbols[:3], symbols[3:]
    drift = [
        sum(p * sp.sin(k * u) for k, p in enumerate(parameters[i::3], 1))
        for i, u in enumerate(state)
    ]
    given = {"x0": [1, 2, 3], "params": dict.fromkeys(parameters, 0.01), "name": "*/ ??/\\"}
    sde = SDE(state, drift, [], **given)
    file = CFile(
        nvsde.generate(sde, tmp_path / "int.c", scheme="euler", payoff={"/* \\": state[0]})
    )
    params = {name: k / 100 for k, name in enumerate(names[3:])}
    assert_as_python(file, nvsde.compile(sde, scheme="euler"), 1, 50, 1, params=params)
    assert "double S_t;" in (tmp_path / "int.h").read_text()


def test_no_macro_of_the_headers_can_be_a_name(tmp_path):
    path = nvsde.generate(SDE(x, -x, 1), tmp_path / "model.cpp")
    listing = subprocess.run(["c++", "-dM", "-E", path], capture_output=True, text=True, check=True)
    macros = set(re.findall(r"(?m)^#define ([A-Za-z]\w*)(?: |$)", listing.stdout))
    assert len(macros) > 100
    assert {
        x for x in macros if CNames().fresh(x) in macros and not x.startswith("MODEL_")
    } == set()


@pytest.mark.slow
def test_a_file_holds_no_state_and_shows_only_its_own_functions(tmp_path):
    path = nvsde.generate(
        models.hull_white, tmp_path / "rates.c", payoff=models.hull_white.state[0]
    )
    subprocess.run(["cc", "-std=c11", "-c", path, "-o", tmp_path / "rates.o"], check=True)
    listing = subprocess.run(
        ["nm", tmp_path / "rates.o"], capture_output=True, text=True, check=True
    )
    symbols = [line.split()[-2:] for line in listing.stdout.splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtRrU")  # code, constants and the C library's
    shown = {name for kind, name in symbols if kind in "TR"}
    assert shown == set(re.findall(r"\b(rates_\w+)\(", (tmp_path / "rates.h").read_text()))


@pytest.mark.parametrize("own", ["model.c", "model.h"])
def test_neither_file_is_written_if_one_is_the_users_own(tmp_path, own):
    (tmp_path / own).write_text("int mine;")
    with pytest.raises(FileExistsError, match=own):
        nvsde.generate(SDE(x, -x, 1), tmp_path / "model.c")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(own, "int mine;")]


def test_params_gives_a_file_its_strike_and_a_curve_that_only_the_payoff_reads(built):
    curve = nvsde.table("curve", "linear")
    payoff = sp.exp(-nvsde.integral(curve(t))) * (x - K)
    given = {curve: ([0, 0.3, 1], [0.02, 0.05, 0.01]), K: 2, a: 3}
    file = built(SDE(x, a, [], x0=0, time=t, params={a: 1}), payoff=payoff, params=given)
    assert file.sample(1, 2, 1)[1] == pytest.approx(math.exp(-0.3 * 0.035 - 0.7 * 0.03), 1e-14)
    with pytest.raises(nvsde.ModelError, match="declared as"):
        built(SDE(x, a, 1), payoff=payoff.subs(t, x), params={K: -1})


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("clang"), reason="it needs Clang")
@pytest.mark.parametrize("scheme", ["nv", "stiff"])
def test_clang_has_no_warning_either(tmp_path, scheme):
    sde = SDE(x, -(x**3) if scheme == "stiff" else 0, 1, x0=0)
    file = CFile(
        nvsde.generate(sde, tmp_path / "model.c", scheme=scheme), ["clang", *STRICT, "-O1"]
    )
    assert_as_python(file, nvsde.compile(sde, scheme=scheme), 1, 20, 40, seed=1)


@pytest.mark.slow
def test_the_text_does_not_depend_on_the_hash_seed(tmp_path):
    code = (
        "from nvsde import *; import sys; generate(m := models.bates, sys.argv[1], payoff=m.state)"
    )
    for seed in "12":
        command = [sys.executable, "-c", code, tmp_path / seed / "bates.c"]
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": seed}, check=True)
    assert (tmp_path / "1/bates.c").read_text() == (tmp_path / "2/bates.c").read_text()


def test_a_cpp_suffix_gives_the_same_c_and_cuda_shares_its_header(tmp_path):
    texts = []
    for suffix in (".c", ".CPP", ".cu"):
        path = nvsde.generate(SDE(x, -x, 1), tmp_path / f"model{suffix}")
        texts.append((path.read_text(), path.with_suffix(".h").read_text()))
    assert texts[0] == texts[1] and texts[2][1] == texts[0][1] and "__global__" in texts[2][0]


@pytest.mark.parametrize(
    ("flag", "complaint"), [("-ffast-math", "exact rounding"), ("-O0", "another")]
)
def test_a_build_that_would_give_wrong_numbers_fails(tmp_path, flag, complaint):
    path = nvsde.generate(SDE(x, -a * x, 1), tmp_path / "model.c")
    if flag == "-O0":  # another model's file takes the header
        nvsde.generate(SDE(x, -rho * x, a), tmp_path / "model.cu")
    done = subprocess.run(["cc", flag, "-fsyntax-only", path], capture_output=True, text=True)
    assert done.returncode and complaint in done.stderr


@pytest.mark.parametrize(
    ("sde", "payoff", "reason"),
    [
        (SDE.from_equations(forms.network().equations), None, "indexed arrays"),
        (SDE(x, nvsde.table("curve")(x), 1), None, "table 'curve' has none"),
        (SDE(x, -x, 1), np.square, "NumPy function"),
        (SDE(x, -x, 1), sp.exp(sp.I * x), "real payoffs"),
    ],
)
def test_what_a_file_cannot_hold_is_refused_by_name(tmp_path, sde, payoff, reason):
    with pytest.raises(nvsde.ModelError, match=reason):
        nvsde.generate(sde, tmp_path / "model.c", payoff=payoff)
    assert not any(tmp_path.iterdir())


MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "model.h"

int main(void) {
    model_parameters parameters = model_defaults();
    const double times[] = {0.71, 0, 1};
    model_run run = {1, 20, 19, 5, NULL, times, 3, 0, 1000000000000, 0};
    const size_t size = 19 * 3 * MODEL_VARIABLES;
    double *out = (double *)malloc(size * sizeof(double));
    double dW[MODEL_DRIVERS + 1] = {0.1}, mean, error;
    model_packed *packed = (model_packed *)malloc(sizeof(model_packed));
    int failed = model_simulate(&parameters, &run, out, size - 1) != MODEL_BAD_ARGUMENT;
    failed |= model_simulate(&parameters, &run, out, size) < 0;
    printf("%a\\n", out[size - 1]);
    failed |= model_pack(&parameters, packed) || model_step(packed, out, 0.71, 0.01, dW, 0.123);
    run.save_at = NULL, run.saves = 0;
    failed |= model_price(&parameters, &run, &mean, &error) < 0;
    free(out), free(packed);
    return failed;
}
"""


def hard_models():
    surface, knots = nvsde.table("surface", ("previous", "cubic")), [-2, -0.5, 0, 0.7, 2]
    data = {surface: ([0, 0.4], knots, 1 + np.outer([1, 2], knots) / 9)}
    kinds = [{"when": x > 0.5}, {"at": [0.3, 0.8]}]
    resets = [event({x: x / 4}, **kind) for kind in kinds]
    state = sp.symbols("u:24", real=True)
    matrix = sp.Matrix(24, 24, lambda i, j: a * ((i + 2 * j) % 5 - 2) / 9)
    return {
        "tables": SDE(x, sp.sign(sp.sin(9 * t)), surface(t, x), time=t, x0=0, params=data),
        "events": SDE(x, 1, 1, x0=0, events=resets),
        "heap": SDE(state, matrix * sp.Matrix(state), sp.eye(24), x0=[1] * 24, params={a: 1}),
        "bates": models.bates,
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", hard_models())
def test_a_file_runs_clean_under_the_sanitizers(tmp_path, name):
    sde, program = hard_models()[name], tmp_path / "program"
    payoff = at(sde.state[0], 0.5) * survives(sde.state[0] < 200)
    path = nvsde.generate(sde, tmp_path / "model.c", payoff=payoff)
    (main := tmp_path / "main.c").write_text(MAIN)
    checks = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    subprocess.run(
        ["cc", "-Wall", "-Werror", *checks, path, main, "-o", program, "-lm"], check=True
    )
    assert math.isfinite(float.fromhex(subprocess.check_output([program], text=True)))


@pytest.mark.slow
@pytest.mark.parametrize("compiler", [["cc", "-std=gnu11"], ["c++", "-x", "c++"]])
def test_no_optimiser_changes_a_bit(tmp_path, compiler):
    """Both dialects fuse multiply-adds unless the file forbids it."""
    path = nvsde.generate(models.heston, tmp_path / "heston.c")
    file = CFile(path, [*compiler, "-O3", "-march=native", "-Wall", "-Wextra", "-Werror"])
    assert_as_python(file, nvsde.compile(models.heston), 1, 50, 99, seed=1, params={"xi": 1})


@pytest.mark.slow
def test_the_example_prices_an_option_from_cpp(tmp_path):
    folder = Path(exact.__file__).parent / "cpp"
    subprocess.run(
        [
            "make",
            "-s",
            "-C",
            folder,
            f"BUILD={tmp_path}",
            f"PYTHON={sys.executable}",
            "CXXFLAGS=-O1",
        ],
        check=True,
    )
    output = subprocess.check_output([tmp_path / "price", "110"], text=True)
    price, error = map(float, re.search(r"(\S+) \+- (\S+)", output).groups())
    assert abs(price - exact.heston_call(K=110)) < 4 * error < 0.05
