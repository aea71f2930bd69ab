import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from nvsde.estimators.planning.mesh import Mesh, StepLimit


@given(st.lists(st.floats(1e-3, 1), min_size=1, max_size=5), st.floats(0, 1), st.floats(1e-2, 1))
def test_a_refined_mesh_keeps_its_cuts_and_meets_a_limit_locally(lengths, where, step):
    cuts = np.append(0, np.cumsum(lengths))
    start, mesh = where * cuts[-1] / 2, Mesh.between(cuts)
    limit = StepLimit(start, start + cuts[-1] / 10, step * cuts[-1])
    while (finer := mesh.refined([limit])) is not mesh:
        mesh = finer
    times = mesh.times(4)
    assert abs(times[:, None] - cuts).min(0).max() < 1e-12
    inside = (times[:-1] > limit.start) & (times[1:] < limit.end)
    assert (np.diff(times)[inside] < 1.001 * limit.step).all()
    assert mesh.grid(4).steps == len(times) - 1 < 0.4 / step + 100
