"""The reference pricers, which other tests rely on."""

import pytest

from examples.cases import CASES
from examples.exact import black_scholes_call, heston_call
from examples.literature import HESTON
from tests.references import DEFAULT_HESTON


def test_black_scholes_call_is_the_textbook_value():
    assert black_scholes_call() == pytest.approx(CASES["Black–Scholes call"].exact, abs=1e-6)


@pytest.mark.parametrize("case", [DEFAULT_HESTON, *HESTON.values()], ids=["default", *HESTON])
def test_heston_call_matches_the_standard_cases(case):
    assert heston_call(v=case.v, T=case.T, **case.params) == pytest.approx(case.price, abs=1e-7)
