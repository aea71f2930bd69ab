"""A derivative and the parts of its error, read from an outcome."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...evaluation.switches import switches_in
from ...model.functionals import Maximum
from ...model.tables import Table
from ..methods.outcome import Outcome
from ..pilot.paths import read_paths
from ..planning.run import Run
from ..problem.differences import is_fixed
from ..problem.wrt import Wanted
from ..sampling.task import BLOCK
from .buckets import buckets_of
from .continuity import may_jump

FEW_CARRIERS = 10  # of a derivative's variance: with fewer, its standard error is uncertain
_OUTPUT_ROUNDING = 1e-14  # of what is differenced, after the steps of a path


@dataclass(frozen=True)
class Reading:
    """The columns of one entry of `wrt`. The last four are 0 for a pathwise derivative."""

    value: np.ndarray
    stderr: np.ndarray
    step_bias: np.ndarray
    carriers: np.ndarray  # about how many paths carry the variance
    is_flat: np.ndarray  # it was exactly 0 on every path
    bump_error: np.ndarray
    bump_noise: np.ndarray  # the standard error of `bump_error`, and its rounding
    one_crossing: np.ndarray  # what one more path that the bump takes across a jump would add
    rounding: np.ndarray


def reading_of(run: Run, outcome: Outcome, x: Wanted) -> Reading:
    own, terms, estimate = run.columns.derivative(x), outcome.terms, outcome.estimate
    value, stderr = estimate.value[own], estimate.stderr[own]
    noisiest = np.argmax([sample.stderr()[own] for sample in terms], axis=0)
    carriers = np.choose(noisiest, [sample.size / sample.kurtosis[own] for sample in terms])
    flat = (value == 0) & (stderr == 0)
    error = noise = crossing = rounding = np.zeros(len(own))
    if x not in run.compiled.pathwise:
        after, (source, weight) = run.columns.bump_error(x), run.plan.differences.sources_of(x)
        widths = terms[0].extremes[:, source, 0].sum(0)
        jumps = widths * np.resize(may_jump(run, terms[0].design, x), len(own))
        crossing = weight * jumps / terms[0].size
        rounding = _OUTPUT_ROUNDING * weight * (abs(estimate.value[source]) + widths)
        error, noise = abs(estimate.value[after]), estimate.stderr[after] + rounding
        if is_fixed(run.compiled, x) and _crosses_a_barrier(run, x):
            error = error + abs(value)  # twice the bump crosses too, and may agree with it
    stderr = np.maximum(stderr, crossing)  # the bump may have taken no path across
    if run.effort:  # no more paths are drawn to settle it, so it is taken at its likely most
        stderr = stderr * np.sqrt(np.fmax(FEW_CARRIERS / carriers.clip(1), 1))
    return Reading(
        value, stderr, outcome.bias[own], carriers, flat, error, noise, crossing, rounding
    )


def _crosses_a_barrier(run: Run, x: Wanted) -> bool:
    """Whether a bump of this difference takes the start to the other side of a barrier."""
    switches = switches_in(run.compiled.traced)
    barriers = [s.condition for s in switches if s.must_endure(True) or s.condition.has(Maximum)]
    barriers += [event.when for event in run.sde.events if event.when is not None]
    if not barriers:
        return False
    differences = run.plan.differences
    used = {0, *(k for one in differences.weights[x] for k in one.fine)}
    pilots = (
        read_paths(run, range(BLOCK), scenario=differences.scenarios[k]) for k in sorted(used)
    )
    with np.errstate(all="ignore"):
        sides = {tuple(bool(np.all(p.at(0)(e))) for e in barriers) for p in pilots}
    return len(sides) > 1


class ReportedDerivative(NamedTuple):
    """A derivative as it is reported. Arrays are (payoff, *the shape of any table)."""

    value: np.ndarray
    stderr: np.ndarray
    step_bias: np.ndarray
    bump_error: np.ndarray
    rounding: np.ndarray
    unseen: np.ndarray  # what jumps too rare for the sample may add

    @property
    def bias(self) -> np.ndarray:
        return np.asarray(self.step_bias + self.unseen + self.rounding + self.bump_error)


def numbers_of(run: Run, outcome: Outcome, unseen: np.ndarray, x: Wanted) -> ReportedDerivative:
    """The numbers of one entry of `wrt`, given what is `unseen` in each output."""
    found, unseen = reading_of(run, outcome, x), unseen[run.columns.derivative(x)]
    columns = ReportedDerivative(
        found.value, found.stderr, found.step_bias, found.bump_error, found.rounding, unseen
    )
    if not isinstance(x, Table):
        return columns
    if x in run.compiled.pathwise:
        estimate, bias = buckets_of(run, outcome, x)
        is_unknown, zeros = ~np.isfinite(found.stderr + columns.bias), np.zeros_like(bias.value)
        step_bias = np.where(is_unknown, np.inf, bias.value.T).T
        return ReportedDerivative(estimate.value, estimate.stderr, step_bias, zeros, zeros, zeros)
    count, shape = run.compiled.payoff_count, run.compiled.params[x.name][-1].shape
    return ReportedDerivative(*(each.reshape(-1, count).T.reshape(-1, *shape) for each in columns))
