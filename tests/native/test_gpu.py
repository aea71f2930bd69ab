"""The launch of CUDA's kernels: on a GPU if there is one, and otherwise on the host."""

import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE, models
from nvsde.estimators.sampling.moments import MomentTree, moments_of
from nvsde.estimators.sampling.spaces import HOST, GpuSpace
from nvsde.native.machines.gpu import GpuKernel
from nvsde.native.machines.sums import SumJob

from benchmarks.c_file import CFile
from tests.loops import forms
from tests.native import host_cupy
from tests.native.nvrtc import compiled_for_sm90

x, y, a = sp.symbols("x y a", real=True)
S = models.heston.state[0]


def test_the_error_says_whether_cupy_or_the_gpu_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match=r'needs CuPy.*pip install "\.\[cuda\]"'):
        nvsde.simulate(models.heston, 1, 8, 8, target="cuda")

    def no_driver():
        raise host_cupy.CUDARuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setitem(sys.modules, "cupy", host_cupy)
    monkeypatch.setattr(host_cupy.cuda.runtime, "getDeviceCount", no_driver)
    with pytest.raises(
        RuntimeError, match="CuPy is installed, but found no GPU.*InsufficientDriver"
    ):
        nvsde.expectation(models.heston, S, 1, tol=1, target="cuda")


def test_an_unknown_target_and_an_executor_are_refused(gpu):
    with pytest.raises(ValueError, match="target must be one of 'cpu', 'c', 'cuda', not 'gpu'"):
        nvsde.compile(models.heston, target="gpu")
    with pytest.raises(ValueError, match="Drop executor"), ThreadPoolExecutor(1) as pool:
        nvsde.expectation(models.heston, S, 1, tol=1, target="cuda", executor=pool)


def test_a_run_that_exceeds_the_memory_goes_in_batches_that_fit(emulated_gpu, monkeypatch):
    monkeypatch.setattr(emulated_gpu, "memory", 2**18)
    paths, times = 5003, np.linspace(0, 1, 9)
    call = {"x0": np.linspace([50, 0.01], [150, 0.09], paths), "seed": 1, "save_at": times}
    found = nvsde.simulate(models.heston, 1, 8, paths, **call, target="cuda", check=False)
    assert found.identical(nvsde.simulate(models.heston, 1, 8, paths, **call, check=False))
    assert found.S.nbytes > emulated_gpu.memory > emulated_gpu.peak
    assert len(emulated_gpu.launches) > 10 and sum(emulated_gpu.launches) < paths
    monkeypatch.setattr(emulated_gpu, "memory", 2**12)
    with pytest.raises(MemoryError, match="Each thread of the GPU needs"):
        nvsde.simulate(models.heston, 1, 8, paths, target="cuda")


@pytest.mark.parametrize(("chunks", "size"), [(1, 32), (1, 20_000), (8, 1056), (4, 8192)])
def test_moments_on_the_gpu_have_the_bits_of_a_tree_of_the_hosts(gpu, chunks, size):
    features, space = np.random.default_rng(1).lognormal(size=(2, 3, 2, chunks * size)), GpuSpace()
    tree = MomentTree()
    for part in np.split(features, chunks, axis=-1):
        tree.add(moments_of(list(part), True, HOST))
    found, expected = (
        moments_of(list(map(space.xp.asarray, features)), True, space, chunks),
        tree.total(),
    )
    for name in ("count", "mean", "products", "third", "fourth", "ranked"):
        assert_array_equal(getattr(found, name), getattr(expected, name))
    assert_allclose(found.mean, features.mean(-1), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [2**31, 2**24])
def test_an_estimate_of_many_tasks_is_the_cpus_however_it_is_batched(
    emulated_gpu, monkeypatch, memory
):
    monkeypatch.setattr(emulated_gpu, "memory", memory)
    call = {"T": 1, "tol": 0.15, "seed": 1, "method": "mc"}
    found = nvsde.expectation(models.heston, sp.Max(S - 100, 0) ** 1.5, **call, target="cuda")
    expected = nvsde.expectation(models.heston, sp.Max(S - 100, 0) ** 1.5, **call)
    assert found.to_dict() == expected.to_dict() and found.cost > 3e6
    assert emulated_gpu.peak < memory


