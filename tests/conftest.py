import gc
import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Kernels are vector code with the same bits at any level of optimisation, and LLVM's passes are a
# third of the suite's time. `make test-slow` and tests/emit/test_cache.py run them optimised.
os.environ.setdefault("NUMBA_OPT", "0")

gc.set_threshold(50_000, 20, 20)  # full collections over hundreds of loaded modules are slow
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests never read or fill the user's own cache."""
    # Hypothesis parses every loaded module for constants, unless its path holds "tests".
    os.environ["NVSDE_CACHE_DIR"] = str(tmp_path_factory.mktemp("tests", numbered=False))
