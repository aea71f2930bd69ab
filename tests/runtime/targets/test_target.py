"""The facts of a processor lay a kernel out, and change none of its bits."""

import nvsde
import pytest
from numpy.testing import assert_array_equal
from nvsde.runtime.targets.cpu import cpu_target
from nvsde.runtime.targets.target import WIDEST

# As on a GPU: one path in a vector, no noise drawn ahead, and little code and stack.
ONE_PATH = cpu_target()._replace(
    register_lanes=1, short_steps=(), counters_ahead=1, inlined_uses=0, stack_bytes=0
)


def test_a_longer_step_gets_fewer_lanes_unless_it_needs_the_registers():
    target = cpu_target()._replace(register_lanes=4, short_steps=(400, 1500))
    assert [target.best_width(size) for size in (400, 401, 1500, 1501)] == [16, 8, 8, 4]
    assert [target.best_width(1501, registers) for registers in (2, 64)] == [8, WIDEST]


def test_a_sweep_of_very_many_parameters_takes_fewer_lanes():
    widest_holding = cpu_target().widest_holding
    assert widest_holding(500) >= WIDEST
    assert [widest_holding(n * (n - 1) // 2) for n in (100, 200, 500)] == [8, 2, 1]


@pytest.mark.parametrize(
    ("name", "increments"), [("heston", "normal32"), ("merton", "normal"), ("sir", "normal")]
)
def test_a_target_of_one_path_in_a_vector_gives_the_same_bits(name, increments):
    module = nvsde.compile(getattr(nvsde.models, name))
    other = module.Simulator(module._MODEL, module._MACHINE)
    other.target = ONE_PATH
    call = {"T": 1.0, "steps": 41, "paths": 37, "seed": 3, "increments": increments}
    rest = dict.fromkeys(["x0", "params", "save_at", "rtol", "atol", "threads"])
    found = other.simulate(**call, **rest, t0=0.0, eta="random", first_step=0)
    assert other.width == 1 < module._SIMULATOR.width
    assert_array_equal(found, module.simulate(**call))
