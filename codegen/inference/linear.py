"""A linear Gaussian model: whether the formulas are one, and its transitions between rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from ..evaluation.formulas import Formulas
from ..model.functionals import Fixing, TimeIntegral, functionals_in
from ..model.marks import drawn
from ..model.sde import SDE
from ..model.tables import TableValue
from ..runtime.data.interpolation import cell_polynomials
from ..symbolic.building import substituted
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in
from .sensors import Sensor

_GAUSS = np.array([1 / 2 - 3**0.5 / 6, 1 / 2 + 3**0.5 / 6])  # the points of a cell that are read
# Two exponentials of such blends of those points have order 4 (a commutator-free Magnus method).
_BLENDS = 1 / 4 + 3**0.5 / 6 * np.array([[1, -1], [-1, 1]])
_TAYLOR_TERMS = 20  # of the exponential of a matrix whose rates are below 1: to rounding


@dataclass(frozen=True)
class LinearModel:
    """dz = (A z + b) dt + noise, where each reading is normal about a linear function of z.

    z is the state, then any integrals since the row before, and then any values on that row.
    """

    sde: SDE
    drift: sp.Matrix  # A, with b as a last column
    noise: sp.Matrix  # its covariance in unit time
    resets: np.ndarray  # the matrix that starts z again after a row
    readings: sp.Matrix  # for each column: its loadings, its constant, and its error's variance

    @cached_property
    def is_timed(self) -> bool:
        """Whether the equation's coefficients change with time."""
        return self.sde.time in symbols_in(sp.Tuple(*self.drift, *self.noise))


@lru_cache(maxsize=16)
def linear_model(sde: SDE, sensors: tuple[Sensor, ...]) -> LinearModel | None:
    """The model as a linear Gaussian one, if it is."""
    is_bounded = any(end.is_finite is not False for ends in sde.domain.values() for end in ends)
    if (
        sde.events
        or (is_bounded and sde.boundary)
        or any(s.law and s.law.law != "Normal" for s in sensors)
    ):
        return None
    followed = functionals_in(each.formula for each in sensors)
    names = {node: sp.Dummy(real=True) for node in followed}
    z = [*sde.state, *names.values()]
    speeds = [node.argument if isinstance(node, TimeIntegral) else sp.S.Zero for node in followed]
    pairs = [each.law.parameters if each.law else (each.formula, sp.S.Zero) for each in sensors]
    means, deviations = zip(*([substituted(e, names) for e in pair] for pair in pairs), strict=True)
    drift, readings = affine([*sde.drift, *speeds], z), affine(means, z)
    others = sp.Tuple(*sde.diffusion, *sde.correlation, *deviations)
    if drift is None or readings is None or symbols_in(others) & set(z):
        return None
    if any(len(use.point) > 1 for use in sp.Tuple(drift, readings, others).atoms(TableValue)):
        return None  # only a kernel evaluates a surface
    resets = np.diag([float(x in sde.state) for x in z])
    for row, node in enumerate(followed, len(sde.state)):
        if isinstance(node, Fixing):
            resets[row, z.index(node.argument)] = 1
    noise = sp.diag(sde.diffusion * sde.correlation * sde.diffusion.T, sp.zeros(len(followed)))
    return LinearModel(
        sde, drift, noise, resets, readings.row_join(sp.Matrix([e**2 for e in deviations]))
    )


def affine(formulas: Sequence[sp.Expr], variables: Sequence[sp.Symbol]) -> sp.Matrix | None:
    """Each formula's slopes and then its constant, if all are linear in the variables."""
    rows, origin = [], dict.fromkeys(variables, sp.S.Zero)
    for e in formulas:
        switches = e.atoms(sp.Rel, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.Mod, TableValue)
        if any(symbols_in(each) & origin.keys() for each in switches):
            return None
        slopes = [derivative(e, x) for x in variables]
        if symbols_in(sp.Tuple(*slopes)) & origin.keys():
            return None
        rows.append([*slopes, substituted(e, origin)])
    return sp.Matrix(rows)


@lru_cache(maxsize=16)
def normal_start(start: tuple[sp.Expr, ...]) -> sp.Matrix | None:
    """The start as a linear function of independent normals, with its mean last, if it is one."""
    draws = drawn(start)
    return (
        None if draws.uniforms else affine([e.xreplace(draws.values) for e in start], draws.normals)
    )


