"""Standard models, with default starting points and parameters. Each is built on first use.

>>> from nvsde.models import cir
>>> print(cir)
dx = kappa*(theta - x)*dt + sigma*sqrt(x)*dW
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..model.sde import SDE

_HOMES = {
    "black_scholes": "assets",
    "cev": "assets",
    "heston": "assets",
    "double_heston": "assets",
    "three_halves": "assets",
    "sabr": "assets",
    "merton": "assets",
    "kou": "assets",
    "bates": "assets",
    "ornstein_uhlenbeck": "rates",
    "cir": "rates",
    "hull_white": "rates",
    "wright_fisher": "populations",
    "sir": "populations",
    "clark_cameron": "mechanics",
    "langevin": "mechanics",
    "duffing_van_der_pol": "mechanics",
    "kubo": "mechanics",
    "hawkes": "counts",
    "integrate_and_fire": "counts",
    "gene_network": "counts",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> "SDE":
    if name not in _HOMES:
        raise AttributeError(f"nvsde.models has no model {name!r}. It has {', '.join(__all__)}.")
    build = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals().setdefault(name, build())


def __dir__() -> list[str]:
    return list(__all__)
