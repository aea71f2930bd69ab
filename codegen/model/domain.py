"""Reading and checking domains, boundaries, starting points and parameter values."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from ..runtime.data.labels import is_labelled
from ..symbolic.domain import Domain, implied_interval
from .errors import ModelError, ModelTypeError
from .expressions import (
    as_list,
    exact,
    is_sequence,
    keyed_items,
    read_expression,
    read_keys,
    read_vector,
)


def read_domain(given: Any, state: Sequence[sp.Symbol]) -> Domain:
    domain = {x: implied_interval(x) for x in state}
    for x, ends in read_keys(given, state, "domain", "state variable").items():
        pair = [ends.start, ends.end] if isinstance(ends, sp.Interval) else as_list(ends)
        if len(pair) != 2:
            raise ModelTypeError(
                f"The domain of {x} is {ends!r}. Give (low, high), with sympy.oo for an open end."
            )
        floor, ceiling = domain[x]
        low, high = _read_end(x, pair[0], -sp.oo, floor), _read_end(x, pair[1], sp.oo, ceiling)
        if (low - floor).is_negative or (high - ceiling).is_positive:
            raise ModelError(
                f"The domain of {x} is ({low}, {high}), but {sp.srepr(x)} is confined to "
                f"({floor}, {ceiling}). Declare {x} with real=True, or change the domain."
            )
        domain[x] = low, high
    return domain


def _read_end(x: sp.Symbol, end: Any, infinity: sp.Expr, implied: sp.Expr) -> sp.Expr:
    if isinstance(end, float | sp.Expr) and end in (sp.oo, -sp.oo):
        if end != infinity:
            raise ModelError(f"The domain of {x} is empty. Give (low, high) with low < high.")
        return implied
    return implied if end is None else exact(read_expression(end, f"An end of the domain of {x}"))


def read_boundary(given: Any, domain: Domain) -> dict[sp.Symbol, str]:
    boundary = read_keys(given, list(domain), "boundary", "state variable")
    for x, kind in boundary.items():
        if not isinstance(kind, str) or kind not in ("absorb", "reflect"):
            raise ModelError(f"The boundary of {x} is {kind!r}. Use 'absorb' or 'reflect'.")
        if domain[x] == (-sp.oo, sp.oo):
            raise ModelError(
                f"{x} is to {kind} at its boundary, but its domain has no finite end. "
                f"Give one, as in domain={{{x}: (0, sympy.oo)}}, or declare {x} positive."
            )
    return boundary


def read_start(given: Any, state: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    if given is not None and keyed_items(given, state) is None:
        start = dict(zip(state, read_vector(given, state, "x0"), strict=True))
    else:
        values = read_keys(given, state, "x0", "state variable")
        start = {x: read_expression(value, f"x0 for {x.name}") for x, value in values.items()}
    # pandas turns 100 into 100.0 beside any fraction, and to SymPy those two are not equal.
    return with_integers(start) if is_labelled(given) else start


def with_integers(start: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The same starting values, with each whole float as an integer."""
    return {
        x: exact(value) if value.is_Float and float(value).is_integer() else value
        for x, value in start.items()
    }


def read_params(given: Any, parameters: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """Numbers that respect their symbols' assumptions. A positive symbol may be 0."""
    values = {}
    for symbol, value in read_keys(given, parameters, "params", "parameter").items():
        where = f"The value of {symbol.name}"
        if is_sequence(value):
            raise ModelTypeError(
                f"{where} must be one number here. Pass a value for each path to simulate."
            )
        number = exact(read_expression(value, where))
        if not number.is_number or not math.isfinite(number):
            raise ModelError(
                f"{where} is {value}, but must be a finite number. To tie parameters together, "
                "write the expression in the equations."
            )
        if breaks_assumptions(symbol, number):
            raise ModelError(
                f"{where} is {value}, but it was declared as {sp.srepr(symbol)}, and SymPy "
                "has simplified the model on that basis. Declare it with real=True, "
                "or change the value."
            )
        values[symbol] = number
    return values


def breaks_assumptions(symbol: sp.Symbol, value: sp.Expr) -> bool:
    """Whether the value is known to be what the symbol cannot be. A positive symbol may be 0."""
    facts = ["nonnegative", "nonpositive", "integer", "even", "odd"]
    if not (symbol.is_positive or symbol.is_negative):
        facts += ["nonzero", "zero", "noninteger"]
    return any(getattr(symbol, f"is_{f}") and getattr(value, f"is_{f}") is False for f in facts)


def check_start(
    x0: Mapping[sp.Symbol, sp.Expr], domain: Domain, values: Mapping[sp.Symbol, sp.Expr]
) -> None:
    """Refuse an interval that, at the default parameters, is empty or lacks its starting value."""
    for x, ends in domain.items():
        low, high = (end.xreplace(values) for end in ends)
        if (high - low).is_extended_nonpositive:
            raise ModelError(
                f"The domain of {x}, ({low}, {high}), is empty. Give (low, high) with low < high."
            )
        if x not in x0:
            continue
        start = read_expression(exact(x0[x]).xreplace(values), f"x0 for {x.name}")
        if (start - low).is_extended_negative or (high - start).is_extended_negative:
            shown = f"{float(start):g}" if start.is_number else start
            raise ModelError(
                f"x0 for {x} is {shown}, outside its domain ({low}, {high}). "
                "Change the starting value or the domain."
            )