@pytest.mark.slow
def test_the_fault_of_one_thread_among_many_is_reported_as_on_the_cpu(gpu):
    jumping = SDE(x, 0, 1, x0=0, events=[nvsde.event({x: x + 1}, rate=a)])
    network = forms.network()
    lone = np.where(np.arange(5000) == 4321, -1.0, 1.0)
    cases = [
        (SDE(x, sp.sqrt(a) - x**3, 1, x0=0), {"params": {a: lone}}),
        (SDE(x, sp.sqrt(a) - x**3, 1, x0=0), {"params": {a: 1}, "x0": 3.5 - 3.5 * lone[:, None]}),
        (jumping, {"params": {a: lone}}),
        (
            SDE.from_equations(network.equations),
            {"params": network.values, "x0": 1e100 * np.outer(1 - lone, np.ones(5))},
        ),
    ]
    for sde, call in cases:
        messages = []
        for target in ("cuda", "cpu"):
            with pytest.raises(nvsde.DomainError) as caught:
                nvsde.compile(sde, target=target).simulate(1, 20, 5000, seed=1, threads=1, **call)
            messages.append(str(caught.value))
        assert messages[0] == messages[1]


def test_a_kernel_that_would_race_is_refused(gpu):
    def writes_its_input(job):
        job.values[0] = 1.0

    with pytest.raises(TypeError, match="read-only"):
        GpuKernel(writes_its_input, 1, ())(SumJob(1, 1, np.zeros(2, np.int64), *np.zeros((2, 8))))


def test_ctrl_c_asks_the_kernel_to_stop(emulated_gpu, monkeypatch):
    module, written = nvsde.compile(models.heston, target="cuda"), []
    module.simulate(1, 8, 8)
    beside, copy = SimpleNamespace(synchronize=lambda: None), host_cupy.ndarray.set

    def noted(array, x, stream=None):
        written.extend(x if stream is beside else ())
        copy(array, x)

    monkeypatch.setattr(host_cupy.cuda.runtime, "streamQuery", lambda stream: 600)  # not ready
    monkeypatch.setattr(host_cupy.cuda, "Stream", lambda non_blocking: non_blocking and beside)
    monkeypatch.setattr(host_cupy.ndarray, "set", noted)
    monkeypatch.setattr(time, "sleep", lambda _: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        module.simulate(1, 8, 8)
    assert written == [1]


def test_ctrl_c_frees_a_real_gpu_from_a_run_that_would_take_hours(real_gpu):
    module = nvsde.compile(models.heston, target="cuda")
    before = module.simulate(1, 8, 8, seed=1)
    threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        module.simulate(1, 10**9, 10**6)
    assert_array_equal(module.simulate(1, 8, 8, seed=1), before)


@pytest.fixture
def sources(emulated_gpu, monkeypatch):
    """The text of each kernel that is compiled, afresh."""
    found, make = [], host_cupy.RawKernel
    monkeypatch.setattr(
        host_cupy,
        "RawKernel",
        lambda code, *more, **options: found.append(code) or make(code, *more, **options),
    )
    return found


def test_hestons_kernel_compiles_for_an_h100_and_spills_no_register(sources):
    module = nvsde.compile(models.heston, target="cuda")
    module._SIMULATOR.kernels.clear()
    module.simulate(1, 8, 8)
    [found] = map(compiled_for_sm90, sources)
    assert (found.spilled_bytes, found.warnings) == (0, [])


@pytest.mark.slow
def test_so_do_kernels_with_every_primitive(sources):
    """These models are this test's own, so that their kernels are new."""
    curve, network = nvsde.table("curve"), forms.network()
    given = {"x0": 0, "params": {curve: ([-9, 0, 9], [1, 0, -1])}, "name": "for NVRTC"}
    sde = SDE(x, curve(x) + sp.sin(x), 1, **given)
    nvsde.expectation(sde, sp.cos(x), 1, tol=0.05, wrt=[curve], target="cuda")
    sde = SDE(x, sp.atan(x), 1, x0=0, events=[nvsde.event({x: 0}, rate=x**2)])
    nvsde.simulate(sde, 1, 8, 8, increments="normal32", target="cuda", check=False)
    equations = {key: 2 * side for key, side in network.equations.items()}
    nvsde.simulate(
        SDE.from_equations(equations),
        0.1,
        8,
        8,
        x0=0,
        params=network.values,
        target="cuda",
        check=False,
    )
    assert len(sources) >= 3 and not any(compiled_for_sm90(code).warnings for code in sources)


needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="it needs nvcc")
NVCC = ["nvcc", "-arch=sm_90", "-Werror=all-warnings", "-Xcompiler=-Wall,-Werror"]


