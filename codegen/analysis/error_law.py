"""The paper's limit equations for the normalised error of the NV scheme."""

from collections.abc import Iterable
from typing import Any

import sympy as sp

from ..flows.brackets import bracket_field
from ..model.errors import ModelError
from ..model.expressions import exact, read_expression
from ..model.fields import Field, directional
from ..model.sde import SDE, replace
from ..structure.commutativity import drift_field, interacting_pairs, proved_to_commute
from ..structure.drifts import ito_drift, loadings, noise_discontinuities
from ..structure.mixing import mixed_fields
from ..structure.points import coordinates, region
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.tidy import tidy
from ..symbolic.trees import symbols_in


def error_sde(sde: SDE, horizon: Any, *, commutes: bool) -> SDE:
    """(X, E), with dE = ∂b E dt + Σ ∂σʲ E dWʲ + a source driven by new Brownian motions B.

    The source is √(T/2) Σ_{m<j} [σʲ, σᵐ] dBʲᵐ for V, the limit of √N (X − Xᴺⱽ), and
    T/(2√3) Σ [σ⁰, σʲ] dBʲ for U, the limit of N (X − Xᴺⱽ) when the noise commutes.
    """
    T = exact(read_expression(horizon, "T"))
    if T.is_nonpositive or not symbols_in(T).isdisjoint(coordinates(sde)):
        raise ModelError(f"T is {horizon}. Give a positive number, or a parameter.")
    _check_regular(sde)
    taken = {symbol.name for symbol in (*coordinates(sde), *sde.parameters, *symbols_in(T))}
    names = _fresh((f"{'U' if commutes else 'V'}_{x.name}" for x in sde.state), taken)
    error = {x: sp.Symbol(name, real=True) for x, name in zip(sde.state, names, strict=True)}

    def on_error(field: Field, weight: sp.Expr = sp.S.One) -> Field:
        return {error[x]: weight * tidy(value) for x, value in field.items()}

    def lifted(field: Field) -> Field:
        return {**field, **on_error(directional(error, field))}

    if commutes:
        # This source is linear in σʲ, so correlated B serve in place of a Cholesky factor.
        drift, weight = drift_field(sde), T / (2 * sp.sqrt(3))
        sources = {f"dB{j}": bracket_field(drift, v) for j, v in enumerate(loadings(sde), 1)}
        among = sde.correlation
    else:
        fields, weight = mixed_fields(sde), sp.sqrt(T / 2)
        sources = {
            f"dB{j + 1}_{m + 1}": bracket_field(fields[j], fields[m])
            for m, j in interacting_pairs(fields)
            if not proved_to_commute([fields[j], fields[m]], sde)
        }
        among = sp.eye(len(sources))
    state = (*sde.state, *error.values())
    row = {x: i for i, x in enumerate(state)}
    columns = [*map(lifted, loadings(sde)), *(on_error(f, weight) for f in sources.values())]
    entries = {
        (row[x], j): value for j, column in enumerate(columns) for x, value in column.items()
    }
    drift = lifted(ito_drift(sde))
    return replace(
        sde,
        state=state,
        drift=[drift.get(x, 0) for x in state],
        diffusion=sp.ImmutableMatrix.from_dok(len(state), len(columns), entries),
        drivers=(*sde.drivers, *_fresh(sources, set(sde.drivers))),
        correlation=sp.diag(sde.correlation, among),
        calculus="ito",
        x0={**sde.x0, **dict.fromkeys(error.values(), 0)},
        name=f"{sde.name}_error",
    )


def _check_regular(sde: SDE) -> None:
    if sde.events:
        raise ModelError(
            "The limit law of the error is known only without jumps and events. Measure the error "
            "with strong_convergence, or remove them to get the law in between."
        )
    if sde.boundary:
        raise ModelError(
            "The limit law of the error is known only without an absorbing or reflecting "
            "boundary. Remove boundary= to get the law away from it."
        )
    jumps = noise_discontinuities(sde) or [
        f"the drift of {x} may jump {where}"
        for x, value in ito_drift(sde).items()
        if (where := find_discontinuity(value, sde.state, region(sde)))
    ]
    if jumps:
        raise ModelError(
            f"The limit law of the error needs differentiable coefficients, but {jumps[0]}. "
            "Smooth the jump, for example with tanh."
        )


def _fresh(names: Iterable[str], taken: set[str]) -> list[str]:
    chosen = []
    for name in names:
        while name in taken:
            name += "_"
        taken.add(name)
        chosen.append(name)
    return chosen
