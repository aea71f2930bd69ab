"""The commands, on a model with arrays."""

import json
import math
import runpy

import pytest

MODEL = """
n, i = sp.symbols("n i", integer=True)
u, dW = sp.IndexedBase("u", shape=(n,)), nvsde.wiener("dW", shape=(n,))
model = nvsde.SDE.from_equations({u[i]: -a * u[i] * nvsde.dt + dW[i]}, x0={u: 0}, params={a: 1})
ring = nvsde.SDE.from_equations({u[i]: u[(i + 1) % n] * dW[i]})
pulses = nvsde.SDE.from_equations({u[i]: sp.Heaviside(i - y) * dW[i]}, time=y)
energy, each = sp.Sum(u[i] ** 2, (i, 0, n - 1)), (i + 1) * u[i]
"""


@pytest.fixture(autouse=True)
def model_file(write):
    write(MODEL.strip())


@pytest.mark.parametrize(
    "name, verdict, status",
    [
        ("model", "commutative", 0),
        ("model", "exact", 1),
        ("ring", "commutative", 1),
        ("pulses", "exact", 3),
    ],
)
def test_the_status_of_check_is_the_required_verdict(run, name, verdict, status):
    found, out, _ = run("check", f"model.py:{name}", "--require", verdict)
    assert found == status and "u[i]" in out


def test_check_writes_json_and_refuses_what_needs_each_entry(run):
    status, out, _ = run("check", "model.py:ring", "--json")
    assert status == 0 and json.loads(out)["commutativity"]["holds"] is False
    for option in (["--require", "hormander"], ["--invariant", "energy"]):
        status, _, err = run("check", "model.py:model", *option)
        assert status == 2 and "write a small one out" in err


def test_generate_writes_a_module_and_knows_when_it_is_stale(run, write):
    command = ["generate", "model.py:model", "-o", "out.py"]
    assert run(*command)[0] == run(*command, "--check")[0] == 0
    assert runpy.run_path("out.py")["PARAMETERS"] == ("a", "n")
    write(MODEL.strip().replace("{a: 1}", "{a: 2}"))
    assert run(*command, "--check")[0] == 1
    status, _, err = run(*command, "--scheme", "stiff")
    assert status == 2 and '"stiff" is left out' in err


def estimate(run, *options):
    return run("estimate", "model.py:model", "-T", 1, "--tol", 0.03, "--seed", 1, *options)


def test_estimate_takes_a_size_a_parameter_and_a_start_for_a_whole_family(run):
    settings = ["--set", "n=10", "--set", "a=0.5", "--set", "u=1"]
    status, out, _ = estimate(run, "--payoff", "energy", "--json", *settings)
    assert status == 0 and json.loads(out)["value"] == pytest.approx(10, abs=0.1)  # at rest


@pytest.mark.slow
def test_estimate_gives_a_value_for_each_entry_and_its_derivatives(run):
    options = ["--payoff", "each", "--set", "n=2", "--set", "u=1", "--wrt", "a", "--wrt", "u"]
    status, out, _ = estimate(run, *options, "--json")
    found = json.loads(out)
    assert status == 0 and found["value"] == pytest.approx([1 / math.e, 2 / math.e], abs=0.1)
    assert found["gradient"]["u"]["value"][1] == pytest.approx([0, 2 / math.e], abs=1e-3)
    assert "tolerance" in estimate(run, *options)[1]


def test_estimate_names_the_payoffs_that_it_offers_and_a_size_that_is_missing(run):
    assert "Choose from u, energy, each." in estimate(run, "--payoff", "power")[2]
    status, _, err = estimate(run, "--payoff", "energy")
    assert status == 2 and "use --set n=NUMBER" in err