@np.errstate(all="ignore")
def evaluated(matrix: sp.Matrix, at: Formulas, shape: tuple[int, ...]) -> np.ndarray:
    """The matrix's values, after the axes of `shape`. Tables are read as a kernel reads them."""
    for use in sorted(matrix.atoms(TableValue), key=lambda use: len(use.atoms(TableValue))):
        (knots, values), x = at.params[use.table], np.asarray(at(use.point[0]))
        cells = cell_polynomials(use.interpolation, [knots], values)
        cell = (np.searchsorted(knots, x, "right") - 1).clip(0, len(cells) - 1)
        offset = x.clip(knots[0], knots[-1]) - knots[cell]
        at = at.given({use: sum(cells[cell, k] * offset**k for k in range(cells.shape[1]))})
    found = np.zeros((*shape, *matrix.shape))
    for place, entry in matrix.todok().items():
        found[(..., *place)] = at(entry)
    return found


def transitions(
    model: LinearModel, at: Formulas, cuts: np.ndarray, times: np.ndarray, parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct transitions, as the kernel takes them, and the number of each row's.

    Coefficients that change with time are followed over so many parts between two cuts.
    """
    if not model.is_timed:
        lengths, kinds = np.unique(np.diff(times, prepend=cuts[0]), return_inverse=True)
        drift, noise = (
            evaluated(x, at, ()) * lengths[:, None, None] for x in (model.drift, model.noise)
        )
        return _packed(model, *_flows(drift, noise)), kinds
    nodes = np.interp(np.arange((len(cuts) - 1) * parts + 1) / parts, range(len(cuts)), cuts)
    steps = np.diff(nodes)[:, None]
    points = at.given({model.sde.time: nodes[:-1, None] + steps * _GAUSS})
    drift, noise = (
        np.einsum(
            "ab,cb...->ca...",
            _BLENDS,
            evaluated(x, points, (len(steps), 2)) * steps[..., None, None],
        )
        for x in (model.drift, model.noise)
    )
    flows = _flows(*(x.reshape(-1, *x.shape[2:]) for x in (drift, noise)))
    ends = np.searchsorted(cuts, times) * parts * 2
    return _packed(model, *_composed(*flows, ends)), np.arange(len(times))


def _flows(drift: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each flow over unit time of (z, 1), and the covariance that it adds: Van Loan's formula.

    That runs the flow backwards too, which would overflow at a fast rate. So it is taken over a
    short time, and doubled.
    """
    n = drift.shape[-1]
    if not (np.isfinite(drift).all() and np.isfinite(noise).all()):
        raise ValueError("A coefficient of the model is not finite at these parameters and times")
    doublings = max(int(np.frexp(abs(drift[..., :-1]).sum(-1).max(initial=0))[1]), 0)
    sizes = [abs(x).max(initial=0) or 1 for x in (drift[..., -1], noise)]  # which only scale
    block = np.zeros((len(drift), 2 * n, 2 * n))
    block[:, : n - 1, :n] = drift
    block[:, : n - 1, n - 1] /= sizes[0]
    block[:, n:, n:], block[:, : n - 1, n:-1] = -block[:, :n, :n].swapaxes(-1, -2), noise / sizes[1]
    whole = identity = np.eye(2 * n)
    for k in range(_TAYLOR_TERMS, 0, -1):
        whole = identity + block @ whole / (k * 2**doublings)
    matrix = whole[:, :n, :n]
    covariance = whole[:, :n, n:] @ matrix.swapaxes(-1, -2) * sizes[1]
    for _ in range(doublings):
        matrix, covariance = (
            matrix @ matrix,
            matrix @ covariance @ matrix.swapaxes(-1, -2) + covariance,
        )
    matrix[:, :-1, -1] *= sizes[0]
    return matrix, covariance


def _composed(
    matrices: np.ndarray, covariances: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flows from each of the ends to the next, and from 0 to the first."""
    firsts = np.append(0, ends[:-1])
    matrix = np.tile(np.eye(matrices.shape[-1]), (len(ends), 1, 1))
    covariance = np.zeros_like(matrix)
    for k in range((ends - firsts).max()):
        rows = np.flatnonzero(firsts + k < ends)
        step, added = matrices[firsts[rows] + k], covariances[firsts[rows] + k]
        matrix[rows], covariance[rows] = (
            step @ matrix[rows],
            step @ covariance[rows] @ step.swapaxes(-1, -2) + added,
        )
    return matrix, covariance


def _packed(model: LinearModel, matrix: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    parts = matrix[:, :-1, :-1] @ model.resets, matrix[:, :-1, -1], covariance[:, :-1, :-1]
    return np.hstack([part.reshape(len(matrix), -1) for part in parts])
