import gc
import os

import numba
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# For xdist's workers, which fill the cores already: BLAS's own threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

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


def pytest_configure(config):
    """Optimise kernels as users' are, unless the slow tests are left out as by `make test`.

    LLVM's passes are a third of the quick tests' time, and change no bit (test_optimised.py).
    A process has one level, which is fixed as soon as the test files are imported.
    """
    if config.getoption("markexpr") == "not slow":
        os.environ.setdefault("NUMBA_OPT", "0")
    else:
        os.environ["NUMBA_OPT"] = "3"
    numba.config.reload_config()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests never read or fill the user's own cache."""
    # Hypothesis parses every loaded module for constants, unless its path holds "tests".
    os.environ["NVSDE_CACHE_DIR"] = str(tmp_path_factory.mktemp("tests", numbered=False))
