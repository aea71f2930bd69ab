"""The calculus of vector fields: brackets, and the leading error of RK4."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import sympy as sp

from ..model.expressions import check_names, exact, read_state, read_vector
from ..model.fields import Field, as_column, combine, directional
from ..model.nesting import refusing_deep_nesting
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.tidy import tidy
from ..symbolic.trees import symbols_in

AnyField = TypeVar("AnyField")


@refusing_deep_nesting()
def lie_bracket(u: Any, v: Any, state: Any) -> sp.Matrix:
    """[u, v] = ∂v u − ∂u v, as a column. At kinks and jumps it holds almost everywhere.

    >>> x, y = sp.symbols("x y")
    >>> lie_bracket([y, 0], [0, 1], [x, y]).T
    Matrix([[-1, 0]])
    """
    state, (first, second) = _read_fields(state, u=u, v=v)
    return sp.Matrix(as_column(bracket_field(first, second), state).applyfunc(tidy))


@refusing_deep_nesting()
def rk4_error(v: Any, state: Any) -> sp.Matrix:
    """h_V, defined by exp(θV)x − RK4(θ, x) = h_V(x) θ⁵ + O(θ⁶), as a column.

    >>> x = sp.Symbol("x")
    >>> rk4_error([x**2], [x])
    Matrix([[x**6/24]])
    """
    state, (field,) = _read_fields(state, v=v)
    return sp.Matrix(as_column(rk4_error_field(field), state))


def _read_fields(given: Any, **vectors: Any) -> tuple[tuple[sp.Symbol, ...], list[Field]]:
    state = read_state(given)
    columns = [list(map(exact, read_vector(v, state, what))) for what, v in vectors.items()]
    check_names(set(state).union(*(symbols_in(e) for column in columns for e in column)))
    return state, [{x: e for x, e in zip(state, c, strict=True) if e != 0} for c in columns]


def bracket_field(u: Field, v: Field) -> Field:
    """[u, v] = ∂v u − ∂u v. Components that cancel only on simplification are kept."""
    return combine([(1, directional(u, v)), (-1, directional(v, u))], {**u, **v})


def rk4_error_field(field: Field) -> Field:
    """h_V = Σ (1 − γ(τ)Φ(τ)) / (γ(τ)σ(τ)) · F(τ), over the nine rooted trees τ of order 5.

    F is the elementary differential, γ the density, σ the symmetry and Φ the weight in RK4.
    """

    def form(*directions: Field) -> Field:
        """V⁽ᵏ⁾(directions): the directions are held fixed while V is differentiated."""
        totals = {x: sp.Add(*_contract(component, directions)) for x, component in field.items()}
        return {x: total for x, total in totals.items() if total != 0}

    total = combine(rk4_trees(field, form), field)
    return {x: e for x, component in total.items() if (e := tidy(component)) != 0}


def rk4_trees(v: AnyField, form: Callable[..., AnyField]) -> list[tuple[sp.Expr, AnyField]]:
    """The terms of h_V: each tree's weight, and its elementary differential from V's `form`."""
    v1 = form(v)
    v11, v2 = form(v1), form(v, v)
    return [
        (sp.Rational(-1, 2880), form(v, v, v, v)),
        (sp.Rational(-1, 480), form(v, v, v1)),
        (sp.Rational(1, 480), form(v, v2)),
        (sp.Rational(-1, 120), form(v, v11)),
        (sp.Rational(-1, 160), form(v1, v1)),
        (sp.Rational(1, 720), form(form(v, v, v))),
        (sp.Rational(1, 240), form(form(v, v1))),
        (sp.Rational(-1, 480), form(form(v2))),
        (sp.Rational(1, 120), form(form(v11))),
    ]


def _contract(expr: sp.Expr, directions: tuple[Field, ...], *weights: sp.Expr) -> Iterable[sp.Expr]:
    if not directions:
        yield multiply(expr, *weights)
        return
    for x in symbols_in(expr):
        if x in directions[0]:
            yield from _contract(derivative(expr, x), directions[1:], *weights, directions[0][x])


def tidy_bracket(u: Field, v: Field) -> Field:
    return {x: e for x, value in bracket_field(u, v).items() if (e := tidy(value)) != 0}
