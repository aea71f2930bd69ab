"""Closed forms, lowered to double precision, against SciPy's solution of the same equation."""

import os
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from nvsde.flows import solve
from nvsde.flows.solution import THETA, Solution, Unsolved
from nvsde.flows.solve import solve_flow
from nvsde.symbolic.special import ExpmEntry
from scipy.integrate import solve_ivp
from sympy import Rational, cos, exp, log, oo, sin, sqrt

# p and q are positive by their domain, and u lies in (0, 1). Only k is declared anything.
p, q, u, x, y, z, t, a, b, c = sp.symbols("p q u x y z t a b c")
k = sp.Symbol("k", positive=True)
DOMAIN = {p: (0, oo), q: (0, oo), u: (0, 1)}
START = {p: 1.3, q: 0.6, u: 0.35, x: -0.4, y: 0.7, z: 0.2, t: 0.8}
USUAL = {a: 0.5, b: 0.3, c: -0.7, k: 1.5}
THREE_HALVES = Rational(3, 2)

# name: (field, parameter values to try besides each one at 0 and ±1e-12)
DRIFTS = {
    "Black-Scholes": ({p: a * p - b**2 * p / 2}, []),
    "Ornstein-Uhlenbeck": ({x: k * (a - x)}, [{k: 1e4}]),
    "Clark-Cameron": ({x: y, y: a}, []),
    "Heston": ({p: p * (a - q / 2 - c * b / 4), q: k * (a - q) - b**2 / 4}, [{k: 1e4}, {c: -1}]),
    "Asian": ({p: a * p, x: p, q: k * (a - q), y: q**2}, [{k: 1e4}]),
    "CEV": ({p: c * p - a**2 * b * p**b * p ** (b - 1) / 2}, [{b: 1}, {b: 1 + 1e-12}, {b: 1.7}]),
    "stiff power": ({p: k * p - a * p**b}, [{k: 1e4, b: 2.5}, {b: 1}]),
    "CEV with a term structure": ({p: c * p - exp(-k * t) * p**b, t: 1}, [{b: 1}]),
    "3/2": (
        {p: p * (a - q / 2 - c * b * q / 4), q: k * q * (a - q) - 3 * b**2 * q**2 / 4},
        [{k: 4e4}, {k: 4e4, a: -0.5}],
    ),
    "logistic with a decaying brake": ({p: p * (k - p * q), q: c * q}, [{k: 1e4}, {k: 0.7}]),
    "double well": ({x: k * x - a * x**3}, [{k: 1e4}]),
    "Bessel": ({x: a / x - k * x}, [{k: 1e4}]),
    "Gompertz": ({p: k * p * (a - log(p))}, [{k: 1e4}]),
    "log-logistic": ({x: k * (1 - a * exp(b * x))}, [{k: 1e4}]),
    "selection and mutation": ({u: a * (1 - u) - b * u + k * u * (1 - u)}, [{k: 1e4}]),
    "Hull-White": (
        {x: a + b * t**2 + t * exp(c * t) + sin(a * t + 1) - k * x, y: x, t: 1},
        [{k: 0.7}, {k: 0, c: 0}, {k: 1e4}],
    ),
    "speed that varies": ({x: (a + b * t) * (c - x), t: 1}, []),
    "damped oscillator": ({x: y, y: -a * x - k * y}, [{a: 1, k: 2}, {a: 9}, {k: 1e4}, {a: -2}]),
    "forced oscillator": ({x: y, y: b + cos(c * t) - a * x - k * y, t: 1}, [{a: 0.49, k: 0}]),
    "decay chain": ({x: -k * x, y: k * x + c * y, z: y - a * z}, [{k: 0.7, a: 0.7}, {k: 1e4}]),
    "three compartments": ({x: a * y - k * x, y: b * z - y, z: x + c * z + 1}, []),
}
NOISES = {
    "Heston, first": ({p: sqrt(q) * p, q: c * a * sqrt(q)}, [{c: 1}]),
    "Heston, second": ({q: a * sqrt(1 - c**2) * sqrt(q)}, [{c: 1}, {c: -1}]),
    "4/2": ({p: p * (b * sqrt(q) + c / sqrt(q)), q: a * sqrt(q)}, []),
    "merged root": ({q: sqrt(a**2 * q)}, []),
    "CEV": ({p: a * p**b}, [{b: 1}, {b: 1 - 1e-12}, {b: 0.5}, {b: 2}]),
    "nearly geometric": ({p: a * p ** Rational(99999, 100000)}, []),
    "two thirds": ({p: a * p ** Rational(2, 3)}, []),
    "whole power of a negative number": ({x: a * x ** (k + 1)}, None),
    "displaced": ({x: a * (x + 2) ** b}, [{b: 1}]),
    "SABR": ({p: q * p**b, q: c * a * q}, [{b: 1}, {c: 1}]),
    "SABR, beta one half": ({p: q * sqrt(p), q: c * a * q}, []),
    "CEV with Heston's variance": ({p: sqrt(q) * p**b, q: a * sqrt(q)}, [{b: 1}]),
    "3/2, root": ({p: sqrt(q) * p, q: c * q**THREE_HALVES}, []),
    "3/2, variance": ({p: q * p, q: c * q**THREE_HALVES, x: q**2}, []),
    "Wright-Fisher": ({u: a * sqrt(u * (1 - u))}, []),
    "Wright-Fisher, split": ({u: a * sqrt(u) * sqrt(1 - u), x: sqrt(u) * sqrt(1 - u)}, []),
    "Wright-Fisher, expanded": ({y: sqrt(a**2 * y - a**2 * y**2)}, []),
    "torn apart": ({u: a * u / (1 - u) - a * u**2 / (1 - u)}, []),
    "Jacobi": ({x: sqrt(a**2 * (1 - x**2))}, []),
    "hyperbolic": ({x: a * sqrt(1 + x**2)}, []),
    "Pearson": ({x: sqrt(1 + b * x + c * x**2)}, []),
    "birth and death": ({y: sqrt(1 + b * y)}, []),
    "infection": ({p: -sqrt(k * p * q), q: 2 * sqrt(k * p * q)}, []),
    "tangent": ({x: a * x**2 + b * x + c}, [{a: 1, b: 2, c: 1}, {c: 2}]),
    "Kubo": ({x: -a * y, y: a * x}, []),
    "spiral": ({x: c * x - a * y, y: a * x + c * y}, []),
    "heading": ({x: cos(z), y: sin(z), z: a}, []),
    "rigid rotation": (
        {x: b * z - c * y, y: c * x - a * z, z: a * y - b * x},
        [{a: 0, b: 0, c: 0}],
    ),
    "Jordan block": ({x: a * x + y, y: a * y + z, z: a * z}, []),
}


