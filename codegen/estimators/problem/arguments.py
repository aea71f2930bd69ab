"""The arguments of `expectation`, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from ...model.errors import ModelError, ModelTypeError
from ...model.events import refuse_jumps_in
from ...model.expressions import check_names, exact, read_expression
from ...model.functionals import Stopped, apart
from ...model.request import Request, Variable
from ...model.scalars import entries_of, explicit
from ...model.sde import SDE, check_model, reader_for
from ...model.tables import Table
from ...runtime.data.arguments import by_name, real_number
from ...runtime.data.layout import Layout
from ...symbolic.building import first_that_holds, substituted
from ...symbolic.trees import natural_key
from ..sampling.numpy_payoff import OnComplexStates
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
        imaginary = payoff - (len(self.payoffs) - len(self.complex_ones))
        return self.complex_ones[imaginary] if self.complex_ones and imaginary >= 0 else payoff


def read_problem(sde: SDE, payoff: Any, T: Any, x0: Any, params: Any, wrt: Any) -> Problem:
    check_model(sde)
    if not (T := real_number("T", T)) > 0:
        raise ValueError(f"T must be positive, not {T}")
    if isinstance(payoff, sp.FunctionClass):
        raise ModelTypeError(
            f"The payoff is the SymPy function {payoff}. Apply it, as in {payoff}({sde.state[0]})."
        )
    if isinstance(payoff, np.ndarray):
        payoff = payoff.tolist()
    function = payoff if callable(payoff) and not isinstance(payoff, sp.Basic) else None
    read, names = reader_for(sde), [x.name for x in sde.state]
    if function and read.layout.complex:
        function = OnComplexStates(function, read.layout, names)
    if isinstance(payoff, sp.IndexedBase | sp.MatrixExpr) and not isinstance(payoff, sp.MatrixBase):
        entries = entries_of(payoff if isinstance(payoff, sp.IndexedBase) else explicit(payoff))
        payoff = entries[0] if len(entries) == 1 else entries
    single = not isinstance(payoff, list | tuple | sp.Tuple | sp.MatrixBase)
    given = sde.state if function is not None else [payoff] if single else list(payoff)
    if not given:
        raise ModelError("payoff is empty. Give at least one expression.")
    reals, imaginaries = zip(*(read(_as_number(e), "The payoff") for e in given), strict=True)
    complex_ones = tuple(k for k, part in enumerate(imaginaries) if part != 0)
    parts = (*reals, *(imaginaries[k] for k in complex_ones))
    payoffs = tuple(_stopped_apart(_checked_payoff(each), sde) for each in parts)
    known = {*sde.state, *sde.parameters, *([sde.time] if sde.time else [])}
    own = sorted(set().union(*(p.free_symbols for p in payoffs)) - known, key=natural_key)
    check_names([*known, *own])
    parameters = (*sde.parameters, *own)
    tables = () if wrt is None else Request(sde, parameters, payoffs).tables
    chosen = read_wrt(
        wrt,
        [*sde.state, *parameters, *[sde.time] * (sde.time is not None)],
        tables,
        read.layout.shapes,
    )
    if any(layout := read.layout):
        x0 = layout.parted(layout.spelled_out(x0, names), names)
        params = layout.spelled_out(params, {p.name for p in parameters})
    asked = (parameters, chosen, T, x0, params, layout, complex_ones)
    return Problem(sde, payoffs, function, single, *asked)


def given_parameters(problem: Problem) -> dict[str, Any]:
    """What the user passed as `params`, by name."""
    if problem.params is None:
        return {}
    tables = Request(problem.sde, problem.parameters, problem.payoffs).tables
    known = dict.fromkeys([*(p.name for p in problem.parameters), *tables])
    return by_name("parameter", problem.params, known)


def split_names(payoff: Any) -> tuple[tuple[str, ...], Any]:
    """The names of a mapping of payoffs, and its payoffs as a list. Anything else has no names."""
    if not isinstance(payoff, Mapping):
        return (), payoff
    if odd := [name for name in payoff if not isinstance(name, str)]:
        raise ModelTypeError(f"The name of a payoff must be a string, not {odd[0]!r}.")
    return tuple(payoff), list(payoff.values())


def _as_number(given: Any) -> Any:
    is_condition = isinstance(given, Boolean) and not given.is_Symbol
    return first_that_holds((sp.S.One, given), (sp.S.Zero, sp.true)) if is_condition else given


def _checked_payoff(given: sp.Expr) -> sp.Expr:
    payoff = exact(read_expression(given, "The payoff"))
    refuse_jumps_in([payoff], "The payoff")
    return payoff


def _stopped_apart(payoff: sp.Expr, sde: SDE) -> sp.Expr:
    """at(f(x), τ) as f(at(x, τ)), so that the checks see the branches of f."""
    return substituted(payoff, {f: apart(f, sde.state, sde.time) for f in payoff.atoms(Stopped)})
