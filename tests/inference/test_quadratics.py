"""What a quadratic through a noisy log-likelihood says of its top."""

import numpy as np
from nvsde.inference.quadratics import Quadratic, read_top

STRAIGHT_IN_THE_FIRST = np.diag([0.0, 1.0])


def test_a_level_direction_is_flat():
    found = Quadratic(np.zeros(2), STRAIGHT_IN_THE_FIRST, 0.0)
    _, flat, step, _ = read_top(found, np.eye(2), is_noisy=True)
    assert flat.tolist() == [True, False] and not step.any()


def test_an_inflection_is_climbed():
    found = Quadratic(np.array([-0.3, 0.0]), STRAIGHT_IN_THE_FIRST + 1e-9 * np.eye(2), 0.0)
    _, flat, step, _ = read_top(found, np.eye(2), is_noisy=True)
    assert not flat.any() and step[0] < -1
