import math

import pytest


@pytest.fixture
def assert_mean():
    def check(sample, expected, bias=0.0):
        bound = 4 * sample.std() / math.sqrt(len(sample)) + bias
        assert sample.mean() == pytest.approx(expected, abs=bound)

    return check
