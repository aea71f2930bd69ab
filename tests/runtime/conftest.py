from functools import cache

import numba
import numpy as np
import pytest
from nvsde.runtime.host.jit import staged
from nvsde.runtime.ir.control import repeat
from nvsde.runtime.ir.lanes import Lanes, spread
from nvsde.runtime.targets.backend import varying


@cache
def _kernel(function, inputs, width):
    def body(given, out, size):
        with repeat(size / width) as vector:
            at = vector * width
            results = function(*(given.load(at + size * k, varying(width)) for k in range(inputs)))
            for k, result in enumerate([results] if isinstance(results, Lanes) else results):
                out[at + size * k] = spread(result, varying(width))

    lanes = staged(body)
    return numba.njit(lambda given, out, size: lanes((given, out, size)))


def _lanewise(function, *columns, outputs=1, width=32):
    columns = np.array(np.broadcast_arrays(*columns))
    count = columns.shape[1]
    given = np.pad(columns, [(0, 0), (0, -count % width)], mode="edge")
    out = np.empty((outputs, given.shape[1]), given.dtype)
    _kernel(function, len(columns), width)(given.ravel(), out.ravel(), given.shape[1])
    return out[0, :count] if outputs == 1 else out[:, :count]


@pytest.fixture(scope="session")
def lanewise():
    """Compile a function of `Lanes` and apply it to arrays, one for each argument."""
    return _lanewise
