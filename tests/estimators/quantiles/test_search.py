"""The search for a threshold, on chances that SciPy gives, with the noise that it allows."""

import numpy as np
import pytest
from nvsde.estimators.quantiles.crossing import Chances, roundest
from nvsde.estimators.quantiles.search import Search
from scipy import stats


def searched(survival, level, tol, noise):
    """The chances of a round share their paths, and so one normal error."""
    search = Search(level, lambda _: tol, lambda *_: tol)
    while search.following:
        thresholds, allowed = search.following
        chances = survival(thresholds)
        errors = np.minimum(0.9 * allowed, np.sqrt(chances * (1 - chances) / 4096))
        seen = np.where(chances < allowed / 100, 0, chances + errors * noise.normal())
        search.read(Chances(thresholds, seen, np.where(seen % 1, errors, allowed), 0 * errors))
    return search


@pytest.mark.parametrize("level", [0.47, 0.03, 1e-7])
@pytest.mark.parametrize(
    ("law", "scale"),
    [
        (stats.norm(-1e9, 1e7), 1e7),
        (stats.norm(100, 0.01), 0.01),
        (stats.pareto(0.5), None),
        (stats.uniform(0.123, 0.7), 0.1),
        (stats.poisson(700), 100),  # its atoms are as far apart as the thresholds may be
    ],
)
def test_the_error_over_many_searches_is_within_the_tolerance(law, scale, level):
    noise, truth, misses = np.random.default_rng(1), law.isf(level), []
    for tol in (scale or truth) * np.geomspace(1e-3, 0.1, 30):
        if not (search := searched(law.sf, level, tol, noise)).fault:
            misses.append((search.crossing.value - truth) / tol)
    assert len(misses) >= 28 and np.sqrt(np.mean(np.square(misses))) < 1
    assert max(map(abs, misses)) < 4


@pytest.mark.parametrize("level", [0.3, 1e-3, 1e-9])
def test_a_count_comes_out_exactly(level):
    law = stats.poisson(7)
    assert searched(law.sf, level, 0.01, np.random.default_rng(1)).crossing.value == law.isf(level)


def test_a_gap_at_the_level_is_never_taken_for_a_quantile():
    noise = np.random.default_rng(1)
    faults = {searched(stats.bernoulli(0.5).sf, 0.5, 0.01, noise).fault for _ in range(30)}
    assert faults == {"the distribution is flat there, or too nearly so"}


def test_the_roundest_number():
    assert roundest(-1e-9, 5, 4) == 0 and roundest(6.3, 9.8, 8.2) == 8
    assert roundest(0, 0.07, 0.01) == 0.01 and roundest(-0.3701, -0.3699, -0.37005) == -0.37
