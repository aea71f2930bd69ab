"""The truths of benchmarks/random_problems are true, and its verdicts are fair."""

import cmath
from dataclasses import replace
from math import exp, expm1, log, pi, sqrt
from types import SimpleNamespace

import pytest
from scipy.stats import gamma, ncx2, norm

from benchmarks.random_problems import store
from benchmarks.random_problems.__main__ import main
from benchmarks.random_problems.families import FAMILIES
from benchmarks.random_problems.outcomes import Outcome, targets_met
from benchmarks.random_problems.parts import Dice, Redraw, Setting
from benchmarks.random_problems.payoffs import PAYOFFS, least_share
from benchmarks.random_problems.problems import QUESTIONS, problem, question_of
from benchmarks.random_problems.truth import Known, verified


def knock_out(p):
    """The down-and-out call, by the reflection principle."""
    spread, growth = p["sigma"] * sqrt(p["T"]), p["mu"] * p["T"]
    level = max(p["K"], p["low"])

    def unwatched(spot):
        d = (log(spot / level) + growth) / spread - spread / 2
        return spot * exp(growth) * norm.cdf(d + spread) - p["K"] * norm.cdf(d)

    weight = (p["low"] / p["S"]) ** (2 * growth / spread**2 - 1)
    return unwatched(p["S"]) - weight * unwatched(p["low"] ** 2 / p["S"])


def square_root_digital(p):
    scale = -(p["sigma"] ** 2) * expm1(-p["rate"] * p["T"]) / (4 * p["rate"])
    dimension = 4 * p["rate"] * p["centre"] / p["sigma"] ** 2
    return ncx2.sf(p["K"] / scale, dimension, p["S"] * exp(-p["rate"] * p["T"]) / scale)


def not_absorbed(p):
    """A squared Bessel process reaches 0 at a time that is the inverse of a gamma variable."""
    return gamma.cdf(2 * p["S"] / (p["sigma"] ** 2 * p["T"]), 1 - 2 * p["mu"] / p["sigma"] ** 2)


def trap_square(p):
    mean, variance = p["x"], 0
    later = (p["rate2"], p["sigma2"], p["T"] - p["switch"])
    for rate, sigma, time in [(p["rate"], p["sigma"], p["switch"]), later]:
        mean *= exp(-rate * time)
        variance += (sigma**2 / (2 * rate) - variance) * -expm1(-2 * rate * time)
    return (mean - p["K"]) ** 2 + variance


def seasonal_call(p):
    rate, omega, T = p["rate"], p["omega"], p["T"]
    response = p["force"] * (cmath.exp(1j * omega * T) - exp(-rate * T)) / (rate + 1j * omega)
    excess = p["x"] * exp(-rate * T) + response.imag - p["K"]
    spread = p["sigma"] * sqrt(-expm1(-2 * rate * T) / (2 * rate))
    return excess * norm.cdf(excess / spread) + spread * norm.pdf(excess / spread)


def drawn(family, payoff, seed):
    dice, family = Dice(seed), FAMILIES[family]
    return PAYOFFS[payoff].place(dice, family, family.draw(dice))


def solved(family, payoff, setting, tol, **scales):
    solution = FAMILIES[family].solve(PAYOFFS[payoff].claim, setting)
    return verified(solution, setting.values, tol, {name: [x] for name, x in scales.items()})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("family", "payoff", "formula", "wrt"),
    [
        ("geometric", "knock-out", knock_out, ["S"]),
        ("square-root", "digital", square_root_digital, ["S"]),
        ("absorbed-root", "alive", not_absorbed, ["S"]),
        ("trap", "square", trap_square, ["x"]),
        ("seasonal", "call", seasonal_call, []),
    ],
)
def test_the_backward_equation_matches_closed_forms(family, payoff, formula, wrt, seed):
    setting = drawn(family, payoff, seed)
    p, width = setting.values, setting.width
    spread = sqrt(FAMILIES[family].solve(PAYOFFS[payoff].claim, setting).variance())
    tol = least_share(setting) * spread
    value, derivatives = solved(family, payoff, setting, tol, **dict.fromkeys(wrt, width))
    assert value.value == pytest.approx(formula(p), abs=0.05 * tol)
    for name in wrt:
        up, down = (formula(p | {name: p[name] + sign * 1e-5 * width}) for sign in (1, -1))
        exact, found = (up - down) / (2e-5 * width), derivatives[name]
        assert found.value == pytest.approx(exact, abs=found.error + 1e-4 * tol / width)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("family", "payoff"), [("ornstein-uhlenbeck", "digital"), ("geometric", "window")]
)
def test_quadrature_and_the_backward_equation_agree_on_mean_and_variance(family, payoff, seed):
    setting = drawn(family, payoff, seed)
    formula, grid = (o.solve(PAYOFFS[payoff].claim, setting) for o in FAMILIES[family].oracles)
    tol = 0.003 * sqrt(formula.variance())
    first, second = (verified(s, setting.values, tol, {})[0].value for s in (formula, grid))
    assert first == pytest.approx(second, abs=0.05 * tol)
    assert formula.variance() == pytest.approx(grid.variance(), rel=0.1)


