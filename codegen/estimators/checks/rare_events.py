"""The check that each of the model's events, and each outcome of a jump, was sampled if it matters.

A default that strikes one path in a million leaves no trace in the sample's variance or tails.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...model.events import Event, clocks_first
from ...model.marks import FINITE, Mark, marks_in
from ..formulas import Formulas
from ..outcome import Outcome
from ..pilot import USUAL_PATHS, pilots, read_paths, usual_ends
from ..sampler import Sampler
from ..switches import margin
from .branches import chance_of_reaching
from .objection import Objection, may_search, more_samples

_ENOUGH = 30  # times that something must have happened; from there on `spread` and `tails` see it
_NEGLIGIBLE = 0.02  # of the tolerance: a few pilot paths may understate the stakes tenfold
_NOTABLE = 0.01  # an outcome's share of the variance of its law
_REACH_PATHS = 1024


class _Shortfall(NamedTuple):
    what: str
    chance: float  # on one path
    stakes: np.ndarray  # for each payoff


def rare_events(sampler: Sampler, outcome: Outcome, tol: float, budget: float) -> Objection | None:
    tally = outcome.tallies[0]
    with np.errstate(all="ignore"):
        found = list(_shortfalls(sampler, tally.samples, *tally.happened))
    for what, chance, stakes in found:
        if not (matters := ~(chance * stakes <= _NEGLIGIBLE * tol) & sampler.random_payoffs).any():
            continue
        doubt = (
            f"{what} on too few of the {tally.samples:,} paths, or on none. That may change the "
            "payoff by more than tol, so the error is unknown. Raise the budget or tol."
        )
        objection = replace(more_samples(doubt, sampler, tally, 4), outputs=np.flatnonzero(matters))
        hopeless = sampler.cost_to(tally, _ENOUGH / chance / tally.design.replicates) > budget
        return (
            replace(objection, remedy=None)
            if hopeless and not may_search(sampler, tally)
            else objection
        )
    return None


def _shortfalls(
    sampler: Sampler, samples: int, counts: np.ndarray, exposures: np.ndarray
) -> Iterator[_Shortfall]:
    given, names = sampler.problem.sde.events, sampler.model.events.names
    events, chances = [given[k] for k in clocks_first(given)], (counts + exposures) / samples
    is_clock = np.array([event.rate is not None for event in events])
    if (rare := is_clock & (counts < _ENOUGH) & (chances > 0)).any():
        stakes = _stakes_of_clocks(sampler, np.where(rare, chances, 1))
        yield from (
            _Shortfall(f"{names[k]} jumped", chances[k], stakes) for k in np.flatnonzero(rare)
        )
    for event, name, count, chance in zip(events, names, counts, chances, strict=True):
        if event.when is not None and count < _ENOUGH:
            reach = max(chance, _reach(sampler, event)) if not count else chance
            if 0 < reach * samples < _ENOUGH or (reach and not count):
                yield _Shortfall(f"{name} fired", reach, _stakes_at_end(sampler, event))
        for mark in marks_in(event.new_values) if count >= _ENOUGH else ():
            if count * (least := _rarest_outcome(sampler, mark)) < _ENOUGH:
                unknown = np.full(sampler.payoffs, math.inf)
                yield _Shortfall(f"{mark} took its rarest value", chance * least, unknown)


def _stakes_of_clocks(sampler: Sampler, hurry: np.ndarray) -> np.ndarray:
    """The mean change in each payoff when the rare clocks are made to ring on most paths."""
    hurried = read_paths(sampler, range(USUAL_PATHS), along=False, hurry=hurry)
    return np.asarray(abs(hurried.payoffs - usual_ends(sampler).payoffs).mean(1))


def _reach(sampler: Sampler, event: Event) -> float:
    nearest = [
        np.zeros(pilot.payoffs.shape[1]) + np.max(margin(event.when, pilot.at(slice(None))), axis=0)
        for pilot in pilots(sampler, _REACH_PATHS, along=True)
    ]
    return chance_of_reaching(np.concatenate(nearest))


def _stakes_at_end(sampler: Sampler, event: Event) -> np.ndarray:
    """What it would change at T. Earlier it may change more, so the payoffs' spread counts too."""
    pilot = usual_ends(sampler)
    end, ones = pilot.at(-1), dict.fromkeys(marks_in(event.new_values), sp.S.One)
    after = end.given({x: end(value.xreplace(ones)) for x, value in event.changes})
    changes = [np.nan_to_num(abs(after(e) - end(e))).max() for e in sampler.traced]
    return np.asarray(np.maximum(changes or 0, pilot.payoffs.std(1)))


def _rarest_outcome(sampler: Sampler, mark: Mark) -> float:
    """The least chance, at the start, of an outcome with a notable share of the variance."""
    if mark.law != FINITE or any(e.has(Mark) for e in mark.parameters):
        return 1.0
    sde = sampler.problem.sde
    at = Formulas(
        sampler.params, {sde.time: 0.0, **dict(zip(sde.state, sampler.base.x0, strict=True))}
    )
    values, chances = np.array([at(e) for e in mark.parameters], float).reshape(-1, 2).T
    shares = chances * (values - chances @ values) ** 2
    return float(chances.min(where=shares > _NOTABLE * shares.sum(), initial=1))
