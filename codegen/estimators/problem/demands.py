"""What the user demands of the derivatives: their tolerances, and any bumps that are fixed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...runtime.data.arguments import real_number
from .wrt import names_of, title_of

_RANGE = (1e-100, 1e100)  # beyond it a square, and so a cost or a weight, would overflow

Names = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Demands:
    """Tolerances and bumps, by the names in each entry of `wrt`.

    A problem may be rewritten so that its derivatives are multiples of the user's. `units` then
    has the multiples, one for each payoff.
    """

    tolerances: Mapping[Names, float] = field(default_factory=dict)
    bumps: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[Names, np.ndarray] = field(default_factory=dict)

    def tolerance(self, wanted: Any) -> float | None:
        """The tolerance that the user gave a derivative, if any."""
        return self.tolerances.get(names_of(wanted))

    def allowed(self, wanted: Any, payoffs: int) -> np.ndarray:
        """The error allowed in a derivative of each payoff, as the problem is now written."""
        unit = self.units.get(names_of(wanted), 1.0)
        return np.broadcast_to((self.tolerance(wanted) or math.inf) * unit, payoffs)

    def bump(self, variable: Any) -> float | None:
        """The bump that the user fixed for a symbol or a table, if any."""
        return self.bumps.get(title_of(variable))

    def scaled(self, factor: Callable[[Names], Any]) -> "Demands":
        """The demands once each derivative is multiplied by a number, or one for each payoff."""
        units = {x: self.units.get(x, 1.0) * np.asarray(factor(x)) for x in self.tolerances}
        return replace(self, units=units)

    def of_payoffs(self, places: Sequence[int]) -> "Demands":
        """The demands of a problem made of these payoffs, which may repeat."""
        units = {x: unit[list(places)] if unit.ndim else unit for x, unit in self.units.items()}
        return replace(self, units=units)

    def without_tolerances(self) -> "Demands":
        return Demands(bumps=self.bumps)


def read_demands(wrt: Any, bump: Any, read: Callable[[Any], Sequence[Any]]) -> Demands:
    """Check the values of a dict `wrt`, and `bump`. `read` gives what a list of keys stands for."""
    tolerances: dict[Names, float] = {}
    for key, given in wrt.items() if isinstance(wrt, Mapping) else ():
        for wanted in read([key]) if given is not None else ():
            tol = _positive(f"the tolerance of {title_of(wanted)} in wrt", given)
            tolerances[names_of(wanted)] = min(tol, tolerances.get(names_of(wanted), tol))
    if bump is None:
        return Demands(tolerances)
    if not isinstance(bump, Mapping):
        raise TypeError(f"bump must be a dict of sizes by symbol, as in {{S: 1.0}}, not {bump!r}")
    asked = {name for wanted in read(wrt) for name in names_of(wanted)}
    bumps = {}
    for key, given in bump.items():
        for wanted in read([key]):
            name = title_of(wanted)
            if isinstance(wanted, tuple):
                raise ValueError(
                    f"bump holds the pair {name}. Give each symbol its bump, which then serves "
                    "every derivative in it"
                )
            if name not in asked:
                raise ValueError(f"bump holds {name}, but wrt does not. Add it to wrt")
            bumps[name] = _positive(f"the bump of {name}", given)
    return Demands(tolerances, bumps)


def _positive(what: str, given: Any) -> float:
    if isinstance(given, bool | np.bool_):
        raise TypeError(f"{what} must be a real number, not {given}")
    if not (number := real_number(what, given)) > 0:
        raise ValueError(f"{what} must be positive, not {given}")
    if not _RANGE[0] <= number <= _RANGE[1]:
        raise ValueError(f"{what} must lie between 1e-100 and 1e100, not {given}. Change its units")
    return number
