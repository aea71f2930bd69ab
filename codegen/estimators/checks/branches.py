"""The check that no branch of the payoff or the model that could matter went untaken.

Pilot paths tell how often each branch is taken, how near the others come, and what it would pay.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.switches import (
    OVERSHOOT,
    SHAPE,
    ModelSwitch,
    Switch,
    margin,
    margins_by_chance,
    switches_in,
    switches_of,
)
from ...model.functionals import ExitTime, Fixing, Functional, Survival
from ...structure.degrees import is_affine
from ..methods.outcome import Outcome
from ..pilot.model_branches import approach_to, stakes_of
from ..pilot.paths import FEW_PATHS, Pilot, pilots
from ..planning.run import Run
from ..sampling.thresholds import SLIGHT, UNSEEN
from .failed_check import FailedCheck, may_reach, too_few

_FIRST_PATHS, _PILOT_GROWTH, _LAST_PATHS = (
    128,
    16,
    2**19,
)  # of the pilots: the last takes about a second
_RARE = 0.01  # the chance below which a branch may get importance sampling
RARITY_PATHS = 1024  # of a pilot that tells whether something is rare: it meets 1% ten times
_LONG_WAIT = 2**16  # samples, beyond which importance sampling is cheaper than waiting for a branch
_REACHED_PATHS = 2**11  # a branch that a few of these take shows in the differences between grids
_TAKEN = 4  # pilot paths from which a branch's chance is roughly known
_ON_BRANCH = 10  # paths of the estimate on a branch; from there on, `spread` and `tails` see it
_NEAREST = 16  # pilot paths that show what a branch pays and how fast the approach to it thins
_OFTEN = 1 / 16  # the chance from which the fewest samples take a branch, whatever its stakes
_MARGIN, _LEAST_LEFT = 4, 0.01  # on a control's error, which a short trial measures on usual paths

_Key = tuple[Switch, bool]  # a switch, and the side of it


class _Side(NamedTuple):
    """One branch of a switch, on some pilot paths."""

    margins: np.ndarray  # (path,): positive if it took the branch
    stakes: np.ndarray  # (payoff, path): what the switch changes in each that `_holders` gives


class _Approach(NamedTuple):
    """A `_Side` whose stakes are not yet known, as those of a model's branch take a pilot."""

    margins: np.ndarray  # -inf where the switch does not matter
    details: np.ndarray  # (..., path): the stakes, or else the nearest point


class _Risk(NamedTuple):
    size: float  # of the sample that the estimate needs
    stakes: np.ndarray  # for each of those payoffs


def branches(run: Run, outcome: Outcome) -> FailedCheck | None:
    sample, paths, tol = outcome.terms[0], _FIRST_PATHS, run.tol
    weighted, importance = run.plan.reduction.rare_branches or {}, sample.design.importance
    unsettled = [key for key in _every_side(run) if weighted.get(key, math.inf) > sample.size]
    plain = sample.size * (importance.shares[0] if importance else 1)
    while unsettled and run.compiled.random_payoffs.any():
        sides = _remembered(run, unsettled, paths)
        risks = {
            key: _risk(side, tol / _share_left(run, *key), _leaps(run, *key, side))
            for key, side in zip(unsettled, sides, strict=True)
        }
        unsettled = _possible(run, [key for key, risk in risks.items() if risk.size > plain])
        paths *= _PILOT_GROWTH
        if unsettled and paths > min(plain, _LAST_PATHS):
            (switch, on), risk = unsettled[0], risks[unsettled[0]]
            warning = (
                f"Too few of the {sample.size:,} paths, or none, had {switch.condition} "
                f"{'true' if on else 'false'}{' in the model' * isinstance(switch, ModelSwitch)}. "
                f"That changes the payoff by about {risk.stakes.max() / tol:.2g} tol, so the "
                "error is unknown. Raise the budget or tol."
            )
            needed = min(risk.size, weighted.get((switch, on), math.inf))
            may_help = may_reach(run, sample, needed)
            outputs = np.array(_holders(run, switch))[risk.stakes > tol]
            return too_few(warning, sample, 4, may_help, outputs=outputs, rare=needed > _LONG_WAIT)
    return None


def _share_left(run: Run, switch: Switch, on: bool) -> float:
    """The share of a branch's stakes that a control leaves to the sample.

    One from the backward equation follows a path for as long as it lives. So a long life adds to
    the payoff only at the rate of the control's error.
    """
    solution = run.plan.reduction.backward
    return (
        min(max(_MARGIN * solution.share, _LEAST_LEFT), 1)
        if solution and switch.must_endure(on)
        else 1
    )


def _holders(run: Run, switch: Switch) -> Sequence[int]:
    """The payoffs that a switch may change. Among many strikes that is one."""
    if isinstance(switch, ModelSwitch):
        return range(run.compiled.payoff_count)
    return run.compiled.readers[switch.within[-1] if switch.within else switch.node]


