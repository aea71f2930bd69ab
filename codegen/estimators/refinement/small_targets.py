"""A barrier round a target that is small beside a step's noise, as a disc in the plane may be.

A bridge takes a barrier to be flat. On steps that are far wider than the target, the chance of a
hit changes only with their logarithm, or passes through an extreme, so grids agree and are wrong.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from ...evaluation.formulas import Formulas
from ...evaluation.switches import margin
from ...model.sde import SDE
from ...structure.degrees import degree_in_state
from ...structure.ends import noise_rows
from ..pilot.barrier_hits import hits_on
from ..pilot.paths import LATER, Pilot, Stream, generator
from ..sampling.thresholds import NUDGE
from .scales import HALVINGS_TO_ROUNDING, Feature, is_unresolved

_DIRECTIONS = 128  # of a step from a point of the barrier, each also taken backwards
_INSIDE = 1 / 8  # of those must end in the target: half do if it is flat, a quarter at a corner
_THIN = 128  # times the longest step, from which on no target is too small or too thin
_STEPS_ONTO = 24  # of Newton's method: on a squared distance, each only halves the way
_STARTS = 16  # for that method, which can pass by the tips of a thin target
_REACH = 4  # of its first steps, within which a ridge lies: twice that of a squared distance
_ZOOMS, _ZOOMED = 6, 33  # searches along a line, and their points: each is 16 times finer


@dataclass(frozen=True)
class _Probe:
    """A test's margin about one point. Moves are of independent drivers, on their last axis."""

    test: Relational
    here: Formulas
    moved: Sequence[sp.Symbol]
    root: np.ndarray  # (variable, driver)
    nudge: float

    def margins(self, moves: np.ndarray) -> np.ndarray:
        shifts = zip(self.moved, np.moveaxis(moves @ self.root.T, -1, 0), strict=True)
        there = self.here.given({x: self.here(x) + dx for x, dx in shifts})
        return np.asarray(margin(self.test, there))

    def gradient(self, move: np.ndarray) -> np.ndarray:
        nudges = self.nudge * np.eye(len(move))
        return (self.margins(move + nudges) - self.margins(move - nudges)) / (2 * self.nudge)

    def newton_step(self, move: np.ndarray) -> np.ndarray:
        """Newton's step towards the barrier, along the gradient."""
        gradient = self.gradient(move)
        return np.asarray(-self.margins(move) * gradient / (gradient @ gradient))


def small_targets(pilot: Pilot) -> Iterator[Feature]:
    """Each curved barrier's target. Long steps count too many hits, so they bound its stake."""
    for node in pilot.compiled.barriers:
        for test in sp.ordered(node.argument.atoms(Relational)):
            if not (moved := _curved_in(pilot.sde, test)):
                continue
            target = Feature(0, pilot.times[-1], _crossing_time(pilot, test, moved))
            if is_unresolved(target, pilot):
                hits = hits_on(pilot, node, test)
                yield target._replace(end=LATER * hits.until, stake=hits.share * pilot.worth(node))


def _curved_in(sde: SDE, test: Relational) -> list[sp.Symbol]:
    """The noisy variables that it reads, if it may bend among them. A bridge follows |u| as u."""
    moved = [x for x, row in noise_rows(sde).items() if row and test.has(x)]
    sides = (side.args[0] if isinstance(side, sp.Abs) else side for side in test.args)
    is_curved = len(moved) > 1 and any(degree_in_state(side, sde) > 1 for side in sides)
    return moved if is_curved else []


def _crossing_time(pilot: Pilot, test: Relational, moved: Sequence[sp.Symbol]) -> float:
    """The noise's time to cross the target, or inf if no point of its barrier is found."""
    sizes = (_size(pilot, probe) for probe in islice(_probes(pilot, test, moved), _STARTS))
    wide, deep = next(filter(None, sizes), (math.inf, math.inf))
    # The plane of a thin target stops paths beyond its tips too, until steps are shorter still.
    if deep < wide and any(map(_is_beyond_a_tip, _probes(pilot, test, moved))):
        return deep**2 / wide
    return wide


def _probes(pilot: Pilot, test: Relational, moved: Sequence[sp.Symbol]) -> Iterator[_Probe]:
    """Probes where each path came nearest to the barrier, with the nearest first."""
    gaps = np.nan_to_num(abs(margin(test, pilot.at(slice(None)))), nan=np.inf)
    nudge = NUDGE * math.sqrt(pilot.steps.max())
    for path in gaps.min(0).argsort():
        there = pilot.at(gaps[:, path].argmin())
        here = there.given({x: values.take(path, mode="clip") for x, values in there.known.items()})
        yield _Probe(test, here, moved, _noise_root(pilot.sde, here, moved), nudge)


def _size(pilot: Pilot, probe: _Probe) -> tuple[float, float] | None:
    """The longest steps from the barrier that end inside: in any direction, and straight in."""
    on_barrier = np.zeros(len(probe.moved))
    for _ in range(_STEPS_ONTO):
        on_barrier = on_barrier + probe.newton_step(on_barrier)
    inward = -(gradient := probe.gradient(on_barrier)) / np.linalg.norm(gradient)
    steps = pilot.steps.max() * _THIN / 2.0 ** np.arange(HALVINGS_TO_ROUNDING)

    def longest_inside(directions: np.ndarray) -> float:
        ends = probe.margins(on_barrier + np.sqrt(steps)[:, None, None] * directions)
        fits = (~(ends >= 0)).mean(1) >= _INSIDE  # nor can a path pass where there is no value
        return float(steps[fits][0]) if fits.any() else math.inf

    normals = generator(pilot.run, Stream.SMALL_TARGETS).standard_normal((_DIRECTIONS, len(inward)))
    wide = longest_inside(np.vstack([normals, -normals]))
    is_found = wide < math.inf and np.isfinite(inward).all()
    return (wide, longest_inside(inward[None])) if is_found else None


def _is_beyond_a_tip(probe: _Probe) -> bool:
    """Whether the margin, followed downhill in a straight line, turns up again short of 0."""
    step, low, high = probe.newton_step(np.zeros(len(probe.moved))), 0.0, float(_REACH)
    for _ in range(_ZOOMS):
        shares = np.linspace(low, high, _ZOOMED)
        margins = probe.margins(shares[:, None] * step)
        lowest = int(margins.argmin())
        if not margins[lowest] > 0 or shares[lowest] == _REACH:
            return False
        low, high = shares[max(lowest - 1, 0)], shares[min(lowest + 1, _ZOOMED - 1)]
    return True


def _noise_root(sde: SDE, here: Formulas, moved: Sequence[sp.Symbol]) -> np.ndarray:
    """A root of the variables' covariance, as (variable, independent driver)."""
    correlation = np.zeros(sde.correlation.shape)
    for place, entry in sde.correlation.todok().items():
        correlation[place] = here(entry)
    loads = np.zeros((len(moved), len(correlation)))
    for i, x in enumerate(moved):
        for m, loading in noise_rows(sde)[x].items():
            loads[i, m] = here(loading)
    variances, axes = np.linalg.eigh(np.nan_to_num(loads @ correlation @ loads.T, posinf=0))
    return np.asarray(axes * np.sqrt(variances.clip(0)))
