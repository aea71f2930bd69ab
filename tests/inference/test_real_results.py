"""The results of real runs, by each method, pickle and plot."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import pytest

from tests.inference.problems import BILLS, CIR, CIR_BEST, DISGUISED, LEVEL, NILE, NILE_BEST

RUNS = {
    "kalman": lambda: nvsde.filter(data=NILE, **LEVEL, params=NILE_BEST, smooth=True),
    "density": lambda: nvsde.filter(data=BILLS.iloc[:20], **CIR, params=CIR_BEST, seed=1),
    "particles": lambda: nvsde.filter(data=NILE.iloc[:20], **DISGUISED, params=NILE_BEST, seed=1),
    "fit": lambda: nvsde.fit(data=NILE, **LEVEL, free=NILE_BEST),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_pickle_holds_the_states_that_were_not_yet_computed(name):
    stored, fresh = pickle.loads(pickle.dumps(RUNS[name]())), RUNS[name]()
    assert stored == fresh and str(stored) == str(fresh)
    assert stored.states.identical(fresh.states)
    assert np.isfinite(stored.states.to_array()).all()


@pytest.mark.parametrize("name", RUNS)
def test_the_figure_draws_the_median_of_the_state_and_the_residuals(name):
    result = RUNS[name]()
    run, figure = getattr(result, "filtered", result), result.plot()
    plt.close(figure)
    drawn = [line.get_ydata() for ax in figure.axes for line in ax.lines]
    for values in run.to_frame().iloc[:, 3], run.rows.values[:, 0], run.residuals.iloc[:, 0]:
        assert any(np.array_equal(values, each, equal_nan=True) for each in drawn)
