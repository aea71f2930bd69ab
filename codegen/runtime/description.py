"""What a generated module tells the runtime about its model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .control import Memory
from .lanes import Lanes, Real


class Outcome(NamedTuple):
    """One step's result."""

    carried: Sequence[Real]
    valid: Real  # finite and in the domain
    near_edge: Real = False  # a boundary law was used, which needs normal increments


class Dynamics(NamedTuple):
    """A model at given parameters. Between steps the state is carried in a cheaper form."""

    start: Callable[[Sequence[Lanes]], Sequence[Real]]  # state -> carried
    finish: Callable[[Sequence[Lanes]], Sequence[Real]]  # carried -> state
    stepper: Callable[[Lanes], Callable[..., Outcome]]  # h -> advance(carried, t, dW, eta)
    jacobian: Callable[[Sequence[Lanes], Lanes], Sequence[Real]] | None = None
    readings: Callable[[Sequence[Lanes]], Sequence[Real]] | None = None  # for a pilot's trace
    running: Callable[[Sequence[Lanes]], Sequence[Real]] | None = None  # [the payoff may change]


class Setup(NamedTuple):
    """What depends on the parameters and is needed before a kernel runs."""

    x0: Sequence[Any]  # None where there is no default
    domain: Mapping[int, tuple[Any, Any]]  # by coordinate, where an end is finite
    correlations: Sequence[Sequence[Any]] = ()  # each block's lower triangle, by rows
    breakpoints: Sequence[Any] = ()  # times, or functions of time that jump at them


class Stability(NamedTuple):
    """How an explicit method steps the drift, and where `jacobian` has its entries."""

    order: int  # 0 for a closed form, which is stable at any step
    substeps: float
    entries: Sequence[tuple[int, int]]
    constant: bool


class Model(NamedTuple):
    digest: str
    state: Sequence[str]
    drivers: int
    defaults: Mapping[str, float | None]
    assumptions: Mapping[str, Sequence[str]]
    tables: Mapping[str, Sequence[str]]  # name -> the symbol along each axis, or ""
    second_noise: str  # "signs", "unused signs", "areas" or "normals"
    operations: int
    setup: Callable[[Sequence[Any]], Setup]
    dynamics: Callable[[Sequence[Lanes], Memory], Dynamics]
    stability: Stability | None = None
    advice: str = ""  # added to the message when paths fail
    payoffs: int = 0  # outputs of `finish` after the state

    @property
    def has_signs(self) -> bool:
        return self.second_noise.endswith("signs")

    @property
    def draws(self) -> int:
        return self.drivers * (1 if self.has_signs else 2)
