"""The noise that takes one vector of particles from a row of the data to the next.

It is drawn once for a particle, its mirror image and their copies on a coarser grid. A draw's
*total* is its sum over the steps, scaled to a standard normal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..ir.control import Variable, repeat
from ..ir.lanes import Lanes, fma, lift, select, to_float, to_word
from ..ir.memory import Memory, Rows
from ..math.elementary import floor, log, sqrt
from ..math.normal import normal_quantile
from ..random.noise import in_parts, one_to_two, philox
from ..random.short_normals import four_normals
from ..solver.description import Model
from ..targets.backend import WORD, Shape

_SHARED_DRAW = 2**32 - 1  # in place of the number of four normals, which never gets so far
# The strides of the first drivers' lattices. Quadratic irrationals keep multiples well apart.
_LATTICE = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1, math.sqrt(3) - 1
# A total z becomes z·(1 + u/(1 + u)), with u this times z⁴. Then one particle in 300 moves 5
# deviations and hardly any moves 9, for 8% of the effective sample.
TAIL_STRETCH = 1 / 16


class RowSeed(NamedTuple):
    """What counts the noise of one filter on one row."""

    seed: Lanes
    stream: Lanes  # added to a particle's index
    row: Lanes

    def shared_uniform(self, number: int) -> Lanes:
        """Return a number in [1, 2) that all the particles share."""
        counter = (self.row << 32) | lift(_SHARED_DRAW, WORD)
        return one_to_two(philox(self.stream + number, counter, self.seed)[0])


class RowNoise:
    """The normals and signs of each step, in memory that is laid out as (step, draw, 2, lane)."""

    def __init__(self, memory: Memory, model: Model, steps: Lanes, shape: Shape) -> None:
        self.memory, self.kind, self.steps, self.shape = memory, model.noise, steps, shape
        self.totals = Rows(model.noise.draws, shape)
        self.share = select(steps > 0.0, 1.0 / sqrt(steps), 0.0)  # of each step in a total

    def _place(self, step: Lanes, draw: Lanes | int) -> Lanes:
        return (step * self.kind.draws + draw) * 2 * self.shape.width

    def normal(self, step: Lanes, draw: Lanes | int) -> Lanes:
        return self.memory.load(self._place(step, draw), self.shape)

    def sign(self, step: Lanes) -> Lanes:
        return self.memory.load(self._place(step, 0) + self.shape.width, self.shape)

    def draw(self, seed: RowSeed, index: Lanes) -> None:
        """Draw the noise of the particles with these indices."""
        width, steps = self.shape.width, to_word(self.steps)
        with repeat((steps * self.kind.draws + 3) >> 2) as four, in_parts(index) as (part, lane):
            words = philox(part + seed.stream, (seed.row << 32) | four, seed.seed)
            for k, normal in enumerate(four_normals(*words)):
                self.memory[(four * 8 + 2 * k) * width + lane] = normal
                if self.kind.signs:
                    sign = select((words[1] & (4 << k)) > 0, 1.0, -1.0)
                    self.memory[(four * 8 + 2 * k + 1) * width + lane] = sign
        with repeat(self.kind.draws) as j:
            total = Variable(lift(0.0), self.shape)
            with repeat(steps) as step:
                total.set(total.get() + self.normal(step, j))
            self.totals[j] = total.get() * self.share

    def reshape(self, seed: RowSeed, pair: Lanes, is_ordered: Lanes, stretch: Lanes) -> None:
        """Give these pairs other totals of the first drivers, and keep their bridges.

        Ordered ones take them from a shifted lattice. Then the tails are stretched, as importance
        sampling, so that some particles meet a reading that only a far move explains.
        """
        self.log_weight = lift(0.0)
        for j, stride in enumerate(_LATTICE[: self.kind.draws]):
            point = fma(to_float(pair), stride, seed.shared_uniform(j + 1))
            z = select(is_ordered, normal_quantile(point - floor(point)), self.totals[j])
            u = select(self.steps > 0.0, (z * z) * (z * z) * stretch, 0.0)
            growth = u / (u + 1.0)
            total, slope = fma(z, growth, z), fma(growth, 5.0 - 4.0 * growth, 1.0)
            self.log_weight += log(slope) + (z - total) * (z + total) * 0.5
            change, self.totals[j] = (total - self.totals[j]) * self.share, total
            with repeat(to_word(self.steps)) as step:
                self.memory[self._place(step, j)] = self.normal(step, j) + change
