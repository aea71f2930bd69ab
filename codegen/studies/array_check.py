"""The check of `simulate` for a model with arrays: whether its steps visibly change the law.

As for a plain model, a few Brownian paths are walked on the run's grid and on one twice as fine.
One path of a large model is dear, but its entries are many samples. So short stretches of a path
or two can clear the steps. Only several whole paths can fail them, as entries may move together.
"""

import math
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..estimators.arrays.delay_scales import resolving_step
from ..runtime.arrays.delay_taps import WHOLE_TICK
from ..runtime.arrays.launcher import ArrayRun
from ..runtime.data.layout import entry_name, part_names
from ..runtime.solver.grid import Save
from .step_bias import VISIBLE, visible_bias
from .step_fault import too_few_steps

_PAIR_COST = 3.5  # paths: a coarse one that draws the fine noise, and a fine one
_FIRST_SHARE, _FIRST_WORK = 0.15, 1e8  # of the run's work, and some 10 ms more
_LAST_SHARE, _LAST_WORK = 4, 2e10  # likewise, for the most that a doubt is worth
_OPEN_SHARE, _OPEN_WORK = 1, 1e9  # for showing that a bias is small, if none is suspected
_GROWTH = 4  # of the work from round to round
_SAMPLES = 256  # entries of all the pairs of a round: they show a bias of a tenth of the spread
_FEWEST_PAIRS, _MOST_PAIRS = 4, 2**16  # that can fail the steps, and that a round ever takes
_SURE_PAIRS = 8  # that a suspicion gets at any cost, since fewer can prove only a gross bias
_MOST_NUMBERS = 2**24  # that a round keeps of each grid
_ODD_PARTS = 7  # a period may fit every step of two grids that halve, but hardly of this one too
_MOST_PARTS = 32  # of a step, to resolve a delay: the check would cost too many runs
_SHORTEST = 4  # steps in a stretch
_DELAYS_IN_A_STRETCH = 4  # it has a constant history, so its first delay shows no error of theirs
_JUDGED = 4  # saved times of a whole run
_SUSPECT = 2.5  # standard errors, beyond which a visible bias calls for a larger round
_FALSE_ALARM = 1e-3  # over all the numbers that are compared
_ADDS_UP = 1.5  # a bias that grows so much over the second half of a stretch may go on growing
_ROUNDING = 1e-9  # of a family's largest value or move: what long runs may lose, or leave at rest
_LEAST_ENTRY = 1e-2  # of its family's mean square: an entry is judged on its own size down to this
_ENTRY_PAIRS = 16  # and down to so many over the pairs, as few give its own size poorly
_SEED = 0x0B5E55ED  # any will do


class Finding(NamedTuple):
    """The coarse grid's error in one number, at each node that was kept."""

    statistic: str
    name: str
    amount: np.ndarray
    error: np.ndarray  # its standard error
    visible: np.ndarray
    size: np.ndarray
    chosen_from: int = 1  # entries, of which it is the worst


class ArrayFault(NamedTuple):
    """Why the steps failed."""

    text: str
    growth: float  # the factor on the steps that would cure it
    parts: int  # of each step on the grid that it was compared with

    def warning(self, steps: int, is_auto: bool) -> str:
        return too_few_steps(self.text, steps, self.parts, self.growth, is_auto)


