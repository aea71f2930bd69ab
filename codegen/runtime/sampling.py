"""The kernel of the estimators: one Brownian path, drawn once, and several walks along it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .control import Memory, Rows, Variable, repeat, rows_of, when
from .description import Dynamics, Model
from .elementary import sqrt
from .lanes import Lanes, fma, lane_numbers, lift, select, to_float, to_word
from .paths import scaled_noise
from .quasi import inverse_normal, scrambled, sobol_word
from .randomness import StepNoise, philox
from .watch import Watch


class Walk(NamedTuple):
    """One way to step along the shared path."""

    model: int = 0
    stride: int = 1  # fine steps in each of its own
    swap: int = 0  # 1 swaps the increments of each pair of fine steps
    flip: int = 0  # 1 negates eta


class SampleJob(NamedTuple):
    """Numbers and flat arrays outside the kernel; `Lanes` and `Memory` inside."""

    seed: Any
    stream: Any  # added to a path's index, to keep levels independent
    first: Any
    count: Any  # in each replicate; a multiple of the width
    replicates: Any
    steps: Any
    segments: Any  # (start, step, count) for each run of equal fine steps
    segment_count: Any
    walks: Any
    walk_count: Any
    dimensions: Any  # how many come from Sobol points; 0 for plain Monte Carlo
    tables: Any
    keys: Any
    bridge: Any  # (node, left, right, left weight, right weight, deviation), in order of filling
    mirror_nodes: Any  # 0 leaves the bridge as it is
    mirror: Any  # (weight, shift) for each node after the first
    x0: Any
    packed: Any
    path: Any  # scratch: for each node of the grid, the Brownian values and the next step's eta
    out: Any  # (walk, payoff, replicate, path)


class BrownianPath:
    def __init__(self, memory: Memory, draws: int, width: int) -> None:
        self.memory, self.draws, self.width = memory, draws, width

    def __getitem__(self, place: tuple[Lanes | int, Lanes | int]) -> Lanes:
        return self.memory.load(self._offset(*place), self.width)

    def __setitem__(self, place: tuple[Lanes | int, Lanes | int], value: Lanes) -> None:
        self.memory[self._offset(*place)] = value

    def _offset(self, node: Lanes | int, column: Lanes | int) -> Lanes | int:
        return (node * (self.draws + 1) + column) * self.width


def _draw_forwards(job: SampleJob, path: BrownianPath, index: Lanes) -> None:
    """The noise that `simulate` would use on this grid."""
    noise, taken = StepNoise(path.draws, path.width), Variable(0)
    with repeat(job.segment_count) as segment:
        root = sqrt(job.segments[segment * 3 + 1])
        with repeat(to_word(job.segments[segment * 3 + 2])):
            k = taken.get()
            noise.reach(k, job.seed, index)
            with repeat(path.draws) as j:
                path[k + 1, j] = fma(noise.standard(k, j), root, path[k, j])
            path[k, path.draws] = select(noise.forward(k), 1.0, -1.0)
            taken.set(k + 1)


def _draw_by_bridge(job: SampleJob, path: BrownianPath, first: Lanes, replicate: Lanes) -> None:
    """Coarse features first, so that they get the best dimensions; Philox when those run out."""
    word = Variable(0, path.width)
    with repeat(job.steps) as k:
        node, left, right = (to_word(job.bridge[k * 6 + i]) for i in range(3))
        from_left, from_right, deviation = (job.bridge[k * 6 + i] for i in range(3, 6))
        with repeat(path.draws) as j:
            dimension = k * path.draws + j
            with when(dimension < job.dimensions):
                plain = sobol_word(job.tables, dimension, first, path.width)
                word.set(scrambled(plain, job.keys, replicate * job.dimensions + dimension))
            with when(dimension >= job.dimensions):
                index = job.stream + (replicate << 32) + first + lane_numbers(path.width)
                word.set(philox(index, dimension, job.seed)[0])
            mean = path[left, j] * from_left + path[right, j] * from_right
            path[node, j] = fma(inverse_normal(word.get()), deviation, mean)


def _reflect(job: SampleJob, path: BrownianPath) -> None:
    """W - shift * (weights . W) for each driver: a reflection, under which W stays Brownian."""
    with repeat(path.draws) as j:
        height = Variable(lift(0.0), path.width)
        with repeat(job.mirror_nodes) as k:
            height.set(fma(path[k + 1, j], job.mirror[k * 2], height.get()))
        with repeat(job.mirror_nodes) as k:
            path[k + 1, j] = path[k + 1, j] - height.get() * job.mirror[k * 2 + 1]


def _walk_along(
    model: Model,
    dynamics: Dynamics,
    job: SampleJob,
    path: BrownianPath,
    walk: Sequence[Lanes],
    watch: Watch,
    alternate: bool,
) -> Rows:
    _, stride, swap, flip = walk
    start = dynamics.start([job.x0[i] for i in range(len(model.state))])
    carried, taken = rows_of(start, path.width), Variable(0)
    out = Rows(len(model.state) + model.payoffs, path.width)
    with repeat(job.segment_count) as segment:
        begin, fine, count = (job.segments[segment * 3 + k] for k in range(3))
        h = fine * to_float(stride)
        advance = dynamics.stepper(h)
        with repeat(to_word(count) / stride) as i:
            k, t = taken.get(), begin + to_float(i) * h
            node = (k ^ swap) * stride
            moves = [path[node + stride, j] - path[node, j] for j in range(model.draws)]
            dW, second = scaled_noise(model, moves, lift(1.0))
            if model.second_noise != "signs":
                eta: Any = second or True
            elif alternate:
                eta = ((k ^ flip) & 1).equals(0)
            else:
                eta = (path[k * stride, path.draws] > 0.0) ^ flip.equals(1)
            watch.probe(dynamics, carried, k, t, h)
            outcome = advance(carried.read(), t, dW, eta)
            carried.write(outcome.carried)
            watch.check(dynamics, outcome, t + h, ((k + 1) * stride).equals(job.steps), out)
            taken.set(k + 1)
    return out


def sample(models: Sequence[Model], width: int, alternate: bool, *arguments: Any) -> None:
    """The arguments are a `SampleJob`, then a report for each model."""
    job, reports = SampleJob(*arguments[: -len(models)]), arguments[-len(models) :]
    parameters = [job.packed[k] for k in range(len(models[0].defaults))]
    dynamics = [model.dynamics(parameters, job.packed) for model in models]
    path, n = BrownianPath(job.path, models[0].draws, width), len(models[0].state)
    with repeat(job.replicates) as replicate, repeat(job.count / width) as vector:
        first = job.first + vector * width
        index = first + lane_numbers(width)
        with when(job.dimensions.equals(0)):
            _draw_forwards(job, path, job.stream + index)
        with when(job.dimensions > 0):
            _draw_by_bridge(job, path, first, replicate)
            _reflect(job, path)
        with repeat(job.walk_count) as w:
            walk = [job.walks[w * len(Walk._fields) + k] for k in range(len(Walk._fields))]
            for number, model in enumerate(models):
                with when(walk[0].equals(number)):
                    watch = Watch(model, reports[number], index, index >= 0)
                    out = _walk_along(model, dynamics[number], job, path, walk, watch, alternate)
                    with repeat(model.payoffs) as j:
                        row = (w * model.payoffs + j) * job.replicates + replicate
                        job.out[row * job.count + vector * width] = out[j + n]
