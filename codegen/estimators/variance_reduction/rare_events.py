"""Rare branches of the payoffs or the model, as events of the normals that drive a path."""

from dataclasses import dataclass

import numpy as np
import sympy as sp
from sympy.logic.boolalg import to_nnf

from ...evaluation.switches import Switch, margin
from ...model.functionals import Maximum
from ...symbolic.singularities import largest_of
from ..pilot.paths import USUAL_PATHS, completing, pilot_level, read_given
from ..planning.run import Run
from ..sampling.task import BLOCK

_CALL_SIZE = 2**21  # normals in one call, which keeps them to 16 MiB


@dataclass(frozen=True)
class RareEvent:
    """One way for a branch to be taken. Its margin is positive on the paths that take it so."""

    run: Run
    switch: Switch
    condition: sp.Basic
    throughout: bool  # it must hold all along the path, and not just once

    def __call__(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The margins and the payoffs of these paths, given as (normal, path)."""
        count, portion = normals.shape[1], BLOCK * max(_CALL_SIZE // (BLOCK * len(normals)), 1)
        padded = np.pad(normals, [(0, 0), (0, -count % BLOCK)])
        parts = [self._read(padded[:, k : k + portion]) for k in range(0, count, portion)]
        margins, payoffs = (
            np.concatenate(each, axis=-1)[..., :count] for each in zip(*parts, strict=True)
        )
        return np.nan_to_num(margins, nan=-np.inf), payoffs

    def _read(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_along, peaks = self.switch.is_along, self.condition.atoms(Maximum)
        increments, rest = as_increments(self.run, normals)
        along = is_along or bool(peaks)
        pilot = read_given(self.run, pilot_level(self.run), increments, rest, along)
        path, zeros = pilot.at(slice(1, None)), np.zeros((1, normals.shape[1]))
        if not is_along:  # a drawn maximum is noisy, and that at the nodes is not
            at = pilot.end.given({peak: (zeros + path(peak.argument)).max(0) for peak in peaks})
        else:
            at = pilot.at(pilot.rows_of(self.switch, first=1))
        margins = zeros + margin(self.condition, at)
        return margins.min(0) if self.throughout else margins.max(0), pilot.payoffs


@dataclass(frozen=True)
class Joint:
    """One or more events on the same path. Its margin is the least of theirs, each in its unit."""

    parts: tuple[RareEvent, ...]
    units: tuple[float, ...]

    def __call__(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        read = [part(normals) for part in self.parts]
        scaled = [margins / unit for (margins, _), unit in zip(read, self.units, strict=True)]
        return np.min(scaled, axis=0), read[0][1]


def joint(parts: tuple[RareEvent, ...], noise: np.random.Generator) -> Joint:
    """The joint event, with each margin in units of its spread over usual paths."""
    if len(parts) == 1:
        return Joint(parts, (1.0,))
    usual = noise.standard_normal((dimension(parts[0].run), USUAL_PATHS))
    spreads = (float(np.subtract(*np.quantile(part(usual)[0], [0.9, 0.1]))) for part in parts)
    return Joint(parts, tuple(s if 0 < s < np.inf else 1.0 for s in spreads))


def dimension(run: Run) -> int:
    steps = run.mesh.cells << pilot_level(run)
    return int(steps * run.compiled.model.noise.draws + completing(run))


def as_increments(run: Run, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normals as increments, (step, draw, path), and those that complete a pilot's paths."""
    roots = np.sqrt(np.diff(run.mesh.times(2 ** pilot_level(run))))
    own, rest = np.split(normals, [len(normals) - completing(run)])
    return own.reshape(len(roots), -1, normals.shape[1]) * roots[:, None, None], rest


def events_of(run: Run, switch: Switch, on: bool) -> list[RareEvent]:
    """An event for each way to take a branch. One search for two distant ways could lose one."""
    condition = to_nnf(switch.condition if on else ~switch.condition, simplify=False)
    throughout = switch.must_endure(on)
    ways = [condition] if throughout else _ways(condition)
    return [RareEvent(run, switch, way, throughout) for way in ways]


def _ways(condition: sp.Basic) -> list[sp.Basic]:
    if isinstance(condition, sp.Or):
        return [way for part in sp.ordered(condition.args) for way in _ways(part)]
    if isinstance(condition, sp.Gt | sp.Ge | sp.Lt | sp.Le):
        excess = condition.gts - condition.lts
        for term in sp.Add.make_args(excess):
            if sides := largest_of(term):
                tests = (sp.Gt(excess - term + side, 0, evaluate=False) for side in sides)
                return [way for test in tests for way in _ways(test)]
    return [condition]
