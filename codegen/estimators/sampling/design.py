"""What is sampled: walks along one Brownian path, and the variance reduction that shapes it.

It is plain data, which any worker can use. Fits compare by identity: each is fitted once.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ...runtime.data.arguments import NOTHING
from ...runtime.kernels.brownian import Component, Shifts
from ...runtime.kernels.martingale import Polynomials
from ...runtime.kernels.walks import Walk
from .spaces import HostSpace, SpaceArray

_DYNKIN_WORK = 350  # operations for a barrier's controls at one node


@dataclass(frozen=True, eq=False)
class Rotation:
    """Reflections that take the first Sobol dimensions to chosen directions."""

    vectors: np.ndarray  # (reflection, leading normal): across each mirror


@dataclass(frozen=True, eq=False)
class ImportanceSampling:
    """A mixture of drifts that carries paths to rare events. The first drift is 0."""

    times: np.ndarray
    drifts: np.ndarray  # (component, time, draw), straight between the times
    shares: np.ndarray
    centres: np.ndarray  # of the payoffs: only departures from them are weighted

    def on(self, steps: np.ndarray) -> Shifts:
        """The kernel's shifts, for a grid with these step sizes."""
        nodes = np.append(0, np.cumsum(steps))
        drifts = np.apply_along_axis(lambda y: np.interp(nodes, self.times, y), 1, self.drifts)
        moves = np.diff(drifts, axis=1)
        speeds = moves / steps[:, None]
        logs = np.array([math.log(share) for share in self.shares])
        components = Component(
            np.cumsum(self.shares) - self.shares, logs - (moves * speeds).sum((1, 2)) / 2
        )
        rows = np.column_stack(components).ravel()
        return Shifts(len(self.shares), rows, drifts[:, 1:].ravel(), speeds.ravel())


@dataclass(frozen=True, eq=False)
class Martingale:
    """A control for one grid, laid out as the kernel's `Polynomials`."""

    scalings: np.ndarray
    monomials: np.ndarray
    weights: np.ndarray
    first: int = 0
    lengths: np.ndarray = field(default_factory=lambda: NOTHING)
    sizes: np.ndarray = field(default_factory=lambda: NOTHING)

    def job(self, width: int) -> Polynomials:
        """The kernel's form of it, whose sums are left to be given."""
        payoffs, variables = self.weights.shape[1], self.scalings.shape[1]
        terms, powers = len(self.monomials) + 1, int(self.lengths.sum())
        scalings, monomials, weights = (
            x.ravel() for x in (self.scalings, self.monomials, self.weights)
        )
        scratch = np.zeros((terms + variables) * width)
        arrays = (scalings, monomials, weights, scratch, NOTHING)
        second_order = (powers, self.lengths, self.sizes)
        return Polynomials(payoffs, variables, terms, *arrays, self.first, *second_order)


@dataclass(frozen=True, eq=False)
class KnownMeans:
    """Controls whose means the generator gives. The module computes them after its results."""

    means: np.ndarray
    weights: np.ndarray  # (payoff, control)
    tamer: "KnownMeans | None" = None  # a looser fit, should this one leave a heavy tail

    def departures(self, controls: SpaceArray, space: HostSpace) -> SpaceArray:
        """What is taken from each payoff. Both arrays are (walk, column, replicate, path)."""
        pairs = zip(
            space.xp.asarray(self.weights.T),
            self.means.tolist(),
            controls.swapaxes(0, 1),
            strict=True,
        )
        return sum(s[:, None, None] * (x - mean)[:, None] for s, mean, x in pairs)


@dataclass(frozen=True, eq=False)
class DynkinWeights:
    """Sums of a barrier's controls. The first are taken from the payoffs; a fit reads the rest."""

    weights: np.ndarray  # (sum, function)


@dataclass(frozen=True, eq=False)
class BackwardSolution:
    """What the module with the control from the backward equation is called with."""

    packed: np.ndarray  # its parameters and tables
    share: float = 1  # of the payoffs' deviation, that it left in its trial
    needs_few: bool = False  # whether it needs fewer paths than the least sample of Sobol points


@dataclass(frozen=True)
class Design:
    """Walks along one Brownian path, and features: weighted sums of their payoffs."""

    walks: tuple[Walk, ...]
    features: tuple[tuple[float, ...], ...]
    alternate: bool = False
    grids: int = 1  # that it compares: features 1 to grids - 1 are the differences between them
    replicates: int = 1  # more than one means scrambled Sobol points
    smoothed: bool = False  # by the module that integrates one direction out
    rotation: Rotation | None = None
    importance: ImportanceSampling | None = None
    known: KnownMeans | None = None
    dynkin: DynkinWeights | None = None
    backward: BackwardSolution | None = None  # by a module of its own
    control: Martingale | None = None  # taken from every walk, though it follows the first

    @property
    def is_fitted(self) -> bool:
        controls = (self.known, self.dynkin, self.backward, self.control)
        return any([self.smoothed, self.rotation, self.importance, *controls])

    @property
    def work_of_controls(self) -> int:
        """The operations that they add to every step of every walk."""
        return _DYNKIN_WORK * bool(self.dynkin)

    @property
    def quasi(self) -> bool:
        return self.replicates > 1


ONE_WALK = Design((Walk(),), ((1,),), alternate=True)
REPLICATES = 16  # scramblings, which give the standard error to about a fifth
USUAL_GRIDS = 3  # that an estimate compares: N, N/2 and N/4 steps
