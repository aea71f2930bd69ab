"""The truths for `simulate` in benchmarks/random_problems are true, and its verdicts are fair."""

import warnings
from dataclasses import replace
from math import exp, gamma, pi, sqrt

import numpy as np
import nvsde
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.special import erfcx

from benchmarks.random_problems import store
from benchmarks.random_problems.__main__ import main
from benchmarks.random_problems.families import FAMILIES
from benchmarks.random_problems.parts import Dice, Law, Redraw, Setting
from benchmarks.random_problems.path_families import PATH_FAMILIES
from benchmarks.random_problems.path_oracles import Ageing, Firing, Gibbs, normal
from benchmarks.random_problems.path_outcomes import attempt, summary, targets_met
from benchmarks.random_problems.path_problems import (
    STEPPED,
    PathProblem,
    path_problem,
    stepping_of,
)
from benchmarks.random_problems.payoffs import PAYOFFS
from benchmarks.random_problems.symbols import rate, sigma, z


def laws(family, span=(0, 1), **values):
    return PATH_FAMILIES[family].laws(Setting(values, values.get("x", 0), span, 0.2, 100))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_shot_noise_has_campbells_cumulants(unit):
    (law,) = laws("shot-noise", x=0, rate=200, rate2=50, length=unit, T=10)
    second, fourth = 50 / 400, 50 / 800
    assert law == pytest.approx(
        (unit / 4, second * unit**2, 3 + fourth / second**2), rel=1e-9, abs=0
    )


@pytest.mark.parametrize("seed", range(3))
def test_moment_equations_agree_with_the_normal_law_of_a_linear_model(seed):
    family = PATH_FAMILIES["linear-drive"]
    setting = family.draw(Dice(seed))
    for found, exact in zip(family.laws(setting), normal(family.sde)(setting), strict=True):
        assert found.mean == pytest.approx(exact.mean, abs=1e-6 * sqrt(exact.variance))
        assert found.variance == pytest.approx(exact.variance, rel=1e-5)
        assert found.kurtosis == pytest.approx(3, rel=0.01)


def test_the_square_of_a_fast_variable_is_filtered_as_its_spectrum_says():
    """u² has the variance 2, and forgets at twice the rate of u."""
    values = {"u": 0, "y": 0, "w": 0, "length": 1e-5, "height": 1e4, "mix": 0, "force": 1, "T": 30}
    values |= {"rate": 1, "rate2": 1e3, "sigma": 1e-5 * sqrt(2e3), "sigma2": 1}
    _, slow, _ = laws("square-drive", **values)
    assert slow[:2] == pytest.approx((1e4, 1e8 * 2 / (1 + 2e3)))

    setting = Setting(values | {"K": 1e4}, 0, (0, 1), 1, 1)
    spread = FAMILIES["square-drive"].solve(PAYOFFS["spread"].claim, setting)
    last = laws("square-drive", **values)[-1]
    assert spread.mean(setting.values, 0) == pytest.approx(last.variance)


def test_a_fast_root_and_exponential_shots_have_gamma_laws():
    setting = FAMILIES["network"].draw(Dice(0)).having(T=1, rate2=100, length=2, sigma=10)
    shots, root, *_ = PATH_FAMILIES["network"].laws(setting.having(arrivals=300, u=1, v=1))
    assert shots == pytest.approx((3 * 2, 3 * 2**2, 3 + 6 / 3))
    assert root == pytest.approx((4 * 0.5, 4 * 0.5**2, 3 + 6 / 4))


def test_narrow_bands_settle_to_a_coin_and_to_the_uniform_law():
    values = {"x": 0.2, "low": 0, "high": 1, "mu": 0, "sigma": 1, "T": 20}
    assert laws("absorbing-band", **values)[0] == pytest.approx((0.2, 0.16, 3.25), rel=2e-3)
    assert laws("reflecting-band", **values)[0] == pytest.approx((0.5, 1 / 12, 1.8), rel=2e-3)


def test_gibbs_law_shares_the_energy_equally_and_needs_a_settled_run():
    spring, setting = Gibbs(2 * z**2, rate, sigma), Setting({}, 0, (-5, 5), 1, 1)
    position, velocity = spring(setting.having(rate=0.1, sigma=0.2, T=200))
    assert (*position, *velocity) == pytest.approx((0, 0.05, 3, 0, 0.2, 3))
    with pytest.raises(Redraw, match="forgotten"):
        spring(setting.having(rate=0.1, sigma=0.2, T=20))


def test_renewal_theory_matches_weibull_lives_drawn_by_numpy():
    paths, T = 100_000, 20
    age, renewals = Ageing(3 * z**2)(Setting({"T": T}, 0, (0, 6), 1, 1))
    times = np.random.default_rng(1).weibull(3, (paths, 40)).cumsum(axis=1)
    samples = T - np.where(times < T, times, 0).max(axis=1), (times < T).sum(axis=1)
    for law, sample in zip((age, renewals), samples, strict=True):
        assert sample.mean() == pytest.approx(law.mean, abs=4 * sqrt(law.variance / paths))
        assert sample.var() == pytest.approx(law.variance, rel=4 * sqrt(2 / paths))
    assert age.mean == pytest.approx(gamma(5 / 3) / gamma(4 / 3) / 2)


