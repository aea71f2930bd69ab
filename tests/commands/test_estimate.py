import json
import math

import pytest

MODEL = """
K = sp.Symbol("K")
model = nvsde.SDE(x, a, 1, x0=0, params={a: 1})
square, strip, broken, text = (x - K) ** 2, [x, x**2], sp.log(x), "x"
def function(states):
    return states[:, 0]
def faulty(states):
    return states[:, 3]
rights = {"late": nvsde.exercise(x, [1, 2])}
"""


@pytest.fixture
def estimate(write, run):
    write(MODEL.strip())
    return lambda *options: run("estimate", "model.py:model", "-T", 2, "--tol", 0.01, *options)


def test_set_reaches_parameters_the_payoffs_own_and_starting_values(estimate):
    """With m = x + aT − K, the mean of (X − K)² is m² + T, and its derivative in a is 2mT."""
    settings = ("--set", "a=-0.5", "--set", "x = 3e0", "--set=K=0.5", "--wrt", "a", "--wrt", "x")
    status, out, err = estimate("--payoff", "square", "--seed", 1, "--json", *settings)
    found = json.loads(out)
    assert (status, err, found["converged"]) == (0, "", True)
    assert found["value"] == pytest.approx(1.5**2 + 2, abs=0.04)
    for name, slope in {"a": 6, "x": 3}.items():
        assert found["gradient"][name]["value"] == pytest.approx(slope, rel=1e-12)  # a closed form


@pytest.mark.slow
def test_a_list_of_horizons_and_a_quantile_or_shortfall(estimate):
    """x is normal with mean and variance T. Its upper half has the mean T + √(2T/π)."""
    truths = {(): [1, 4], ("--quantile", 0.5): [1, 4], ("--shortfall", 0.5): [1.7979, 5.5958]}
    for options, truth in truths.items():
        status, out, _ = estimate("--payoff", "x", "-T", "1,4", "--json", "--seed", 1, *options)
        assert status == 0 and json.loads(out)["value"] == pytest.approx(truth, abs=0.01)
    status, _, err = estimate("--payoff", "x", "--quantile", 0.5, "--wrt", "a")
    assert status == 2 and "Drop --wrt" in err


@pytest.mark.slow
def test_a_derivative_takes_a_tolerance_and_a_bump(estimate):
    """A central difference of a square is exact."""
    settings = ("--set", "K=0.5", "--wrt", "a", "--wrt", "x,x=1e-3", "--bump", "x=2")
    status, out, _ = estimate("--payoff", "square", "--seed", 1, "--json", *settings)
    found = json.loads(out)
    assert status == 0 and found["checks"]["derivatives"] and "tol" not in found["gradient"]["a"]
    second = found["gradient"]["x,x"]
    assert (second["value"], second["tol"]) == (pytest.approx(2), 1e-3)


def test_the_printed_seed_repeats_the_run_on_any_threads(estimate):
    status, out, _ = estimate("--payoff", "strip", "--method", "mc")
    rows = dict(line.split(maxsplit=1) for line in out.splitlines())
    assert (status, rows["method"], rows["tolerance"]) == (0, "mc", "0.01, met")
    again = estimate("--payoff", "strip", "--method", "mc", "--seed", rows["seed"], "--threads", 3)
    assert again == (0, out, "")


@pytest.mark.filterwarnings("error")
def test_an_estimate_beyond_the_budget_is_printed_with_status_1(estimate):
    options = ("--payoff", "function", "--method", "mc", "--budget", "5e3", "--seed", 1)
    status, out, err = estimate(*options)
    assert (status, err) == (1, "") and "NOT met" in out and "the budget is 5e+03" in out
    status, out, err = estimate(*options, "--json")
    found = json.loads(out)
    assert (status, found["converged"]) == (1, False) and "the budget is 5e+03" in err
    assert math.isclose(found["value"], 2, abs_tol=4 * found["stderr"])


@pytest.mark.parametrize(
    "options, message",
    [
        ("--payoff x**2", "takes only a name. Choose from x, square, broken."),
        ("--payoff text", "never evaluated"),
        ("--payoff model", "must be one SymPy expression"),
        ("--payoff broken", "log(x) is NaN"),
        ("--payoff faulty", "line 10:\n    return states[:, 3]\nIndexError"),
        ("--payoff square", "no value for ['K']: use --set K=NUMBER"),
        ("--set a", "a name and a finite number"),
        ("--set =1", "a name and a finite number"),
        ("--set a=1/3", "a name and a finite number"),
        ("--set a=nan", "a name and a finite number"),
        ("--set a=1 --set a=2", "gives a twice"),
        ("--set aa=1", "Did you mean 'a'?"),
        ("--wrt b", "unknown symbol in wrt 'b'"),
        ("--wrt a=0", "the tolerance of a in wrt must be positive"),
        ("--wrt a=small", "as in S=1e-3"),
        ("--bump a=1", "bump holds a, but wrt does not"),
        ("--tol 0", "tol must be positive"),
        ("-T inf", "T must be finite"),
        ("--threads 0", "threads must be at least 1"),
    ],
)
def test_bad_input_is_status_2_with_a_short_message(estimate, options, message):
    status, out, err = estimate("--payoff", "function", *options.split())
    assert (status, out) == (2, "") and message in err
    assert err.startswith("nvsde estimate: ") and len(err.splitlines()) <= 3


def test_a_disabled_compiler_is_named_without_a_traceback(estimate, monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    status, _, err = estimate("--payoff", "strip")
    assert status == 2 and "NUMBA_DISABLE_JIT" in err and "Traceback" not in err


@pytest.mark.slow
def test_a_right_of_exercise_has_its_bounds_and_chances(estimate):
    """x drifts up, so the holder waits."""
    status, out, _ = estimate("--payoff", "rights", "--seed", 1, "--json")
    found = json.loads(out)
    assert (status, found["dates"], found["exercised"]) == (0, [1, 2], [[0, 1]])
    assert found["bounds"] == [[pytest.approx(2, abs=0.01)]] * 2
