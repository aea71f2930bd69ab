"""The kernels of a generated module. Each takes a vector of paths through every step."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .control import Memory, Rows, Variable, repeat, repeat_while, rows_of, when
from .description import Model
from .elementary import sqrt
from .lanes import (
    FLOAT,
    Lanes,
    Real,
    count_lanes,
    lane_numbers,
    lift,
    rounded,
    select,
    to_word,
)
from .randomness import StepNoise
from .watch import Watch

NORMAL, THREE_POINT, GIVEN = range(3)


class PathJob(NamedTuple):
    """Numbers and flat arrays outside a kernel; `Lanes` and `Memory` inside."""

    first: Any
    last: Any
    stop: Any
    report: Any
    source: Any  # NORMAL, THREE_POINT or GIVEN
    seed: Any
    dW: Any
    second: Any  # signs, areas or normals, shaped as `integrate` takes them
    steps: Any
    segments: Any
    segment_count: Any
    saves: Any
    save_count: Any
    x0: Any
    x0_stride: Any
    packed: Any
    sweep: Any
    out: Any


def scaled_noise(
    model: Model, standard: Sequence[Lanes], h: Lanes, given: Real = False
) -> tuple[list[Lanes], list[Lanes]]:
    """The increments, and the areas or second normals if the scheme has them."""
    d, share = model.drivers, 1 / math.sqrt(12) if model.second_noise == "areas" else 1.0
    root, second = select(given, 1.0, sqrt(h)), select(given, 1.0, sqrt(h) * share)
    return [rounded(z * root) for z in standard[:d]], [rounded(z * second) for z in standard[d:]]


def store_by_path(rows: Rows, out: Memory, offset: Lanes, stride: Lanes, present: Lanes) -> None:
    with repeat(present) as lane, repeat(rows.count) as i:
        out[offset + lane * stride + i] = rows.memory[i * rows.width + lane]


def _next_noise(model: Model, job: PathJob, noise: StepNoise, path: Lanes, k: Lanes) -> None:
    d, given = model.drivers, job.source.equals(GIVEN)
    with when(~given):
        noise.reach(k, job.seed, path, job.source.equals(THREE_POINT))
    with when(given):
        row = path * job.steps + k
        with repeat(d) as j:
            noise.give(k, j, job.dW[row * d + j])
            if not model.has_signs:
                noise.give(k, j + d, job.second[row * d + j])
        if model.second_noise == "signs":
            noise.give_sign(k, job.second[row])


def walk(model: Model, width: int, swept: bool, alternate: bool, *arguments: Any) -> None:
    """The kernel of `simulate` and `integrate`."""
    job, n = PathJob(*arguments), len(model.state)
    scalars = range(len(model.defaults))
    if not swept:
        dynamics = model.dynamics([job.packed[k] for k in scalars], job.packed)
    with repeat((job.last - job.first + (width - 1)) / width) as vector:
        first = job.first + vector * width
        present = first + lane_numbers(width) < job.last
        path = select(present, first + lane_numbers(width), first)
        if swept:
            places = [
                to_word(job.sweep[2 * k]) + path * to_word(job.sweep[2 * k + 1]) for k in scalars
            ]
            dynamics = model.dynamics([job.sweep[place] for place in places], job.packed)
        state = Rows(n, width)
        with repeat(n) as i:
            state[i] = job.x0[path * job.x0_stride + i]
        carried = rows_of(dynamics.start(state.read()), width)
        watch, noise = Watch(model, job.report, path, present), StepNoise(model.draws, width)
        taken, saved = Variable(0), Variable(0)
        with repeat(job.segment_count) as segment:
            start, h, count = (job.segments[segment * 3 + k] for k in range(3))
            advance, clock = dynamics.stepper(h), Variable(0.0, kind=FLOAT)

            def step(k: Lanes, t: Lanes, forward: Any) -> None:
                dW, second = scaled_noise(
                    model,
                    [noise.standard(k, j) for j in range(model.draws)],
                    h,
                    job.source.equals(GIVEN),
                )
                outcome = advance(carried.read(), t, dW, forward if model.has_signs else second)
                carried.write(outcome.carried)
                watch.check(dynamics, outcome, t + h, job.saves[saved.get()].equals(k + 1), state)

            with repeat_while(lambda: (clock.get() < count) & job.stop.poll(0).equals(0)):
                k, t = taken.get(), start + clock.get() * h
                _next_noise(model, job, noise, path, k)
                watch.probe(dynamics, carried, k, t, h)
                if alternate:  # every lane has the same order, so the other is never computed
                    for half in (0, 1):
                        with when((k & 1).equals(half)):
                            step(k, t, half == 0)
                else:
                    step(k, t, noise.forward(k))
                taken.set(k + 1)
                clock.set(clock.get() + 1.0)
                with repeat_while(lambda: job.saves[saved.get()].equals(k + 1)):
                    offset = (first * job.save_count + job.saves[saved.get() + 1]) * n
                    store_by_path(state, job.out, offset, job.save_count * n, count_lanes(present))
                    saved.set(saved.get() + 2)


def record_noise(model: Model, width: int, *arguments: Any) -> None:
    """The kernel of `noise`."""
    begin, last, stop, source, seed, steps, h, dW, second = arguments
    d = model.drivers
    with repeat((last - begin + (width - 1)) / width) as vector:
        first = begin + vector * width
        path = first + lane_numbers(width)
        present = count_lanes(path < last)
        noise = StepNoise(model.draws, width)
        with repeat(select(stop.poll(0).equals(0), steps, 0)) as k:
            noise.reach(k, seed, path, source.equals(THREE_POINT))
            increments, others = scaled_noise(
                model, [noise.standard(k, j) for j in range(model.draws)], h
            )
            if model.has_signs:
                others = [select(noise.forward(k), 1.0, -1.0)]
            for values, out, size in ((increments, dW, d), (others, second, len(others))):
                rows = rows_of(values, width)
                store_by_path(rows, out, (first * steps + k) * size, steps * size, present)


def single_step(model: Model, *arguments: Any) -> Lanes:
    """The body of `step`: one path, in place. It gives whether the new state is valid."""
    x, t, h, dW, eta, packed = arguments
    if any(array.kind != FLOAT for array in arguments if isinstance(array, Memory)):
        raise TypeError("step takes arrays of float64")
    dynamics = model.dynamics([packed[k] for k in range(len(model.defaults))], packed)
    second = eta > 0.0 if model.has_signs else [eta[j] for j in range(model.drivers)]
    carried = dynamics.start([x[i] for i in range(len(model.state))])
    increments = [dW[j] for j in range(model.drivers)]
    outcome = dynamics.stepper(h)(rows_of(carried).read(), t, increments, second)
    for i, value in enumerate(dynamics.finish(rows_of(outcome.carried).read())):
        x[i] = value
    return lift(outcome.valid)
