"""The cache, as processes meet it: at once, damaged, unwritable and on another processor."""

import hashlib
import json
import multiprocessing
import os
import pickle
import platform
import shutil
import signal
import stat
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import nvsde
import pytest
import sympy as sp
from numba.core.compiler_lock import global_compiler_lock
from nvsde.emit.cache import cache_files, cached_module

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, signals and fork"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning"),
]

x = sp.Symbol("x")
COMPILE = "x = sympy.Symbol('x'); module = nvsde.compile(nvsde.SDE(x, -x, 1, x0=1))"
RECEIVE = "module = pickle.loads(sys.stdin.buffer.read())"
REPORT = """
paths = module.simulate(1, 4, 64, seed=1)
[kernel] = module._SIMULATOR.kernels.values()
loaded = bool(kernel.dispatcher.stats.cache_hits)
print(json.dumps([hashlib.sha256(paths).hexdigest(), "loaded" if loaded else "compiled"]))
"""
# Permissions do not bind root, so under root this refuses what they would.
UNPRIVILEGED = """
if os.getuid() == 0:
    def refuse(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (writes or event == "os.mkdir") and str(arguments[0]).startswith(os.getcwd()):
            if not (event == "os.mkdir" and os.path.isdir(arguments[0])):
                raise PermissionError(13, "Permission denied")
    sys.addaudithook(refuse)
"""


@pytest.fixture(scope="module")
def module():
    return nvsde.compile(nvsde.SDE(x, -x, 1, x0=1))


@pytest.fixture(scope="module")
def bits(module):
    return hashlib.sha256(module.simulate(1, 4, 64, seed=1)).hexdigest()


