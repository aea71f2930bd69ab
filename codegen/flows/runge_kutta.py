"""Butcher tableaux of the explicit methods that stand in for a flow with no closed form."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tableau:
    """An explicit Runge–Kutta method.

    Row i gives stage i + 2 from the derivatives before it; the last row gives the result.
    """

    order: int
    rows: tuple[tuple[float, ...], ...]


TABLEAUX = {
    "rk2": Tableau(2, ((1,), (1 / 2, 1 / 2))),  # Heun's, the paper's Ψ₂
    "rk3": Tableau(3, ((1 / 2,), (-1, 2), (1 / 6, 2 / 3, 1 / 6))),  # Kutta's
    "rk4": Tableau(4, ((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))),
    "rk5": Tableau(  # Butcher's, with six stages
        5,
        (
            (1 / 4,),
            (1 / 8, 1 / 8),
            (0, -1 / 2, 1),
            (3 / 16, 0, 0, 9 / 16),
            (-3 / 7, 2 / 7, 12 / 7, -12 / 7, 8 / 7),
            (7 / 90, 0, 32 / 90, 12 / 90, 32 / 90, 7 / 90),
        ),
    ),
}
