"""Drawing more paths for a sample, and reading what went wrong on them."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ...runtime.solver.failures import failure
from ...runtime.solver.monitor import NEAR_EDGE, DomainError
from ..sampling.design import USUAL_GRIDS
from ..sampling.moments import MomentTree, merged
from ..sampling.spaces import space_of
from ..sampling.statistics import Sample
from ..sampling.task import BLOCK, Done
from .findings import Failure, Finding, NoTangent, TooCoarse
from .run import Run

_TASK = 2e9  # operations in a task: about 50 ms, so that Ctrl-C is prompt
_BRIEF = 8e7  # operations that are not worth handing to threads
_NOT_FINITE = "it is not finite on some paths"


class PayoffError(DomainError, ValueError):
    """The payoff is NaN or infinite on some path."""


def draw(run: Run, counts: Mapping[Sample, float], forecast: float = 0) -> Finding | None:
    """Grow each sample to so many paths in a replicate. It stops at a fault, and returns it."""
    if forecast:
        run.call.budget.expect(forecast)
    for sample, count in counts.items():
        tree, fault = MomentTree(), None
        for done in _results(run, sample, BLOCK * math.ceil(count / BLOCK)):
            run.spend(done.steps)
            if fault := _fault_in_steps(run, sample, done) or _fault_in_outputs(run, done):
                break
            sample.add_counts(done)
            tree.add(done.moments)
            run.call.budget.expect(forecast)
        if tree.branches:
            sample.moments = merged(sample.moments, tree.total())
        if fault:
            return fault
    return None


def _results(run: Run, sample: Sample, count: int) -> Iterator[Done]:
    """The results of tasks whose sizes depend on the request alone, in their order."""
    if count <= sample.count:
        return
    compiled, design = run.compiled, sample.design
    work = sample.cost_to(count) * compiled.operations
    each = sample.cost_of_next * compiled.operations + 50 * compiled.payoff_count
    size = max(BLOCK, 2 ** int(math.log2(min(_TASK, max(_BRIEF, work / 8)) / each + 1)))
    module = compiled.module_for(design)

    def results(start: int, stop: int, span: int) -> Iterable[Done]:
        ranges = (range(first, min(first + span, stop)) for first in range(start, stop, span))
        tasks = (run.task(design, sample.grid, sample.stream, paths, size) for paths in ranges)
        return run.call.pool.results(tasks, module, brief=work < 2 * _BRIEF or at_once > 1)

    first, at_once = sample.count, space_of(module).tasks_at_once
    for done in results(first, count, size * at_once):
        # A GPU takes many tasks as one, and after a fault singly, to stop where a CPU would.
        is_doubtful = done.moments.count > size and not _is_sound(run, sample, done)
        yield from results(first, first + done.moments.count, size) if is_doubtful else [done]
        first += done.moments.count


def _is_sound(run: Run, sample: Sample, done: Done) -> bool:
    """Whether the steps were stable, and every path and output is valid."""
    pairs = zip(run.compiled.module_for(sample.design).MODELS, done.reports, strict=True)
    return bool(np.isfinite(done.moments.products[0, 0]).all()) and not any(
        (model.stability and model.stability.stiffness([report], sample.grid))
        or failure(model, run.compiled.setup, [report], done.moments.count)
        for model, report in pairs
    )


def _fault_in_steps(run: Run, sample: Sample, done: Done) -> TooCoarse | Failure | None:
    """What the kernel's reports say of unstable steps and of paths that failed."""
    design, models = sample.design, run.compiled.module_for(sample.design).MODELS
    paths = done.moments.count * design.replicates * sample.scenarios
    for number, (model, report) in enumerate(zip(models, done.reports, strict=True)):
        run.store.near_edge |= bool(report[NEAR_EDGE])
        if cause := model.stability and model.stability.stiffness([report], sample.grid):
            step = max(h for h, _ in model.stability.suspects([report]))
            return _too_coarse(run, sample, f"{cause} in `simulate`, or a shorter T", step)
        walks = sum(walk.model == number for walk in design.walks)
        if cause := failure(model, run.compiled.setup, [report], paths * walks):
            if model.events and model.events.has_exploded(model, report):
                return Failure(DomainError(cause))
            return _too_coarse(run, sample, cause)
    return None


def _too_coarse(run: Run, sample: Sample, cause: str, step: float | None = None) -> TooCoarse:
    """Note the level that failed. `step` is that of a walk, which may stride over the grid's."""
    stride = max(walk.stride for walk in sample.design.walks)
    coarsest, steps = sample.level - int(math.log2(stride)), run.mesh.lengths / 2**sample.level
    is_optional = coarsest > run.failed_level and sample.design.grids != USUAL_GRIDS
    run.store.failed_levels[run.mesh] = max(run.failed_level, coarsest)
    cells = None if step is None else (steps < 1.5 * step) & (1.5 * stride * steps > step)
    return TooCoarse(cause, cells, is_optional)


def _fault_in_outputs(run: Run, done: Done) -> NoTangent | Failure | None:
    compiled, moments, k = run.compiled, done.moments, run.compiled.payoff_count
    finite = np.isfinite(moments.mean).all((0, 2)) & np.isfinite(moments.products[0, 0]).all(1)
    if compiled.pathwise and finite[:k].all() and (fault := _fault_in_tangents(run, finite, done)):
        return fault
    if finite.all():
        return None
    problem, which = compiled.problem, int(np.argmin(finite)) % k
    payoff = "" if problem.function else f" {problem.payoffs[which]}"
    on_end = " A step near an end of the domain can also put a path exactly on it."
    message = (
        f"The payoff{payoff} is NaN, infinite or too large to square on some paths. "
        "Look for a logarithm, root or quotient that the state can make undefined, "
        "or a long product, which is safer as a sum of logarithms."
    )
    return Failure(PayoffError(message + on_end * run.store.near_edge))


def _fault_in_tangents(run: Run, finite: np.ndarray, done: Done) -> NoTangent | None:
    """The pathwise derivatives that fail, given which of the outputs are finite."""
    compiled, differences, columns = run.compiled, run.plan.differences, run.columns
    if run.store.near_edge and not compiled.module.LAWS_HAVE_TANGENTS:
        return NoTangent(compiled.pathwise, "paths came near an end, where a step has none")
    if not np.isfinite(done.sums).all():
        return NoTangent(compiled.pathwise, _NOT_FINITE)
    if finite.all():
        return None
    failed = [np.flatnonzero(~finite)]
    failed += [
        differences.sources_of(x)[0][~finite[columns.derivative(x)]] for x in differences.bumps
    ]
    variables = columns.pathwise_among(np.concatenate(failed))
    return NoTangent(variables, _NOT_FINITE) if variables else None
