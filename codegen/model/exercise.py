"""The right to stop and take a reward, as a part of a payoff."""

from typing import Any

import sympy as sp

from .errors import ModelError
from .expressions import read_formula
from .functionals import Functional
from .nesting import refusing_deep_nesting
from .schedules import read_dates


class Exercise(Functional):
    """Exercise(reward, dates), or Exercise(reward) for a right that holds at any time."""

    word = "exercise"

    @property
    def dates(self) -> tuple[float, ...] | None:
        return self.args[1].values if len(self.args) > 1 else None


@refusing_deep_nesting()
def exercise(reward: Any, dates: Any = None) -> sp.Expr:
    """The reward on the date that its holder picks, so as to make its expectation largest.

    The dates are increasing numbers, or None for any time from 0 to T. The reward is taken as it
    is written, with its own discounting, and is paid on the last date if not before. It may hold
    the state, time, and functions of the path so far. An issuer's call is
    `-exercise(-cost, dates)`.

    >>> S, t = sp.symbols("S t")
    >>> exercise(sp.exp(-t / 20) * sp.Max(100 - S, 0), [0.5, 1])
    exercise(exp(-t/20)*Max(0, 100 - S), 2 dates from 0.5 to 1)
    """
    reward = read_formula(reward, "The reward of exercise")
    if reward.has(Exercise):
        raise ModelError(
            "The reward of exercise holds another exercise. Only one right to stop can be valued "
            "at a time: write what is received as a formula."
        )
    if dates is None:
        return Exercise(reward)
    schedule = read_dates(dates, "exercise", "For exercise at any time, give None.")
    if schedule.values[0] < 0 or schedule.values[-1] == 0:
        raise ModelError(
            f"exercise has {schedule}. Time starts at 0, so drop any date before it, and give at "
            "least one after it."
        )
    return Exercise(reward, schedule)