def solved(field, forward=False):
    flow = solve_flow(field, DOMAIN, forward=forward)
    assert isinstance(flow, Solution), flow
    return flow


@pytest.fixture
def compiled(in_doubles):
    """Gives f(time, changes to START and USUAL) -> (values, margins)."""

    def build(flow):
        expressions = [*flow.values.values(), *(limit.margin for limit in flow.limits)]
        function = in_doubles([THETA, *START, *USUAL], expressions)
        return lambda time, changes: np.split(
            function(time, *(START | USUAL | changes).values()), [len(flow.values)]
        )

    return build


@pytest.mark.parametrize(
    ("field", "special", "forward"),
    [pytest.param(*case, True, id=f"drift: {name}") for name, case in DRIFTS.items()]
    + [pytest.param(*case, False, id=f"noise: {name}") for name, case in NOISES.items()],
)
def test_flow_solves_its_equation_at_singular_parameters_too(field, special, forward, compiled):
    flow = compiled(solved(field, forward))
    speed = sp.lambdify([list(field), list(USUAL)], list(field.values()))
    used = [s for s in USUAL if sp.Tuple(*field.values()).has(s)]
    small = [{s: v} for s in used for v in (0.0, 1e-12, -1e-12) if v >= 0 or s != k]
    for changes in [{k: 1}, {k: 2}, {k: 0}] if special is None else [{}, *small, *special]:
        constants = list((USUAL | changes).values())
        stiff = max(constants) > 1e3
        for time in (0.5,) if forward else (0.5, -0.4):
            expected = solve_ivp(
                lambda _, state, constants=constants: speed(state, constants),
                (0, time),
                [START[key] for key in field],
                method="LSODA" if stiff else "DOP853",
                rtol=1e-13,
                atol=1e-15,
            )
            values, margins = flow(time, changes)
            assert expected.success
            assert values == pytest.approx(expected.y[:, -1], rel=1e-9 if stiff else 1e-11), changes
            assert (margins > 0).all(), changes


def test_heston_noise_is_a_square_and_a_product_with_the_signed_root():
    values = solved({p: sqrt(q) * p, q: a * sqrt(q)}).values
    assert values[q] == (sqrt(q) + a * THETA / 2) ** 2
    assert values[p] == p * exp(THETA * (sqrt(q) + a * THETA / 4))


