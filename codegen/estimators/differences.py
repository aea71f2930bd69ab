"""Derivatives by differences on common noise, for where the pathwise derivative is wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from ..runtime.description import Model
from .problem import Problem, scenario
from .task import Difference, Scenario

# Weights by multiple of the bump. Each is exact for quadratics; the unbumped term is implied.
_STENCILS = ({1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5}, {-1: -2.0, -2: 0.5})


def value_of(
    symbol: sp.Symbol, problem: Problem, params: Mapping[str, Any], base: Scenario
) -> float:
    if symbol in problem.sde.state:
        return float(base.x0[problem.sde.state.index(symbol)])
    return float(params[symbol.name])


def bumped(
    problem: Problem,
    model: Model,
    params: Mapping[str, Any],
    base: Scenario,
    bumps: Mapping[sp.Symbol, float],
) -> tuple[Sequence[Scenario], Sequence[Difference]]:
    """Central differences, or one-sided ones where the other side is not allowed."""
    scenarios, differences = [base], []

    def moved(symbol: sp.Symbol, by: float) -> Scenario:
        value = value_of(symbol, problem, params, base) + by
        if symbol not in problem.sde.state:
            return scenario(model, {**params, symbol.name: value}, problem.x0)[0]
        start = base.x0.copy()
        start[problem.sde.state.index(symbol)] = value
        return scenario(model, params, start)[0]

    for symbol, bump in bumps.items():
        for stencil in _STENCILS:
            multiples = sorted({*stencil, *(2 * k for k in stencil)})
            try:
                fresh = [moved(symbol, k * bump) for k in multiples]
            except ValueError:
                continue
            index = {k: len(scenarios) + i for i, k in enumerate(multiples)}
            scenarios += fresh
            fine, coarse = (
                {index[m * k]: w / (m * bump) for k, w in stencil.items()} for m in (1, 2)
            )
            differences.append(Difference(fine, coarse))
            break
        else:
            raise ValueError(
                f"{symbol} cannot move by {bump:.3g} in either direction and stay admissible, "
                "so there is no derivative in it. Remove it from wrt"
            )
    return scenarios, differences
