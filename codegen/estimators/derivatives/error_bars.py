"""Whether the sample supports the error bars of the derivatives, with a tolerance or without."""

from itertools import filterfalse

import numpy as np

from ...structure.degrees import is_affine
from ..checks.failed_check import larger, may_grow
from ..checks.spread import CARRIERS, RAREST
from ..checks.tails import tail_of
from ..methods.bias import relative_accuracy
from ..methods.outcome import Outcome
from ..planning.findings import NoTangent, Proposal
from ..planning.run import Run
from ..sampling.statistics import Sample
from ..sampling.thresholds import NOISELESS
from .buckets import buckets_of

_HEAVY = 0.7  # the tail index from which a pathwise derivative's mean is not to be had
_BELIEVED = 2**15  # samples before that is believed: in fewer, a light tail can look heavy
_ROUGH_SHARE, _AMPLE_SAMPLES = (
    0.05,
    2**16,
)  # of a derivative, and the samples that are worth lowering it


def sounder_derivatives(run: Run, outcome: Outcome) -> Proposal | NoTangent | None:
    """What would make them sounder at a modest cost, if anything."""
    for sample in outcome.terms if run.columns.size > run.columns.count else ():
        heavy, few = _doubtful(run, outcome, sample)
        affordable = may_grow(run, sample) and sample.size < RAREST
        if heavy.size and (sample.size >= _BELIEVED or not affordable):
            return _too_heavy(run, heavy)
        if (heavy.size or few.size) and affordable:
            return larger(sample, "Few paths carry a derivative")
        if affordable and _is_starved(run, outcome, sample):
            return larger(sample, "The controls left a derivative too few paths")
    return _finer_for_tables(run, outcome)


def _is_starved(run: Run, outcome: Outcome, sample: Sample) -> bool:
    """Whether a derivative without a tolerance is rough on a sample that controls have kept small.

    Known means lower the noise of the values alone.
    """
    if not sample.design.known or sample.size >= _AMPLE_SAMPLES:
        return False
    estimate, demands = outcome.estimate, run.compiled.problem.demands
    free = map(run.columns.derivative, filterfalse(demands.tolerance, run.wrt))
    return any(estimate.stderr[x].max() > _ROUGH_SHARE * abs(estimate.value[x]).max() for x in free)


def heavy_tangents(run: Run, outcome: Outcome) -> NoTangent | None:
    """The pathwise derivatives that large samples show to have too heavy a tail, if any."""
    for sample in outcome.terms if run.compiled.pathwise else ():
        if sample.size >= _BELIEVED and (heavy := _doubtful(run, outcome, sample)[0]).size:
            return _too_heavy(run, heavy)
    return None


def _too_heavy(run: Run, outputs: np.ndarray) -> NoTangent:
    return NoTangent(run.columns.pathwise_among(outputs), "its tail is too heavy")


def _doubtful(run: Run, outcome: Outcome, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The pathwise derivatives with a heavy tail, and the derivatives that few paths carry.

    Paths that linger on a ridge or part chaotically give pathwise derivatives of any size, and a
    sample then misses nearly all of the mean. Differences are bounded, so they take over.
    """
    outputs = run.columns.derivatives
    pathwise = np.isin(outputs, run.columns.tangents)
    pathwise &= not is_affine(run.sde)  # there, differences are just as heavy
    value, stderr = outcome.estimate.value[outputs], outcome.estimate.stderr[outputs]
    power, unseen = (each[outputs] for each in tail_of(sample))
    noisy = stderr > NOISELESS * abs(value)
    heavy = noisy & pathwise & (power > _HEAVY) & (unseen > stderr)
    chief = noisy & (sample.stderr()[outputs] > stderr / 2)
    few = chief & (sample.size < CARRIERS * sample.kurtosis[outputs])
    if run.store.near_edge:  # each visit to a square-root end multiplies a tangent at random
        heavy |= few & pathwise
    return outputs[heavy], outputs[few]


def _finer_for_tables(run: Run, outcome: Outcome) -> Proposal | None:
    """A finer mesh, if a table's values need it: each is far narrower than what the price reads."""
    steps, cost = 2 * outcome.terms[-1].grid.steps, sum(sample.cost for sample in outcome.terms)
    if steps > run.compiled.most_steps or run.cost + 2 * cost > run.budget / 2:
        return None
    accuracy = relative_accuracy(outcome.estimate.value[run.payoffs], run.value_tol)
    tables = filterfalse(run.compiled.problem.demands.tolerance, run.compiled.pathwise_tables)
    if any(buckets_of(run, outcome, table).lag(accuracy) for table in tables):
        reason = f"Refining the mesh to {steps:,} steps, for the derivatives in a table"
        return Proposal(reason, [run.mesh.with_steps(steps)])
    return None
