"""A list of payoffs in groups that are solved apart, so that none loses by the company of another.

Payoffs are parted by the smoothing that they allow, and then by their horizons. Horizons share
their paths where that keeps the smoothing and is less work.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from ...model.errors import ModelError
from ...model.functionals import Survival
from ...model.request import DIRECTION, DRIVERS
from ...runtime.solver.monitor import DomainError
from ..planning.run import LOG, Call
from ..problem.arguments import Problem
from ..problem.entries import ListEntry, entries_of, may_share_paths, problem_of, with_payoffs
from ..result import Estimate, Gradient
from .attempts import first_attempt
from .calls import part_of
from .controller import solve
from .joining import Part, joined

_SMOOTHINGS = ("", DIRECTION, DRIVERS)  # from the weakest
_MOST_PARTED = 32  # that are analysed one by one, at some hundredths of a second each
_MOST_GROUPS = 4  # each compiles a module, which takes seconds
# Horizons share paths within this factor. The earliest sets the steps, and the latest the paths.
_WIDEST_BAND = 4
_FEWEST_SHARING = 4  # horizons: fewer save too little to repay the compiling of another module
_RUN_OVERHEAD = 2**18  # path-steps that take as long as a run's planning and checks, about 3 ms,
# for one payoff. Each further one makes the paths dearer, and so that worth fewer of them.
_SMALLEST_RUN = 2**17  # path-steps: the first sample on three grids, and its audit
_SHARING_GAIN = 0.5  # of the cost apart, beyond which shared paths are given up


def solve_in_groups(call: Call, problem: Problem, tol: float) -> Estimate:
    """Estimate real payoffs, each at its own horizon."""
    if problem.function or (len(problem.payoffs) == 1 and not problem.horizons):
        return solve(call, problem, tol)
    entries = entries_of(problem)
    groups = _by_smoothing(call, problem, entries)
    is_as_written = not problem.horizons and all(
        entry.payoff is payoff for entry, payoff in zip(entries, problem.payoffs, strict=True)
    )
    if len(groups) == 1 and is_as_written:
        return solve(call, problem, tol)
    parts = [part for group in groups for part in _over_horizons(call, problem, group, tol)]
    found = joined(parts, (len(entries),))
    return replace(found, gradient=Gradient({x: found.gradient[x] for x in problem.wrt}))


def solve_entries(
    call: Call, problem: Problem, entries: Sequence[ListEntry], tol: float
) -> Estimate:
    """Estimate these entries of one form, in place of the problem's own payoffs."""
    return joined(list(_over_horizons(call, problem, entries, tol)), (len(entries),))


def _smoothing(call: Call, problem: Problem) -> int:
    """The rank of the smoothing that all its payoffs allow together."""
    return _SMOOTHINGS.index(first_attempt(call, problem)[0].options.smoothing)


def _by_smoothing(
    call: Call, problem: Problem, entries: Sequence[ListEntry]
) -> list[list[ListEntry]]:
    """The entries in a few groups, within which each form is smoothed as well as it is alone."""
    forms = list(dict.fromkeys(entry.form for entry in entries))
    if not 1 < len(forms) <= _MOST_PARTED:
        return [list(entries)]

    def rank(some: Sequence[sp.Expr]) -> int:
        return _smoothing(call, with_payoffs(problem, tuple(some)))

    groups = [forms] if rank(forms) == len(_SMOOTHINGS) - 1 else _parted(forms, rank)
    return [[entry for entry in entries if entry.form in group] for group in map(set, groups)]


def _parted(
    forms: Sequence[sp.Expr], rank: Callable[[Sequence[sp.Expr]], int]
) -> Sequence[Sequence[sp.Expr]]:
    """Each form joins the first group that it does no harm. Failing that, they go by their rank."""
    alone = {form: rank([form]) for form in forms}
    if rank(forms) >= max(alone.values()):
        return [forms]
    groups: list[list[sp.Expr]] = []
    for form in sorted(forms, key=lambda form: -alone[form]):
        if group := next((g for g in groups if rank([*g, form]) >= alone[g[0]]), None):
            group.append(form)
        elif len(groups) < _MOST_GROUPS:
            groups.append([form])
        else:
            return [[f for f in forms if alone[f] == each] for each in sorted({*alone.values()})]
    return groups


def _over_horizons(
    call: Call, problem: Problem, entries: Sequence[ListEntry], tol: float
) -> Iterator[Part]:
    """The estimates of entries that may be smoothed together."""
    at: dict[float, list[ListEntry]] = {}
    for entry in sorted(entries, key=lambda entry: -entry.horizon):
        at.setdefault(entry.horizon, []).append(entry)
    (last, latest), *earlier = at.items()
    yield (first := _part(call, problem, latest, tol))
    # The steps and the variance fall with the horizon, down to those of the smallest run.
    cost, least = first[1].cost, min(first[1].cost, _SMALLEST_RUN)
    may_share = may_share_paths(problem, entries) and _may_gain(first[1], latest)
    for band in _bands([horizon for horizon, _ in earlier]):
        if may_share and len(band) >= _FEWEST_SHARING:
            apart = sum(
                max(cost * T / last, least) + _RUN_OVERHEAD / len(at[T]) ** 0.5 for T in band
            )
            together = [entry for horizon in reversed(band) for entry in at[horizon]]
            shared = _shared(call, problem, together, latest, tol, _SHARING_GAIN * apart)
            may_share = shared is not None
            if shared is not None:
                yield [entry.place for entry in together], shared
                continue
        yield from (_part(call, problem, at[horizon], tol) for horizon in band)


def _may_gain(alone: Estimate, entries: Sequence[ListEntry]) -> bool:
    """Whether shared paths are worth a trial, to judge by one horizon alone.

    They serve too many rare events badly. And they draw a barrier that is averaged alone, which
    takes more paths: that pays only where a run's planning outweighs its paths.
    """
    has_barrier = any(entry.form.has(Survival) for entry in entries)
    is_rare = "importance sampling" in alone.devices
    return alone.converged and not is_rare and not (has_barrier and alone.cost > _RUN_OVERHEAD / 2)


def _bands(horizons: Sequence[float]) -> list[list[float]]:
    """Falling horizons in runs that may share their paths."""
    bands: list[list[float]] = []
    for horizon in horizons:
        if not bands or horizon * _WIDEST_BAND < bands[-1][0]:
            bands.append([])
        bands[-1].append(horizon)
    return bands


def _part(call: Call, problem: Problem, entries: Sequence[ListEntry], tol: float) -> Part:
    """The estimate of entries with one horizon."""
    LOG.info("Estimating %d of the values, at the horizon %g", len(entries), entries[0].horizon)
    found = solve(part_of(call), problem_of(problem, entries), tol)
    return [entry.place for entry in entries], found


def _shared(
    call: Call,
    problem: Problem,
    entries: Sequence[ListEntry],
    alone: Sequence[ListEntry],
    tol: float,
    most_cost: float,
) -> Estimate | None:
    """The estimate of several horizons on the same paths, unless that does worse than `alone`."""
    together = problem_of(problem, entries)
    if _smoothing(call, together) < _smoothing(call, problem_of(problem, alone)):
        return None
    LOG.info("Estimating %d of the values on shared paths, up to %g", len(entries), together.T)
    with suppress(ModelError, DomainError):  # a run apart names any fault that stays
        found = solve(part_of(call, most_cost), together, tol)
        if found.converged:
            return found
    LOG.info("Taking the horizons one by one, as shared paths gain too little")
    return None
