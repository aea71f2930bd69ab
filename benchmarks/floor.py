"""The floor under every step: drawing its normals and doing nothing with them."""

from collections.abc import Callable

import numba
import numpy as np
from nvsde.runtime.host.jit import staged
from nvsde.runtime.ir.control import repeat
from nvsde.runtime.ir.lanes import lane_numbers, lift
from nvsde.runtime.ir.memory import rows_of
from nvsde.runtime.kernels.paths import store_by_path
from nvsde.runtime.random.noise import NoiseStream
from nvsde.runtime.targets.backend import varying
from nvsde.runtime.targets.cpu import cpu_target


def noise_alone(steps: int, paths: int) -> Callable[[int], float]:
    """The runtime's draws for a two-driver model, with no step. It gives their mean square."""
    width = cpu_target().best_width()
    shape = varying(width)

    def body(paths, pairs, seed, out):
        with repeat(paths / width) as vector:
            noise, total = NoiseStream(2, shape), rows_of([lift(0.0)], shape)
            with repeat(pairs) as m:
                noise.draw_to(m * 2, seed, vector * width + lane_numbers(shape))
                drawn = [noise.standard(m * 2 + half, j) for half in (0, 1) for j in (0, 1)]
                total[0] = sum((z * z for z in drawn), total[0])
            store_by_path(total, out, vector * width, lift(1, paths.kind), lift(width, paths.kind))

    draw, out = staged(body), np.empty(paths)
    kernel = numba.njit(lambda job: draw(job))

    def run(seed: int) -> float:
        kernel((paths, steps // 2, seed, out))
        return out.mean() / (2 * steps)

    return run
