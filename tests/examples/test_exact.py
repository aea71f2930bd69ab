"""The reference pricers, which other tests rely on."""

import pytest

from examples.exact import black_scholes_call, heston_call


def test_black_scholes_call_is_the_textbook_value():
    assert black_scholes_call() == pytest.approx(10.450584, abs=1e-6)


@pytest.mark.parametrize(
    ("v", "kappa", "theta", "xi", "rho", "r", "T", "price"),
    [
        (0.04, 2, 0.04, 0.3, -0.7, 0.02, 1, 8.686015398797),
        # Andersen 2008, cases I to III
        (0.04, 0.5, 0.04, 1, -0.9, 0, 10, 13.08467014),
        (0.04, 0.3, 0.04, 0.9, -0.5, 0, 15, 16.64922292),
        (0.09, 1, 0.09, 1, -0.3, 0, 5, 21.79528774),
        # Broadie and Kaya 2006
        (0.010201, 6.21, 0.019, 0.61, -0.7, 0.0319, 1, 6.80611331),
        (0.09, 2, 0.09, 1, -0.3, 0.05, 5, 34.99975835),
    ],
)
def test_heston_call_matches_the_standard_cases(v, kappa, theta, xi, rho, r, T, price):
    found = heston_call(v=v, kappa=kappa, theta=theta, xi=xi, rho=rho, r=r, T=T)
    assert found == pytest.approx(price, abs=1e-7)
