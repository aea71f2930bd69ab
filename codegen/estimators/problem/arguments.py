"""The arguments of `expectation`, checked."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp

from ...compiler.payoffs import read_payoffs
from ...model.request import Request, Variable
from ...model.sde import SDE, check_model
from ...model.tables import Table
from ...runtime.data.arguments import by_name, real_array, real_number
from ...runtime.data.layout import Layout
from ..sampling.numpy_payoff import OnComplexStates
from .demands import Demands, read_demands
from .wrt import Wanted, read_wrt, variables_of

TOLERANCES = (1e-100, 1e100)  # beyond them a tolerance's square, and costs, would overflow


@dataclass(frozen=True)
class Problem:
    sde: SDE
    payoffs: tuple[sp.Expr, ...]  # the state itself, if the payoff is a function
    function: Callable[[np.ndarray], np.ndarray] | None
    single: bool  # one payoff, and not a list of one
    parameters: tuple[sp.Symbol, ...]  # the model's, then the payoffs' own
    wrt: tuple[Wanted, ...]
    T: float
    x0: Any
    params: Any
    layout: Layout  # of the model and the payoffs
    complex_ones: tuple[int, ...]  # the payoffs whose imaginary parts follow all the real parts
    target: str = "cpu"
    demands: Demands = field(default_factory=Demands)  # of the derivatives
    horizons: tuple[float, ...] = ()  # of each payoff, if the user gave a list. T is the latest
    places: tuple[int, ...] = ()  # of its payoffs in the user's value, if they are only some
    is_profile: bool = False  # each payoff is one fixing, which reads nothing but its own date
    spans: tuple[float, ...] = ()  # if each payoff is one condition: what it pays where that holds
    has_exercise: bool = False  # whether the user's payoffs hold a right
    ranked: tuple[int, ...] | None = None  # as in a `Request`, if its payoffs are a reward's

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables of the derivatives, of either order. The horizon is left out."""
        every = dict.fromkeys(x for wanted in self.wrt for x in variables_of(wanted))
        return tuple(x for x in every if x in (*self.tables, *self.sde.state, *self.parameters))

    @property
    def tables(self) -> tuple[Table, ...]:
        """The tables in `wrt`."""
        return tuple(x for x in self.wrt if isinstance(x, Table))

    def place_of(self, payoff: int) -> int:
        """A payoff's place in the flattened value, where both parts of a complex one are one."""
        if self.places:
            return self.places[payoff]
        imaginary = payoff - (len(self.payoffs) - len(self.complex_ones))
        return self.complex_ones[imaginary] if self.complex_ones and imaginary >= 0 else payoff


def read_horizon(T: Any) -> float:
    if not (horizon := real_number("T", T)) > 0:
        raise ValueError(f"T must be positive, not {horizon}")
    return horizon


def read_list(name: str, given: Any) -> np.ndarray | None:
    """The numbers of an argument that may be a list of them, or None if it is not one."""
    if not (isinstance(given, list | tuple | range) or np.ndim(given)):
        return None
    numbers = real_array(name, list(given) if isinstance(given, range) else given).copy()
    if numbers.ndim != 1 or not numbers.size:
        raise ValueError(
            f"{name} must be a number or a flat list of at least one, but has shape {numbers.shape}"
        )
    return numbers


def read_horizons(T: Any) -> np.ndarray | None:
    """The horizons, if T is a list."""
    if (horizons := read_list("T", T)) is not None:
        read_horizon(horizons.min())
    return horizons


def read_problem(
    sde: SDE,
    payoff: Any,
    T: Any,
    x0: Any,
    params: Any,
    wrt: Any,
    bump: Any = None,
    may_exercise: bool = False,
) -> Problem:
    check_model(sde)
    T = read_horizon(T)
    read, names = read_payoffs(sde, payoff, may_exercise), [x.name for x in sde.state]
    payoffs, parameters, layout = read.formulas, read.parameters, read.layout
    function = payoff if read.is_function else None
    if function and layout.complex:
        function = OnComplexStates(function, layout, names)
    tables = () if wrt is None else Request(sde, parameters, payoffs).tables
    symbols = [*sde.state, *parameters, *[sde.time] * (sde.time is not None)]
    read_keys = partial(read_wrt, symbols=symbols, tables=tables, arrays=layout.shapes)
    chosen, demands = read_keys(wrt), read_demands(wrt, bump, read_keys)
    if any(layout):
        x0 = layout.parted(layout.spelled_out(x0, names), names)
        params = layout.spelled_out(params, {p.name for p in parameters})
    asked = (parameters, chosen, T, x0, params, layout, read.complex_ones)
    return Problem(
        sde, payoffs, function, read.single, *asked, demands=demands, has_exercise=read.has_exercise
    )


@lru_cache(maxsize=64)  # a long list takes milliseconds to look through
def table_names(
    sde: SDE, parameters: tuple[sp.Symbol, ...], payoffs: tuple[sp.Expr, ...]
) -> tuple[str, ...]:
    """The tables that a model and these payoffs read."""
    return tuple(Request(sde, parameters, payoffs).tables)


def given_parameters(problem: Problem) -> dict[str, Any]:
    """What the user passed as `params`, by name."""
    if problem.params is None:
        return {}
    tables = table_names(problem.sde, problem.parameters, problem.payoffs)
    known = dict.fromkeys([*(p.name for p in problem.parameters), *tables])
    return by_name("parameter", problem.params, known)
