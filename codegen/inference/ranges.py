"""The free parameters of a fit: their ranges, and unbounded coordinates for them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ..model.errors import ModelError
from ..model.marks import drawn
from ..model.sde import event_formulas
from ..runtime.data.arguments import by_name, real_number
from ..symbolic.trees import symbols_in
from .space import StateSpace

_FARTHEST = 200  # of a logarithmic coordinate, so that no value overflows


class FreeParameter(NamedTuple):
    """A parameter to fit. Its coordinate is 0 at the guess, and logarithmic near a finite end."""

    name: str
    guess: float
    low: float
    high: float

    def value(self, u: float) -> float:
        above, below = self.guess - self.low, self.high - self.guess
        growth = math.exp(min(max(u, -_FARTHEST), _FARTHEST))
        if math.isinf(above):
            return (
                self.guess + u * (abs(self.guess) or 1)
                if math.isinf(below)
                else self.high - below / growth
            )
        if math.isinf(below):
            return self.low + above * growth
        return self.low + (above + below) * above * growth / (above * growth + below)

    def slope(self, u: float) -> float:
        """The derivative of `value`."""
        x = self.value(u)
        gaps = [gap for gap in (x - self.low, self.high - x) if math.isfinite(gap)]
        return (
            math.prod(gaps) / (self.high - self.low)
            if len(gaps) == 2
            else (gaps or [abs(self.guess) or 1])[0]
        )

    @property
    def bounded_sides(self) -> list[int]:
        """The signs of the coordinate that lead to a finite end."""
        return [side for side, end in ((-1, self.low), (1, self.high)) if math.isfinite(end)]


def read_free(space: StateSpace, free: Any, domain: Any) -> list[FreeParameter]:
    symbols = {p.name: p for p in space.parameters}
    if isinstance(free, list | tuple | set) or not len(
        guesses := by_name("free parameter", free, symbols)
    ):
        raise ModelError("free must give each parameter to fit a first guess, as in {beta: 0.4}.")
    ranges, found = {} if domain is None else by_name("parameter in domain", domain, guesses), []
    for name, given in guesses.items():
        if symbols[name].is_integer:
            raise ModelError(
                f"{name} is declared an integer. Fit the others at each of its values."
            )
        guess = real_number(f"the guess of {name}", given)
        ends = [*_implied_ranges(space, symbols[name]), *[_read_range(name, ranges.get(name))]]
        low, high = max(end for end, _ in ends), min(end for _, end in ends)
        if not low < guess < high:
            raise ValueError(
                f"The guess of {name} is {guess:g}, but must lie strictly between {low:g} and "
                f"{high:g}, as its sign, its domain and the laws that hold it require"
            )
        found.append(FreeParameter(name, guess, low, high))
    return found


def _read_range(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if given is None else given
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ModelError(
            f"The domain of {name} must be two numbers (low, high), not {given!r}."
        ) from None


def _implied_ranges(space: StateSpace, p: sp.Symbol) -> Iterator[tuple[float, float]]:
    """What its sign allows, and each law, rate or correlation that it enters alone and linearly."""
    sde = space.model
    laws = [*(each.formula for each in space.sensors), *space.start.values(), *event_formulas(sde)]
    limits = [limit.value for law in laws for limit in drawn([law]).limits]
    limits += [1 + side * rho for rho in sde.correlation for side in (1, -1)]
    limits += [event.rate for event in sde.events if event.rate is not None]
    limits += [p] * bool(p.is_nonnegative) + [-p] * bool(p.is_nonpositive)
    for limit in (e for e in limits if symbols_in(e) == {p} and e.is_polynomial(p)):
        if (slope := limit.diff(p)).is_number:
            end = float(-limit.subs(p, 0) / slope)
            yield (end, math.inf) if slope > 0 else (-math.inf, end)


def values_at(free: Sequence[FreeParameter], point: np.ndarray) -> Mapping[str, float]:
    return {each.name: each.value(u) for each, u in zip(free, point.tolist(), strict=True)}
