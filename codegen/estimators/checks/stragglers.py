"""The check that no paths outlive the short steps, if their exit times could matter.

The mesh is fitted to a few pilot paths, and its steps grow long once those have all stopped. A rare
path that is trapped for longer would be thrown out by such a step, on every grid alike.
"""

import numpy as np

from ...model.functionals import ExitTime
from ..methods.outcome import Outcome
from ..pilot.drift import usual_rates
from ..pilot.paths import few_paths, pilots, read_paths
from ..planning.findings import Proposal
from ..planning.mesh import StepLimit
from ..planning.run import Run
from ..refinement.scales import RATE_STEP
from ..sampling.task import BLOCK
from .failed_check import FailedCheck

_SOUGHT = 2**16  # paths at most: they meet a trap that catches one in 10,000
_SEEKING = 5e8  # operations, about 30 ms, that may be spent beyond the sample's own number of paths
_HARMLESS_SHARE = 0.5  # of the tolerance, were every straggler to last until the cap


def stragglers(run: Run, outcome: Outcome) -> FailedCheck | None:
    few, T = few_paths(run), run.compiled.problem.T
    with np.errstate(all="ignore"):
        rate = usual_rates(few)[1]
    late = few.times[:-1][(few.steps * rate > RATE_STEP) & (few.times[1:] > few.lifetime)]
    if run.compiled.model.is_implicit or not late.size:
        return None
    stake, first = _stake(run, outcome, since := float(late[0]))
    if not stake > _HARMLESS_SHARE * run.tol:
        return None
    block = BLOCK * (first // BLOCK)
    with np.errstate(all="ignore"):
        rate = np.fmax(rate, usual_rates(read_paths(run, range(block, block + BLOCK)))[1])
    warning = (
        f"A few paths last beyond t = {since:.3g}, where the steps are too long to follow them. "
        f"They could add {stake / run.tol:.2g} tol, so the error is unknown. Lower T, which caps "
        "the exit time, or raise the budget."
    )
    if (steps := T * rate / RATE_STEP) > run.compiled.most_steps / 2:
        return FailedCheck(warning, biased=True)
    mesh, limit = run.mesh, StepLimit(0, T, RATE_STEP / rate)
    while (finer := mesh.refined([limit])) is not mesh:
        mesh = finer
    remedy = Proposal(f"Refining the mesh up to T. {warning.partition('. ')[0]}", [mesh])
    return FailedCheck(warning, None if mesh is run.mesh else remedy, BLOCK * steps, biased=True)


def _stake(run: Run, outcome: Outcome, since: float) -> tuple[float, int]:
    """What the paths that outlive this time could add to a payoff, and the first one's number."""
    sample, T = outcome.terms[0], run.compiled.problem.T
    affordable = _SEEKING / (sample.price * run.compiled.operations)
    paths = BLOCK * int(min(max(sample.size, affordable), _SOUGHT) // BLOCK)
    exits = [node for node in run.compiled.barriers if isinstance(node, ExitTime)]
    total, lasted = np.zeros(run.compiled.payoff_count), []
    for pilot in pilots(run, paths, along=False):
        times = {node: pilot.end(node) for node in exits}
        lasted.append(np.any([each > since for each in times.values()], axis=0))
        with np.errstate(all="ignore"):
            capped = pilot.payoffs_with({x: np.where(y > since, T, y) for x, y in times.items()})
            early = pilot.payoffs_with({x: np.minimum(y, since) for x, y in times.items()})
        total += np.nan_to_num(abs(capped - early)).sum(1)
    found = np.concatenate(lasted)
    return float(total.max() / len(found)), int(found.argmax())