def start(code, folder, **variables):
    """A process that works in the folder, with its home and its cache under it."""
    ours = ("NUMBA_", "XDG_", "NVSDE_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(ours)}
    environment |= {"HOME": folder / "home", "NVSDE_CACHE_DIR": folder / "cache", **variables}
    return subprocess.Popen(
        [sys.executable, "-c", f"import hashlib, json, os, pickle, sys, nvsde\n{code}"],
        cwd=folder,
        env={k: str(v) for k, v in environment.items() if v is not None},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )


def finish(child, given=None):
    try:
        out, _ = child.communicate(pickle.dumps(given) if given else b"", timeout=300)
    finally:
        child.kill()
    return json.loads(out) if child.returncode == 0 else child.returncode


@pytest.fixture
def run(module, tmp_path):
    """Simulate in a new process, which needs no SymPy: its bits, and how it came by its kernel."""

    def run(before="", **variables):
        return finish(start(f"{before}\n{RECEIVE}{REPORT}", tmp_path, **variables), module)

    return run


@pytest.fixture(scope="module")
def contested(tmp_path_factory):
    """A folder in which eight processes compiled one model at once, and their reports."""
    folder = tmp_path_factory.mktemp("contested")
    code = "import sympy, nvsde.emit.render; os.write(1, b' '); sys.stdin.read()\n"
    children = [start(code + COMPILE + REPORT, folder) for _ in range(8)]
    for child in children:
        os.read(child.stdout.fileno(), 1)
    with ThreadPoolExecutor(8) as pool:
        return folder, list(pool.map(finish, children))


@pytest.fixture
def warm(contested, tmp_path):
    """A copy of that cache. Numba's entries hold wherever the folder is."""
    shutil.copytree(contested[0] / "cache", tmp_path / "cache")
    return tmp_path / "cache" / "modules"


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_eight_processes_compile_one_model_at_once(contested, warm, run, bits):
    assert [report[0] for report in contested[1]] == [bits] * 8
    assert sorted(path.suffix for path in files(warm)) == [".nbc", ".nbi", ".py"]
    assert run() == [bits, "loaded"]


def test_a_process_killed_while_writing_leaves_no_entry(run, bits, tmp_path, monkeypatch):
    kill = """
def killed(draft, path, replace=os.replace):
    if str(path).endswith({!r}):
        os.truncate(draft, 100)
        os.kill(os.getpid(), 9)
    replace(draft, path)
os.replace = killed
"""
    for suffix in (".py", ".nbc"):  # the second leaves an index that names a missing file
        assert run(kill.format(suffix)) == -signal.SIGKILL
        assert not list(tmp_path.rglob(f"*{suffix}"))
    assert run() == [bits, "compiled"]
    monkeypatch.setenv("NVSDE_CACHE_DIR", str(tmp_path / "cache"))
    assert cache_files() == files(tmp_path / "cache")  # so `nvsde cache --clear` takes the drafts


def truncated(data):
    return data[: len(data) // 2]


def overwritten(data):
    """Within the machine code, where the pickle around it stays sound."""
    at = max(data.find(magic) for magic in (b"\x7fELF", b"\xcf\xfa\xed\xfe")) + 600
    assert at >= 600
    return data[:at] + b"\xcc" * 256 + data[at + 256 :]


@pytest.mark.parametrize(
    "suffix, damage", [(".nbi", truncated), (".nbc", truncated), (".nbc", overwritten)]
)
def test_damaged_machine_code_is_compiled_again_and_mended(warm, run, bits, suffix, damage):
    (path,) = warm.rglob(f"*{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert run() == [bits, "compiled"]
    assert run() == [bits, "loaded"]


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load a small module as a new process would: its value, and whether it had to be written."""
    monkeypatch.setenv("NVSDE_CACHE_DIR", str(tmp_path / "cache"))

    def load():
        rendered = []
        found = cached_module(str(tmp_path), lambda: rendered.append(1) or "VALUE = 12\n")
        del sys.modules[found.__name__]
        return found.VALUE, bool(rendered)

    return load


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: b"",
        lambda d: d[:9],
        lambda d: d[:-9],
        lambda d: d.replace(b"12", b"13", 1),
        lambda d: b"\xff" + d,
    ],
)
def test_a_damaged_module_is_written_again(load, damage):
    assert load() == (12, True)
    (path,) = cache_files()
    path.write_bytes(damage(path.read_bytes()))
    assert [load(), load()] == [(12, True), (12, False)]


def test_the_cache_is_closed_to_other_users(load, tmp_path):
    previous = os.umask(0)
    try:
        load()
    finally:
        os.umask(previous)
    modules = tmp_path / "cache" / "modules"
    paths = (modules.parent, modules, *cache_files())
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o700, 0o700, 0o600]
    modules.chmod(0o755)
    assert load() == (12, False) and stat.S_IMODE(modules.stat().st_mode) == 0o700


@pytest.mark.parametrize("place", ["cache", "cache/modules"])
@pytest.mark.parametrize("fault", ["writable by all", "another user's"])
def test_a_folder_that_others_could_change_is_not_read(load, tmp_path, place, fault):
    assert [load(), load()] == [(12, True), (12, False)]
    if fault == "writable by all":
        (tmp_path / place).chmod(0o777)
    elif os.getuid() == 0:
        os.chown(tmp_path / place, 54321, -1)
    else:
        pytest.skip("only root can give a folder away")
    assert load() == (12, True)


def test_a_home_that_cannot_be_made_costs_only_the_cache(run, bits, tmp_path):
    (tmp_path / "home").touch()
    assert run(NVSDE_CACHE_DIR=None) == [bits, "compiled"]
    assert list(tmp_path.iterdir()) == [tmp_path / "home"]


def test_a_user_without_a_home_leaves_nothing_in_the_working_folder(run, bits, tmp_path):
    homeless = "import pwd; pwd.getpwuid = {}.__getitem__"  # as in a container run under any uid
    assert run(homeless, NVSDE_CACHE_DIR=None, HOME=None) == [bits, "compiled"]
    assert not list(tmp_path.iterdir())


@pytest.fixture
def freeze(tmp_path):
    """Make the test's folder read-only, and return what it holds."""

    def freeze():
        for path in (tmp_path, *tmp_path.rglob("*")):
            path.chmod(path.stat().st_mode & ~0o222)
        return files(tmp_path)

    yield freeze
    for path in (tmp_path, *tmp_path.rglob("*")):
        path.chmod(path.stat().st_mode | 0o200)


def test_a_read_only_cache_and_home_are_left_as_they_are(run, bits, freeze, tmp_path):
    (tmp_path / "cache" / "modules").mkdir(mode=0o700, parents=True)
    freeze()
    assert run(UNPRIVILEGED) == [bits, "compiled"] and not files(tmp_path)


def test_a_generated_module_runs_from_a_read_only_folder(bits, freeze, tmp_path):
    nvsde.generate(nvsde.SDE(x, -x, 1, x0=1), tmp_path / "decay.py")
    before = freeze()
    child = start(f"{UNPRIVILEGED}\nimport decay as module{REPORT}", tmp_path)
    assert finish(child) == [bits, "compiled"] and files(tmp_path) == before


def test_another_processor_compiles_its_own_code_and_gets_the_same_bits(warm, run, bits, capfd):
    assert run(NUMBA_CPU_NAME="generic") == [bits, "compiled"]
    if platform.machine() == "x86_64":  # where the generic processor has no FMA
        assert capfd.readouterr().err.count("without fused multiply-add") == 1
    assert run() == [bits, "loaded"]
    assert len(list(warm.rglob("*.nbi"))) == 2


def test_an_estimate_has_the_same_bits_on_another_processor(tmp_path, capfd):
    code = """
import sympy
x = sympy.Symbol("x")
found = nvsde.expectation(nvsde.SDE(x, -x, 1, x0=1), sympy.exp(x), 1, tol=1e-3, seed=1)
"""
    child = start(code + "print(found.to_json())", tmp_path, NUMBA_CPU_NAME="generic")
    exec(code, here := {"nvsde": nvsde})
    assert finish(child) == here["found"].to_dict()
    if platform.machine() == "x86_64":
        assert "without fused multiply-add" in capfd.readouterr().err


@pytest.mark.slow
def test_optimised_kernels_give_the_same_bits(tmp_path):
    code = """
import sympy
x, y = sympy.symbols("x y", real=True)
kicks = [nvsde.event({y: y + 1}, rate=1 + x**2), nvsde.event({x: 0}, when=x > 1)]
cell = nvsde.SDE([x, y], [y - x**3, -y], sympy.eye(2), x0=[0, 0], events=kicks)
heston = nvsde.models.heston
peak = nvsde.maximum(heston.state[0])
found = [
    nvsde.compile(cell, scheme="stiff").simulate(1, 8, 40, seed=1, atol=0.01).tolist(),
    nvsde.expectation(heston, peak, 1, tol=0.3, seed=1, wrt=heston.parameters).to_dict(),
]
"""
    other_level = "3" if os.environ["NUMBA_OPT"] == "0" else "0"
    child = start(code + "print(json.dumps(found))", tmp_path, NUMBA_OPT=other_level)
    exec(code, here := {"nvsde": nvsde})
    assert finish(child) == here["found"]


def test_threads_that_compile_at_once_share_one_module_and_one_kernel():
    barrier = threading.Barrier(4)

    def simulate(_):
        barrier.wait()
        found = nvsde.compile(nvsde.SDE(x, -3 * x, 1, x0=1, name="threads"))
        return found, found.simulate(1, 4, 64, seed=1).tobytes()

    with ThreadPoolExecutor(4) as pool:
        [(found, _)] = set(pool.map(simulate, range(4)))
    [kernel] = found._SIMULATOR.kernels.values()
    assert sum(kernel.dispatcher.stats.cache_misses.values()) == 1


@pytest.mark.parametrize("how", ["fork", "spawn"])
def test_functions_and_errors_pass_between_processes(how, tmp_path, monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context(how)) as pool:
        with monkeypatch.context() as patch:
            patch.setenv("NVSDE_CACHE_DIR", str(tmp_path))
            pool.submit(int).result()  # the worker is older than the module, and shares no cache
        found = nvsde.compile(nvsde.SDE(x, x**2, 0, x0=-1, name=how))
        there = pool.submit(found.simulate, 1, 4, 8).result()
        np.testing.assert_allclose(there, -0.5, rtol=1e-14)  # x0 / (1 − x0 t)
        with pytest.raises(found.DomainError, match="paths failed"):
            pool.submit(found.simulate, 1, 4, 8, x0=[2]).result()
    assert found.DomainError is nvsde.DomainError


def test_a_module_pickles_as_itself_even_inside_a_closure(module):
    cloudpickle = pytest.importorskip("cloudpickle")
    assert pickle.loads(pickle.dumps(module.simulate)) is module.simulate
    pickled = cloudpickle.dumps(lambda: module)
    assert pickle.loads(pickled)() is module and b"def simulate" in pickled


def test_a_child_forked_while_another_thread_compiles_can_compile(module, bits):
    held, forking = threading.Event(), threading.Event()

    def compiling():
        with global_compiler_lock:
            held.set()
            forking.wait(0.5)

    (thread := threading.Thread(target=compiling)).start()
    held.wait()
    child = multiprocessing.get_context("fork").Process(target=module.noise, args=(1, 2, 3))
    child.start()
    forking.set()
    child.join(60)
    child.kill()
    thread.join()
    assert child.exitcode == 0
