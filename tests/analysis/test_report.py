"""The advice at the head of a report agrees with the module that is compiled."""

import nvsde
import pytest
from nvsde import models


@pytest.mark.parametrize("name", ["cev", "sabr"])
def test_a_boundary_rule_lowers_the_orders_that_are_advised(name):
    sde = getattr(models, name)
    module, advice = nvsde.compile(sde), " ".join(nvsde.analyze(sde).to_dict()["advice"])
    assert (module.STRONG_ORDER, module.WEAK_ORDER) == (0.5, 1)
    assert f"boundary of {sde.state[0]}, expect strong order ½ and weak order 1" in advice
    assert "twice the steps" not in advice
    assert "weak order is 2" not in advice


def test_without_a_rule_the_brackets_decide_the_advice():
    advice = " ".join(nvsde.analyze(models.ornstein_uhlenbeck).to_dict()["advice"])
    assert "twice the steps" in advice
    assert "boundary" not in advice and "near 0" not in advice


def test_the_order_of_a_square_root_factor_comes_with_its_limit():
    assert "comes near 0" in " ".join(nvsde.analyze(models.cir).to_dict()["advice"])