@pytest.mark.slow
@needs_nvcc
def test_a_cuda_file_builds_and_without_a_gpu_says_so(emulated_gpu, tmp_path):
    file = CFile(nvsde.generate(models.bates, tmp_path / "bates.cu", payoff=S), NVCC)
    assert file.simulate(1, 8, 8)[0] == "GPU_FAILED"
    module, start = nvsde.compile(models.bates), np.array([100, 0.04])
    found = file.step(start, 0, 0.5, [0.1, 0.2], 0.123)[1]
    assert_array_equal(
        found, module.step(start, 0, 0.5, np.array([0.1, 0.2]), 0.123, module.pack())
    )


def assert_cuda_file_is_the_c_file(folder, command, paths):
    """On more paths than the grid has threads, with a rare path that fails or is too fast."""
    jump = nvsde.event({y: y + 1}, rate=a + x**2)
    sde = SDE([x, y], [sp.log(y) - x**3, 0], [[1], [0]], x0=[0, 1], params={a: 1}, events=[jump])
    payoff = nvsde.maximum(x) * nvsde.at(y, 0.4)
    on_gpu = CFile(nvsde.generate(sde, folder / "model.cu", payoff=payoff), command)
    on_cpu = CFile(
        nvsde.generate(sde, folder / "model.c", payoff=payoff), ["cc", "-O1", "-march=native"]
    )
    statuses = []
    for steps, call in [
        (20, {"save_at": [0, 0.33, 1]}),
        (20, {"x0": [6, 1]}),
        (20, {"x0": [0, -1]}),
        (20, {"params": {a: -1e-9}}),
    ]:
        (status, found), expected = (
            x.simulate(1, steps, paths, seed=1, **call) for x in (on_gpu, on_cpu)
        )
        statuses.append(status)
        assert status == expected[0] and (status != "OK" or np.array_equal(found, expected[1]))
    assert statuses == ["OK", "UNSTABLE", "PATH_FAILED", "EVENT_FAILED"]
    found, expected = (x.price(1, 20, paths, seed=1, first_path=77)[1:] for x in (on_gpu, on_cpu))
    assert_allclose(found, expected, 1e-12)


@pytest.mark.slow
def test_a_cuda_file_gives_the_c_files_results_block_by_block(tmp_path):
    (shim := tmp_path / "host.h").write_text(host_cupy.GRID + host_cupy.RUNTIME)
    flags = ["-x", "c++", "-include", shim, "-O1", "-march=native", "-Wall", "-Werror"]
    assert_cuda_file_is_the_c_file(tmp_path, ["c++", *flags], 5003)


@pytest.mark.slow
@needs_nvcc
def test_and_on_a_real_gpu(real_gpu, tmp_path):
    assert_cuda_file_is_the_c_file(tmp_path, ["nvcc", "-arch=native"], 700_001)


@pytest.mark.slow
def test_an_estimate_that_meets_a_failing_grid_counts_the_cpus_cost(gpu, caplog):
    """Only a few paths of many tasks go where the drift is not defined."""
    sde = SDE(x, sp.sqrt(3.9 - x) / 9, 1, x0=0)
    call = {"T": 1, "tol": 2e-3, "seed": 1, "method": "mc", "scheme": "euler", "budget": 3e7}
    with caplog.at_level("DEBUG", "nvsde"), pytest.warns(UserWarning):
        found, expected = (nvsde.expectation(sde, x, **call, target=k) for k in ("cuda", "cpu"))
    assert "2 of 196608 paths failed" in caplog.text and found.to_dict() == expected.to_dict()
