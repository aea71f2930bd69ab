"""The bias in each variable's mean and variance, from paths that were walked on two grids."""

from enum import Flag, auto
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..estimators.variance_reduction.linear_algebra import one_thread
from .paired_paths import Pair

# What a bias is measured against.
_SPREAD = 0.5  # of the standard deviation: the least size of a mean
_NEIGHBOUR = 0.1  # of the mean at the next node: its least size where it passes through 0
_ROUNDING = 1e-11  # of a variable's largest value: what millions of steps may lose
_DECAYED = 1e-7  # of its farthest move from the start: what is left when it has come to rest
VISIBLE = 0.025  # of that size
_ERRORS = 2  # of the run's own standard errors: a bias within them is not visible either,
_FEW_PATHS = 0.05  # unless it is this much of the spread, since few paths are averaged over time
_HARMLESS = 0.4  # of a visible bias, which makes it 1%
_GROSS = 1.25  # times the limit: a first round rules that out, even where the walks part
_GROSS_SHIFT = 0.2  # of the standard deviation, for a mean near 0, which is small beside its noise

# How sure a finding must be.
_SURE = 2.5  # standard errors, by which a bias must be under its limit
_FALSE_ALARM, _FALSE_SUSPICION = 1e-3, 0.05  # chances, over all the numbers that are compared
_UNSEEN = 6  # n paths may miss an outcome of chance 3/n, which may move a path by two deviations
_LIKELY = 1.8  # standard errors, as when three paths of a few differ and the rest do not
_DECIDED = 8  # nodes: to be sure of each of hundreds would take many more paths
_UNLIKE = 3  # times the error that a node would have if those of an average were all independent
_FAR = 0.5  # of a number's size
_GROWTH = 1.5  # over the second half of a stretch. A bias that adds up doubles there
_OVERFLOW = 1e30  # times the fine paths' largest value: a fourth power of more may not be finite

_STATISTICS = ("mean", "variance")
_AT_NODE, _AVERAGED = range(2)


class Bias(NamedTuple):
    """The coarse grid's error in one number."""

    statistic: str
    coordinate: int
    nodes: tuple[int, int]  # the first and last of those over which it is averaged
    amount: float
    share: float  # of that number's size
    excess: float  # in multiples of what is visible


class RunSize(NamedTuple):
    """The size of the run itself, which sets its standard errors."""

    paths: int
    length: float  # in multiples of the stretch that is compared

    @property
    def samples(self) -> tuple[float, float]:
        """The samples of a mean, whose bias may add up along the run, and those of a variance."""
        return self.length * self.paths, self.paths


class Concern(Flag):
    """A reason for a larger round, when no bias is beyond doubt."""

    LOOKS_VISIBLE = auto()  # some bias is visible, and more than noise is likely to give
    MAY_BE_GROSS = auto()  # at the end, a gross bias is within a standard error of what was found
    NOT_SHOWN_SMALL = auto()  # some bias may be over its limit, at the end or at a few other nodes
    ADDS_UP = auto()  # a bias grows so that it would be visible over the whole run
    LAWS_DIFFER = auto()  # the grids seem to have quite different laws, however few the paths


class _Scales(NamedTuple):
    size: np.ndarray  # of a mean or a variance
    visible: np.ndarray  # the bias that fails, once it is beyond doubt
    limit: np.ndarray  # twice that, or more if the run has few paths: a bias that should not pass
    gross: np.ndarray  # a larger one, that no lack of budget excuses
    scatter: np.ndarray  # the standard deviation of one path's part in it


