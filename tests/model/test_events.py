"""Writing jumps and events, and the mistakes that are refused."""

import pickle

import pytest
import sympy as sp
from nvsde import SDE, ModelError, analyze, compile, dt, event, poisson, wiener
from nvsde.model.sde import fingerprint
from sympy.stats import Gumbel, Normal

x, n, t, a, b = sp.symbols("x n t a b", real=True)
dW, dN, J = wiener("dW"), poisson("dN", rate=a), Normal("J", 0, b)


def test_a_dn_term_is_an_event_with_the_new_value():
    model = SDE.from_equations({x: dW + (sp.exp(J) - 1) * x * dN, n: dN})
    [jump] = model.events
    assert (jump.rate, jump.when, jump.at) == (a, None, None)
    assert str(jump) == "dN at rate a: x -> x*exp(J), n -> n + 1; J ~ Normal(0, b)"
    assert model.drivers == ("dW",) and model.parameters == (a, b) and model.drift.is_zero_matrix


def test_models_that_differ_only_in_a_law_or_a_rate_are_different():
    terms = [J * dN, Normal("J", 1, b) * dN, J * poisson("dN", rate=2 * a)]
    models = [SDE.from_equations({x: term}) for term in terms]
    assert len({fingerprint(model) for model in models} - {None}) == 3
    assert [pickle.loads(pickle.dumps(model)) for model in models] == models


def test_values_reach_the_parameters_of_a_law():
    judged = analyze(SDE.from_equations({x: J * dN}), params={b: 2}).sde
    assert judged.parameters == (a,) and "Normal(0, 2)" in str(judged)


def test_only_a_variable_that_does_not_flow_may_be_an_integer():
    k = sp.Symbol("k", integer=True)
    assert SDE.from_equations({k: dN}).state == (k,)
    with pytest.raises(ModelError, match="moves continuously"):
        SDE.from_equations({k: dN + dt})
    with pytest.raises(ModelError, match="k is declared an integer"):
        SDE.from_equations({k: 0.5 * dN})


@pytest.mark.parametrize(
    ("fact", "fit", "unfit"), [("positive", 0, -1), ("integer", 2, 0.5), ("noninteger", 0.5, 2)]
)
def test_a_parameter_that_only_a_condition_reads_keeps_its_assumptions(fact, fit, unfit):
    level = sp.Symbol("level", **{fact: True})
    events = [event({x: x - 1}, when=x > level)]
    assert float(SDE(x, 0, 1, events=events, params={level: fit}).params[level]) == fit
    with pytest.raises(ModelError, match=f"value of level is .* declared as .*{fact}=True"):
        SDE(x, 0, 1, events=events, params={level: unfit})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: event({x: 0}), "exactly one of"),
        (lambda: event({x: 0}, at=[1], rate=1), "exactly one of"),
        (lambda: event([x], at=[1]), "dict of new values"),
        (lambda: event({x: "x + 1"}, at=[1]), "never evaluated"),
        (lambda: event({x: 0}, when=x), "takes a condition"),
        (lambda: event({x: 0}, when=x == 1), "already False"),
        (lambda: event({x: 0}, when=x > J), "only be the size of a jump"),
        (lambda: event({x: Gumbel("G", 2, 1)}, rate=1), "Gumbel, cannot be drawn"),
        (lambda: poisson("dN", rate=-1), "negative"),
        (lambda: poisson("dA dB", rate=[1]), "2 names and 1 rates"),
        (lambda: SDE(x, J, 1), "only be the size of a jump"),
        (lambda: SDE(x, dN, 1), "only be a term"),
        (lambda: SDE(x, 0, 1, events=[{x: 0}]), "what nvsde.event returns"),
        (lambda: SDE(x, 0, 1, events=[event({n: 0}, rate=1)]), "still needs an equation"),
        (lambda: SDE(x, 0, 1, events=[event({x: 0}, at=[x])]), "only numbers and parameters"),
        (lambda: SDE(x, 0, 1, events=[event({x: dW}, rate=1)]), "no differential"),
        (lambda: SDE.from_equations({x: dN * dW}), "not linear"),
        (lambda: SDE.from_equations({x: dN + poisson("dN", 2)}), "named dN"),
        (lambda: SDE.from_equations({x: dW + poisson("dW", 2)}), "named dW"),
        (lambda: SDE.from_equations({x: (J + Normal("J", 1, 1)) * dN}), "one name"),
        (lambda: compile(SDE(x, 0, 1, events=[event({x: 0}, when=sp.Eq(x, 1))])), "inequality"),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises(ModelError, match=message):
        build()
