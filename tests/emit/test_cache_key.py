"""No model or payoff ever runs the code of another."""

import math
from collections import defaultdict

import nvsde
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from nvsde import SDE
from nvsde.compiler.driver import estimator_source
from nvsde.compiler.modules import cache_key, source_of
from nvsde.estimators.problem.arguments import read_problem
from nvsde.model.digest import digest
from nvsde.model.request import Request

x, t = sp.symbols("x t", real=True)
usd, eur = nvsde.table("usd"), nvsde.table("eur")
CURVES = {"usd": ([0, 1], [0.05, 0.05]), "eur": ([0, 1], [0.01, 0.01])}


def constant(value, module=__name__, name="rate"):
    """A new function class with this value, under a name that others have too."""
    members = {"_eval_evalf": lambda self, prec: sp.Float(value), "__module__": module}
    return type(name, (sp.Function,), members)(1)


def lookalikes():
    """Terms that are easily taken for each other. Some are one term, written in two ways."""
    return [
        *(usd(t), eur(t), usd(x), usd(t, x), usd(x, t), nvsde.table("usd")(t), usd(t).diff(t)),
        *(sp.Symbol("usd"), sp.Symbol("usd", real=True), sp.Symbol("usd", positive=True)),
        *(sp.Symbol("usd", positive=True, real=True), sp.Symbol("usd", integer=True)),
        *(sp.Float(0.1), sp.Float(0.1, 30), sp.Float("0.1", 5), sp.Rational(1, 10), 0.1 + 2e-17),
        *(sp.Integer(-1), sp.Integer(-2), sp.pi, sp.E, sp.Symbol("pi"), constant(2), constant(3)),
        *(sp.Max(x, t), sp.Max(t, x), sp.Min(x, t), sp.Heaviside(t, 0), sp.Heaviside(t, 1)),
        *(sp.Piecewise((1, t < 1), (2, True)), sp.Piecewise((1, t <= 1), (2, True))),
    ]


SURROUNDINGS = st.lists(
    st.sampled_from([sp.sin, sp.exp, eur, lambda e: e * x, lambda e: e - eur(t), lambda e: e**2]),
    max_size=2,
)


def terms_within(surroundings):
    for term in lookalikes():
        for surround in surroundings:
            term = surround(term)
        yield term


def assert_equal_keys_mean_equal_source(requests, key, render):
    sharing = defaultdict(list)
    for request in requests:
        sharing[key(request)].append(request)
    groups = [group for name, group in sharing.items() if name and len(group) > 1]
    assert groups
    for group in groups:
        assert len(set(map(render, group))) == 1, group


@settings(max_examples=6)
@given(SURROUNDINGS, st.booleans())
def test_models_with_equal_keys_have_equal_source(surroundings, in_noise):
    models = [
        SDE(x, *((1, term) if in_noise else (term, 1)), time=t)
        for term in terms_within(surroundings)
    ]
    assert_equal_keys_mean_equal_source(models, cache_key, lambda sde: source_of(sde, "euler"))


@settings(max_examples=6)
@given(SURROUNDINGS, st.sampled_from([sp.sympify, nvsde.integral, lambda e: nvsde.at(e, 0.5)]))
def test_payoffs_with_equal_keys_have_equal_source(surroundings, functional):
    sde = SDE(x, 0, 1, time=t)
    assert_equal_keys_mean_equal_source(
        [read_problem(sde, functional(e), 1, None, None, None) for e in terms_within(surroundings)],
        lambda problem: cache_key(sde, problem.payoffs),
        lambda problem: estimator_source(
            Request(sde, problem.parameters, problem.payoffs), ["euler"]
        ),
    )


def test_starts_with_equal_keys_have_equal_source():
    starts = [1, 1.0, sp.Float(1, 30), 1 + 2**-52, 0, -0.0, 10**23, 1e23, 2**60, 2.0**60]
    models = [SDE(x, 0, 1, x0=start) for start in starts]
    assert_equal_keys_mean_equal_source(models, cache_key, lambda sde: source_of(sde, "euler"))


def test_models_are_equal_exactly_when_their_keys_are():
    """Caches in the process go by ==, and the one on disk by the key."""
    models = [SDE(x, term, 1, time=t) for term in lookalikes()]
    models += [SDE(x, 0, 1, x0=start) for start in (1, 1.0, sp.Float(1, 30), constant(1))]
    for a in models:
        for b in models:
            assert (a == b) == (cache_key(a) == cache_key(b) if cache_key(a) else a is b)


class Labelled(sp.Symbol):
    pass


@pytest.mark.parametrize(
    "unknown",
    [
        constant(2),
        constant(2, sp.sin.__module__, "sin"),
        Labelled("a"),
        sp.Dummy("a"),
        sp.Function("f")(x),
        sp.Subs(x**2, x, 2),
        sp.Poly(x, modulus=5),
        object(),
    ],
    ids=lambda unknown: type(unknown).__name__,
)
def test_what_the_digest_does_not_know_has_none(unknown):
    assert digest((x, 1)) and digest((x, unknown)) is None


def test_functions_of_one_name_do_not_share_code():
    for value in (2, 3):
        module = nvsde.compile(SDE(x, constant(value), 0, x0=0))
        assert module.simulate(1, 1, 1)[0, 0] == value
    assert nvsde.compile(SDE(x, constant(3), 0, x0=0)) is module  # the source is the same


def test_swapping_two_tables_changes_the_model_and_the_payoff():
    for spread, rate in ((usd(t) - eur(t), 0.04), (eur(t) - usd(t), -0.04)):
        module = nvsde.compile(SDE(x, spread * x, 0, time=t, x0=1))
        assert module.simulate(1, 64, 1, params=CURVES)[0, 0] == pytest.approx(math.exp(rate))
        walk = SDE(x, 0, 0.01, time=t, x0=0)
        found = nvsde.expectation(walk, x + spread, 1, tol=1e-3, params=CURVES, seed=1)
        assert found.value == pytest.approx(rate, abs=4e-3)
