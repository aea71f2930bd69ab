"""Heston by Euler's scheme on a GPU, as people would write it. Each gives the states to the host.

All are in float64, step log S and the variance with full truncation, and draw their own noise.
"""

import math
import os
from collections.abc import Callable

import cupy
import numpy as np

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX takes most of the memory

import diffrax
import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)

Batch = Callable[[int], np.ndarray]  # of a seed: the prices at T = 1
S0, V0, R, KAPPA, THETA, XI, RHO = 100.0, 0.04, 0.02, 2.0, 0.04, 0.3, -0.7
APART = math.sqrt(1 - RHO**2)

_KERNEL = f"""
extern "C" __global__ void heston(double *out, int paths, int steps, unsigned seed) {{
    const int path = blockIdx.x * blockDim.x + threadIdx.x;
    if (path >= paths) return;
    const double h = 1.0 / steps;
    double x = 0, v = {V0};
    for (int k = 0; k < steps; k++) {{
        unsigned a = path, b = 0, c = k, d = 0, key0 = seed, key1 = 0;
        for (int round = 0; round < 10; round++) {{  // Philox4x32-10, as in cuRAND
            const unsigned long long p = a * 0xD2511F53ull, q = c * 0xCD9E8D57ull;
            a = (q >> 32) ^ b ^ key0, b = q, c = (p >> 32) ^ d ^ key1, d = p;
            key0 += 0x9E3779B9, key1 += 0xBB67AE85;
        }}
        const double first = 2 - __hiloint2double(0x3FF00000 | a >> 12, b);
        const double second = __hiloint2double(0x3FF00000 | c >> 12, d), w = fmax(v, 0.0);
        double sine, cosine;
        sincospi(2 * second, &sine, &cosine);
        const double size = sqrt(-2 * log(first) * w * h);
        x += ({R} - w / 2) * h + size * cosine;
        v += {KAPPA} * ({THETA} - w) * h + {XI} * size * ({RHO} * cosine + {APART} * sine);
    }}
    out[2 * path] = {S0} * exp(x), out[2 * path + 1] = v;
}}
"""


def cupy_kernel(steps: int, paths: int) -> Batch:
    """A thread for each path, with Philox and Box-Muller."""
    kernel = cupy.RawKernel(_KERNEL, "heston")

    def run(seed: int) -> np.ndarray:
        out = cupy.empty((paths, 2))
        kernel(
            (-(-paths // 128),), (128,), (out, np.int32(paths), np.int32(steps), np.uint32(seed))
        )
        return out.get()[:, 0]

    return run


def _change(v: jax.Array, h: float, dW: jax.Array) -> tuple[jax.Array, jax.Array]:
    w = jnp.maximum(v, 0)
    root, mixed = jnp.sqrt(w), RHO * dW[0] + APART * dW[1]
    return (R - w / 2) * h + root * dW[0], KAPPA * (THETA - w) * h + XI * root * mixed


def _from_jax(solve: Callable[[jax.Array], tuple[jax.Array, jax.Array]], generator: str) -> Batch:
    @jax.jit
    def states(key: jax.Array) -> jax.Array:
        x, v = solve(key)
        return jnp.stack([S0 * jnp.exp(x), v], axis=1)

    return lambda seed: np.asarray(states(jax.random.key(seed, impl=generator)))[:, 0]


def jax_scan(steps: int, paths: int, generator: str = "threefry2x32", unroll: int = 1) -> Batch:
    def step(state: tuple[jax.Array, jax.Array], key: jax.Array):
        dx, dv = _change(state[1], 1 / steps, jax.random.normal(key, (2, paths)) / math.sqrt(steps))
        return (state[0] + dx, state[1] + dv), None

    def solve(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        start = jnp.zeros(paths), jnp.full(paths, V0)
        return jax.lax.scan(step, start, jax.random.split(key, steps), unroll=unroll)[0]

    return _from_jax(solve, generator)


def diffrax_euler(steps: int, paths: int) -> Batch:
    """One solve for the batch, with no Brownian tree, no adjoint and no diffusion matrix."""

    class Term(diffrax.AbstractTerm):
        noise: diffrax.UnsafeBrownianPath

        def vf(self, t, y, args):
            return y[1]

        def contr(self, t0, t1, **options):
            return t1 - t0, self.noise.evaluate(t0, t1)

        def prod(self, vf, control):
            return _change(vf, *control)

    def solve(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        term = Term(diffrax.UnsafeBrownianPath((2, paths), key))
        start, options = (jnp.zeros(paths), jnp.full(paths, V0)), {"max_steps": steps + 1}
        solution = diffrax.diffeqsolve(
            term,
            diffrax.Euler(),
            0.0,
            1.0,
            1 / steps,
            start,
            adjoint=diffrax.ForwardMode(),
            **options,
        )
        return solution.ys[0][0], solution.ys[1][0]

    return _from_jax(solve, "threefry2x32")
