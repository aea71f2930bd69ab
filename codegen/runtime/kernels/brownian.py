"""One Brownian path for each lane, from Philox or from scrambled Sobol points through a bridge."""

from __future__ import annotations

from typing import NamedTuple

from ..ir.control import Variable, either, repeat, repeat_while, when
from ..ir.lanes import Lanes, fma, lane_numbers, lift, select, to_float, to_word
from ..ir.memory import FlatArray, Memory, OutputArray, Scalar, ScratchArray
from ..math.elementary import exp, sqrt
from ..math.normal import inverse_normal, short_inverse_normal
from ..random.noise import NoiseStream, one_to_two, philox
from ..random.sobol import scrambled, sobol_word
from ..solver.grid import Segment, Timeline
from ..targets.backend import Shape
from ..targets.target import WIDEST


class Points(NamedTuple):
    """Which paths to draw."""

    seed: Scalar
    stream: Scalar  # added to a path's index, to keep levels independent
    first: Scalar
    each: Scalar  # paths in each replicate; a multiple of the width
    replicates: Scalar


class Sobol(NamedTuple):
    """The tables and scrambling keys of the Sobol points, and the bridge that they drive."""

    dimensions: Scalar  # 0 for plain Monte Carlo
    tables: FlatArray
    keys: FlatArray
    bridge: FlatArray  # rows of `BridgeRow`, in order of filling
    is_short: Scalar  # whether single precision will do for the normals
    skipped: Scalar = 0  # the first dimensions, which the jumps take


class Reflections(NamedTuple):
    """Householder reflections z - (v . z) v of the leading Sobol normals, where v . v = 2."""

    size: Scalar  # of each; 0 leaves the normals as they are
    number: Scalar
    vectors: FlatArray  # in the order of their use
    normals: ScratchArray


class Shifts(NamedTuple):
    """A mixture of drifts, for importance sampling. A path takes one, and a likelihood ratio."""

    number: Scalar  # 0 leaves the path as it is
    components: FlatArray  # rows of `Component`
    drifts: FlatArray  # (component, step, draw): added up to the end of that step
    speeds: FlatArray  # (component, step, draw): the drift's rate within it


class Component(NamedTuple):
    """One drift of a mixture."""

    below: Scalar  # the share of the paths that earlier components take
    offset: Scalar  # log(share) - (the integral of the squared rate) / 2


class DrawJob(NamedTuple):
    """All that decides the Brownian paths of one call, and the memory for them."""

    points: Points
    sobol: Sobol
    reflections: Reflections
    shifts: Shifts
    timeline: Timeline
    weights: OutputArray  # (replicate, path): filled if there are shifts
    is_given: Scalar  # whether the caller has chosen the paths
    given: FlatArray  # (step, draw, path): their increments
    path: ScratchArray  # for each node of the grid, the Brownian values and the next step's eta


class BridgeRow(NamedTuple):
    """A node of the Brownian path, given two that are known."""

    node: Scalar
    left: Scalar
    right: Scalar
    left_weight: Scalar
    right_weight: Scalar
    deviation: Scalar
    rank: Scalar  # coarse features come first, so that they get the best Sobol dimensions


class BrownianPath:
    """One vector's path, indexed by the node and the draw. The last column is eta."""

    def __init__(self, memory: Memory, draws: int, shape: Shape) -> None:
        self.memory, self.draws, self.shape, self.width = memory, draws, shape, shape.width

    def __getitem__(self, place: tuple[Lanes | int, Lanes | int]) -> Lanes:
        return self.memory.load(self._offset(*place), self.shape)

    def __setitem__(self, place: tuple[Lanes | int, Lanes | int], value: Lanes) -> None:
        self.memory[self._offset(*place)] = value

    def _offset(self, node: Lanes | int, column: Lanes | int) -> Lanes | int:
        return (node * (self.draws + 1) + column) * self.width


