"""Simple models have closed forms, which would keep a test from the sampling that it is about."""

import pytest
from nvsde.estimators.control import attempts
from nvsde.estimators.problem.compiled import PLAIN


@pytest.fixture
def sampled(monkeypatch):
    """No noise is integrated out, and no means are known."""
    monkeypatch.setattr(attempts, "options_of", lambda problem: PLAIN)


@pytest.fixture(params=["integrated", "sampled"])
def either_way(request):
    if request.param == "sampled":
        request.getfixturevalue("sampled")
