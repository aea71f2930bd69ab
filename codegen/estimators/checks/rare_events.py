"""The check that each of the model's events, and each size of a jump, was sampled if it matters.

A default that strikes one path in a million leaves no trace in the sample's variance or tails. So
pilot paths are made to jump, or to jump far, and show what that would change.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.switches import margin
from ...model.events import Event, clocks_first
from ...model.laws.table import FINITE
from ...model.marks import Mark, as_listed, drawn, marks_in
from ...runtime.targets.target import WIDEST
from ..methods.outcome import Outcome
from ..pilot.paths import USUAL_PATHS, pilots, read_paths, usual_ends
from ..planning.run import Run
from ..sampling.statistics import Sample
from ..sampling.task import Forcing
from ..sampling.thresholds import UNSEEN
from .branches import RARITY_PATHS, chance_of_reaching
from .failed_check import FailedCheck, may_reach, too_few
from .spread import ENOUGH

_UNDERSTATED = 0.02  # of the tolerance: a few pilot paths may understate the stakes tenfold
_NOTABLE = 0.01  # of the variance of a law: an outcome with less hardly moves the standard error
_MANY_JUMPS = 500  # jumps, from which the sample's own spread tells what they do to a derivative
_HURRIED_PATHS = 8192  # that are made to jump, when it has fewer
_TAIL_CHANCES = 10.0 ** (-1 - 0.9 * np.arange(WIDEST // 2))  # at which a mark is read on each side
_TAIL_SHARE = 2.8  # of the chance beyond one of those, for which it stands: halfway to the last
_UNMET = 5  # a tail that this many jumps should have met is missed once in 150 times
_TAIL_PATHS = 16 * WIDEST  # 16 for each of those chances, which gives its mean effect roughly


class _Shortfall(NamedTuple):
    what: str
    chance: float  # on one path; 0 if no sample would be enough
    losses: np.ndarray  # in each payoff, as a multiple of what a tolerance of 1 allows


def rare_events(run: Run, outcome: Outcome) -> FailedCheck | None:
    sample = outcome.terms[0]
    with np.errstate(all="ignore"):
        found = [*_rare_clocks(run, sample), *_rare_conditions(run, sample)]
        found += _rare_sizes(run, sample)
    for what, chance, losses in found:
        if not (matters := ~(losses <= run.tol) & run.compiled.random_payoffs).any():
            continue
        if chance == 0:
            warning = (
                f"{what} so heavy a tail that the payoff may have no mean, and the error is "
                "unknown. Bound the payoff, or truncate the law."
            )
            return too_few(warning, sample, 4, False, outputs=np.flatnonzero(matters))
        warning = (
            f"{what} on too few of the {sample.size:,} paths, or on none. That may change the "
            "payoff by more than tol, so the error is unknown. Raise the budget or tol."
        )
        may_help = may_reach(run, sample, ENOUGH / chance)
        return too_few(warning, sample, 4, may_help, outputs=np.flatnonzero(matters))
    return None


class _Seen(NamedTuple):
    """An event in the sample."""

    event: Event
    name: str
    times: float
    chance: float  # its mean count on a path, which for a clock is known even if it never rang


def _seen(run: Run, sample: Sample) -> list[_Seen]:
    given, (counts, exposures) = run.sde.events, sample.event_counts
    events, names = [given[k] for k in clocks_first(given)], run.compiled.model.events.names
    return list(map(_Seen, events, names, counts, (counts + exposures) / sample.size))


def _is_rare_clock(seen: _Seen, fewest: float) -> bool:
    return seen.event.rate is not None and seen.times < fewest and seen.chance > 0


def _changes_by_rare_clocks(run: Run, seen: list[_Seen], fewest: float, paths: int) -> np.ndarray:
    """The change in each result, as (result, path), if the rare clocks ring on most paths."""
    hurry = np.array([each.chance if _is_rare_clock(each, fewest) else 1.0 for each in seen])
    usual, hurried = (
        read_paths(run, range(paths), along=False, forcing=forcing).results
        for forcing in (None, Forcing(hurry))
    )
    return np.asarray(hurried - usual)[
        : run.compiled.payoff_count * (1 + len(run.compiled.pathwise))
    ]


def _rare_clocks(run: Run, sample: Sample) -> Iterator[_Shortfall]:
    seen = _seen(run, sample)
    if rare := [each for each in seen if _is_rare_clock(each, ENOUGH)]:
        changes = _changes_by_rare_clocks(run, seen, ENOUGH, USUAL_PATHS)
        stakes = abs(changes[run.payoffs]).mean(1)
        for _, name, _, chance in rare:
            yield _Shortfall(f"{name} jumped", chance, chance * stakes / _UNDERSTATED)


def unseen_in_derivatives(run: Run, sample: Sample) -> np.ndarray:
    """For every output, about the most that jumps too rare for the sample add to a derivative.

    They may be negligible in the value, and yet be all of its derivative in a jump's size.
    """
    unseen, columns = np.zeros(len(sample.mean())), run.columns
    if not (run.compiled.model.has_random_jumps and run.compiled.problem.wrt):
        return unseen
    seen = _seen(run, sample)
    with np.errstate(all="ignore"):
        losses = [_losses_in_tails(run, seen, k) for k in range(len(seen))]
        if rare := [each for each in seen if _is_rare_clock(each, _MANY_JUMPS)]:
            changes = _changes_by_rare_clocks(run, seen, _MANY_JUMPS, _HURRIED_PATHS)
            weight = sum(each.chance / math.sqrt(max(each.times, 1)) for each in rare)
            losses.append(2 * weight * np.sqrt(np.square(changes).mean(1)))
    total = np.nan_to_num(np.sum(losses, axis=0), nan=math.inf, posinf=math.inf)
    unseen[columns.tangents] = total[columns.tangents]
    for x in run.plan.differences.bumps:
        source, weights = run.plan.differences.sources_of(x)
        unseen[columns.derivative(x)] = 2 * weights * total[source]
    return unseen


def _rare_conditions(run: Run, sample: Sample) -> Iterator[_Shortfall]:
    for event, name, count, chance in _seen(run, sample):
        if event.when is not None and count < ENOUGH:
            chance = chance or min(_reach(run, event), UNSEEN / sample.size)
            if chance:
                stakes = _stakes_at_end(run, event)
                yield _Shortfall(f"{name} fired", chance, chance * stakes / _UNDERSTATED)


def _reach(run: Run, event: Event) -> float:
    nearest = [
        (np.zeros(pilot.running.shape) + margin(event.when, pilot.at(slice(None)))).max(0)
        for pilot in pilots(run, RARITY_PATHS, along=True)
    ]
    return chance_of_reaching(np.concatenate(nearest))


def _stakes_at_end(run: Run, event: Event) -> np.ndarray:
    """What an event would change at T; or the payoffs' spread, as earlier it may change more."""
    pilot = usual_ends(run)
    end, ones = pilot.end, dict.fromkeys(marks_in(event.new_values), sp.S.One)
    after = end.given({x: end(value.xreplace(ones)) for x, value in event.changes})
    changes = [np.nan_to_num(abs(after(e) - end(e))).max() for e in run.compiled.traced]
    return np.asarray(np.maximum(changes or 0, pilot.payoffs.std(1)))