@lru_cache(maxsize=16)
def _payoffs_sides(payoffs: tuple[sp.Expr, ...], state: tuple[sp.Symbol, ...]) -> tuple[_Key, ...]:
    """The sides of the payoffs' switches, but for those in time alone, which all paths share."""
    thrown = (s for s in switches_in(payoffs) if s.condition.has(Functional, *state))
    return tuple(product(thrown, (True, False)))


def _every_side(run: Run) -> list[_Key]:
    thrown = (s for s in switches_of(run.sde) if s.condition.has(*run.compiled.random_state))
    return [*_payoffs_sides(run.compiled.traced, run.sde.state), *product(thrown, (True, False))]


def _possible(run: Run, keys: list[_Key]) -> list[_Key]:
    """The sides, without those that are proved never to be taken."""
    if not keys:
        return keys
    with np.errstate(all="ignore"):
        ranges = run.compiled.ranges
        held = {s: (ranges.running if s.is_along else ranges)(s.condition) for s, _ in keys}
    return [(s, on) for s, on in keys if held[s].low <= on <= held[s].high]


def rare_sides(run: Run) -> dict[_Key, float]:
    """The branches that few paths take, with what each may change. A payoff's may be unknown: 0."""
    keys = _every_side(run)
    sides = zip(keys, _explored(run, keys, RARITY_PATHS), strict=True)
    found = {
        key: side.stakes.max(initial=0)
        for key, side in sides
        if (side.margins > 0).mean() < _RARE
        and (side.stakes.any() or not isinstance(key[0], ModelSwitch))
    }
    return {key: float(found[key]) for key in sorted(found, key=lambda key: -found[key])}


def unreached_stake(run: Run) -> float:
    """The most that is paid on a branch which may be beyond the reach of the mesh's steps.

    A long step has a floor beside a pole or a root, and a ceiling under a strong drift. A branch
    past those looks rare on every coarse grid. A normal or lognormal variable has neither. And a
    path need not go far to outlast an exit time's cap.
    """
    if is_affine(run.sde) or not run.compiled.random_payoffs.any():
        return 0.0
    normal = run.compiled.integrated_out
    untaken = {
        (switch, on): 0.0
        for switch, on in _payoffs_sides(run.compiled.traced, run.sde.state)
        if not (switch.condition.has(*normal) or (on and isinstance(switch.inside, ExitTime)))
    }
    at_hand = [FEW_PATHS] * run.compiled.has_exit_times  # the mesh's pilot, where paths are dear
    for paths in (*at_hand, _FIRST_PATHS, _REACHED_PATHS):
        sides = zip(untaken, _explored(run, list(untaken), paths), strict=True)
        untaken = {
            key: stake
            for key, side in sides
            if (stake := side.stakes.max(initial=0)) > run.tol and (side.margins > 0).sum() < _TAKEN
        }
    return float(max(untaken.values(), default=0))


def _remembered(run: Run, keys: Sequence[_Key], paths: int) -> list[_Side]:
    """What `_explored` gives. That of small pilots is kept, since every review asks again."""
    kept = run.store.branch_sides if paths <= _REACHED_PATHS else {}
    known = kept.setdefault((run.mesh, paths), {})
    fresh = [key for key in keys if key not in known]
    known |= zip(fresh, _explored(run, fresh, paths), strict=True)
    return [known[key] for key in keys]


def _explored(run: Run, unsettled: Sequence[_Key], paths: int) -> Iterator[_Side]:
    """Each side, with margins for all paths on which its switch matters, and the nearest stakes."""
    if not unsettled:
        return
    along = any(switch.is_along for switch, _ in unsettled)
    margins: list[list[np.ndarray]] = [[] for _ in unsettled]
    nearest: dict[int, _Approach] = {}
    for pilot in pilots(run, paths, along):
        with np.errstate(all="ignore"):
            found = {s: _approaches(run, s, pilot) for s in dict(unsettled)}
        for k, (switch, on) in enumerate(unsettled):
            approach = found[switch][on]
            margins[k].append(approach.margins)
            nearest[k] = _nearest(approach, nearest.get(k))
    for k, (switch, on) in enumerate(unsettled):
        side = _Side(np.concatenate(margins[k]), nearest[k].details)
        if isinstance(switch, ModelSwitch):
            stakes = np.zeros(run.compiled.payoff_count)
            if nearest[k].margins.size and (side.margins > 0).mean() < _OFTEN:
                with np.errstate(all="ignore"):
                    stakes = stakes_of(run, switch, on, nearest[k].details)
            side = side._replace(stakes=stakes[:, None])
        yield side


def _nearest(approach: _Approach, earlier: _Approach | None) -> _Approach:
    """The few paths with the largest margins, among these and any earlier ones."""
    margins, details = approach
    if earlier:
        margins, details = (np.concatenate(x, -1) for x in zip(earlier, approach, strict=True))
    kept = (-margins).argsort()[: min(_NEAREST, np.count_nonzero(np.isfinite(margins)))]
    return _Approach(margins[kept], details.take(kept, 1))