def test_a_perfect_integrator_fires_at_inverse_gaussian_intervals():
    """Its voltage is a uniform variable less an exponential one."""
    voltage, spikes = Firing(rate, sigma)(
        Setting({"rate": 1, "sigma": 0.5, "T": 50}, 0, (-4, 1), 1, 1)
    )
    assert voltage[:2] == pytest.approx((1 / 2 - 1 / 8, 1 / 12 + 1 / 64), rel=1e-5)
    constant = 1 / 12 + 5 / 4 * 0.25**2 - 2 * 0.25**2
    assert spikes[:2] == pytest.approx((50 + (0.25 - 1) / 2, 0.25 * 50 + constant), rel=1e-5)


def test_neurons_fire_at_the_rates_of_siegert_and_of_the_quadratic_normal_form():
    def interval(family, span, **values):
        values |= {"centre": 0, "length": 1, "rate": 1, "T": 1e7}
        return 1e7 / laws(family, span, **values)[1].mean

    siegert = sqrt(pi) * quad(lambda s: erfcx(-s), -0.8 / 0.5, 0.2 / 0.5)[0]
    assert interval("leaky-neuron", (-4, 1), x=0, force=0.8, sigma=0.5) == pytest.approx(
        siegert, rel=1e-5
    )
    # From −∞ to ∞, less the 1/100 that each end takes.
    whole = 2 * sqrt(pi) * quad(lambda s: exp(-0.3 * s**2 - 0.5**2 * s**6 / 12), 0, 9)[0]
    found = interval("quadratic-neuron", (-110, 100), x=-100, force=0.3, sigma=1)
    assert found == pytest.approx(whole - 2 / 100, rel=1e-4)


def test_a_path_problem_depends_on_its_number_alone_and_survives_the_file(tmp_path, monkeypatch):
    path = tmp_path / "truths.json"
    written = store.load([3, 7, 4], path, paths=True)
    assert written[1] == path_problem(7)
    store.load([3], path)
    monkeypatch.delattr(store, "path_problem")
    assert store.load([4, 7, 3], path, paths=True) == written[::-1]
    assert {stepping_of(number) for number in range(1000)} == set(STEPPED)


def judged(monkeypatch, *, shift=0, scale=1, paths=20_000, warns=False, patience=60, mean=0):
    """The outcome when the paths should be N(mean, 1), and are shifted and scaled."""

    def rerun(self, steps, paths, seed):
        noise = np.random.default_rng(seed).standard_normal((paths, 1, 1))
        return mean + shift + sqrt(scale) * noise

    def simulate(self):
        if warns:
            warnings.warn("the steps are too long", stacklevel=1)
        x = rerun(self, 1, paths, 0)[..., 0]
        return xr.Dataset({"x": (("path", "time"), x)}, attrs={"steps": 1})

    monkeypatch.setattr(PathProblem, "simulate", simulate)
    monkeypatch.setattr(PathProblem, "rerun", rerun)
    asked = {"values": {}, "steps": 1, "paths": paths, "options": {"save_at": [1]}, "redraws": []}
    problem = PathProblem(0, "ornstein-uhlenbeck", "fixed", truth=[[Law(mean, 1)]], **asked)
    return attempt(problem, patience)


@pytest.mark.parametrize(
    ("paths", "verdict", "right"),
    [
        ({}, "ok", True),
        ({"shift": 0.08}, "SILENT", False),
        ({"shift": 0.08, "mean": 100}, "ok", True),
        ({"scale": 0.9}, "SILENT", False),
        ({"scale": 0.9, "paths": 200}, "ok", True),
        ({"scale": 1.03, "paths": 400_000}, "ok", False),
        ({"scale": 1e200}, "SILENT", False),
        ({"shift": np.nan}, "SILENT", False),
        ({"scale": 0.9, "warns": True}, "warned", False),
        ({"scale": 1.03, "paths": 200, "warns": True}, "warned", False),
        ({"paths": 200, "warns": True}, "FALSE ALARM", True),
        ({"paths": 200, "warns": True, "patience": -1}, "unresolved", False),
    ],
)
def test_verdicts_on_paths_follow_the_limits(monkeypatch, paths, verdict, right):
    outcome = judged(monkeypatch, **paths)
    assert (outcome.verdict, outcome.right) == (verdict, right)
    assert targets_met([outcome]) == (verdict not in ("SILENT", "FALSE ALARM"))


def test_one_false_alarm_in_fifty_is_allowed_and_no_error_under_auto(monkeypatch):
    quiet, false = judged(monkeypatch), judged(monkeypatch, warns=True)
    assert targets_met([false, *[quiet] * 49]) and not targets_met([false, *[quiet] * 48])
    raised = replace(quiet, found=ValueError("too stiff"))
    automatic = replace(raised, problem=replace(quiet.problem, stepping="auto"))
    assert targets_met([raised]) and not targets_met([automatic])
    assert "steps: auto" in summary([quiet, automatic])


def test_the_command_prints_a_call_that_repeats_the_paths(capsys):
    number = next(n for n in range(1000) if stepping_of(n) == ("ornstein-uhlenbeck", "fixed"))
    chosen = ["--family", "ornstein-uhlenbeck", "--steps", "fixed", "--count", str(number + 1)]
    main(["--paths", *chosen, "--patience", "0", "--verbose"])
    head, call = capsys.readouterr().out.splitlines()[0].split(" | simulate")
    assert f" {number} ornstein-uhlenbeck fixed:" in head
    with warnings.catch_warnings(action="ignore"):
        again = eval(
            f"simulate{call}", {"simulate": nvsde.simulate, "PATH_FAMILIES": PATH_FAMILIES}
        )
        assert again.equals(path_problem(number).simulate())
