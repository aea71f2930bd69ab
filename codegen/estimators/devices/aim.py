from ..sampler import Sampler
from ..tally import Tally


def aim(sampler: Sampler, base: Tally, tol: float, budget: float) -> bool:
    return False
