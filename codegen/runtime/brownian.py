"""One Brownian path for each lane, from Philox or from scrambled Sobol points through a bridge."""

from __future__ import annotations

from typing import Any, NamedTuple

from .control import Memory, Variable, repeat, repeat_while, when
from .elementary import sqrt
from .grid import Segment, Timeline
from .lanes import Lanes, fma, lane_numbers, lift, select, to_float, to_word
from .quasi import inverse_normal, scrambled, sobol_word
from .randomness import NoiseStream, philox


class Points(NamedTuple):
    """Which paths to draw."""

    seed: Any
    stream: Any  # added to a path's index, to keep levels independent
    first: Any
    each: Any  # paths in each replicate; a multiple of the width
    replicates: Any


class Sobol(NamedTuple):
    dimensions: Any  # 0 for plain Monte Carlo
    tables: Any
    keys: Any
    bridge: Any  # rows of `BridgeRow`, in order of filling
    mirror_nodes: Any  # 0 leaves the bridge as it is
    mirror: Any  # a `MirrorRow` for each node after the first


class MirrorRow(NamedTuple):
    weight: Any
    shift: Any


class DrawJob(NamedTuple):
    points: Points
    sobol: Sobol
    timeline: Timeline
    path: Any  # scratch: for each node of the grid, the Brownian values and the next step's eta


class BridgeRow(NamedTuple):
    """A node of the Brownian path, given two that are known."""

    node: Any
    left: Any
    right: Any
    left_weight: Any
    right_weight: Any
    deviation: Any
    rank: Any  # coarse features come first, so that they get the best Sobol dimensions


class BrownianPath:
    def __init__(self, memory: Memory, draws: int, width: int) -> None:
        self.memory, self.draws, self.width = memory, draws, width

    def __getitem__(self, place: tuple[Lanes | int, Lanes | int]) -> Lanes:
        return self.memory.load(self._offset(*place), self.width)

    def __setitem__(self, place: tuple[Lanes | int, Lanes | int], value: Lanes) -> None:
        self.memory[self._offset(*place)] = value

    def _offset(self, node: Lanes | int, column: Lanes | int) -> Lanes | int:
        return (node * (self.draws + 1) + column) * self.width


class Drawing:
    """Draws the path of one vector, no further than it is asked to."""

    def __init__(self, job: DrawJob, path: BrownianPath, first: Lanes, replicate: Lanes) -> None:
        self.job, self.path, self.first, self.replicate = job, path, first, replicate
        self.noise = NoiseStream(path.draws, path.width)
        self.ready, self.row = Variable(0), Variable(0)  # the last node drawn; the bridge's row
        self.segment, self.segment_end = Variable(-1), Variable(0)

    def reach(self, node: Lanes) -> None:
        job = self.job
        node = select(
            (node > job.timeline.steps) | (job.sobol.mirror_nodes > 0), job.timeline.steps, node
        )
        with when(job.sobol.dimensions.equals(0)):
            self._forwards(node)
        with when(job.sobol.dimensions > 0):
            self._by_bridge(node)
            _reflect(job, self.path)
        self.ready.set(node)

    def _current_run(self) -> Any:
        return self.job.timeline.segments.row(Segment, self.segment.get())

    def _forwards(self, node: Lanes) -> None:
        """The noise that `simulate` would use on this grid."""
        job, path, noise = self.job, self.path, self.noise
        index = job.points.stream + self.first + lane_numbers(path.width)
        with repeat_while(lambda: self.ready.get() < node):
            start = self.ready.get()
            with when(start.equals(self.segment_end.get())):
                self.segment.set(self.segment.get() + 1)
                self.segment_end.set(start + to_word(self._current_run().steps))
            root = sqrt(self._current_run().step)
            end = select(self.segment_end.get() < node, self.segment_end.get(), node)
            with repeat(end - start) as i:
                k = start + i
                noise.reach(k, job.points.seed, index)
                with repeat(path.draws) as j:
                    path[k + 1, j] = fma(noise.standard(k, j), root, path[k, j])
                path[k, path.draws] = select(noise.forward(k), 1.0, -1.0)
            self.ready.set(end)

    def _by_bridge(self, node: Lanes) -> None:
        """Rows are sorted by their left end. Philox stands in when the dimensions run out."""
        job, path, first, replicate = self.job, self.path, self.first, self.replicate
        word = Variable(0, path.width)

        def current() -> Any:
            return job.sobol.bridge.row(BridgeRow, self.row.get())

        with repeat_while(lambda: current().left < to_float(node)):
            row = current()
            left, right = to_word(row.left), to_word(row.right)
            with repeat(path.draws) as j:
                dimension = to_word(row.rank) * path.draws + j
                with when(dimension < job.sobol.dimensions):
                    plain = sobol_word(job.sobol.tables, dimension, first, path.width)
                    word.set(
                        scrambled(
                            plain, job.sobol.keys, replicate * job.sobol.dimensions + dimension
                        )
                    )
                with when(dimension >= job.sobol.dimensions):
                    index = job.points.stream + (replicate << 32) + first + lane_numbers(path.width)
                    word.set(philox(index, dimension, job.points.seed)[0])
                mean = path[left, j] * row.left_weight + path[right, j] * row.right_weight
                path[to_word(row.node), j] = fma(inverse_normal(word.get()), row.deviation, mean)
            self.row.set(self.row.get() + 1)


def _reflect(job: DrawJob, path: BrownianPath) -> None:
    """W - shift * (weights . W) for each driver: a reflection, under which W stays Brownian."""
    with repeat(path.draws) as j:
        height = Variable(lift(0.0), path.width)
        with repeat(job.sobol.mirror_nodes) as k:
            height.set(fma(path[k + 1, j], job.sobol.mirror.row(MirrorRow, k).weight, height.get()))
        with repeat(job.sobol.mirror_nodes) as k:
            path[k + 1, j] = (
                path[k + 1, j] - height.get() * job.sobol.mirror.row(MirrorRow, k).shift
            )
