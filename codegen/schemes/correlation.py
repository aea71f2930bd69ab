"""Correlated drivers: their Cholesky factor, and increments or fields mixed by it."""

from collections.abc import Mapping, Sequence

import sympy as sp

from ..model.fields import Field, combine
from ..program.graph import Node, sqrt
from ..runtime.math.matrices import triangle_size
from .stage import Stage


def _complement(rho: Node) -> Node:
    return sqrt((1 - rho) * (1 + rho))


def _factor(stage: Stage, block: Sequence[int]) -> Node:
    return stage.graph.apply("cholesky", *map(stage.at({}), stage.structure.triangle(block)))


def correlated(stage: Stage, independent: Sequence[Node]) -> list[Node]:
    """The increments of the model's own drivers: one matrix product for each block."""
    mixed = list(independent)
    stage.graph.section = "correlated increments"
    for block in stage.structure.blocks:
        if len(block) == 2:
            i, j = block
            rho = stage.at({})(stage.structure.correlations[i, j])
            mixed[j] = rho * independent[i] + _complement(rho) * independent[j]
        else:
            own = [independent[i] for i in block]
            product = stage.graph.apply("correlate", _factor(stage, block), *own)
            for position, i in enumerate(block):
                mixed[i] = product[position]
    return mixed


def independent_fields(stage: Stage) -> tuple[Stage, list[Field]]:
    """The paper's σ¹ … σ^d, and a stage that knows the Cholesky entries that they name."""
    sde, columns = stage.sde, stage.structure.columns
    fields, values = list(columns), {}
    for block in stage.structure.blocks:
        if len(block) == 2:
            i, j = block
            rho, rest = stage.structure.correlations[i, j], sp.Symbol(f"L[{j}, {j}] ", real=True)
            values[rest] = _complement(stage.at({})(rho))
            fields[i] = combine([(1, columns[i]), (rho, columns[j])], sde.state)
            fields[j] = combine([(rest if abs(rho) != 1 else 0, columns[j])], sde.state)
            continue
        factor = _factor(stage, block)
        for b, j in enumerate(block):
            terms = []
            for a, i in enumerate(block[b:], b):
                entry = sp.Symbol(f"L[{i}, {j}] ", real=True)
                values[entry] = factor[triangle_size(a) + b]
                terms.append((entry, columns[i]))
            fields[j] = combine(terms, sde.state)
    return stage.given(values), fields


def covariance(stage: Stage, a: Mapping[int, Node], b: Mapping[int, Node]) -> Node:
    """The covariance rate of Σ a_j dB_j and Σ b_k dB_k."""
    rho, value = stage.structure.correlations, stage.at({})
    return stage.graph.total(
        stage.graph.product([value(rho[j, k]), a[j], b[k]]) for j in a for k in b if (j, k) in rho
    )


def noise_by(stage: Stage, loads: Mapping[int, Node], dB: Sequence[Node]) -> Node:
    """Σ loads_j dB_j."""
    return stage.graph.total(load * dB[m] for m, load in loads.items())


def along(stage: Stage, increments: Sequence[Node], tag: str) -> tuple[Stage, Field]:
    """The field Σ_j increments[j]·(column j), and a stage that knows those weights."""
    weights = [sp.Symbol(f"{tag}[{j}] ", real=True) for j in range(len(increments))]
    field = combine(zip(weights, stage.structure.columns, strict=True), stage.sde.state)
    return stage.given(dict(zip(weights, increments, strict=True))), field
