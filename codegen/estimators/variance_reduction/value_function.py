"""A martingale control of the second order, from the payoffs' value function.

The value uₖ(x) is the payoff's mean from the state x at node k. Going back from the horizon, each
step regresses uₖ₊₁ on polynomials of the state at node k, times the Hermite polynomials 1, ξ and
ξ² − 1 of the step's normals. The first fit is uₖ, and the others are that step's terms of the
control. What such a regression leaves is the noise of one step and not of a whole path, so a few
thousand paths can fit polynomials of a high degree.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ...runtime.kernels.martingale import BEND, MonomialRow, Scaling
from ..pilot.paths import Stream, generator, payoffs_given, read_given
from ..planning.run import Run
from ..sampling.bridge import step_sizes
from ..sampling.design import Design, Martingale
from ..sampling.thresholds import NOISELESS, SQUARABLE
from .linear_algebra import one_thread, rounded

_DEGREES = {1: 7, 2: 7, 3: 5}  # by the number of variables: 36 to 56 terms, and more gain little
_VALUE_PATHS = 2048  # twice as many cost more to fit than they save
_MOST_STEPS = 1024  # each takes a third of a millisecond
_SWEEPS = 3  # over the Hermite polynomials, which a sample leaves not quite orthogonal
_RIDGE = 1e-6  # of each diagonal entry: in the first steps, the variables are nearly dependent
_FADED = 0.05  # of the variance that the later steps leave: earlier ones would not repay


class _Basis(NamedTuple):
    """Monomials in the later variables, each times the falling powers of the first."""

    monomials: list[MonomialRow]
    lengths: list[int]

    @classmethod
    def of(cls, variables: int) -> "_Basis":
        degree, places, rows = _DEGREES[variables], dict[tuple[int, ...], int]({(): 0}), []
        for size in range(1, degree + 1):
            for factors in combinations_with_replacement(range(1, variables), size):
                rows.append(MonomialRow(places[factors[:-1]], factors[-1]))
                places[factors] = len(rows)
        return cls(rows, [degree + 1 - len(factors) for factors in places])

    def at(self, variables: np.ndarray) -> np.ndarray:
        """The terms, as (term, path)."""
        falling, outer = np.ones((self.lengths[0], variables.shape[1])), [np.ones(1)]
        for k in range(len(falling) - 1, 0, -1):
            np.multiply(falling[k], variables[0], out=falling[k - 1])
        for row in self.monomials:
            outer.append(outer[row.earlier] * variables[row.variable])
        terms, ends = np.empty((sum(self.lengths), falling.shape[1])), np.cumsum(self.lengths)
        for each, length, end in zip(outer, self.lengths, ends, strict=True):
            np.multiply(falling[-length:], each, out=terms[end - length : end])
        return terms


def suits_value_function(run: Run, design: Design) -> bool:
    """Whether the payoffs are continuous functions of a few readings, which all the noise moves."""
    compiled, model = run.compiled, run.compiled.model
    is_plain = not (compiled.integrates_drivers or design.smoothed or compiled.attempt.is_smoothed)
    is_smooth = compiled.module.CONTINUOUS and not (compiled.barriers or run.store.near_edge)
    has_few = len(model.state) + len(compiled.functionals) in _DEGREES
    return bool(is_plain and is_smooth and has_few and not (model.events or model.noise.hashed))


def fit_value_function(run: Run, level: int, design: Design) -> Martingale | None:
    """The control for this level, from the node on at which the state begins to matter."""
    grid, draws = run.mesh.grid(2**level), run.compiled.model.noise.draws
    if grid.steps > _MOST_STEPS:
        return None
    sizes = step_sizes(tuple(grid.segments))
    normals = generator(run, Stream.MARTINGALE, level).standard_normal(
        (grid.steps, draws, _VALUE_PATHS)
    )
    increments = normals * np.sqrt(sizes)[:, None, None]
    pilot = read_given(run, level, increments, np.zeros((0, _VALUE_PATHS)), True)
    values = payoffs_given(run, design, grid, increments) if design.known else pilot.payoffs
    if not (abs(pilot.values).max() < SQUARABLE and abs(values).max() < SQUARABLE):
        return None
    basis, values = _Basis.of(pilot.values.shape[1]), values - values.mean(1, keepdims=True)
    scalings, weights, left = [], [], np.zeros(len(values))
    with one_thread():
        for k in reversed(range(grid.steps)):
            scaling, variables = _bounded(pilot.values[k])
            terms, hermite = basis.at(variables), [*normals[k], *(normals[k] ** 2 - 1) / 2**0.5]
            fits, rest = _one_step(terms, values, hermite)
            values, left = fits[0] @ terms, left + rest.var(1)
            orders = [fits[1 : 1 + draws] / sizes[k] ** 0.5, fits[1 + draws :] / sizes[k] / 2**0.5]
            scalings.append(scaling)
            weights.append(np.stack(orders, axis=-1).swapaxes(0, 1))
            if (values.var(1) < _FADED * left).all():
                break
    recipe = np.array(basis.monomials, np.int64).reshape(-1, len(MonomialRow._fields))
    second_order = np.array(basis.lengths, float), sizes[k:].copy()
    return Martingale(np.array(scalings[::-1]), recipe, np.array(weights[::-1]), k, *second_order)


def _bounded(readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's scalings at one node, and the variables as it will see them."""
    centres, spreads = readings.mean(1), readings.std(1)
    varies = spreads > NOISELESS * abs(centres)
    inverse = np.where(varies, 1 / np.where(varies, spreads, 1), 0)
    z = (readings - centres[:, None]) * inverse[:, None]
    scaling = np.stack(Scaling(np.arange(len(readings)), centres, inverse), axis=-1)
    return scaling, z / np.sqrt(1 + BEND * z * z)


def _one_step(
    terms: np.ndarray, values: np.ndarray, hermite: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, (factor, payoff, term), for 1 and each Hermite factor; and what they leave.

    The factors are orthonormal, so one Gram matrix serves them all, and they are fitted in turn.
    """
    gram = terms @ terms.T
    gram += np.diag(_RIDGE * gram.diagonal() + (gram.diagonal() == 0))
    inverse, factors = np.linalg.inv(gram), [np.ones(1), *hermite]
    fits, rest = np.zeros((len(factors), len(values), len(terms))), values.copy()
    for _ in range(_SWEEPS):
        for fit, factor in zip(fits, factors, strict=True):
            direction = (rest * factor) @ terms.T @ inverse
            change = direction @ terms * factor
            share = np.einsum("ij,ij->i", change, rest) / (
                np.einsum("ij,ij->i", change, change) + 1e-300
            )
            fit += share[:, None] * direction
            rest -= share[:, None] * change
    return rounded(fits.reshape(-1, len(terms))).reshape(fits.shape), rest
