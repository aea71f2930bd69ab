"""Hörmander's condition, on cases that are known by hand."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from nvsde import SDE, analyze, models

from tests.analysis.spans import DECIDED, SHEARS, SPANS, sheared

x, y = sp.symbols("x y", real=True)


@pytest.mark.parametrize("case", SPANS)
def test_hormanders_condition(case):
    sde, holds = SPANS[case]
    assert analyze(sde).hormander.holds is holds


def test_hormanders_condition_in_the_catalogue_and_the_report():
    assert all(analyze(m).hormander for m in (models.langevin, models.clark_cameron))
    found = analyze(models.kubo, params={"sigma": 1}).to_dict()["hormander"]
    assert found["holds"] is False
    assert found["witness"]["rank"] < 2


@given(DECIDED, SHEARS)
def test_a_change_of_coordinates_keeps_the_verdict(case, shear):
    sde, holds = case
    assert analyze(sheared(sde, shear)).hormander.holds is holds


def test_the_rounding_of_computed_floats_decides_nothing():
    along_a_line = np.outer([np.cos(0.3), np.sin(0.3)], [1, np.pi])
    assert analyze(SDE([x, y], [0, 0], along_a_line)).hormander.holds is None
    assert analyze(SDE([x, y], [0, 0], along_a_line + 1e-6 * np.eye(2))).hormander
