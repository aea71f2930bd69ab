"""Hard cases from the literature, with their values. Nothing here uses nvsde."""

from typing import NamedTuple


class HestonCall(NamedTuple):
    """With S = K = 100. The price is discounted."""

    v: float
    kappa: float
    theta: float
    xi: float
    rho: float
    r: float
    T: float
    price: float

    @property
    def params(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("kappa", "theta", "xi", "rho", "r")}


class SabrCall(NamedTuple):
    """At the money, with β = ½."""

    F: float
    alpha: float
    nu: float
    rho: float
    T: float
    price: float


# Andersen (2008), and Broadie and Kaya (2006).
HESTON = {
    "Andersen I": HestonCall(0.04, 0.5, 0.04, 1.0, -0.9, 0.0, 10.0, 13.08467014),
    "Andersen II": HestonCall(0.04, 0.3, 0.04, 0.9, -0.5, 0.0, 15.0, 16.64922292),
    "Andersen III": HestonCall(0.09, 1.0, 0.09, 1.0, -0.3, 0.0, 5.0, 21.79528774),
    "Broadie–Kaya 1": HestonCall(0.010201, 6.21, 0.019, 0.61, -0.7, 0.0319, 1.0, 6.80611331),
    "Broadie–Kaya 2": HestonCall(0.09, 2.0, 0.09, 1.0, -0.3, 0.05, 5.0, 34.99975835),
}
SABR = {
    "BENCHOP I": SabrCall(0.5, 0.5, 0.4, 0.0, 2, 0.1938367),
    "BENCHOP II": SabrCall(0.07, 0.4, 0.8, -0.6, 10, 0.0465858),
}
