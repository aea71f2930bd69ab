"""The readers of packed tables, against a search and a sum in NumPy."""

import math
from functools import cache

import numba
import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.polynomial.polynomial import polyder, polyval
from numpy.testing import assert_allclose, assert_array_equal
from nvsde.runtime.data.interpolation import CELL_TERMS, TableForm, cell_polynomials, guide_table
from nvsde.runtime.host.jit import staged
from nvsde.runtime.ir.control import repeat
from nvsde.runtime.math.tables import PackedTable, TableCursor
from nvsde.runtime.targets.backend import varying
from nvsde.runtime.targets.cpu import cpu_target

SLOW = pytest.mark.slow
TIMES = np.array([0, 0.1, 0.5, 1])
KNOTS = {
    "even": np.linspace(-3, 4, 8),
    "two": np.array([0.0, 1.0]),
    "crowded": np.concatenate([[-3], np.geomspace(1e-9, 4, 300)]),  # so that buckets are bisected
    "long": np.sort(np.random.default_rng(1).uniform(-3, 4, 3000)),
}
POINTS, PATHS = 400, 16


@cache
def kernel(reader, kinds, nesting, width, register_lanes):
    def body(data, t, x, found):
        with repeat(PATHS // width) as vector:
            table = reader(data, 0, [CELL_TERMS[kind] for kind in kinds], nesting)
            with repeat(POINTS) as k:
                place = k * PATHS + vector * width
                point, slope = [t[k], x.load(place, varying(width))], [0, 1]
                reads = [[0, 0], slope[::-1] if nesting else slope]
                both = table.at(reads, point[::-1] if nesting else point)
                found[place] = both[0]
                found[place + POINTS * PATHS] = both[1] + 0.0 * both[0]

    lanes = staged(body, cpu_target()._replace(register_lanes=register_lanes))
    return numba.njit(lambda data, t, x, found: lanes((data, t, x, found)))


def wandering(knots):
    """Times that mostly stand still, and paths that creep, leap, land on knots or go wrong."""
    rng, shape = np.random.default_rng(2), (POINTS, PATHS)
    t = np.repeat(rng.choice([-1, 2, *TIMES, *rng.uniform(0, 1, 9)], POINTS // 4), 4)
    leaps = rng.choice([*knots, *np.nextafter(knots, -9), *rng.uniform(-4, 5, len(knots))], shape)
    odd = rng.choice([math.inf, -math.inf, math.nan, -math.nan, 0.0, -0.0], shape)
    x = np.where(rng.random(shape) < 0.2, odd, leaps)
    for k in range(1, POINTS):
        stays = rng.random(PATHS) > 0.03
        x[k, stays] = x[k - 1, stays] * (1 + 1e-6 * (k % 2))
    return t, x


def by_numpy(kinds, knots, values, t, x):
    cells, picked, offsets = cell_polynomials(kinds, (TIMES, knots), values), [], []
    for kind, grid, at in zip(
        kinds, (TIMES, knots), np.broadcast_arrays(t[:, None], x), strict=True
    ):
        inside = at.clip(grid[0], grid[-1])
        cell = np.searchsorted(grid, np.nan_to_num(inside, nan=grid[0]), "right") - 1
        picked.append(cell.clip(0, len(grid) - 1 - (kind != "previous")))
        offsets.append(inside - grid[picked[-1]] if kind != "previous" else 0 * cell)
    row = polyval(offsets[0], np.moveaxis(cells[tuple(picked)], (2, 3), (0, 1)), tensor=False)
    value, slope = (polyval(offsets[1], c, tensor=False) for c in (row, polyder(row)))
    return value, np.where((x < knots[0]) | (x > knots[-1]), 0, slope) + 0 * value


def read(reader, kinds, knots, values, t, x, nesting=(), width=16, register_lanes=4):
    arrays = (knots, TIMES, values.T) if nesting else (TIMES, knots, values)
    kinds, found = kinds[::-1] if nesting else kinds, np.empty((2, POINTS, PATHS))
    data = np.append(1.0, TableForm(("", ""), kinds, nesting=nesting).packed(arrays))
    kernel(reader, kinds, nesting, width, register_lanes)(data, t, x.ravel(), found.ravel())
    return found


def values_at(knots):
    return np.cos(np.add.outer(3 * TIMES, knots))


@pytest.mark.parametrize("knots", KNOTS.values(), ids=list(KNOTS))
@pytest.mark.parametrize(
    "kinds",
    [
        ("cubic", "monotone"),
        ("previous", "linear"),
        pytest.param(("linear", "previous"), marks=SLOW),
    ],
    ids="-".join,
)
def test_a_cursor_reads_each_point_in_its_own_cell(kinds, knots):
    case = kinds, knots, values_at(knots), *wandering(knots)
    assert_allclose(read(TableCursor, *case), by_numpy(*case), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("reader", "layout"),
    [
        (PackedTable, {"width": 1}),
        (TableCursor, {"register_lanes": 8, "nesting": (1, 0)}),
        pytest.param(TableCursor, {"width": 1}, marks=SLOW),
        pytest.param(TableCursor, {"width": 2}, marks=SLOW),
        pytest.param(PackedTable, {"width": 4, "register_lanes": 8}, marks=SLOW),
    ],
)
def test_the_bits_depend_neither_on_earlier_readings_nor_on_the_layout(reader, layout):
    knots = KNOTS["crowded"]
    case = ("cubic", "monotone"), knots, values_at(knots), *wandering(knots)
    assert_array_equal(read(reader, *case, **layout), read(TableCursor, *case))


@pytest.mark.parametrize(
    "knots", [[-1e308, 0, 1e308], [0, 5e-324, 1e-323], [1, 1 + 2**-52, 2], [0, 0.1, 0.2, 0.3]]
)
def test_a_guide_table_brackets_the_cell_of_every_knot(knots):
    scale, rows = guide_table(np.array(knots, float))
    for cell, knot in enumerate(knots[:-1]):
        bucket = round(np.fmin((knot - knots[0]) * float(scale), len(rows) - 2))
        assert rows[bucket, 0] <= cell <= rows[bucket + 1, 0] <= len(knots) - 2


@SLOW
def test_the_order_of_a_surfaces_arguments_changes_no_path():
    (S, t), vol, knots = sp.symbols("S t", real=True), nvsde.table("vol"), KNOTS["even"]
    values = 0.5 + 0.1 * values_at(knots)
    ends = [
        nvsde.compile(nvsde.SDE(S, 0, vol(*point), time=t, x0=0)).simulate(
            1, 16, 100, params={vol: data}, seed=1
        )
        for point, data in (((t, S), (TIMES, knots, values)), ((S, t), (knots, TIMES, values.T)))
    ]
    assert_allclose(*ends, atol=1e-13)


@SLOW
def test_a_steep_part_of_a_table_is_probed_on_paths_beyond_the_first():
    x, drift = sp.Symbol("x", real=True), nvsde.table("drift", "linear")
    data = {drift: ([0, 4, 5, 9], [1, 1, -300, -300])}
    starts = np.where(np.arange(2000) < 100, -9.0, np.linspace(3, 3.5, 2000))
    with pytest.raises(nvsde.DomainError, match="stiff|unstable"):
        nvsde.compile(nvsde.SDE(x, drift(x), 0.01)).simulate(
            2, 40, 2000, x0={x: starts}, params=data, seed=1
        )
