"""What stands behind `sample` and `price`, in a module that was generated with a payoff."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..data.arguments import real_number, whole_number
from ..data.labels import UserData
from ..solver.description import Model
from ..solver.monitor import DomainError
from .inputs import with_defaults
from .machine import Machine
from .simulator import PathRun, Simulator

TWIN_TIMES = 1e-12  # of the horizon: times that are so near differ only by rounding
PAYOFF_NOT_FINITE = (
    "the payoff is NaN, infinite or too large to square on some path. Look for a logarithm, root "
    "or quotient that the state can make undefined"
)
_PLAIN_RUN = {"t0": 0.0, "eta": "random", "first_step": 0, "rtol": None, "atol": None}


def check_fixing_dates(T: float, dates: Sequence[float]) -> None:
    """Raise unless each date lies between 0 and T."""
    slack = TWIN_TIMES * T
    if late := [date for date in dates if not -slack <= date <= T + slack]:
        raise ValueError(f"the date {late[0]} of a fixing must lie between 0 and T = {T}")


class Pricer(Simulator):
    """Runs a model whose results are payoffs, and whose last parameter is the horizon.

    So many of its breakpoints, from the first, are fixing `dates`.
    """

    def __init__(self, model: Model, machine: Machine, dates: int, is_single: bool) -> None:
        super().__init__(model, machine)
        self.dates, self.is_single = dates, is_single

    def joined(self, states: np.ndarray) -> np.ndarray:
        """The payoffs, along the last axis unless there is a single one."""
        if not np.isfinite(states).all():
            raise DomainError(PAYOFF_NOT_FINITE)
        return states[..., 0] if self.is_single else states

    def _priced_run(self, T: UserData, params: UserData, **call: UserData) -> PathRun:
        """Check the arguments that `sample` and `price` share."""
        if not (T := real_number("T", T)) > 0:
            raise ValueError(f"T must be positive, not {T}")
        *_, horizon = self.model.defaults
        given = with_defaults(self.model, params) | {horizon: T}
        run = self.read_run(
            T, increments="normal", params=given, save_at=None, **call, **_PLAIN_RUN
        )
        if breakpoints := run.parameters.setup.breakpoints:
            check_fixing_dates(T, breakpoints(0.0, T)[: self.dates])
        return run

    def sample(self, **call: UserData) -> np.ndarray:
        """Return what a module's `sample` does."""
        return self._results(self._priced_run(**call), None)

    def price(self, **call: UserData) -> tuple[UserData, UserData]:
        """Return what a module's `price` does."""
        paths = whole_number("paths", call["paths"], 2)
        values = self._results(self._priced_run(**call), None).T.copy()  # rows are summed in pairs
        with np.errstate(over="ignore"):
            error = values.std(-1, ddof=1) / math.sqrt(paths)
        if not np.isfinite(error).all():
            raise DomainError(PAYOFF_NOT_FINITE)
        return values.mean(-1), error