def middle_node(run: ArrayRun) -> np.ndarray:
    """The node at which a run should keep its state, so that a stretch can start there."""
    return np.array([run.grid.steps // 2] * (run.grid.steps >= 8 * _SHORTEST), int)


class ArrayCheck:
    """Checks the steps of one run."""

    def __init__(self, module: ModuleType, run: ArrayRun, is_thorough: bool = False) -> None:
        self.module, self.run, self.model = module, run, module._SIMULATOR.model
        self.is_thorough = is_thorough
        delays, h = run.data.delays, run.grid.runs.step.max()
        self.resolving = math.ceil(h / resolving_step(delays) - WHOLE_TICK)  # parts of a step
        self.parts = _ODD_PARTS if is_thorough and self.model.is_timed else 2  # of each step
        self.parts = max(self.parts, self.resolving)
        self.order = min(module.WEAK_ORDER, 1.5)  # long steps fall short of weak order 2
        self.work = run.data.plan().work
        self.entries = run.data.row_length(pays=False)
        taken = run.grid.saves[: -len(Save._fields) : len(Save._fields)]
        self.saved = np.unique(taken[taken > 0])
        longest = math.inf if delays and delays.varies else delays.longest if delays else 0
        self.shortest = max(_SHORTEST, int(min(_DELAYS_IN_A_STRETCH * longest / h, run.grid.steps)))

    def fault(self, starts: Mapping[int, np.ndarray]) -> ArrayFault | None:
        """Say why the steps fail, or return None. `starts` has the run's states at some nodes."""
        if self.module.STRONG_ORDER == math.inf or not self.saved.size:
            return None
        if self.resolving > _MOST_PARTS:
            text = "they pass over the effect of a short delay, or a feature of the history"
            return ArrayFault(text, self.resolving, self.resolving)
        steps, own = int(self.saved[-1]), self.run.paths * self.run.grid.steps * self.work
        work, last = _FIRST_SHARE * own + _FIRST_WORK, _LAST_SHARE * own + _LAST_WORK
        few = min(-(-_SAMPLES // self.entries), 4 * _FEWEST_PAIRS) if self.model.is_random else 1
        starts = {0: self.run.data.inputs.start, **starts}
        while len(starts) > 1 and not self.is_thorough:
            length = max(int(work / (len(starts) * few * _PAIR_COST * self.work)), self.shortest)
            if 2 * length > steps:
                break
            if not any(self._looks_biased(node, x, length, few) for node, x in starts.items()):
                return None
            few = max(few, 2)
            work *= _GROWTH
        nodes = self.saved[
            np.unique(np.linspace(-1, len(self.saved) - 1, _JUDGED + 1)[1:].clip(0).astype(int))
        ]
        most = max(min(_MOST_PAIRS, _MOST_NUMBERS // (len(nodes) * self.entries)), _FEWEST_PAIRS)
        pairs = max(
            int(work / (_PAIR_COST * steps * self.work)), few, _FEWEST_PAIRS * self.is_thorough
        )
        for seed in range(_SEED, _SEED + _MOST_PAIRS):
            pairs += pairs == _FEWEST_PAIRS - 1
            pairs = min(pairs, most) if self.model.is_random else 1
            found = list(self._compared(0, starts[0], nodes, pairs, seed))
            can_fail = pairs >= _FEWEST_PAIRS or not self.model.is_random
            if can_fail and (fault := self._failure(found, nodes, pairs)):
                return fault
            ahead = _GROWTH * pairs * _PAIR_COST * steps * self.work
            is_dear, is_cheap = ahead > last, ahead < _OPEN_SHARE * own + _OPEN_WORK
            is_clear = not any(
                _is_suspect(x, 1, can_fail).any() or (is_cheap and _may_be_wrong(x)) for x in found
            )
            is_last = (
                (is_dear and pairs >= _SURE_PAIRS) or pairs == most or not self.model.is_random
            )
            if is_clear or is_last:
                break
            pairs = min(2 * max(pairs, 2), _SURE_PAIRS) if is_dear else _GROWTH * pairs
        return None

    def _looks_biased(self, first: int, start: np.ndarray, length: int, pairs: int) -> bool:
        """Whether a stretch shows a bias that is visible, or would be if it went on growing."""
        nodes, pairs = first + np.array([length // 2, length]), max(pairs, 1 if first else 2)
        for found in self._compared(first, start, nodes, pairs, _SEED - 1 - first):
            early, late = abs(found.amount)
            times = self.run.grid.steps / length if late > _ADDS_UP * early else 1
            if _is_suspect(found, times, False)[-1]:
                return True
        return False

    def _compared(
        self, first: int, start: np.ndarray, nodes: np.ndarray, pairs: int, seed: int
    ) -> Iterator[Finding]:
        """Walk so many paths from a node on both grids, and compare each family."""
        run, launcher = self.run, self.module._SIMULATOR.launcher
        chosen = ((np.arange(pairs) + 0.5) * (run.paths / pairs)).astype(int)
        start = start[chosen] if len(start) > 1 else start
        source = run.source._replace(seed=seed, first_step=0)
        run = run._replace(
            paths=pairs, data=run.data.for_paths(chosen).with_start(start), source=source
        )
        coarse = launcher.walk(
            run.divided(first, nodes, 1)._replace(source=source._replace(merged=self.parts))
        )
        fine, last = launcher.walk(run.divided(first, nodes, self.parts)), 0
        for form in self.model.state:
            shape = run.data.inputs.shapes[form.name]
            for name in part_names(form.name) if form.is_complex else [form.name]:
                own = slice(last, last := last + math.prod(shape))
                if first == 0 and 1 < pairs < _FEWEST_PAIRS and shape:
                    yield self._shared_gaps(name, coarse[..., own], fine[..., own])
                yield from self._findings(
                    name, shape, coarse[..., own], fine[..., own], start[:, own]
                )

    def _shared_gaps(self, name: str, coarse: np.ndarray, fine: np.ndarray) -> Finding:
        """The root mean square of the biases in the entries' own means, from two pairs.

        Those may cancel in the family's mean, as when waves drift out of phase. Two independent
        gaps have only the bias in common, so their product estimates its square.
        """
        unit = max(abs(fine).max(), np.finfo(float).tiny)
        gaps, fine = ((coarse - fine) / unit).clip(-1e30, 1e30)[:2], fine[:2] / unit
        products = (gaps[0] * gaps[1]).T / (1 - self.parts**-self.order) ** 2
        amount = np.sqrt(products.mean(0).clip(0))
        error = np.sqrt(amount**2 + self._error(products)) - amount
        variance = ((fine[0] - fine[1]) ** 2).mean(1) / 2
        moments = np.array([(fine[0] * fine[1]).mean(1).clip(0), variance, variance**2])
        numbers = (amount, error, *_sizes("mean", moments, self.run.paths))
        return Finding("mean", f"the entries of {name}", *(x * unit for x in numbers))

    def _findings(
        self,
        name: str,
        shape: tuple[int, ...],
        coarse: np.ndarray,
        fine: np.ndarray,
        start: np.ndarray,
    ) -> Iterator[Finding]:
        """Compare one family, over (path, node, entry): all its entries together, and the worst."""
        pairs, _, entries = fine.shape
        unit = max(abs(fine).max(), abs(start).max(), np.finfo(float).tiny)
        coarse, fine = (coarse / unit).clip(-1e30, 1e30), fine / unit  # whose squares stay finite
        by_paths = pairs >= _FEWEST_PAIRS
        centred = [x - x.mean(0 if by_paths else (0, 2), keepdims=True) for x in (coarse, fine)]
        squares, share = centred[1] ** 2, 1 - self.parts**-self.order
        cases = {"mean": (coarse - fine, unit)}
        if self.model.is_random:
            cases["variance"] = centred[0] ** 2 - squares, unit**2
        own = np.array([fine.mean(0) ** 2, squares.mean(0), (squares**2).mean(0)])
        family = own.mean(-1, keepdims=True)
        floor = min(max(_LEAST_ENTRY, _ENTRY_PAIRS / pairs if self.model.is_random else 0), 1)
        own = np.maximum(own, family * np.reshape([floor, floor, floor**2], (3, 1, 1)))
        for statistic, (gaps, scale) in cases.items():
            samples = (
                gaps.mean(2) if by_paths else gaps.transpose(0, 2, 1).reshape(-1, gaps.shape[1])
            )
            sizes = _sizes(statistic, family[..., 0], self.run.paths * entries)
            numbers = (samples.mean(0) / share, self._error(samples) / share, *sizes)
            yield Finding(
                statistic,
                f"the entries of {name}" if shape else name,
                *(x * scale for x in numbers),
            )
            if entries > 1 and (by_paths or not self.model.is_random):
                amount, error = gaps.mean(0) / share, self._error(gaps) / share
                visible, size = _sizes(statistic, own, self.run.paths)
                # A count may differ by the same in all of a few pairs, by chance. So no entry's
                # error is taken to be a smaller share of its size than the family's is.
                pooled = np.sqrt((error**2).mean(1, keepdims=True))
                error = np.maximum(error, pooled * (size / sizes[1][:, None]).clip(max=1))
                k = int(((abs(amount) - _SUSPECT * error) / visible).max(0).argmax())
                numbers = (amount[:, k], error[:, k], visible[:, k], size[:, k])
                entry = entry_name(name, list(map(int, np.unravel_index(k, shape))))
                yield Finding(statistic, entry, *(x * scale for x in numbers))._replace(
                    chosen_from=entries
                )

    def _error(self, samples: np.ndarray) -> np.ndarray:
        """The standard error of the mean along the first axis."""
        return np.asarray(
            samples.std(0) * self.model.is_random / math.sqrt(max(len(samples) - 1, 1))
        )

    def _failure(self, found: list[Finding], nodes: np.ndarray, pairs: int) -> ArrayFault | None:
        """The worst bias that is visible, and harmful beyond doubt."""
        worst: tuple[float, Finding, int] | None = None
        for each in found:
            chance = _FALSE_ALARM / (2 * len(found) * len(nodes) * each.chosen_from)
            least = abs(each.amount) + stdtrit(max(pairs - 1, 1), chance) * each.error
            excess = np.zeros(len(nodes))
            np.divide(abs(each.amount), each.visible, excess, where=least > each.visible / 2)
            k = len(nodes) - 1 if excess[-1] > 1 else int(excess.argmax())
            if excess[k] > (worst[0] if worst else 1):
                worst = float(excess[k]), each, k
        if not worst:
            return None
        ratio, each, k = worst
        grid = self.run.divided(0, nodes[k : k + 1], 1).grid.runs
        amount, t = each.amount[k], grid.start[-1] + grid.step[-1] * grid.steps[-1]
        share = abs(amount) / each.size[k]
        text = (
            f"the {each.statistic} of {each.name} at t = {t:.6g} is too "
            f"{'high' if amount > 0 else 'low'} by about {abs(amount):.2g}"
        )
        growth = min(2 * ratio, 100) ** (1 / self.order)
        return ArrayFault(text + f" ({share:.0%})" * bool(share < 10), growth, self.parts)


def _sizes(statistic: str, moments: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The least bias that shows in a run of so many samples, and the size that it is a share of.

    `moments` holds the squared mean, and the second and fourth moments about the mean.
    """
    height, variance, fourth = np.sqrt(moments[0]), moments[1], moments[2]
    if statistic == "mean":
        scatter = spread = np.sqrt(variance)
        size = np.maximum(np.maximum(height, spread / 2), _ROUNDING / VISIBLE)
    else:
        scatter, spread = np.sqrt((fourth - variance**2).clip(0)), variance
        size = np.maximum(variance, (_ROUNDING / VISIBLE) ** 2)
    return visible_bias(size, scatter / math.sqrt(samples), spread), size


def _is_suspect(found: Finding, times: float, must_be_sure: bool) -> np.ndarray:
    """Where a bias, if it grew so many times, would be visible and is more than noise.

    If it `must_be_sure`, one that could be twice as large as is visible is suspect too.
    """
    amount = abs(found.amount)
    errors = _SUSPECT + math.sqrt(2 * math.log(found.chosen_from))  # the largest of so many normals
    is_likely = (amount * times > found.visible) & (amount > errors * found.error)
    is_open = must_be_sure and found.chosen_from == 1
    return np.asarray(
        is_likely
        | (is_open & (amount > found.visible) & (amount + found.error > 2 * found.visible))
    )


def _may_be_wrong(found: Finding) -> bool:
    """Whether a bias of twice what is visible has not been ruled out."""
    return bool((abs(found.amount) + _SUSPECT * found.error > 2 * found.visible).any())
