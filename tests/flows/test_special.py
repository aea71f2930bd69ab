"""The special functions against their textbook definitions, worked out in 400 digits."""

import itertools
import pickle

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from nvsde.flows.solution import THETA
from nvsde.flows.special_flows import LogisticIntegral, PairCross, PairDiagonal, PowerFlow
from nvsde.symbolic.special import CoshRoot, ExpDivided, ExpmEntry, Exprel, Logrel, SinhcRoot

a, b, c, d = SLOTS = sp.symbols("a b c d", real=True)
EPS = np.finfo(float).eps
SIZES = [1e-300, 1e-12, 1e-5, 9e-4, 1e-3, 0.0039, 0.004, 0.015, 0.016, 0.24, 0.26, 0.99, 1.01, 2.1]
LINE = [(0.0,), *((sign * size,) for size in [*SIZES, 3.1, 30] for sign in (1, -1))]
STIFF = [*LINE, (-1e4,)]
RATES = [0.0, 1e-12, -0.3, 0.8, -1.1, -7.0, -1e4]


def divided(*nodes):
    nodes = [node + k * mp.mpf(10) ** -60 for k, node in enumerate(nodes)]
    return sum(mp.exp(p) / mp.fprod(p - q for q in nodes if q is not p) for p in nodes)


def pair(p, s, w):
    root = mp.sqrt((p - s) ** 2 / 4 + w + mp.mpf(10) ** -150)
    high, low = (p + s) / 2 + root, (p + s) / 2 - root
    cross = (mp.exp(high) - mp.exp(low)) / (high - low)
    return mp.exp(low) + (p - low) * cross, cross


def power_flow(x, c, a, b):
    return abs(x**c * mp.exp(c * a) + b * (mp.exp(c * a) - 1) / a) ** (1 / c)


PAIRS = [
    *itertools.product([0.0, -0.5], [0.0, 1e-12, -0.5, -6.0, -1e4], [0.0, 1e-12, 0.7, -0.3, -1.0]),
    (0.0, -6.0, -9.0),
    (0.0, -6.0, -9.0 + 1e-12),
    (-1e4, 0.0, -3.0),
]
CASES = {
    "exprel": (Exprel(a), lambda z: (mp.exp(z) - 1) / z, STIFF),
    "phi2": (ExpDivided(0, 0, a), lambda z: divided(0, 0, z), STIFF),
    "phi4": (ExpDivided(0, 0, 0, 0, a), lambda z: divided(0, 0, 0, 0, z), STIFF),
    "doubled": (ExpDivided(0, 0, a, a), lambda z: divided(0, 0, z, z), STIFF),
    "two rates": (ExpDivided(a, b), divided, list(itertools.product(RATES, repeat=2))),
    "three rates": (ExpDivided(a, b, c), divided, list(itertools.product(RATES, repeat=3))),
    "logrel": (Logrel(a), lambda z: mp.log(abs(1 + z)) / z, LINE),
    "cosh": (CoshRoot(a), lambda z: mp.cosh(mp.sqrt(z)), LINE),
    "sinhc": (SinhcRoot(a), lambda z: mp.sinh(mp.sqrt(z)) / mp.sqrt(z), LINE),
    "diagonal": (PairDiagonal(a, b, c), lambda *m: pair(*m)[0], PAIRS),
    "cross": (PairCross(a, b, c), lambda *m: pair(*m)[1], PAIRS),
    "power": (
        PowerFlow(a, b, c, d),
        power_flow,
        list(itertools.product([0.3, 9], [0, 1e-12, 0.3, 1, -0.4], [0, 0.5], [0, 0.2, -0.1, -2])),
    ),
    "logistic": (
        LogisticIntegral(a, b, c),
        lambda y, k, m: -mp.log(1 - m * y * (mp.exp(k) - 1) / k) / m,
        list(itertools.product([0.04, 3], [*RATES, 499, 501, 1e4], [-1e-12, -2, -1e4])),
    ),
}