def _approaches(run: Run, switch: Switch, pilot: Pilot) -> dict[bool, _Approach]:
    if isinstance(switch, ModelSwitch):
        return {on: _Approach(*approach_to(switch, on, pilot)) for on in (True, False)}
    return {
        on: _Approach(np.where(stakes.any(0) & np.isfinite(margins), margins, -np.inf), stakes)
        for on, (margins, stakes) in _sides(run, switch, pilot).items()
    }


def _sides(run: Run, switch: Switch, pilot: Pilot) -> dict[bool, _Side]:
    """Both sides of a switch of the payoffs, on a pilot's paths."""
    node, end, shape = switch.inside, pilot.end, pilot.payoffs.shape[-1:]

    def stakes(part: sp.Basic, one: Any, other: Any) -> np.ndarray:
        a, b = end.given({part: one}), end.given({part: other})
        payoffs = (run.compiled.traced[k] for k in _holders(run, switch))
        gaps = np.array([np.zeros(shape) + abs(a(e) - b(e)) for e in payoffs])
        return np.where(np.isfinite(gaps), gaps, 0) * (OVERSHOOT if switch.is_kink else 1)

    if node is None:
        held = np.zeros(shape) + margin(switch.condition, end)
        gaps = stakes(switch.node, end(switch.on), end(switch.off))
        return {True: _Side(held, gaps), False: _Side(-held, gaps)}
    path = pilot.at(rows := pilot.rows_for(switch.within))
    held = np.zeros((1, *shape)) + margin(switch.condition, path)
    if isinstance(node, Survival | ExitTime):
        alive, times = pilot.survival(node)[rows], pilot.times[pilot.nodes[rows]]
        lived, most = np.diff(times) @ alive[:-1], pilot.extent(node)
        kept, lost = (_outermost(switch.within, pilot, *ends) for ends in ((0, most), (most, 0)))
        return {
            True: _Side(margins_by_chance(alive[-1], times[-1] - lived), stakes(*kept)),
            False: _Side(margins_by_chance(1 - alive[-1], abs(held.min(0))), stakes(*lost)),
        }
    on, off = (path.given({switch.node: path(e)})(node.argument) for e in (switch.on, switch.off))
    change = held * 0 + (on - off) * pilot.extent(node)
    sides, now = {}, path(node)[-1] if len(switch.within) > 1 else end(node)
    for taken, sign in ((True, 1), (False, -1)):
        best = (sign * held).argmax(0), np.arange(*shape)
        moved = _outermost(switch.within, pilot, now, now + sign * change[best])
        sides[taken] = _Side(sign * held[best], stakes(*moved))
    return sides


def _outermost(
    within: Sequence[Functional], pilot: Pilot, before: Any, after: Any
) -> tuple[Functional, Any, Any]:
    """The last of these nested functions, and its values as the first goes from before to after."""
    for depth, (inner, outer) in enumerate(pairwise(within), 1):
        if isinstance(outer, Survival | ExitTime):
            before, after = pilot.extent(outer), 0
            continue
        path, zeros = pilot.at(pilot.rows_for(within[depth:])), np.zeros_like(pilot.payoffs[:1])
        a, b = (zeros + path.given({inner: value})(outer.argument) for value in (before, after))
        largest = np.take_along_axis(b - a, abs(b - a).argmax(0)[None], 0)[0]
        before = a[0] if type(outer) is Fixing else pilot.end(outer)
        after = before + largest * pilot.extent(outer)
    return within[-1], before, after


def _leaps(run: Run, switch: Switch, on: bool, side: _Side) -> bool:
    """Whether a jump may take a path to the branch from afar.

    Models often have a far cap, so theirs are judged by the approach wherever there is one.
    """
    if isinstance(switch, ModelSwitch) and chance_of_reaching(side.margins):
        return False
    return run.compiled.model.has_random_jumps and not switch.must_endure(on)


def _risk(side: _Side, tol: float, leaps: bool) -> _Risk:
    """The sample size that a branch needs. If a path `leaps`, near ones do not show its chance."""
    stakes, paths = side.stakes.max(1, initial=0), len(side.margins)
    taken, regardless = int(np.count_nonzero(side.margins > 0)), 2 * UNSEEN * stakes.max() / tol
    if taken >= _TAKEN:  # with `regardless` paths, an unseen branch costs half of tol
        return _Risk(min(_ON_BRANCH * paths / taken, regardless), stakes)
    chance = 1.0 if leaps else max(chance_of_reaching(side.margins), taken / paths)
    return _Risk(regardless if chance * stakes.max() > SLIGHT * tol else 0, stakes)


def chance_of_reaching(margins: np.ndarray) -> float:
    """A generous chance of a positive margin, from how those nearest to it thin out."""
    nearest = np.sort(margins[np.isfinite(margins)])[-_NEAREST - 1 :]
    if len(nearest) <= _NEAREST:
        return _TAKEN / len(margins)
    scale = (nearest[1:] - nearest[0]).mean()
    if scale <= 0:
        return 0.0
    distance = max(-nearest[0], 0) / scale
    return float(_NEAREST / len(margins) * (1 + SHAPE * distance) ** (-1 / SHAPE))
