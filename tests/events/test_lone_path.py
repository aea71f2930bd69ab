"""One path of a model of jumps has a loop of its own. It must give the bits of a full vector."""

import shutil

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_array_equal
from nvsde import SDE, DomainError, dt, event
from sympy.stats import Normal

SLOW = pytest.mark.slow
x, y = sp.symbols("x y", nonnegative=True)
z, t, reach = sp.symbols("z t reach", real=True)


def jumps(*events, **options):
    return SDE.from_equations({x: 0, y: 0, z: 0}, events=events, x0=[50, 50, 0], **options)


SIZE = Normal("size", 0, 1)
HUNTING = (
    event({x: x + 1}, rate=50),
    event({x: x - 1, y: y + 1, z: z + t * SIZE}, rate=x * y / 50),
    event({y: y - 1, z: z / 2}, rate=y),
)
MODELS = {
    "pooled": lambda: nvsde.models.gene_network,
    "few clocks": lambda: jumps(*HUNTING, time=t),
    "pooled, with marks and dates": lambda: jumps(
        *HUNTING, event({y: y + 1}, rate=5), event({x: x + 9}, at=[3.3, 150]), time=t
    ),
    "a condition": lambda: jumps(*HUNTING, event({x: 50}, when=x > 60), time=t),
    "a drift": lambda: SDE.from_equations(
        {x: -x * dt, y: 0},
        events=[event({x: x + 0.5, y: y + 1}, rate=20 + sp.Min(x, 30))],
        x0=[0, 0],
    ),
}


@pytest.mark.filterwarnings("ignore:the result is stable but inaccurate")
@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW) for name in MODELS])
def test_a_lone_path_has_the_bits_that_it_has_among_many(name):
    simulate = nvsde.compile(MODELS[name]()).simulate
    for steps, times in ((1, [0.1, 7, 200]), (2000, np.linspace(0, 200, 41))):
        few, many = (simulate(200, steps, paths, seed=3, save_at=times) for paths in (2, 32))
        assert_array_equal(few, many[:2])
        assert (few[0] != few[1]).any()


@SLOW
@pytest.mark.parametrize(
    ("limit", "message"),
    [(-1, r"takes x to -1, outside its domain"), (3000.5, r"is -0\.5 at t = ")],
)
def test_a_lone_path_reports_the_jump_that_fails_after_thousands(limit, message):
    falling = event({x: x - 1}, rate=sp.Piecewise((1000, reach < 0), (x - reach, True)))
    simulate = nvsde.compile(jumps(falling, params={reach: 0})).simulate
    with pytest.raises(DomainError, match=message):
        simulate(100, 1, 1, x0=[10_000, 0, 0], params={reach: limit}, seed=1)


@SLOW
@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
@pytest.mark.parametrize("name", ["pooled", "few clocks"])
def test_a_lone_path_has_the_same_bits_in_c(name):
    modules = (nvsde.compile(MODELS[name](), target=target) for target in ("c", "cpu"))
    assert_array_equal(*(module.simulate(50, 1, 1, seed=3) for module in modules))
