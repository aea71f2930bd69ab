"""Robertson's kinetics by diffrax's implicit solvers, set up for speed, in float64."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .stiff_cases import FAINT

jax.config.update("jax_enable_x64", True)

SOLVERS = ("ImplicitEuler", "Kvaerno3", "Kvaerno5")


def adaptive(solver: str, T: float, paths: int) -> Callable[..., np.ndarray]:
    """The noise is one straight line for each path, which spares diffrax its Brownian tree."""

    def drift(t, state, slope):
        x, y, z = state
        slow, fast, fastest, noise = 0.04 * x, 1e4 * y * z, 3e7 * y**2, FAINT * x * slope
        return jnp.stack([fast - slow - noise, slow - fast - fastest, fastest + noise])

    def solve(slope, rtol, atol):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(drift),
            getattr(diffrax, solver)(),
            0.0,
            T,
            1e-4,
            jnp.array([1.0, 0.0, 0.0]),
            args=slope,
            stepsize_controller=diffrax.PIDController(rtol, atol),
            adjoint=diffrax.ForwardMode(),
            max_steps=10**5,
            throw=False,
        ).ys[0]

    batch = jax.jit(jax.vmap(solve, in_axes=(0, None, None)))

    def run(rtol: float, atol: np.ndarray, seed: int) -> np.ndarray:
        slopes = np.random.default_rng(seed).standard_normal(paths) / T**0.5
        return np.asarray(batch(slopes, rtol, jnp.asarray(atol)))

    return run
