"""The kernel of the estimators: one Brownian path, drawn once, and several walks along it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .control import Memory, Rows, Variable, repeat, repeat_while, rows_of, when
from .description import Dynamics, Model, Outcome
from .elementary import sqrt
from .lanes import (
    WORD,
    Lanes,
    any_lane,
    count_lanes,
    fma,
    lane_numbers,
    lift,
    select,
    to_float,
    to_word,
)
from .paths import scaled_noise
from .quasi import inverse_normal, scrambled, sobol_word
from .randomness import StepNoise, philox
from .watch import Watch

_AHEAD = 32  # steps drawn at a time where paths can stop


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
    bridge: Any  # rows of `BridgeRow`, in order of filling
    mirror_nodes: Any  # 0 leaves the bridge as it is
    mirror: Any  # (weight, shift) for each node after the first
    x0: Any
    packed: Any
    path: Any  # scratch: for each node of the grid, the Brownian values and the next step's eta
    out: Any  # (walk, payoff, replicate, path)
    taken: Any  # one counter: the steps of paths that had not stopped
    traced: Any  # the nodes at which a pilot records its paths, in order, and then -1
    trace: Any  # (node, reading, path): the model's readings, then its Jacobian's entries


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


class _Drawing:
    """Draws the path of one vector, no further than it is asked to."""

    def __init__(self, job: SampleJob, path: BrownianPath, first: Lanes, replicate: Lanes) -> None:
        self.job, self.path, self.first, self.replicate = job, path, first, replicate
        self.noise = StepNoise(path.draws, path.width)
        self.ready, self.row = Variable(0), Variable(0)  # the last node drawn; the bridge's row
        self.segment, self.segment_end = Variable(-1), Variable(0)

    def reach(self, node: Lanes) -> None:
        job = self.job
        node = select((node > job.steps) | (job.mirror_nodes > 0), job.steps, node)
        with when(job.dimensions.equals(0)):
            self._forwards(node)
        with when(job.dimensions > 0):
            self._by_bridge(node)
            _reflect(job, self.path)
        self.ready.set(node)

    def _forwards(self, node: Lanes) -> None:
        """The noise that `simulate` would use on this grid."""
        job, path, noise = self.job, self.path, self.noise
        index = job.stream + self.first + lane_numbers(path.width)
        with repeat_while(lambda: self.ready.get() < node):
            start = self.ready.get()
            with when(start.equals(self.segment_end.get())):
                self.segment.set(self.segment.get() + 1)
                self.segment_end.set(start + to_word(job.segments[self.segment.get() * 3 + 2]))
            root = sqrt(job.segments[self.segment.get() * 3 + 1])
            end = select(self.segment_end.get() < node, self.segment_end.get(), node)
            with repeat(end - start) as i:
                k = start + i
                noise.reach(k, job.seed, index)
                with repeat(path.draws) as j:
                    path[k + 1, j] = fma(noise.standard(k, j), root, path[k, j])
                path[k, path.draws] = select(noise.forward(k), 1.0, -1.0)
            self.ready.set(end)

    def _by_bridge(self, node: Lanes) -> None:
        """Rows are sorted by their left end. Philox stands in when the dimensions run out."""
        job, path, first, replicate = self.job, self.path, self.first, self.replicate
        word, size = Variable(0, path.width), len(BridgeRow._fields)

        def current() -> BridgeRow:
            return BridgeRow(*(job.bridge[self.row.get() * size + i] for i in range(size)))

        with repeat_while(lambda: current().left < to_float(node)):
            row = current()
            left, right = to_word(row.left), to_word(row.right)
            with repeat(path.draws) as j:
                dimension = to_word(row.rank) * path.draws + j
                with when(dimension < job.dimensions):
                    plain = sobol_word(job.tables, dimension, first, path.width)
                    word.set(scrambled(plain, job.keys, replicate * job.dimensions + dimension))
                with when(dimension >= job.dimensions):
                    index = job.stream + (replicate << 32) + first + lane_numbers(path.width)
                    word.set(philox(index, dimension, job.seed)[0])
                mean = path[left, j] * row.left_weight + path[right, j] * row.right_weight
                path[to_word(row.node), j] = fma(inverse_normal(word.get()), row.deviation, mean)
            self.row.set(self.row.get() + 1)


def _reflect(job: SampleJob, path: BrownianPath) -> None:
    """W - shift * (weights . W) for each driver: a reflection, under which W stays Brownian."""
    with repeat(path.draws) as j:
        height = Variable(lift(0.0), path.width)
        with repeat(job.mirror_nodes) as k:
            height.set(fma(path[k + 1, j], job.mirror[k * 2], height.get()))
        with repeat(job.mirror_nodes) as k:
            path[k + 1, j] = path[k + 1, j] - height.get() * job.mirror[k * 2 + 1]


def _tracer(
    dynamics: Dynamics, job: SampleJob, carried: Rows, offset: Lanes
) -> Callable[[Lanes, Lanes], None]:
    """record(node, t) writes the readings if that node is traced. t picks the piece in time."""
    done = Variable(0)

    def record(node: Lanes, t: Lanes) -> None:
        assert dynamics.readings is not None
        with when(job.traced[done.get()].equals(node), likely=False):
            jacobian = dynamics.jacobian(carried.read(), t) if dynamics.jacobian else []
            values = rows_of([*dynamics.readings(carried.read()), *jacobian], carried.width)
            with repeat(values.count) as i:
                job.trace[(done.get() * values.count + i) * job.count + offset] = values[i]
            done.set(done.get() + 1)

    return record


def _walk_along(
    model: Model,
    dynamics: Dynamics,
    job: SampleJob,
    drawing: _Drawing,
    walk: Sequence[Lanes],
    watch: Watch,
    alternate: bool,
) -> Rows:
    """A path that has stopped keeps its numbers, and a vector of such paths takes no more steps."""
    _, stride, swap, flip = walk
    path = drawing.path
    start = dynamics.start([job.x0[i] for i in range(len(model.state))])
    carried, taken, last = rows_of(start, path.width), Variable(0), Variable(job.steps)
    out = Rows(len(model.state) + model.payoffs, path.width)
    record = _tracer(dynamics, job, carried, drawing.first - job.first)
    record(lift(0, WORD), job.segments[0] + job.segments[1] * 0.5)
    with repeat(job.segment_count) as segment:
        begin, fine, count = (job.segments[segment * 3 + k] for k in range(3))
        h = fine * to_float(stride)
        advance, before = dynamics.stepper(h), taken.get()
        end = before + to_word(count) / stride
        with repeat_while(lambda: (taken.get() < end) & (taken.get() < last.get())):
            k = taken.get()
            t, node = begin + to_float(k - before) * h, (k ^ swap) * stride
            if dynamics.running is not None:
                with when(node + stride > drawing.ready.get(), likely=False):
                    drawing.reach(node + stride + _AHEAD)
            moves = [path[node + stride, j] - path[node, j] for j in range(model.draws)]
            dW, second = scaled_noise(model, moves, lift(1.0))
            if model.second_noise != "signs":
                eta: Any = second or True
            elif alternate:
                eta = ((k ^ flip) & 1).equals(0)
            else:
                eta = (path[k * stride, path.draws] > 0.0) ^ flip.equals(1)
            due = ((k + 1) * stride).equals(job.steps)
            if dynamics.running is not None:
                running = lift(dynamics.running(carried.read())[0])
                watch.alive.set(watch.alive.get() & running)
                job.taken[0] = job.taken[0] + count_lanes(running)
            if model.stability and model.stability.order:  # a pilot judges a closed form's rates
                watch.probe(dynamics, carried, k, t, h)
            outcome = advance(carried.read(), t, dW, eta)
            if dynamics.running is not None:
                outcome = _held(outcome, carried, running)
                goes_on = any_lane(lift(dynamics.running(list(map(lift, outcome.carried)))[0]))
                due = due | (~goes_on & (job.traced[0] < 0))
                last.set(select(due, 0, job.steps))
            carried.write(outcome.carried)
            watch.check(dynamics, outcome, t + h, due, out)
            record(k + 1, t + h * 0.5)
            taken.set(k + 1)
    if dynamics.running is None:
        job.taken[0] = job.taken[0] + taken.get() * path.width
    return out


def _held(outcome: Outcome, carried: Rows, running: Lanes) -> Outcome:
    pairs = zip(outcome.carried, carried.read(), strict=True)
    return outcome._replace(carried=[select(running, new, old) for new, old in pairs])


def sample(models: Sequence[Model], width: int, alternate: bool, *arguments: Any) -> None:
    """The arguments are a `SampleJob`, then a report for each model."""
    job, reports = SampleJob(*arguments[: -len(models)]), arguments[-len(models) :]
    parameters = [job.packed[k] for k in range(len(models[0].defaults))]
    dynamics = [model.dynamics(parameters, job.packed) for model in models]
    path, n = BrownianPath(job.path, models[0].draws, width), len(models[0].state)
    with repeat(job.replicates) as replicate, repeat(job.count / width) as vector:
        first = job.first + vector * width
        index, drawing = first + lane_numbers(width), _Drawing(job, path, first, replicate)
        if any(each.running is None for each in dynamics):
            drawing.reach(job.steps)
        with repeat(job.walk_count) as w:
            walk = [job.walks[w * len(Walk._fields) + k] for k in range(len(Walk._fields))]
            for number, model in enumerate(models):
                with when(walk[0].equals(number)):
                    watch = Watch(model, reports[number], index, index >= 0)
                    out = _walk_along(model, dynamics[number], job, drawing, walk, watch, alternate)
                    with repeat(model.payoffs) as j:
                        row = (w * model.payoffs + j) * job.replicates + replicate
                        job.out[row * job.count + vector * width] = out[j + n]