def _rare_sizes(run: Run, sample: Sample) -> Iterator[_Shortfall]:
    for k, (event, name, count, chance) in enumerate(seen := _seen(run, sample)):
        losses = _losses_in_tails(run, seen, k)[run.payoffs]
        yield _Shortfall(f"The sizes of {name} have", 0, np.where(np.isinf(losses), losses, 0))
        yield _Shortfall(f"{name} took its largest sizes", 1 / sample.size, losses)
        for mark in marks_in(event.new_values) if count >= ENOUGH else ():
            if count * (least := _rarest_outcome(run, as_listed(mark))) < ENOUGH:
                unknown = np.full(run.compiled.payoff_count, math.inf)
                yield _Shortfall(f"{mark} took its rarest value", chance * least, unknown)


def _losses_in_tails(run: Run, seen: list[_Seen], k: int) -> np.ndarray:
    """What the sizes of event k beyond the sample's add to each payoff and pathwise derivative.

    Each draw of its first jump is put far into each tail in turn.
    """
    (event, _, count, chance), events = seen[k], run.compiled.model.events
    draws, total = (
        drawn(event.new_values),
        np.zeros(run.compiled.payoff_count * (1 + len(run.compiled.pathwise))),
    )
    slots = [1 + i for i in range(len(draws.normals))]
    slots += [1 + events.normals + i for i in range(len(draws.uniforms))]
    if not (slots and count):
        return total
    hurry = np.array([min(each.chance, 1.0) or 1.0 for each in seen])
    shares = np.minimum(_TAIL_SHARE * _TAIL_CHANCES, _UNMET / count)
    shares *= _UNMET / count > _TAIL_CHANCES

    def results(uniforms: np.ndarray | None) -> np.ndarray:
        pilot = read_paths(run, range(_TAIL_PATHS), False, forcing=Forcing(hurry, uniforms))
        return pilot.results[: len(total)]

    usual = results(None)
    for slot in slots:
        uniforms = np.full((len(events.names), events.slots, WIDEST), math.nan)
        uniforms[k, slot] = np.append(_TAIL_CHANCES, 1 - _TAIL_CHANCES)
        changes = np.nan_to_num(abs(results(uniforms) - usual), posinf=0)  # unless the path fails
        effects = changes.reshape(len(total), -1, 2, len(shares)).mean(1).sum(1)
        total += np.where(_diverges(effects), math.inf, effects @ shares)
    return np.asarray(chance * total)


def _diverges(effects: np.ndarray) -> np.ndarray:
    """Whether each row's effects grow as fast as their chances fall, so that they have no mean.

    It compares three chances, 4.5 decades apart. Halving over that span is a tail of index 1.07.
    """
    near, middle, far = (effects * _TAIL_CHANCES)[:, -11::5].T
    return np.asarray((near > 0) & (2 * middle > near) & (2 * far > middle))


def _rarest_outcome(run: Run, mark: Mark) -> float:
    """The least chance, at the start, of an outcome with a notable share of the variance."""
    if mark.law != FINITE or any(e.has(Mark) for e in mark.parameters):
        return 1.0
    at = run.compiled.start
    values, chances = np.array([at(e) for e in mark.parameters], float).reshape(-1, 2).T
    shares = chances * (values - chances @ values) ** 2
    return float(chances.min(where=shares > _NOTABLE * shares.sum(), initial=1))
