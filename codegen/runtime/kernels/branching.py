"""The noise of the branches that leave a path on one date and reach the next.

Branch 0 is the path's own. The others are inner samples, in antithetic pairs. The pairs take Sobol
points under a digital shift, which each path draws afresh on each date. So each has the model's
law, and is independent of the path's own branch.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..ir.control import Variable, repeat
from ..ir.lanes import Lanes, fma, lift, select, to_float, to_word
from ..ir.memory import FlatArray, Scalar, ScratchArray
from ..math.elementary import at_least
from ..math.normal import inverse_normal
from ..random.jump_noise import JumpOverrides
from ..random.noise import one_to_two, philox
from ..solver.description import Model
from ..solver.grid import Interval
from ..targets.target import WIDEST
from .brownian import BrownianPath

STEERED_DRAWS = 2  # of each event: the wait for its first jump, and then that jump's marks
_HAZARD_MARGIN = 1.5  # a rate may rise on the way to the next date
_LEAST_FORCED = 1e-9  # chance, so that a rate of 0 leaves no wait of 0


class Branches(NamedTuple):
    """What decides the branches of one call, and the memory for them."""

    seed: Scalar
    stream: Scalar  # added to a path's index
    inner: Scalar  # how many inner samples; a multiple of 8
    columns: Scalar  # of `points`: a power of 2. Further dimensions take them again
    points: FlatArray  # (pair, column), as words
    # For each step: the share of the way left that it goes, and its deviation. An interval's last
    # step has no freedom, and holds the deviation of the whole increment.
    bridge: FlatArray
    # A fit must see further than the paths that use it will go. So it makes its paths' own rare
    # jumps commoner, and widens the increments of every fourth path. Otherwise these are 0 and 1.
    eagerness: Scalar
    spread: Scalar
    shifts: ScratchArray  # (dimension, 2, lane): the word of the path's own branch, and the shift
    path: ScratchArray
    jumps: JumpOverrides


def jump_dimensions(model: Model) -> int:
    """Return the uniforms of a branch that steer its jumps."""
    events = model.events
    return STEERED_DRAWS * len(events.names) * events.slots if events and events.is_random else 0


class BranchNoise:
    """Draws the branches of one vector of paths over one interval.

    The first dimensions are the whole increments. The jumps follow, and then each step's own.
    """

    def __init__(
        self, job: Branches, model: Model, index: Lanes, number: Lanes, interval: Interval
    ) -> None:
        self.job, self.model, self.index, self.number = job, model, index, number
        self.interval, self.steps = interval, to_word(interval.steps)
        self.path = BrownianPath(job.path, model.noise.draws, index.shape)
        self.leading = model.noise.draws + jump_dimensions(model) + model.has_random_jumps
        self.weight = Variable(lift(1.0), index.shape)
        with repeat(self.steps * (self.path.draws + 1) + self.leading) as dimension:
            words = philox(index + job.stream, (number << 32) | dimension, job.seed)
            for side, word in enumerate(words):
                job.shifts[(dimension * 2 + side) * self.path.width] = word

    def _uniform(self, branch: Lanes, dimension: Lanes | int) -> Lanes:
        """Return a coordinate of the branch, in (0, 1)."""
        job, is_own = self.job, branch.equals(0)
        side, pair = (select(is_own, 0, x) for x in (lift(1, branch.kind), (branch - 1) >> 1))
        shift = job.shifts.load((side + dimension * 2) * self.path.width, self.path.shape)
        point = job.points[pair * job.columns + ((job.columns - 1) & dimension)]
        return (one_to_two(shift ^ point) - 1.0) + 2.0**-53

    def draw(self, branch: Lanes) -> None:
        """Draw the Brownian path of a branch: first its end, and then each node given that.

        An antithetic pair covers both signs of the first increment, so its points need only one.
        """
        path, steps, bridge = self.path, self.steps, self.job.bridge
        first = to_word(self.interval.first_step) * 2
        spread = select((self.index & 3).equals(0), self.job.spread, 1.0)
        with repeat(path.draws) as j:
            u = self._uniform(branch, j)
            x = select(j.equals(0) & (branch > 0), u, u * 2.0 - 1.0)
            path[steps, j] = inverse_normal(x) * bridge[first + steps * 2 - 1] * spread
        with repeat(steps) as k:
            own = k * (path.draws + 1) + self.leading
            with repeat(select(k + 1 < steps, lift(path.draws, k.kind), 0)) as j:
                z = inverse_normal(self._uniform(branch, own + j) * 2.0 - 1.0)
                mean = fma(path[steps, j] - path[k, j], bridge[first + k * 2], path[k, j])
                path[k + 1, j] = fma(z, bridge[first + k * 2 + 1], mean)
            if self.model.noise.signs:
                path[k, path.draws] = self._uniform(branch, own + path.draws) - 0.5

    def steer_jumps(self, branch: Lanes, rates: Sequence[Lanes], lane: Lanes) -> None:
        """Write the first draws of the events, and set the branch's likelihood ratio.

        A rare jump would fall to few inner samples, and be most of their noise. So they are
        stratified by the first of the rare clocks whose wait is short, and half go to those strata.
        """
        events, first, table = self.model.events, self.model.noise.draws, self.job.jumps.table
        assert events is not None
        with repeat(jump_dimensions(self.model)) as i:
            table[i * WIDEST + lane] = self._uniform(branch, i + first + 1)
        strata = 2 ** max(len(rates) - 1, 0).bit_length()  # so that Sobol points fill them evenly
        length, is_own = self.interval.date - self.interval.start, branch.equals(0)
        share = select(is_own, self.job.eagerness / to_float(self.number + 1), 0.5) / strata
        picker, picked = self._uniform(branch, first), lift(False)
        weight, chance_left, share_left = lift(1.0), lift(1.0), lift(1.0)
        for clock, rate in enumerate(rates):
            chance = at_least(rate * length * _HAZARD_MARGIN, _LEAST_FORCED)
            is_rare = chance < 0.5 / strata
            chance = select(is_rare, chance, 0.0)
            is_short = is_rare & (picker >= share * clock) & (picker < share * (clock + 1))
            place = lane + clock * events.slots * WIDEST
            u = table.load(place, self.path.shape)
            otherwise = select(picked | is_own, u, u * (1.0 - chance))  # the wait is -log(u)
            table[place] = select(is_short, 1.0 - u * chance, otherwise)
            weight = select(is_short, chance_left * chance / share, weight)
            picked, chance_left = picked | is_short, chance_left * (1.0 - chance)
            share_left = share_left - select(is_rare, share, 0.0)
        self.weight.set(select(picked, weight, chance_left / share_left))
