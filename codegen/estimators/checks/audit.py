"""The check of the bias model: some paths are walked again on a far finer grid.

Each step is cut into a prime number of parts, so that what the halved grids all miss in the same
way, such as a phase or a switch that falls between their nodes, shows on this one.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ...runtime.kernels.walks import Walk
from ..methods.bias import may_stall
from ..methods.outcome import MOST_BIAS, Outcome
from ..planning.findings import Proposal
from ..planning.run import Family, Run
from ..sampling.launcher import Launcher
from ..sampling.task import BLOCK
from ..sampling.thresholds import SIGNED, SQUARABLE
from .branches import unreached_stake
from .failed_check import FailedCheck

_AUDIT_SHARE = 0.08  # of the run's cost: little beside the scatter of that cost over seeds
_LEAST_WORK, _MOST_WORK = 2e7, 2e9  # operations: about a millisecond, and a tenth of a second
_STEPS_PER_PATH = 16  # depth finds narrow features, and numbers find rarely visited ones
_DEEPEST = 2**13  # unless the estimate's own grid asks for more: a vector's path is 6 MiB
_LEAST_PARTS = 7  # of each step: a first-order bias then shows 6/7 of itself
_SHALLOW = 11  # parts, for more paths against a stalled bias: one of order ½ shows 0.7 of itself
_FAILING = 3.5  # standard errors of a shift: more than is clear, as it is looked at several times
_OUTLIER = 5  # times the largest difference between the estimate's two finest grids
_MANY_OUTLIERS = 8  # for an indicator, so many with no such difference have a chance of 2⁻⁸
_SUSPICIONS = 3  # each with four times the paths, while a fault is suspected but not clear
_SHARP = 0.7  # of the tolerance: the noise at which a shift of 3 tolerances is clear
_SEARCHED = 2  # paths, times a branch's stake over tol: six then take one that is worth 3 tol
_FINER_LEVELS = 2  # after a failure: the estimate's own grid is then the coarsest of three


@dataclass(frozen=True)
class _Gaps:
    """Differences between the grids' outputs, of shape (output, path)."""

    finer: np.ndarray  # the audit's grid, less the estimate's
    coarser: np.ndarray  # the estimate's grid, less that of half the steps
    lost: int  # paths that failed on the audit's grid alone

    def shift(self, correction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the finer grid moves the estimate, and the standard error of that."""
        count = max(self.finer.shape[1], 2)
        shift = abs(self.finer.sum(1) / count - correction)
        return shift, self.finer.std(1) / math.sqrt(count - 1) if self.finer.size else 0 * shift


def audit(run: Run, outcome: Outcome) -> tuple[Outcome, FailedCheck | None]:
    """The outcome, with any larger bias that a finer grid shows in derivatives, and the verdict."""
    if run.compiled.is_exact:
        return outcome, None
    tol = run.tolerances
    unreached = 0 if outcome.terms[0].design.importance else unreached_stake(run)
    parts, paths = _size(run, outcome)
    if not paths:
        warning = "The budget left no room to check the bias on a finer grid. Raise it."
        return outcome, FailedCheck(warning, biased=True)
    rough = bool(unreached) or may_stall(run, outcome.terms[-1])
    suspicions, depth = 0, parts
    while True:
        spent, gaps = run.cost, _walked(run, outcome, parts, paths)
        outliers = _outliers(gaps, run.judged, tol[run.judged])
        shift, noise = gaps.shift(outcome.correction)
        clear = shift - _FAILING * noise
        failed = (clear > MOST_BIAS * tol).any() or max(outliers, gaps.lost) >= _MANY_OUTLIERS
        suspect = outliers or (shift - SIGNED * noise > tol / 2).any()
        suspicions, cost = suspicions + bool(suspect), max(run.cost - spent, 1) / _price(parts)
        vague = float((noise / tol).max() / _SHARP) ** 2 if rough else 0
        wanted = max(vague, _SEARCHED * unreached / run.tol / paths)
        growth = _growth(wanted, _MOST_WORK / (cost * _price(depth) * run.compiled.operations))
        following = parts if unreached else min(parts, _SHALLOW)
        if suspect and suspicions < _SUSPICIONS:
            growth, following = 4, parts
        growth = _growth(growth, (run.budget - run.cost) / (cost * _price(following)))
        if failed or growth == 1:
            break
        paths, parts = growth * paths, following
    if failed:
        return outcome, _too_coarse(run, outcome, parts)
    seen = np.where(clear > outcome.bias, shift, outcome.bias)
    seen[run.payoffs] = outcome.bias[run.payoffs]
    return replace(outcome, bias=seen), None


def _price(parts: int) -> float:
    """The path-steps for each of the estimate's steps: on the audit's grid and two of its own."""
    return parts + 1.5


def _growth(wanted: float, affordable: float) -> int:
    """The power of 2 that first reaches what is wanted, or else the last that is affordable."""
    growth = 1
    while growth < wanted and 2 * growth <= affordable:
        growth *= 2
    return growth


def _size(run: Run, outcome: Outcome) -> tuple[int, int]:
    """The parts of each step, and the paths, of which there are none if the budget is spent."""
    finest = outcome.terms[-1]
    operations = run.compiled.operations + finest.design.work_of_controls
    each = operations * run.repeats
    steps, left = finest.grid.steps, max(run.budget - run.cost, 0) / run.repeats
    work = min(max(_AUDIT_SHARE * run.cost * operations, _LEAST_WORK), _MOST_WORK)
    allowed = min(work / each, left)  # path-steps in each scenario
    fine = min(math.sqrt(_STEPS_PER_PATH * allowed), allowed / BLOCK, _DEEPEST)
    parts = int(sp.prevprime(max(int(fine / steps), _LEAST_PARTS) + 1))
    if parts * steps > run.compiled.most_steps or BLOCK * (parts + 2) * steps > left:
        parts = 3
    price = _price(parts) * steps
    blocks = max(int(allowed / price / BLOCK), 1)
    return parts, BLOCK * blocks if BLOCK * price <= left else 0


def _walked(run: Run, outcome: Outcome, parts: int, paths: int) -> _Gaps:
    finest = outcome.terms[-1]
    walks = (Walk(), Walk(stride=parts), Walk(stride=2 * parts))
    design = replace(finest.design, walks=walks, replicates=1, rotation=None, control=None)
    grid = run.mesh.grid(parts * 2**finest.level)
    launcher = Launcher(
        run.task(design, grid, Family.AUDIT, range(paths)), run.compiled.module_for(design)
    )
    with np.errstate(all="ignore"):
        batches = [launcher.space.on_host(outputs) for outputs, _ in launcher.batches()]
    fine, own, coarse = np.concatenate(batches, axis=-1)[:, :, 0]
    run.spend(launcher.steps)
    sound = [(abs(outputs) < SQUARABLE).all(0) for outputs in (fine, own, coarse)]
    kept = sound[0] & sound[1] & sound[2]
    fine, own, coarse = fine[:, kept], own[:, kept], coarse[:, kept]
    return _Gaps(fine - own, own - coarse, int((sound[1] & ~sound[0]).sum()))


def _outliers(gaps: _Gaps, outputs: np.ndarray, tol: np.ndarray) -> int:
    """Paths that the finer grid moves far more than the estimate's grids differ, if they matter."""
    moved, usual = abs(gaps.finer[outputs]), abs(gaps.coarser[outputs])
    far = moved > np.maximum(_OUTLIER * usual.max(1, keepdims=True, initial=0), tol[:, None])
    matters = (moved * far).sum(1) > tol * moved.shape[1]
    return int(far.sum(1).max(where=matters, initial=0))


def _too_coarse(run: Run, outcome: Outcome, parts: int) -> FailedCheck:
    finest = outcome.terms[-1]
    warning = (
        f"Paths on {parts * finest.grid.steps:,} steps disagree with those on "
        f"{finest.grid.steps:,} by more than the coarser grids explain, so the bias is unknown. "
        "The model has a feature that is too fast or too narrow for these steps."
    )
    if (steps := finest.grid.steps * 2**_FINER_LEVELS) > run.compiled.most_steps:
        return FailedCheck(warning, biased=True)
    reason = f"Refining the mesh to {steps:,} steps. {warning.partition('. ')[0]}"
    remedy = Proposal(reason, [run.mesh.with_steps(steps)])
    return FailedCheck(warning, remedy, 4 * BLOCK * steps, biased=True)