def truth(definition, point, shift=0):
    """The definition a hair's breadth from the point, which may be a removable singularity."""
    with mp.workdps(400):
        moved = [mp.mpf(v) + (k + 1) * mp.mpf(10) ** -70 for k, v in enumerate(point)]
        if shift:
            step = mp.mpf(10) ** -30
            ahead = [v + step * (k + 1 == shift) for k, v in enumerate(moved)]
            return float(mp.re(definition(*ahead) - definition(*moved)) / step)
        return float(mp.re(definition(*moved)))


@pytest.mark.parametrize("name", CASES)
def test_lowered_form_is_accurate_to_a_few_ulp(name, in_doubles):
    function, definition, points = CASES[name]
    lowered = in_doubles(SLOTS[: len(points[0])], [function])
    for point in points:
        expected = truth(definition, point)
        # exp magnifies the rounding of its argument, which is about log(result).
        ulps = 16 + 2 * abs(np.log(abs(expected) + 1e-60))
        assert lowered(*point)[0] == pytest.approx(expected, rel=ulps * EPS, abs=1e-60), point


@pytest.mark.parametrize("name", CASES)
def test_derivative_of_lowered_form_is_accurate_at_singular_values(name, in_doubles):
    function, definition, points = CASES[name]
    slots = SLOTS[: len(points[0])]
    # The second argument of PowerFlow and LogisticIntegral is the singular one.
    index = min(2, len(slots))
    slope = in_doubles(slots, [function], wrt=slots[index - 1])
    for point in points:
        expected, scale = truth(definition, point, index), abs(truth(definition, point))
        assert slope(*point)[0] == pytest.approx(expected, rel=1e-11, abs=1e-12 * scale + 1e-60)


@pytest.mark.parametrize("name", CASES)
def test_users_can_evalf_diff_and_lambdify(name):
    function, definition, points = CASES[name]
    slots = SLOTS[: len(points[0])]
    columns = sp.lambdify(slots, function)(*np.transpose(points))
    assert columns == pytest.approx([truth(definition, p) for p in points], rel=1e-14, abs=1e-60)
    point = (0.7, 0.4, -0.2, 0.1)[: len(slots)]
    at = dict(zip(slots, map(sp.Rational, point), strict=True))
    assert float(function.subs(at).evalf()) == pytest.approx(truth(definition, point), rel=1e-14)
    slope = float(function.diff(a).subs(at).evalf())
    assert slope == pytest.approx(truth(definition, point, 1), rel=1e-12)


@pytest.mark.parametrize("rate", [1e-40, 0.5, -40, -1e4])
def test_matrix_entry_agrees_with_the_divided_difference(rate):
    entry = ExpmEntry(0, 2, sp.Tuple(a, 1, 0, 0, -1, a, 0, 0, 0))

    def definition(z):
        return z * divided(z, -1, 0)

    at = {a: sp.Rational(rate)}
    assert float(entry.subs(at).evalf()) == pytest.approx(truth(definition, [rate]), 1e-14, 0)
    assert float(entry.diff(a).subs(at).evalf()) == pytest.approx(truth(definition, [rate], 1))
    assert sp.lambdify(a, entry)(np.array([rate])) == pytest.approx(truth(definition, [rate]))


def test_lowering_ignores_what_is_declared_about_a_symbol(in_doubles):
    x = sp.Symbol("x", positive=True)
    assert in_doubles([x], [LogisticIntegral(x, sp.Integer(10**4), sp.Integer(-1))])(0) == 0


def test_flow_time_prints_as_theta_and_is_nobodys_symbol():
    assert str(2 * THETA) == "2*θ"
    assert THETA not in (sp.Symbol("θ", real=True), sp.Dummy("θ", real=True))
    assert pickle.loads(pickle.dumps(THETA)) == THETA
