"""The two rules by which time scales set the steps."""

from types import SimpleNamespace

import numpy as np
import pytest
from nvsde.estimators.refinement.scales import Feature, Rate, is_unresolved

# Steps of 0.01 up to t = 1, and then of 1.
TIMES = np.append(np.linspace(0, 1, 101), [2, 3])
PILOT = SimpleNamespace(times=TIMES, steps=np.diff(TIMES), run=SimpleNamespace(tol=0.1))


@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        (Rate(0, 1, 50), False),
        (Rate(0, 1, 100), True),
        (Rate(0, 1.5, 50), True),
        (Rate(0, 3, 0), False),
        (Rate(2, 2, 1e9), False),
        (Feature(1, 3, 1), True),
        (Feature(1, 3, 1, recurs=True), False),
        (Feature(1, 3, 0.1, recurs=True), True),
        (Feature(1, 3, 1e-9, stake=0.09), False),
        (Feature(1, 3, 1, stake=0.11), True),
    ],
)
def test_a_scale_is_judged_by_its_stake_and_the_steps_between_its_times(scale, expected):
    assert is_unresolved(scale, PILOT) == expected
