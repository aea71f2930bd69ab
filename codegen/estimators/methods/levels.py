"""The levels of the paper's multilevel estimators.

The features of each are Z and then the mean payoff of its fine walks.
"""

from collections.abc import Sequence

from ...runtime.kernels.walks import Walk
from ..sampling.design import Design


def _level(fine: Sequence[Walk], coarse: Sequence[Walk] = ()) -> Design:
    upper = (*[1 / len(fine)] * len(fine), *[0.0] * len(coarse))
    if not coarse:
        return Design(tuple(fine), (upper,))
    lower = (*[0.0] * len(fine), *[1 / len(coarse)] * len(coarse))
    difference = tuple(a - b for a, b in zip(upper, lower, strict=True))
    return Design((*fine, *coarse), (difference, upper))


def base_level(model: int) -> Design:
    return _level([Walk(model)])


def gs_level(model: int) -> Design:
    """½(f(X̃) + f(X)) − f(X coarse), where X̃ swaps each pair of increments."""
    return _level([Walk(model), Walk(model, swap=1)], [Walk(model, stride=2)])


def _nv_fine(flips: Sequence[int]) -> list[Walk]:
    return [Walk(0, 1, swap, flip) for swap in (0, 1) for flip in flips]


def nv_level(signs: bool) -> Design:
    """NV's level, averaged over ±η on both sides. A coarse step takes the η of its first half.

    Where the noise commutes the walks with −η repeat the others, and are left out.
    """
    flips = (0, 1) if signs else (0,)
    return _level(_nv_fine(flips), [Walk(0, 2, 0, flip) for flip in flips])


def gs_nv_level(signs: bool) -> Design:
    """NV on the fine side, and Giles–Szpruch, the module's second model, on the coarse one."""
    return _level(_nv_fine((0, 1) if signs else (0,)), [Walk(1, stride=2)])
