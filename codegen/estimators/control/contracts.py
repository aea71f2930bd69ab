"""A problem whose events only keep a contract's books, with payoffs in their place."""

from dataclasses import replace

from ...model.domain import read_start
from ...model.errors import ModelError
from ...model.expressions import exact
from ..planning.run import Call
from ..problem.arguments import Problem
from ..problem.compiled import options_of
from ..problem.wrt import variables_of


def without_bookkeeping(call: Call, problem: Problem) -> Problem:
    """The same expectations without those events, if that opens a way to reduce the variance."""
    may_reduce = call.method in ("auto", "qmc") and problem.function is None
    if not may_reduce or all(event.rate is not None for event in problem.sde.events):
        return problem
    from ...payoffs import bookkeeping as books  # other models need not wait for the import

    sde, given = problem.sde, books.Contract(problem.sde, problem.payoffs)
    # Events and fixings differ where a derivative moves the horizon across a date.
    fixed = {*books.needs_start(sde), sde.time}
    if not books.books_of(sde) or any(fixed & {*variables_of(x)} for x in problem.wrt):
        return problem
    if (dates := books.dates_until(sde, problem.T)) is not None:
        found = books.with_fixings(given, dates)
        rewritten = found and replace(problem, sde=found.sde, payoffs=found.payoffs)
        return rewritten if rewritten and options_of(rewritten).smoothing else problem
    try:
        start = {**sde.x0, **read_start(problem.x0, sde.state)}
        found = books.with_barrier(
            given, tuple((x, exact(start[x])) for x in books.needs_start(sde))
        )
    except (ModelError, KeyError):  # the run says what is wrong with the start
        return problem
    return replace(problem, sde=found.sde, payoffs=found.payoffs) if found else problem
