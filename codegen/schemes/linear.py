"""The exact step of the coordinates that form a linear system with constant noise."""

import sympy as sp

from ..runtime.math.matrices import triangle_size
from .correlation import correlated, covariance, noise_by
from .sparse import Vector
from .stage import Stage, State


def linear_step(stage: Stage, x: State) -> Vector:
    """The linear block after an exact step.

    What the increments leave open is drawn from normals that are hashed from them.
    """
    structure, graph, value = stage.structure, stage.graph, stage.at({})
    if not (names := structure.linear_block):
        return {}
    graph.section, n = "the linear block, exactly", len(names)
    loads = [value.loads(structure.rows[y]) for y in names]
    drift = [value(structure.jacobian[y].get(z, sp.S.Zero)) * stage.h for y in names for z in names]
    noise = [covariance(stage, a, b) * abs(stage.h) for a in loads for b in loads]
    law = graph.apply("linear_law", *drift, *noise)

    dB, zeros = correlated(stage, stage.dW), dict.fromkeys(names, sp.S.Zero)
    pushes = [
        value(structure.drift_of(y).xreplace(zeros)) * stage.h + noise_by(stage, row, dB)
        for y, row in zip(names, loads, strict=True)
    ]
    normals = graph.apply("rest_normals", stage.dW[0], value=n) if any(loads) else None
    moved = {}
    for i, y in enumerate(names):
        terms = [
            law[i * n + j] * x[z] + law[(n + i) * n + j] * pushes[j] for j, z in enumerate(names)
        ]
        if normals:
            terms += [law[2 * n * n + triangle_size(i) + j] * normals[j] for j in range(i + 1)]
        moved[y] = x[y] + graph.total(terms)
    return moved
