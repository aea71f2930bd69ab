import nvsde
import pytest
from numpy.testing import assert_allclose
from nvsde import SDE

from tests.paper import Paper, random_noise
from tests.schemes.tangled import START, TANGLED


@pytest.mark.parametrize(("scheme", "milstein"), [("gs", True), ("euler", False)])
def test_giles_szpruch_and_euler_follow_their_formulas(scheme, milstein):
    dW, _ = random_noise(50, 7, 3)
    got = nvsde.compile(SDE(*TANGLED), scheme=scheme).integrate(1, dW, x0=START)
    assert_allclose(got, Paper(*TANGLED).gs(START, 1, dW, milstein), rtol=0, atol=1e-12)