def test_an_exit_time_under_a_far_cap_is_the_product_of_the_distances():
    values = {"x": 0.3, "mu": 0, "sigma": 1, "low": 0, "high": 1, "T": 1e5}
    value, _ = solved("brownian", "exit", Setting(values, 0.3, (-7, 7), 1, 1), 1e-3)
    assert value.value == pytest.approx(0.3 * 0.7, abs=5e-5)


def test_reflected_motion_settles_to_the_uniform_law():
    values = {"x": 0.1, "mu": 0, "sigma": 1, "K": 0.4, "T": 20}
    value, _ = solved("box", "call", Setting(values, 0.1, (0, 1), 1, 80), 1e-3)
    assert value.value == pytest.approx(0.6**2 / 2, abs=5e-5)


def test_heston_with_a_steady_variance_is_black_scholes():
    values = {"S": 100, "K": 100, "v": 0.04, "centre": 0.04, "rate": 1, "sigma": 1e-3, "rho": 0}
    value, _ = solved("heston", "call", Setting(values | {"T": 1}, 100, (0, 400), 20, 1), 0.01)
    assert value.value == pytest.approx(100 * (2 * norm.cdf(0.1) - 1), abs=1e-4)


def test_independent_assets_survive_with_the_product_of_their_chances():
    values = {"S": 1, "C": 1.2, "low": 0.8, "sigma": 0.2, "sigma2": 0.3, "rho": 0, "T": 1}
    value, _ = solved("two-assets", "stays-above", Setting(values, 1, (0, 4), 0.2, 1), 1e-3)
    first, second = (2 * norm.cdf(log(s / 0.8) / noise) - 1 for s, noise in [(1, 0.2), (1.2, 0.3)])
    assert value.value == pytest.approx(first * second, abs=1e-9)


def test_a_spread_struck_at_zero_is_margrabes_exchange():
    values = {"S": 1, "C": 0.6, "mix": -2, "K": 0, "sigma": 0.2, "sigma2": 0.3, "rho": 0.4, "T": 1}
    value, _ = solved("basket", "call", Setting(values, -0.2, (-9, 9), 0.2, 1), 1e-6)
    first, second, spread = exp(0.02), 1.2 * exp(0.045), sqrt(0.04 + 0.09 - 2 * 0.4 * 0.06)
    d = log(first / second) / spread + spread / 2
    assert value.value == pytest.approx(first * norm.cdf(d) - second * norm.cdf(d - spread))


def test_a_domain_that_cuts_off_paths_gives_no_truth():
    values = {"x": 0, "mu": 1e-9, "mu2": 0, "centre": 0.1, "sigma": 1, "K": 0, "T": 1}
    setting = Setting(values, 0, (-7, 7), 1, 1)
    value, _ = solved("threshold", "call", setting, 1e-3)
    assert value.value == pytest.approx(1 / sqrt(2 * pi), abs=5e-5)
    with pytest.raises(Redraw, match="domain"):
        solved("threshold", "call", replace(setting, span=(-2, 2)), 1e-3)


def test_resolutions_that_do_not_settle_give_no_truth():
    slow = SimpleNamespace(mean=lambda values, level, wide: 2 ** (-level / 2))
    with pytest.raises(Redraw, match="resolutions"):
        verified(slow, {}, 0.01, {})


def test_few_compilations_serve_all_numbers():
    assert len(QUESTIONS) < 210
    assert {question_of(number) for number in range(2500)} == set(QUESTIONS)


def test_a_problem_depends_on_its_number_alone_and_survives_the_file(tmp_path, monkeypatch):
    path = tmp_path / "truths.json"
    written = store.load([3, 7, 4], path)
    assert written[1] == problem(7)
    monkeypatch.delattr(store, "problem")
    assert store.load([4, 7, 3], path) == written[::-1]


@pytest.mark.parametrize(
    ("converged", "miss", "derivative_miss", "verdict"),
    [
        (True, 3.9, 4.9, "ok"),
        (True, -4.1, 0, "WRONG"),
        (True, float("nan"), 0, "WRONG"),
        (True, 0, -5.1, "WRONG DERIVATIVE"),
        (False, 9, 9, "GAVE UP"),
    ],
)
def test_verdicts_follow_the_limits(converged, miss, derivative_miss, verdict):
    asked = replace(problem(3), tol=1, truth=Known(0, 0), derivatives={"x": Known(0, 0)})
    derivative = SimpleNamespace(value=derivative_miss, stderr=0.5, bias=0.5)
    found = SimpleNamespace(converged=converged, value=miss, gradient={"x": derivative})
    outcome = Outcome(asked, found, 0)
    assert outcome.verdict == verdict
    assert targets_met([outcome]) == (verdict == "ok")


def test_the_command_reports_a_problem_and_refuses_a_foreign_file(tmp_path, capsys):
    assert main(["--first", "1", "--count", "1", "--verbose"]) == 0
    report = capsys.readouterr().out
    assert report.startswith("ok 1 ") and "100.0% converged; targets met" in report
    notes = tmp_path / "notes.json"
    notes.write_text("[]")
    with pytest.raises(SystemExit):
        main(["--truths", str(notes)])
    assert "not a file of truths" in capsys.readouterr().err and notes.read_text() == "[]"