def visible_bias(size: np.ndarray, error: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The least bias that shows in a number of this size, which the run has to this error."""
    return np.asarray(np.maximum(VISIBLE * size, np.minimum(_ERRORS * error, _FEW_PATHS * spread)))


def _scales(fine: np.ndarray, squares: np.ndarray, start: np.ndarray, run: RunSize) -> _Scales:
    """The scales of each bias, from the fine paths, their squared deviations and their start."""
    least = (_DECAYED * abs(fine - start).max((1, 2))).clip(_ROUNDING)[:, None]
    height, variance = abs(fine.mean(-1)), squares.mean(-1)
    deviation, padded = np.sqrt(variance), np.pad(height, [(0, 0), (1, 1)])
    beside = _NEIGHBOUR * np.maximum(padded[:, :-2], padded[:, 2:])
    of_mean = np.maximum.reduce([height, beside, _SPREAD * deviation])
    size = np.stack([of_mean.clip(least), variance.clip(least**2)])
    scatter = np.stack([deviation, squares.std(-1)])
    error = scatter / np.sqrt(run.samples)[:, None, None]
    limit = 2 * np.maximum(VISIBLE * size, _ERRORS * error)
    gross = _GROSS * limit
    gross[0] = np.maximum(gross[0], _GROSS_SHIFT * deviation * (height < _SPREAD * deviation))
    visible = visible_bias(size, error, np.stack([deviation, variance]))
    return _Scales(size, visible, limit, gross, scatter)


class Comparison:
    """Tests the bias at the `judged` nodes, for a run of this size.

    Two walks of one Brownian path stay close, so a few paths show a small bias. Where they part, as
    in chaos, a node says little, and the average over the latter half of the time up to it decides.
    Arrays have the axes (statistic, coordinate, at the node or averaged, judged node).
    """

    def __init__(self, pair: Pair, nodes: np.ndarray, judged: np.ndarray, run: RunSize) -> None:
        self.nodes, self.judged, self.paths, self.run = nodes, judged, len(pair.fine), run
        self.windows = (nodes <= judged[:, None]) & (2 * nodes >= judged[:, None])
        averages = self.windows / self.windows.sum(1, keepdims=True)
        weights = np.concatenate([nodes == judged[:, None], averages])

        def folded(values: np.ndarray) -> np.ndarray:
            return values.reshape(*values.shape[:2], 2, -1)

        coarse, fine, start = (np.ascontiguousarray(x.T) for x in pair[:3])
        largest = np.maximum(*(abs(x).max((1, 2), keepdims=True) for x in (fine, start)))
        self.unit = largest.clip(np.finfo(float).tiny)
        with np.errstate(over="ignore"):
            coarse, fine = (coarse / self.unit).clip(-_OVERFLOW, _OVERFLOW), fine / self.unit
        squares = [np.square(x - x.mean(-1, keepdims=True)) for x in (coarse, fine)]
        with one_thread():
            gaps = weights @ np.stack([coarse - fine, squares[0] - squares[1]])
        self.difference = folded(gaps.mean(-1))
        self.error = folded(gaps.std(-1)) / max(self.paths - 1, 1) ** 0.5
        self.bias, self.bias_error = (
            x / (1 - pair.kept) for x in (abs(self.difference), self.error)
        )
        scales = _scales(fine, squares[1], start / self.unit, run)
        self.scales = _Scales(*(folded(each @ weights.T) for each in scales))
        self._drop_unlike_averages()

    def _drop_unlike_averages(self) -> None:
        """Put the node in place of an average whose other nodes are far calmer, as at a switch."""
        at_node, averaged = np.moveaxis(self.error / self.scales.size, 2, 0)
        is_unlike = at_node > _UNLIKE * averaged * np.sqrt(self.windows.sum(1))
        for each in (self.difference, self.error, self.bias, self.bias_error, *self.scales):
            np.copyto(each[:, :, _AVERAGED], each[:, :, _AT_NODE], where=is_unlike)

    def _beyond_noise(self, chance: float) -> np.ndarray:
        """The difference, less what noise may give. Half of that chance goes to the last node."""
        shares = np.append(np.full(len(self.judged) - 1, 0.5 / len(self.judged)), 0.5)
        quantiles = -stdtrit(max(self.paths - 1, 1), chance * shares / (2 * self.bias[..., 0].size))
        return np.asarray(abs(self.difference) - quantiles * self.error)

    @property
    def _is_visible(self) -> np.ndarray:
        return np.asarray(self.bias > self.scales.visible)

    @property
    def _is_small(self) -> np.ndarray:
        return ~self._is_visible & (self.bias + _SURE * self.bias_error <= self.scales.limit)

    def ruled_out(self, concerns: Concern) -> bool:
        """Whether none of these concerns remains."""
        remains = {
            Concern.LOOKS_VISIBLE: self._looks_visible,
            Concern.MAY_BE_GROSS: self._may_be_gross,
            Concern.NOT_SHOWN_SMALL: self._is_not_shown_small,
            Concern.ADDS_UP: self._adds_up,
            Concern.LAWS_DIFFER: self._laws_differ,
        }
        return not any(remains[concern]().any() for concern in concerns)

    def _looks_visible(self) -> np.ndarray:
        return self._is_visible & (self._beyond_noise(_FALSE_SUSPICION) > 0)

    def _may_be_gross(self) -> np.ndarray:
        return np.asarray((self.bias + self.bias_error > self.scales.gross)[..., -1].all(2))

    def _is_not_shown_small(self) -> np.ndarray:
        stride = max(len(self.judged) // _DECIDED, 1)
        return np.asarray(~self._is_small[..., ::-stride].any(2))

    def _laws_differ(self) -> np.ndarray:
        least = np.maximum(_FAR * self.scales.size, _LIKELY * self.error)
        return (abs(self.difference) > least)[..., -1]

    def _adds_up(self) -> np.ndarray:
        ceiling = (abs(self.difference) + _SURE * self.error)[:, :, _AT_NODE]
        early = ceiling[..., : len(self.judged) // 2].max(-1, initial=0)
        late = self._beyond_noise(_FALSE_SUSPICION)[:, :, _AT_NODE].max(-1)
        visible = self.scales.visible.max((2, 3))
        return (late > _GROWTH * early) & (late * self.run.length > visible)

    def failure(self, is_last: bool) -> Bias | None:
        """The worst bias that is harmful beyond doubt.

        Few sound runs get as far as the last round, so there a suspicion is enough.
        """
        unseen = _UNSEEN / self.paths * self.scales.scatter
        is_harmful = self._beyond_noise(_FALSE_ALARM) > _HARMLESS * self.scales.visible + unseen
        fails = self._looks_visible() if is_last else self._is_visible & is_harmful
        fails[:, :, _AVERAGED] &= ~self._is_small[:, :, _AT_NODE]  # it was there, and has gone
        if not fails.any():
            return None
        if fails[..., -1].any():  # the end is what is most often read
            fails[..., :-1] = False
        excess = np.where(fails, self.bias / self.scales.visible, 0)
        place = statistic, i, reading, j = np.unravel_index(excess.argmax(), excess.shape)
        first = self.nodes[self.windows[j]][0] if reading == _AVERAGED else self.judged[j]
        unit, difference = self.unit[i].item(), self.difference[place].item()
        return Bias(
            _STATISTICS[statistic],
            int(i),
            (int(first), int(self.judged[j])),
            difference * unit * (unit if statistic else 1),
            abs(difference) / self.scales.size[place].item(),
            excess[place].item(),
        )