@pytest.mark.parametrize(
    ("field", "changes"),
    [
        ({p: a * p**b}, {b: 1}),
        ({p: a * p**b}, {b: 1.5}),
        ({p: k * p - a * p**b}, {b: 1}),
        ({p: k * p - a * p**b}, {b: 2.5, k: 1e4}),
        ({p: c * p - a * p**b}, {b: 2.5, c: -1e4}),
        ({p: k * p * (a - p), x: p}, {k: 1e4}),
        ({p: a * p**THREE_HALVES, x: sqrt(p)}, {}),
        ({p: b + k * p * (1 - p)}, {b: 0, k: 1e4}),
        ({p: k * p * (a - log(p))}, {}),
    ],
)
def test_an_equilibrium_at_zero_stays_there(field, changes, compiled):
    values, margins = compiled(solved(field, forward=True))(1, changes | {p: 0, x: 0})
    assert (values == 0).all()
    assert (margins > 0).all()


def test_a_symbolic_power_leaves_zero_as_the_square_root_does(compiled):
    flow = compiled(solved({p: a * p**b}))
    for time in (0.3, -0.3):
        assert flow(time, {p: 0, b: 0.5})[0] == pytest.approx((USUAL[a] * time / 2) ** 2)


@pytest.mark.parametrize(
    ("field", "changes", "lifetime", "fate"),
    [
        ({p: p**2}, {p: 2}, 0.5, oo),
        ({p: p**b}, {p: 1, b: 3}, 0.5, oo),
        ({p: -(p**b)}, {p: 1, b: 0.75}, 4, 0),
        ({p: -sqrt(p)}, {p: 4}, 4, 0),
        ({p: p + p**2}, {p: 1}, np.log(2), oo),
        ({x: 1 + x**2}, {x: 1}, np.pi / 4, oo),
        ({x: exp(x)}, {x: 0}, 1, oo),
        ({x: -1 / x}, {x: -2}, 2, 0),
        ({u: sqrt(u * (1 - u))}, {u: 0.5}, np.pi / 2, 1),
        ({u: -sqrt(u * (1 - u))}, {u: 0.25}, np.pi / 3, 0),
        ({x: sqrt(4 + c * x**2)}, {x: 0, c: -1}, np.pi / 2, 2),
        ({x: -sqrt(x + 3)}, {x: 1}, 4, -3),
        ({p: -sqrt(p * q), q: sqrt(p * q)}, {p: 1, q: 1}, np.pi / 2, 0),
        # 1/p = 1/p₀ − θ + θ²/2 dips below zero at θ = 1/2 and is back above it after 3/2.
        ({p: x * p**2, x: -1}, {p: 8 / 3, x: 1}, 0.5, oo),
    ],
)
@pytest.mark.parametrize("forward", [True, False])
def test_a_margin_is_positive_until_the_flow_ends_and_never_again(
    field, changes, lifetime, fate, forward, compiled
):
    solution = solved(field, forward)
    flow = compiled(solution)
    for time in np.linspace(0, 0.999, 10) * lifetime:
        assert (flow(time, changes)[1] > 0).all()
    for time in np.linspace(1.001, 30, 100) * lifetime:
        (crossed,) = np.flatnonzero(flow(time, changes)[1] <= 0)
        limit, at = solution.limits[crossed], changes | {THETA: time}
        assert float(oo if limit.explodes.subs(at) else limit.end.subs(at)) == float(fate)


@pytest.mark.parametrize("name", ["Kubo", "rigid rotation"])
def test_rotations_keep_the_norm_to_rounding_error(name, compiled):
    field, _ = NOISES[name]
    flow, norm = compiled(solved(field)), np.linalg.norm([START[key] for key in field])
    for time in (1e-9, 0.3, -2, 77, 1e4):
        assert np.linalg.norm(flow(time, {})[0]) == pytest.approx(norm, rel=2e-15, abs=0)


def test_wright_fisher_noise_never_rounds_out_of_the_unit_interval(compiled):
    flow = compiled(solved(NOISES["Wright-Fisher"][0]))
    for start in np.linspace(0, 1, 200):
        assert 0 <= flow(2 * np.arccos(np.sqrt(start)), {u: start, a: 1})[0][0] <= 1


