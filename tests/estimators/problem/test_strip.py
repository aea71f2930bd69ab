"""Strips of payoffs, against the normal law and against the same payoffs written out."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import at, integral, maximum, survives
from nvsde.estimators.control.strikes import with_copies
from nvsde.estimators.pilot.paths import read_paths
from nvsde.estimators.planning.budget import WorkBudget
from nvsde.estimators.planning.run import Call, Run
from nvsde.estimators.problem import strip
from nvsde.estimators.problem.arguments import read_problem
from nvsde.estimators.problem.compiled import Attempt, CompiledProblem, formulas_of
from nvsde.estimators.problem.forms import Forms, filled_in
from nvsde.estimators.sampling.pool import Pool
from nvsde.output.progress import Bar
from scipy.stats import norm

x, y, t, K, D, B, a = sp.symbols("x y t K D B a", real=True)
WALK = nvsde.SDE(x, 0, 1, x0=0, time=t)
RAMP = np.linspace(0, 1, 41)


def calls(strikes, dates=1.0):
    root = np.sqrt(dates)
    return root * norm.pdf(strikes / root) - strikes * norm.sf(strikes / root)


def problem_of(sde, payoff, params=None, wrt=None):
    return with_copies(read_problem(sde, payoff, 1, None, params, wrt))[0]


@pytest.mark.parametrize(
    "formula",
    [
        lambda k: sp.Max(x - k, 0),
        lambda k: k * x + sp.exp(-k) * sp.sin(x + 2 * k) - y / (k + 3),
        lambda k: sp.Piecewise((x - k, (x > k) & (y < 2 * k)), (k**2, True)),
        lambda k: sp.exp(k * x) + sp.exp((3 - k) * x) + 2 ** (k * y),
    ],
)
def test_a_form_gives_back_each_of_its_formulas(formula):
    formulas, finder = [formula(sp.Rational(k, 2)) for k in (1, 2, 4, 5)], Forms(())
    assert len(set(map(finder.shape, formulas))) == 1
    form = finder.form(tuple(formulas))
    for entry, each in enumerate(formulas):
        found = filled_in(form, {c: column[entry] for c, column in finder.columns.items()})
        for point in ({x: 0.7, y: -1}, {x: 2.2, y: 0.1}, {x: 3, y: 9}):
            assert float(found.subs(point)) == pytest.approx(float(each.subs(point)), rel=1e-13)


def test_powers_and_a_tables_derivatives_are_forms_of_their_own():
    finder, table = Forms(()), nvsde.table("f")
    formulas = [x**2, x**3, table(x).diff(x), table(x).diff(x, 2)]
    assert len(set(map(finder.shape, formulas))) == 4


def test_a_new_length_or_a_typed_list_has_the_same_formulas():
    def formulas(count):
        return formulas_of(problem_of(WALK, sp.Max(x - K, 0), {K: np.linspace(1, 2, count)}))

    assert formulas(20) == formulas(300)
    typed = problem_of(WALK, [x > k for k in range(1, 30)] + [x**2])
    assert len(formulas_of(typed)[1]) == 2


def test_strikes_and_dates_share_one_walk_and_each_barrier_has_its_own():
    grid = {K: RAMP[:, None, None], D: RAMP[1:4, None], B: [-1, -2]}
    found = strip.strip_of(problem_of(WALK, at(sp.Max(x - K, 0), D) * survives(x > B), grid))
    assert (len(found.looped), len(found.dates), len(found.passes)) == (2, 1, 2)


@pytest.mark.slow
def test_every_value_and_derivative_of_a_strip_is_right():
    strikes = np.linspace(-2, 2, 200)
    asked = {"params": {K: strikes}, "wrt": [K, x, (K, K)], "seed": 1}
    found = nvsde.expectation(WALK, [sp.Max(x - K, 0), x > K], 1, tol=1e-4, **asked)
    assert found.converged and "closed form" in found.devices
    assert found.value == pytest.approx(np.array([calls(strikes), norm.sf(strikes)]), abs=1e-9)
    deltas = np.array([norm.sf(strikes), norm.pdf(strikes)])
    assert found.gradient[x].value == pytest.approx(deltas, abs=1e-9)
    assert found.gradient[K].value == pytest.approx(-deltas, abs=1e-9)
    assert found.gradient[K, K].value[0] == pytest.approx(norm.pdf(strikes), abs=1e-3)


@pytest.mark.slow
def test_a_surface_has_its_derivative_in_each_date_and_its_relative_tolerance():
    strikes, dates = np.linspace(-0.5, 0.5, 9)[:, None], np.array([0.9, 0.3, 0.55, 0.7])
    asked = {"params": {K: strikes, D: dates}, "wrt": [D], "seed": 1}
    found = nvsde.expectation(WALK, at(t * sp.Max(x - K, 0), D), 1, rtol=2e-3, **asked)
    assert found.converged and found.value == pytest.approx(dates * calls(strikes, dates), rel=8e-3)
    rates = calls(strikes, dates) + np.sqrt(dates) / 2 * norm.pdf(strikes / np.sqrt(dates))
    assert found.gradient[D].value == pytest.approx(rates, abs=5e-3)


@pytest.mark.slow
def test_a_strip_of_barriers_follows_the_reflection_principle():
    levels = 0.1 + 2 * RAMP
    found = nvsde.expectation(WALK, survives(x < B), 1, tol=2e-3, params={B: levels}, seed=1)
    assert found.converged and found.value == pytest.approx(2 * norm.cdf(levels) - 1, abs=8e-3)


@pytest.mark.slow
def test_a_rare_branch_of_one_entry_among_many_is_found():
    prizes = np.where(np.arange(41) == 17, 1e6, 0.0)
    payoff, bent = x + a * sp.Heaviside(x - K), nvsde.SDE(x, 1e-9 * sp.sin(x), 1, x0=0)
    found = nvsde.expectation(
        bent, payoff, 1, tol=0.02, params={a: prizes, K: 4 + 2 * RAMP}, seed=1
    )
    assert found.converged and found.value == pytest.approx(prizes * norm.sf(4.85), abs=0.08)


@pytest.mark.slow
def test_each_entry_has_its_own_derivatives_in_a_table():
    height, knots = nvsde.table("height", "linear"), [0.0, 1.0]
    drifting = nvsde.SDE(x, height(t), 1, x0=0, time=t)
    asked = {"params": {K: 1 + RAMP, height: (knots, [1.0, 2.0])}, "wrt": [height], "seed": 1}
    found = nvsde.expectation(drifting, [K * x, x + K], 1, tol=0.01, **asked).gradient[height]
    assert found.method == "pathwise"
    assert found.value == pytest.approx(
        np.array([1 + RAMP, RAMP**0])[..., None] * [0.5, 0.5], abs=1e-9
    )


JUMPS = nvsde.SDE(
    [x, y],
    [-x, a * x],
    [[1], [0]],
    x0=[0, 0],
    time=t,
    params={a: 1},
    events=[nvsde.event({x: x + 1}, rate=2), nvsde.event({x: x / 2}, at=[0.5, 1])],
)
BENT = nvsde.SDE([x, y], [a * sp.sin(x), x], [[1], [0]], x0=[0, 0], time=t, params={a: 1})
SOME = np.array([1, 0.25, 0.5, 0, 0.25])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sde", "payoff", "scheme"),
    [
        (JUMPS, at(t * x + K * integral(y), D) * at(y, 1 - D / 2) + x, "nv"),
        (BENT, at(x, D) * survives(x > -K - 0.1) * survives(y < 0.2), "nv"),
        (BENT, [at(maximum(x) - K, D), integral(sp.Max(x - D * t, 0))], "stiff"),
        (BENT, K * sp.Add(*(at(x, D * k / 8) for k in range(1, 9))), "euler"),
    ],
)
def test_a_strip_walks_the_same_paths_as_its_payoffs_written_out(sde, payoff, scheme, monkeypatch):
    def pilot(few):
        monkeypatch.setattr(strip, "_FEW", few)
        monkeypatch.setattr(strip, "_FEW_WALKED", few)
        problem = problem_of(sde, payoff, {K: SOME[::-1], D: SOME}, [a])
        compiled = CompiledProblem(problem, Attempt((scheme,), (a,)))
        call = Call("mc", scheme, 0, 1, Pool(1, None), WorkBudget(None, Bar(False)))
        return read_paths(Run.of(call, compiled, tol=1), range(64))

    looped, written = pilot(1), pilot(100)
    assert looped.compiled.strip and not written.compiled.strip
    assert looped.results == pytest.approx(written.results, abs=1e-12)
    read = [looped.at(-1)(each) for each in looped.compiled.traced]
    assert np.array(read) == pytest.approx(looped.payoffs, abs=1e-12)


@pytest.mark.parametrize(
    ("payoff", "params", "message"),
    [
        (x * K, {K: np.arange(10**6)}, "Split the array"),
        (at(x, D), {D: 2 * RAMP}, "must lie between 0 and T"),
        (x * sp.Symbol("p", positive=True), {"p": RAMP - 0.5}, r"'p\[0\]' = -0.5 is not nonneg"),
        ([x * k for k in sp.symbols("k:20")], {}, "no value for"),
    ],
)
def test_bad_entries_are_refused(payoff, params, message):
    with pytest.raises(ValueError, match=message):
        nvsde.expectation(WALK, payoff, 1, tol=1, params=params)
