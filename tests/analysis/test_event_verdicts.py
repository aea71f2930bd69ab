"""No verdict ignores a jump."""

import json
import math

import pytest
import sympy as sp
from nvsde import SDE, ModelError, analyze, event, models, testing

x, y, t, a, c = sp.symbols("x y t a c", real=True)


def jumping(drift, noise, new, **trigger):
    return SDE(x, drift, noise, time=t, events=[event({x: new}, **(trigger or {"rate": 1}))])


@pytest.mark.parametrize(
    ("model", "commutes", "exact", "order"),
    [
        (models.merton, True, True, math.inf),
        (models.kou, True, True, math.inf),
        (models.gene_network, True, True, math.inf),
        (jumping(1, 1, x + t, rate=1 + t**2), True, True, math.inf),
        (jumping(x, x, x - 1, at=[1]), True, True, math.inf),
        (jumping(-x, 1, x + 1), True, False, 1),
        (models.hawkes, True, False, 0.5),
        (jumping(x, x, x + 1), False, False, 0.5),
        (jumping(0, 1, x + 1, rate=x**2), False, False, 0.5),
        (jumping(0, 1, x - 1, when=x > 1), False, False, 0.5),
        (jumping(0, 1, x + sp.floor(x)), None, None, 0.5),
    ],
)
def test_verdicts_and_orders(model, commutes, exact, order):
    found = analyze(model)
    assert found.commutativity.holds is commutes and found.exactness.holds is exact
    assert found.strong_order == order


def test_a_single_value_of_a_regime_is_no_null_set():
    only_at_zero = sp.Piecewise((x, sp.Eq(y, 0)), (1, True))
    switching = {"events": [event({y: 1 - y}, rate=1)], "x0": [1, 0]}
    assert analyze(SDE([x, y], [0, 0], [[only_at_zero], [0]], **switching)).exactness.holds is False
    slow = [event({y: 0}, at=[1])]
    assert not analyze(SDE([x, y], [0, 0], [[only_at_zero, 1], [0, 0]], events=slow)).commutativity


def test_a_dated_event_is_reported_though_it_costs_nothing():
    found = analyze(jumping(x, x, x - 1, at=[1]))
    assert found.events[0].commutes.holds is False and "dated" in found.exactness.reason


def test_the_witness_is_the_gap_between_flowing_first_and_jumping_first():
    # The noise V = x is 3x after the jump φ = 3x + 2 carries it, and V∘φ is 3x + 2.
    witness = analyze(jumping(0, x, 3 * x + 2)).commutativity.witness
    assert witness.pair == (1, 2) and float(witness.bracket[0]) == -2


def test_a_condition_on_the_parameters_must_suit_the_jumps_too():
    def conditions(new):
        model = SDE([x, y], [0, 0], [[a * y, 0], [0, 1]], events=[event({y: new}, rate=1)])
        return analyze(model).commutativity.conditions

    assert conditions(y + 1) == [{a: 0}] and conditions(2 * y) == []


def test_the_report_shows_events_as_text_latex_and_data():
    found = analyze(models.integrate_and_fire)
    [entry] = json.loads(found.to_json())["events"]
    assert entry["text"] == "when V > threshold: V -> reset, n -> n + 1"
    assert entry["commutes"]["holds"] is False and not found.to_dict()["guaranteed"]
    assert (
        "weak order is 1" in found.to_json()
        and "event 1" in str(found)
        and "event 1" in found._repr_latex_()
    )


def test_what_ignores_jumps_is_refused():
    with pytest.raises(AssertionError, match="jump of event 1 does not commute"):
        testing.assert_commutes(jumping(0, x, x + 1))
    with pytest.raises(ModelError, match="without jumps"):
        analyze(models.merton).error_sde(1)


def test_a_dated_event_is_judged_on_its_dates():
    def judged(*dates):
        return analyze(jumping(1, 0, 1 + x - t, at=dates))

    assert judged(1).conserves(x - t).holds
    assert judged(1, 2).conserves(x - t).holds is False
    assert judged(a).conserves(x - t).holds is False
    assert analyze(jumping(1, 0, 1 + x - t, at=[a]), {a: 1}).conserves(x - t).holds
    assert analyze(jumping(0, 1, t * x, at=[1])).events[0].commutes.holds
    assert analyze(jumping(0, 1, t * x, at=[1, 2])).events[0].commutes.holds is False
    assert analyze(jumping((t - 1) * x, 1, x + 1, at=[1])).events[0].commutes.holds


@pytest.mark.parametrize(("date", "commutes"), [(1, True), (2, False), (3, False)])
def test_a_dated_event_meets_only_the_pieces_beside_its_date(date, commutes):
    noise = sp.Piecewise((1, t < 2), (x, True))
    assert analyze(jumping(0, noise, x + 1, at=[date])).events[0].commutes.holds is commutes


def test_a_new_value_that_is_continuous_on_its_date_costs_no_order():
    late_bonus = x + (t - 1) * sp.Heaviside(x)
    assert "not continuous" not in str(analyze(jumping(0, 1, late_bonus, at=[1])))
    assert "not continuous" in str(analyze(jumping(0, 1, late_bonus, at=[2])))