class PathGenerator:
    """Draws the path of one vector, no further than it is asked to."""

    def __init__(self, job: DrawJob, path: BrownianPath, first: Lanes, replicate: Lanes) -> None:
        self.job, self.path, self.first, self.replicate = job, path, first, replicate
        self.place = replicate * job.points.each + (first - job.points.first)  # among outputs
        self.noise = NoiseStream(path.draws, path.shape)
        self.ready, self.row = Variable(0), Variable(0)  # the last node drawn; the bridge's row
        self.segment, self.segment_end = Variable(-1), Variable(0)

    def draw_to(self, node: Lanes) -> None:
        """Draw the path up to this node at least. A shifted or given path is drawn whole."""
        job, steps = self.job, self.job.timeline.steps
        node = select((node > steps) | (job.shifts.number + job.is_given > 0), steps, node)
        with when(self.ready.get() < node):
            with when(job.is_given > 0):
                self._copy()
            with when((job.sobol.dimensions + job.is_given).equals(0)):
                self._forwards(node)
            with when(job.sobol.dimensions > 0):
                self._by_bridge(node)
            with when(job.shifts.number > 0):
                self._shift()
            self.ready.set(node)

    def fill_for_jumps(self, table: Memory) -> None:
        """Write the first Sobol dimensions to the table of `JumpOverrides`."""
        with repeat(self.job.sobol.skipped) as i:
            table[i * WIDEST + (self.first & (WIDEST - 1))] = self._uniform(i) * 0.5 + 0.5

    def _copy(self) -> None:
        """Add up the increments that the caller has chosen."""
        path, points = self.path, self.job.points
        with repeat(self.job.timeline.steps) as k, repeat(path.draws) as j:
            place = (k * path.draws + j) * points.each + (self.first - points.first)
            path[k + 1, j] = path[k, j] + self.job.given.load(place, path.shape)

    def _current_run(self) -> Segment:
        """Return the segment of the grid that is being drawn."""
        return self.job.timeline.segments.row(Segment, self.segment.get())

    def _forwards(self, node: Lanes) -> None:
        """Draw step by step, with the noise that `simulate` would use on this grid."""
        job, path, noise = self.job, self.path, self.noise
        index = job.points.stream + self.first + lane_numbers(path.shape)
        with repeat_while(lambda: self.ready.get() < node):
            start = self.ready.get()
            with when(start.equals(self.segment_end.get())):
                self.segment.set(self.segment.get() + 1)
                self.segment_end.set(start + to_word(self._current_run().steps))
            root = sqrt(self._current_run().step)
            end = select(self.segment_end.get() < node, self.segment_end.get(), node)
            with repeat(end - start) as i:
                k = start + i
                noise.draw_to(k, job.points.seed, index)
                with repeat(path.draws) as j:
                    path[k + 1, j] = fma(noise.standard(k, j), root, path[k, j])
                path[k, path.draws] = select(noise.forward(k), 1.0, -1.0)
            self.ready.set(end)

    def _uniform(self, dimension: Lanes) -> Lanes:
        """Return a coordinate of each path's Sobol point, in (-1, 1).

        Philox stands in when the dimensions run out.
        """
        (points, sobol, *_), shape = self.job, self.path.shape
        x = Variable(lift(0.0), shape)
        with when(dimension < sobol.dimensions):
            plain = sobol_word(sobol.tables, dimension, self.first, shape)
            x.set(scrambled(plain, sobol.keys, self.replicate * sobol.dimensions + dimension))
        with when(dimension >= sobol.dimensions, likely=False):
            index = points.stream + (self.replicate << 32) + self.first + lane_numbers(shape)
            x.set((one_to_two(philox(index, dimension, points.seed)[0]) * 2.0 - 3.0) + 2.0**-52)
        return x.get()

    def _normal(self, dimension: Lanes) -> Lanes:
        """Return the normal of a dimension, counted after those that the jumps take."""
        x, is_long = (
            self._uniform(dimension + self.job.sobol.skipped),
            self.job.sobol.is_short.equals(0),
        )
        return either(is_long, lambda: [inverse_normal(x)], lambda: [short_inverse_normal(x)])[0]

    def _by_bridge(self, node: Lanes) -> None:
        """Draw by the Brownian bridge.

        Rows are sorted by their left end, so that the path's start can be drawn alone.
        """
        job, path = self.job, self.path
        with when(self.row.get().equals(0)):
            self._draw_leading()

        def current() -> BridgeRow:
            return job.sobol.bridge.row(BridgeRow, self.row.get())

        z = Variable(lift(0.0), path.shape)
        with repeat_while(lambda: current().left < to_float(node)):
            row = current()
            left, right = to_word(row.left), to_word(row.right)
            with repeat(path.draws) as j:
                dimension = to_word(row.rank) * path.draws + j
                with when(dimension < job.reflections.size):
                    z.set(job.reflections.normals.load(dimension * path.width, path.shape))
                with when(dimension >= job.reflections.size):
                    z.set(self._normal(dimension))
                mean = path[left, j] * row.left_weight + path[right, j] * row.right_weight
                path[to_word(row.node), j] = fma(z.get(), row.deviation, mean)
            self.row.set(self.row.get() + 1)

    def _draw_leading(self) -> None:
        """Draw the leading normals, and reflect them."""
        (size, number, vectors, normals), shape = self.job.reflections, self.path.shape
        width = shape.width
        with repeat(size) as i:
            normals[i * width] = self._normal(i)
        with repeat(number) as m:
            height = Variable(lift(0.0), shape)
            with repeat(size) as i:
                height.set(fma(normals.load(i * width, shape), vectors[m * size + i], height.get()))
            with repeat(size) as i:
                z = normals.load(i * width, shape)
                normals[i * width] = fma(-height.get(), vectors[m * size + i], z)

    def _shift(self) -> None:
        """Add to each path one drift of the mixture, and write its likelihood ratio.

        That is the density of Brownian paths over the density of the mixture.
        """
        shifts, path, steps = self.job.shifts, self.path, self.job.timeline.steps
        size = steps * path.draws
        uniform, chosen = (
            self._uniform(size + self.job.sobol.skipped) * 0.5 + 0.5,
            Variable(0, path.shape),
        )
        with repeat(shifts.number) as c:
            taken = uniform >= shifts.components.row(Component, c).below
            chosen.set(select(taken, c * size, chosen.get()))
        with repeat(steps) as k, repeat(path.draws) as j:
            path[k + 1, j] = path[k + 1, j] + shifts.drifts[chosen.get() + (k * path.draws + j)]
        density = Variable(lift(0.0), path.shape)
        with repeat(shifts.number) as c:
            exponent = Variable(shifts.components.row(Component, c).offset, path.shape)
            with repeat(steps) as k, repeat(path.draws) as j:
                speed = shifts.speeds[c * size + k * path.draws + j]
                exponent.set(fma(path[k + 1, j] - path[k, j], speed, exponent.get()))
            density.set(density.get() + exp(exponent.get()))
        self.job.weights[self.place] = 1.0 / density.get()
