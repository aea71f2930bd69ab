"""Control variates for differences: the same differences of controls whose means are known.

Near a square-root factor's zero a bump sends a few paths far off, and those carry the variance.
They take the controls along, so the controls' differences remove most of it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..pilot.paths import trial_level
from ..planning.run import Family, Run
from ..problem.differences import Differences
from ..problem.wrt import Wanted
from ..sampling.design import ONE_WALK, KnownMeans
from ..sampling.launcher import Launcher
from ..sampling.task import Difference, Scenario
from ..sampling.thresholds import SQUARABLE
from ..variance_reduction.known_means import NEAR_MEAN, fit_known, means_in
from ..variance_reduction.linear_algebra import regression

_SCENARIO_PATHS = 1024  # in each scenario: a hundred or so for each weight
_RIDGE = 1e-5  # powers of one quantity are nearly proportional: a closer fit is wild past the pilot
_CLOSE_FIT = 0.25  # of a difference's variance: controls that leave less follow the payoff itself


def with_controls(run: Run, differences: Differences) -> Differences:
    """The differences, with controls for those of the payoffs if paths come near an end.

    Elsewhere Sobol points do as well, or jumps that no control follows carry the variance.
    """
    compiled, reduction = run.compiled, run.plan.reduction
    chosen = {x: each for x, each in differences.weights.items() if not each[0].block}
    if not (chosen and run.store.near_edge and compiled.attempt.options.controlled):
        return differences
    if not (known := reduction.known or fit_known(run, reduction.smoothed)):
        return differences
    with np.errstate(all="ignore"):
        means = np.array([means_in(run, scenario) for scenario in differences.scenarios])
    if not (abs(results := _pilot(run, differences.scenarios)) < SQUARABLE**0.5).all():
        return differences
    # A bump may take away a control's mean, or switch the control off.
    controls = results[:, -means.shape[1] :]
    usable = known.weights.any(0) & (abs(controls.mean(2) - means) < NEAR_MEAN * controls.std(2))
    moves, changes = np.where(usable & usable[0], means - means[0], math.nan), results - results[0]
    controlled = {
        x: [_controlled(run, one, changes, moves) for one in each] for x, each in chosen.items()
    }
    return _pruned(differences, {**differences.weights, **controlled})


def _pilot(run: Run, scenarios: Sequence[Scenario]) -> np.ndarray:
    """The results of a few paths, as (scenario, result, path). The controls come last."""
    design = replace(ONE_WALK, smoothed=run.plan.reduction.smoothed)
    task = run.task(
        design, run.mesh.grid(2 ** trial_level(run)), Family.PILOT, range(_SCENARIO_PATHS)
    )
    launcher, no_nodes = Launcher(task, run.compiled.module_for(design)), np.empty(0, np.int64)
    with np.errstate(all="ignore"):
        results = np.array([launcher.traced(each, no_nodes, 0)[1] for each in scenarios])
    run.spend(launcher.steps)
    return results


def _controlled(run: Run, one: Difference, changes: np.ndarray, moves: np.ndarray) -> Difference:
    """The difference with its controls, whose means change by `moves` in each scenario, or NaN.

    Without a tolerance, controls that follow the payoffs closely also stand in for them at twice
    the bump. Their means then give the bump's error, and half of the scenarios need no paths.
    """
    usable = np.isfinite(moves[[*one.fine, *one.coarse]]).all(0)
    moves = np.where(usable, moves, 0)
    paths = np.sum([w * changes[k] for k, w in one.fine.items()], axis=0)
    paths -= paths.mean(1, keepdims=True)
    payoffs, controls = paths[run.payoffs], paths[-len(usable) :]
    scales = np.where(usable & controls.any(1), 2.0 ** -np.frexp(controls.std(1))[1], 0)
    if not scales.any():
        return one
    weights = regression(controls * scales[:, None], payoffs, _RIDGE) * scales
    left = (payoffs - np.einsum("pc,cn->pn", weights, controls)).var(1)
    is_close = run.effort and left.sum() <= _CLOSE_FIT * payoffs.var(1).sum()
    fine, coarse = (
        KnownMeans(np.sum([w * moves[k] for k, w in stencil.items()], axis=0), weights)
        for stencil in (one.fine, one.coarse)
    )
    return replace(one, coarse=one.fine if is_close else one.coarse, known=(fine, coarse))


def _pruned(
    differences: Differences, weights: Mapping[Wanted, Sequence[Difference]]
) -> Differences:
    """The differences with these weights, and without the scenarios that those do not read."""
    read = {k for each in weights.values() for one in each for k in (*one.fine, *one.coarse)}
    places = {k: place for place, k in enumerate(sorted({0, *read}))}

    def renumbered(one: Difference) -> Difference:
        fine, coarse = ({places[k]: w for k, w in x.items()} for x in (one.fine, one.coarse))
        return replace(one, fine=fine, coarse=coarse)

    return replace(
        differences,
        scenarios=[differences.scenarios[k] for k in places],
        weights={x: list(map(renumbered, each)) for x, each in weights.items()},
    )
