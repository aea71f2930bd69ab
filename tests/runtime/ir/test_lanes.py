"""A value is uniform or varying by its own mark, even where a vector holds one path."""

import numba
import numpy as np
import pytest
from nvsde.runtime.host.jit import staged
from nvsde.runtime.ir.calls import call_outlined, lane_by_lane
from nvsde.runtime.ir.control import Variable, override
from nvsde.runtime.ir.lanes import (
    any_lane,
    count_lanes,
    first_lane,
    lane_numbers,
    lane_of,
    select,
    to_word,
)
from nvsde.runtime.ir.memory import Rows, rows_of
from nvsde.runtime.targets.backend import UNIFORM, varying

pytestmark = pytest.mark.parametrize("width", [1, 4])


def write(body, width):
    """Compile `body` of an array, a uniform number and a varying one."""
    lanes = staged(lambda data: body(data, data[0], data.load(0, varying(width))))
    numba.njit(lambda data: lanes((data,)))(np.zeros(4))


def test_a_result_varies_if_an_operand_does(width):
    def results(data, u, x):
        return [
            u * 2.0 + x,
            x < u,
            select(x > 0.0, u, 1.0),
            select(u > 0.0, x, 1.0),
            data[to_word(x)],
            Variable(x).get(),
            rows_of([u, x])[0],
            *override(x > 0.0, lambda: [u], [u]),
            call_outlined(abs, x),
            lane_by_lane("sin", x),
        ]

    def body(data, u, x):
        assert {y.shape for y in results(data, u, u)} == {UNIFORM}
        assert {y.shape for y in results(data, u, x)} == {varying(width)}

    write(body, width)


def test_what_is_said_of_a_whole_vector_is_uniform(width):
    def body(data, u, x):
        mask = x > u
        found = [any_lane(mask), count_lanes(mask), lane_of(x, first_lane(mask))]
        assert {y.shape for y in found} == {UNIFORM}

    write(body, width)


def test_a_uniform_place_refuses_a_varying_value(width):
    def body(data, u, x):
        for misuse in (
            lambda: Variable(u).set(x),
            lambda: Rows(1, UNIFORM).write([x]),
            lambda: data.load(lane_numbers(x.shape), UNIFORM),
            lambda: rows_of([u]).memory.__setitem__(lane_numbers(x.shape), u),
        ):
            with pytest.raises(TypeError, match="is_varying=True.* cannot be held"):
                misuse()

    write(body, width)