def test_small_blocks_need_no_matrix_exponential():
    fields = [field for name, (field, _) in NOISES.items() if name != "Wright-Fisher, split"]
    fields += [DRIFTS[name][0] for name in ("Heston", "damped oscillator", "decay chain")]
    assert not any(sp.Tuple(*solved(field).values.values()).has(ExpmEntry) for field in fields)


def test_anything_free_of_the_coordinates_is_a_constant():
    odd = sp.Piecewise((a, t < 1), (y, True)) * sp.Function("table")(t, y)
    assert solved({x: odd * x}).values == {x: x * exp(odd * THETA)}
    assert solved({q: odd * sqrt(q)}).values == {q: (sqrt(q) + odd * THETA / 2) ** 2}


@pytest.mark.parametrize("size", [sp.Integer(10**30), Rational(1, 3**50)])
def test_extreme_numbers_are_kept_exactly(size):
    assert solved({q: size * sqrt(q)}).values == {q: (sqrt(q) + size * THETA / 2) ** 2}


def test_the_domain_decides_the_sign_under_a_root():
    assert solved({p: sqrt(p**2)}).values == {p: p * exp(THETA)}
    assert isinstance(solve_flow({x: sqrt(x**2)}, {}), Unsolved)


@pytest.mark.parametrize(
    "field",
    [
        {x: y, y: x - x**3},
        {x: a * (y - x), y: x * (b - z) - y, z: x * y - c * z},
        {p: a - p + p**b},
        {x: sp.Piecewise((x, x > 0), (1, True))},
        {x: sp.Function("f")(x)},
        {x: exp(-(t**2)), t: 1},
        # Each has a formula, but no margin that would see every crossing.
        {x: sin(t) * x**2, t: 1},
        {p: sqrt(p * q), q: sqrt(p * q)},
    ],
)
def test_one_unknown_equation_leaves_the_whole_field_unsolved(field):
    flow = solve_flow({u: u, **field}, DOMAIN)
    assert isinstance(flow, Unsolved)
    assert any(f"equation of {key}" in flow.reason for key in field)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda value, key, theta: value + key / 10**9,
        lambda value, key, theta: value + theta**3 / 10**9,
        lambda value, key, theta: value.subs(theta, abs(theta)),
        lambda value, key, theta: value.subs({s: abs(s) for s in value.free_symbols - {theta}}),
    ],
)
def test_a_wrong_closed_form_is_never_returned(spoil, monkeypatch):
    genuine = solve.coordinate_flow

    def spoilt(key, block, domain, system):
        flow = genuine(key, block, domain, system)
        return Solution({key: spoil(flow.values[key], key, system.theta)}, flow.families)

    monkeypatch.setattr(solve, "coordinate_flow", spoilt)
    monkeypatch.setattr(solve, "_solve", solve._solve.__wrapped__)
    monkeypatch.setattr(solve, "_solve_template", solve._solve_template.__wrapped__)
    assert "could not be confirmed" in solve_flow({q: a * sqrt(q)}, DOMAIN).reason


def test_a_diagonal_field_is_solved_once_for_all_its_coordinates():
    assets, rates = sp.symbols("s:100"), sp.symbols("r:100")
    before = solve._solve_template.cache_info().misses
    flow = solved({s: r * s for s, r in zip(assets, rates, strict=True)})
    assert flow.values == {s: s * exp(r * THETA) for s, r in zip(assets, rates, strict=True)}
    assert solve._solve_template.cache_info().misses <= before + 1


def test_a_long_coupled_chain_is_refused_before_any_search(monkeypatch):
    monkeypatch.setattr(solve, "_solve_group", None)
    s = sp.symbols("s:400")
    one_way = {s[i]: s[i - 1] - s[i] for i in range(1, 400)}
    lorenz96 = {s[i]: (s[i - 399] - s[i - 2]) * s[i - 1] - s[i] + 8 for i in range(400)}
    for field in (one_way, dict(reversed(one_way.items())), lorenz96):
        assert "more than 8 coordinates" in solve_flow(field, {}).reason


def test_changing_a_result_does_not_change_the_cache():
    solved({x: x}).values.clear()
    assert solved({x: x}).values == {x: x * exp(THETA)}


def test_results_do_not_depend_on_the_hash_seed():
    script = (
        f"import runpy; m = runpy.run_path({__file__!r})\n"
        "for field, _ in [*m['DRIFTS'].values(), *m['NOISES'].values()]: print(m['solved'](field))"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-X", "utf8", "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in ("1", "2")
    )
    assert first.count(b"Solution(") == len(DRIFTS) + len(NOISES)
    assert first == second
