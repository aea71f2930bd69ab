"""As much of CuPy as nvsde uses, on the host. A kernel's threads run one by one, block by block.

Its arrays refuse to mix with NumPy's, as a GPU's do, and new ones are filled with NaN.
"""

import ctypes
import subprocess
import tempfile
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np

GRID = """
#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __noinline__
#define __threadfence()
struct Place { unsigned x; };
static Place threadIdx, blockIdx, blockDim, gridDim;
template <class T> void atomicAdd(T *total, T x) { *total += x; }
template <class T> void atomicMax(T *most, T x) { *most = x > *most ? x : *most; }

#include <utility>
template <class... A, std::size_t... k>
void call_with(void (*kernel)(A...), void **values, std::index_sequence<k...>) {
    kernel(*(A *)values[k]...);
}
// The last block comes first, since a GPU promises no order.
template <class... A>
void on_grid(void (*kernel)(A...), unsigned blocks, unsigned threads, void **values) {
    gridDim.x = blocks, blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x-- > 0;)
        for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++)
            call_with(kernel, values, std::index_sequence_for<A...>());
}
"""
# What a generated file calls of CUDA's runtime, on a GPU with 256 KiB of memory.
RUNTIME = """
#include <stdlib.h>
#include <string.h>
enum cudaError_t { cudaSuccess, cudaErrorMemoryAllocation };
enum { cudaMemcpyDefault, cudaDevAttrMultiProcessorCount };
#define cudaGetDevice(device) (*(device) = 0)
#define cudaMemGetInfo(unused, total) (*(unused) = *(total) = 1 << 18, 0)
#define cudaDeviceGetAttribute(count, what, device) (*(count) = 1 + device, 0)
#define cudaOccupancyMaxActiveBlocksPerMultiprocessor(blocks, ...) (*(blocks) = 14, 0)
#define cudaMalloc(block, size) (*(block) = memset(malloc(size), 255, size), cudaSuccess)
#define cudaFree free
#define cudaMemcpy(to, from, size, kind) (memcpy(to, from, size), cudaSuccess)
#define cudaLaunchKernel(...) (on_grid(__VA_ARGS__), cudaSuccess)
inline cudaError_t cudaMemcpy2D(
    void *to, size_t pitch, const void *from, size_t apart, size_t width, size_t rows, int) {
    while (rows--) memcpy((char *)to + rows * pitch, (const char *)from + rows * apart, width);
    return cudaSuccess;
}
"""
LAUNCH = 'extern "C" void launch(unsigned b, unsigned t, void **x) {{ on_grid({}, b, t, x); }}'

gpu = SimpleNamespace(memory=2**31, used=0, peak=0, multiprocessors=1, launches=[])


def _plain(x, may_be_host=False):
    if isinstance(x, list | tuple):
        return type(x)(_plain(each, may_be_host) for each in x)
    if isinstance(x, np.ndarray) and not may_be_host:
        raise TypeError("an array of the host was given where one of the GPU belongs")
    return x.numbers if isinstance(x, ndarray) else x


def _release(size):
    gpu.used -= size


def _on_gpu(function):
    def call(*arguments, **options):
        found = function(*_plain(arguments), **{k: _plain(x) for k, x in options.items()})
        return ndarray(np.asarray(found)) if isinstance(found, np.ndarray | np.generic) else found

    return call


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    __array_priority__ = 100

    def __init__(self, numbers):
        self.numbers = numbers
        if numbers.base is None:
            gpu.used += numbers.nbytes
            gpu.peak = max(gpu.peak, gpu.used)
            weakref.finalize(numbers, _release, numbers.nbytes)

    def __array__(self, *_, **__):
        raise TypeError("an array of the GPU cannot become one of the host without get")

    def __array_ufunc__(self, ufunc, method, *arguments, out=None):
        if out:
            ufunc(*_plain(arguments), out=_plain(out))
            return out[0]
        return _on_gpu(getattr(ufunc, method))(*arguments)

    def __array_function__(self, function, types, arguments, options):
        return _on_gpu(function)(*arguments, **options)

    def __getattr__(self, name):
        if name.startswith("_") or name == "ctypes":
            raise AttributeError(name)
        found = getattr(self.numbers, name)
        return _on_gpu(found) if callable(found) else found

    def __len__(self):
        return len(self.numbers)

    def __getitem__(self, index):
        return ndarray(np.asarray(self.numbers[_plain(index, may_be_host=True)]))

    def __setitem__(self, index, x):
        self.numbers[_plain(index, may_be_host=True)] = _plain(x)

    def get(self, out=None):
        return np.positive(self.numbers, out=out)

    def set(self, x, stream=None):
        assert (x.shape, x.dtype) == (self.shape, self.dtype)
        self.numbers[...] = x


zeros, full, array, stack, sort = map(_on_gpu, (np.zeros, np.full, np.array, np.stack, np.sort))


def empty(shape, dtype=float):
    return full(shape, np.nan if np.dtype(dtype) == float else 77, dtype)


def asarray(x):
    return x if isinstance(x, ndarray) else ndarray(np.array(x))


def asnumpy(x):
    return _plain(x).copy()


class RawKernel:
    kernel = SimpleNamespace(ptr=0)

    def __init__(self, code, name, options):
        self.code = "\n".join([GRID, code, LAUNCH.format(name)])

    def compile(self):
        with tempfile.TemporaryDirectory() as folder:
            source, library = Path(folder, "kernel.cpp"), Path(folder, "kernel.so")
            source.write_text(self.code)
            flags = ["-std=c++17", "-O1", "-march=native", "-Wall", "-Werror", "-shared", "-fPIC"]
            subprocess.run(["c++", *flags, source, "-o", library], check=True)
            self.launch = ctypes.CDLL(str(library)).launch

    def __call__(self, grid, block, arguments):
        gpu.launches.append(grid[0] * block[0])
        held = [
            np.array(x.numbers.ctypes.data if isinstance(x, ndarray) else _plain(x))
            for x in arguments
        ]
        self.launch(*grid, *block, (ctypes.c_void_p * len(held))(*(x.ctypes.data for x in held)))


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


class CUDARuntimeError(RuntimeError):
    pass


cuda = SimpleNamespace(
    runtime=SimpleNamespace(
        streamQuery=lambda stream: 0,
        getDeviceCount=lambda: 1,
        memGetInfo=lambda: (gpu.memory - gpu.used, gpu.memory),
        CUDARuntimeError=CUDARuntimeError,
    ),
    driver=SimpleNamespace(occupancyMaxActiveBlocksPerMultiprocessor=lambda *_: 14),
    Device=lambda: SimpleNamespace(attributes={"MultiProcessorCount": gpu.multiprocessors}),
    Stream=lambda non_blocking: SimpleNamespace(synchronize=lambda: None),
    get_current_stream=lambda: SimpleNamespace(ptr=0, synchronize=lambda: None),
)
