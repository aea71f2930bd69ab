"""A user's payoffs, checked and reduced to real formulas."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from ..model.errors import ModelError, ModelTypeError
from ..model.events import refuse_jumps_in
from ..model.exercise import Exercise
from ..model.expressions import check_names, exact, read_expression
from ..model.functionals import Stopped, apart
from ..model.scalars import entries_of, explicit
from ..model.sde import SDE, reader_for
from ..runtime.data.layout import Layout
from ..symbolic.building import first_that_holds, substituted
from ..symbolic.trees import natural_key


class Payoffs(NamedTuple):
    formulas: tuple[sp.Expr, ...]  # the state itself, if the payoff is a function
    is_function: bool  # of NumPy arrays
    single: bool  # one payoff, and not a list of one
    complex_ones: tuple[int, ...]  # the payoffs whose imaginary parts follow all the real parts
    parameters: tuple[sp.Symbol, ...]  # the model's, then the payoffs' own
    layout: Layout  # of the model and the payoffs
    has_exercise: bool


def read_payoffs(sde: SDE, payoff: Any, may_exercise: bool = False) -> Payoffs:
    """Check an expression, a list or an array of them, or a NumPy function."""
    read = (_read_formula if isinstance(payoff, sp.Expr | Boolean) else _read)(sde, payoff)
    if not may_exercise and read.has_exercise:
        raise ModelError(
            "The payoff holds `exercise`, whose policy is fitted as its mean is estimated. Only "
            "`expectation` takes it."
        )
    return read


def _read(sde: SDE, payoff: Any) -> Payoffs:
    if isinstance(payoff, sp.FunctionClass):
        raise ModelTypeError(
            f"The payoff is the SymPy function {payoff}. Apply it, as in {payoff}({sde.state[0]})."
        )
    if isinstance(payoff, np.ndarray):
        payoff = payoff.tolist()
    is_function, read = callable(payoff) and not isinstance(payoff, sp.Basic), reader_for(sde)
    if isinstance(payoff, sp.IndexedBase | sp.MatrixExpr) and not isinstance(payoff, sp.MatrixBase):
        entries = entries_of(payoff if isinstance(payoff, sp.IndexedBase) else explicit(payoff))
        payoff = entries[0] if len(entries) == 1 else entries
    single = not isinstance(payoff, list | tuple | sp.Tuple | sp.MatrixBase)
    given = sde.state if is_function else [payoff] if single else list(payoff)
    if not given:
        raise ModelError("payoff is empty. Give at least one expression.")
    reals, imaginaries = zip(*(read(_as_number(e), "The payoff") for e in given), strict=True)
    complex_ones = tuple(k for k, part in enumerate(imaginaries) if part != 0)
    parts = (*reals, *(imaginaries[k] for k in complex_ones))
    formulas = tuple(_stopped_apart(_checked_payoff(each), sde) for each in parts)
    known = {*sde.state, *sde.parameters, *([sde.time] if sde.time else [])}
    own = sorted(set().union(*(p.free_symbols for p in formulas)) - known, key=natural_key)
    check_names([*known, *own])
    parameters = (*sde.parameters, *own)
    kinds, has_exercise = (
        (is_function, single, complex_ones),
        any(e.has(Exercise) for e in formulas),
    )
    return Payoffs(formulas, *kinds, parameters, read.layout, has_exercise)


_read_formula = lru_cache(maxsize=16)(_read)  # reading would take a tenth of a short call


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
