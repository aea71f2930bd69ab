"""The bias in each variable's mean and variance, from paths that were walked on two grids."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .paired_paths import Pair

VISIBLE = 0.025  # of a mean or a variance. A bias of twice as much must not pass
_HARMLESS = 0.4  # of a visible bias: a failure must clearly exceed this
_ERRORS = 2  # of the run's own standard errors: a bias within them is not visible either,
_FEW_PATHS = 0.1  # unless it is this much of the spread, as few paths are averaged over time
_SPREAD = 0.5  # of the standard deviation: the least size of a mean
_NEIGHBOUR = 0.1  # of the mean at the next node: its least size where it passes through 0
_ROUNDING = 1e-7  # of a variable's largest value: what millions of steps may lose
_SURE = 2.5  # standard errors by which a bias must be small, to pass
_BLIND = 0.5  # of the bias that must not pass: a standard error that would hide twice as much
_FALSE_ALARM, _FALSE_SUSPICION = 1e-3, 0.05  # chances, over all the numbers that are compared
_GROWTH = 1.5  # over the second half of a stretch. A bias that adds up doubles there

STATISTICS = ("mean", "variance")


class Bias(NamedTuple):
    """The coarse grid's error in one number."""

    statistic: str
    coordinate: int
    nodes: tuple[int, int]  # the first and last of those over which it is averaged
    amount: float
    share: float  # of that number's size
    excess: float  # over what is visible


class Comparison:
    """Tests the bias at the `judged` nodes, for a run of so many paths.

    Two walks of one Brownian path stay close, so a few paths show a small bias. Where they part, as
    in chaos, a node says little, and the average over the latter half of the time up to it decides.
    Arrays have the axes (statistic, coordinate, at the node or averaged, judged node).
    """

    def __init__(self, pair: Pair, nodes: np.ndarray, judged: np.ndarray, run_paths: int) -> None:
        coarse, fine = (np.ascontiguousarray(x.transpose(2, 1, 0)) for x in pair[:2])
        self.unit = np.maximum(abs(fine).max((1, 2)), np.finfo(float).tiny)
        with np.errstate(all="ignore"):
            coarse, fine = (
                (x / self.unit[:, None, None]).clip(-1e30, 1e30) for x in (coarse, fine)
            )
        self.paths, self.judged = fine.shape[-1], judged
        self.windows = (nodes <= judged[:, None]) & (2 * nodes >= judged[:, None])
        self.nodes, at = nodes, nodes == judged[:, None]
        weights = np.concatenate([at, self.windows / self.windows.sum(1, keepdims=True)])

        def folded(values: np.ndarray) -> np.ndarray:
            return values.reshape(*values.shape[:2], 2, -1)

        squares = [np.square(x - x.mean(-1, keepdims=True)) for x in (coarse, fine)]
        gaps = weights @ np.stack([coarse - fine, squares[0] - squares[1]])
        self.difference = folded(gaps.mean(-1))
        self.error = folded(gaps.std(-1)) / max(self.paths - 1, 1) ** 0.5
        self.extrapolation = 1 / (1 - pair.kept)
        self.bias = abs(self.difference) * self.extrapolation
        scales = _scales(fine.mean(-1), squares[1], run_paths)
        self.size, self.visible, self.limit = (folded(each @ weights.T) for each in scales)

    def _clear(self, chance: float) -> np.ndarray:
        """The difference, less what noise may give. Half of that chance goes to the last node."""
        shares = np.append(np.full(len(self.judged) - 1, 0.5 / len(self.judged)), 0.5)
        tails = chance * shares / (2 * self.error[..., 0].size)
        return np.asarray(
            abs(self.difference) + stdtrit(max(self.paths - 1, 1), tails) * self.error
        )

    @cached_property
    def _is_small(self) -> np.ndarray:
        ceiling = self.bias + _SURE * self.error * self.extrapolation
        return np.asarray((self.bias <= self.visible) & (ceiling <= self.limit))

    @property
    def is_decided(self) -> bool:
        """Whether every bias is shown to be small."""
        return bool(self._is_small.any(2).all())

    @property
    def is_blind(self) -> bool:
        """Whether the noise could hide even a gross bias at the end."""
        return bool((self.error * self.extrapolation > _BLIND * self.limit)[..., -1].all(2).any())

    @property
    def is_suspect(self) -> bool:
        """Whether some bias looks visible, if not beyond doubt."""
        return bool(((self.bias > self.visible) & (self._clear(_FALSE_SUSPICION) > 0)).any())

    def may_add_up(self, times: float) -> bool:
        """Whether a bias grows so that it would be visible over so many times these steps."""
        early = (abs(self.difference) + _SURE * self.error)[:, :, 0, : len(self.judged) // 2]
        late, most = self._clear(_FALSE_SUSPICION)[:, :, 0].max(-1), early.max(-1, initial=0)
        return bool(((late > _GROWTH * most) & (late * times > self.visible.max((2, 3)))).any())

    def failure(self, is_last: bool) -> Bias | None:
        """The worst bias that is beyond doubt. Until the last round, it must be clearly harmful."""
        floor = 0 if is_last else _HARMLESS * self.visible
        fails = (self.bias > self.visible) & (self._clear(_FALSE_ALARM) > floor)
        fails[:, :, 1] &= ~self._is_small[:, :, 0]  # it was on the way, and is gone
        if not fails.any():
            return None
        excess = self.bias / self.visible
        score = np.where(fails, excess, 0)
        score[..., :-1] *= not fails[..., -1].any()  # the end is what is most often read
        place = statistic, i, is_averaged, j = np.unravel_index(score.argmax(), score.shape)
        first = self.nodes[self.windows[j]][0] if is_averaged else self.judged[j]
        return Bias(
            STATISTICS[statistic],
            int(i),
            (int(first), int(self.judged[j])),
            float(self.difference[place]) * float(self.unit[i]) * float(self.unit[i] ** statistic),
            float(abs(self.difference[place]) / self.size[place]),
            float(excess[place]),
        )


def _scales(mean: np.ndarray, squares: np.ndarray, run_paths: int) -> list[np.ndarray]:
    """Each number's size, the bias that is visible in it, and the bias that must not pass."""
    variance = squares.mean(-1)
    deviation, height = np.sqrt(variance), np.pad(abs(mean), [(0, 0), (1, 1)])
    beside = _NEIGHBOUR * np.maximum(height[:, :-2], height[:, 2:])
    of_mean = np.maximum.reduce([abs(mean), beside, _SPREAD * deviation])
    size = np.stack([of_mean.clip(_ROUNDING), variance.clip(_ROUNDING**2)])
    noise = _ERRORS * np.stack([deviation, squares.std(-1)]) / run_paths**0.5
    unseen = np.minimum(noise, _FEW_PATHS * np.stack([deviation, variance]))
    return [size, np.maximum(VISIBLE * size, unseen), 2 * np.maximum(VISIBLE * size, noise)]
