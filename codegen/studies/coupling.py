"""One Brownian path on several grids, a batch of paths at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from types import ModuleType
from typing import Any

import numpy as np

from ..runtime.data.arguments import real_number, seed_key, whole_number
from ..runtime.host.inputs import read_parameters, read_start
from ..runtime.solver.description import StepNoise
from ..runtime.solver.grid import time_grid

Noise = tuple[np.ndarray, np.ndarray]

_BATCH = 2**20  # numbers in the largest array of a batch
_MOST_STEPS = 2**20


@dataclass(frozen=True)
class Study:
    """What every grid of a study shares."""

    module: ModuleType
    T: float
    steps: tuple[int, ...]
    paths: int
    start: np.ndarray
    params: Mapping[Any, Any] | None
    seed: int
    threads: int | None

    def batches(self, finest: int) -> Iterator[tuple[int, np.random.Generator]]:
        """Each batch's number of paths, and the source of its seeds."""
        per_path = max(
            finest * self.module._MODEL.noise.draws, len(self.start) * len(self.steps), 16
        )
        size, seeds = max(_BATCH // per_path, 8), np.random.default_rng(self.seed)
        for first in range(0, self.paths, size):
            yield min(size, self.paths - first), seeds

    def coupled(self, counts: Sequence[int], paths: int, seeds: np.random.Generator) -> list[Noise]:
        """The noise of the same paths at each number of steps."""
        finest = math.lcm(*counts)
        known = {finest: self.module.noise(self.T, finest, paths, seed=seeds.integers(2**63))}
        for count in sorted(set(counts) - {finest}, reverse=True):
            nearest = min(other for other in known if other % count == 0)
            known[count] = coarsen(self.module._MODEL.noise, known[nearest], nearest // count)
        return [known[count] for count in counts]

    def integrate(self, noise: Noise) -> np.ndarray:
        return self._call(self.module.integrate, noise[0].shape[1], *noise)

    def simulate(self, count: int, paths: int, **options: Any) -> np.ndarray:
        return self._call(self.module.simulate, count, count, paths, **options)

    def _call(self, run: Any, count: int, *arguments: Any, **options: Any) -> np.ndarray:
        options |= {"x0": self.start, "params": self.params, "threads": self.threads}
        try:
            return real_form(self.module, run(self.T, *arguments, **options))
        except self.module.DomainError as error:
            error.add_note(
                f"This happened in one batch of the study, on the grid of {count} steps."
            )
            raise


def real_form(module: ModuleType, states: Any) -> Any:
    """The states with each complex variable as its two parts."""
    model = module._MODEL
    return model.layout.parted(states, model.state) if model.layout else states


def read_study(
    module: ModuleType,
    T: Any,
    steps: Any,
    paths: Any,
    x0: Any,
    params: Any,
    seed: Any,
    threads: Any,
) -> Study:
    if isinstance(steps, str) or not np.iterable(steps):
        raise TypeError(
            f"steps must list the step counts to compare, as in [4, 8, 16], not {steps!r}"
        )
    counts = tuple(sorted({whole_number("each of steps", n, 1, _MOST_STEPS) for n in steps}))
    if len(counts) < 2:
        raise ValueError("steps must hold at least two different step counts, as in [4, 8, 16]")
    T, setup = real_number("T", T), read_parameters(module._MODEL, params, None).setup
    for count in counts:
        if setup.breakpoints and (
            missed := time_grid(T, count, 0.0, None, setup.breakpoints).inserted
        ):
            raise ValueError(
                f"the model changes at t = {missed[0]:.12g}, inside one of {count} equal steps, "
                "but a study needs each such time on all its grids. "
                + _advice_on_steps([t / T for t in setup.breakpoints(0, T) if 0 < t < T])
            )
    start = read_start(module._MODEL, setup, x0, None)
    paths = whole_number("paths", paths, 100)  # fewer give no trustworthy standard error
    return Study(module, T, counts, paths, start, params, seed_key(seed) % 2**64, threads)


def _advice_on_steps(shares: Sequence[float]) -> str:
    fractions = [Fraction(share).limit_denominator(10_000) for share in shares]
    base = math.lcm(*(fraction.denominator for fraction in fractions))
    if base > 10_000 or any(abs(f - s) > 1e-13 for f, s in zip(fractions, shares, strict=True)):
        return "Choose a T of which those times are simple fractions"
    return f"Use multiples of {base}, as in steps={[base, 2 * base, 4 * base, 8 * base]}"


def reference_steps(steps: Sequence[int], refine: Any) -> tuple[int, ...]:
    """The reference grid and one half as fine, which shows how much the reference matters."""
    refine = whole_number("refine", refine, 4)
    common = 2 * common_steps(steps)
    fine = common * math.ceil(refine * steps[-1] / common)
    if fine > _MOST_STEPS:
        raise ValueError(
            f"the reference grid would have {fine:,} steps, and the most is {_MOST_STEPS:,}. "
            "Lower refine or the largest of steps"
        )
    return fine, fine // 2


def common_steps(steps: Sequence[int]) -> int:
    common = math.lcm(*steps)
    if common > min(64 * steps[-1], _MOST_STEPS):
        raise ValueError(
            f"a grid that holds all of steps={list(steps)} needs {common:,} steps. "
            "Choose counts that divide one another, as in [4, 8, 16]"
        )
    return common


def coarsen(kind: StepNoise, noise: Noise, factor: int) -> Noise:
    """Join every `factor` steps into one, with the law that the scheme's own noise has there."""

    def joined(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        paths, steps, drivers = values.shape
        groups = values.reshape(paths, steps // factor, factor, drivers)
        if factor == 2:  # many times faster than a product of so many tiny matrices
            return weights[0] * groups[:, :, 0] + weights[1] * groups[:, :, 1]
        return weights @ groups

    (dW, second), ones = noise, np.ones(factor)
    if kind.paired and second.shape[2] > dW.shape[2]:  # the last column seeds the jumps
        dW, joint = coarsen(kind, (dW, second[..., :-1]), factor)
        return dW, np.concatenate([joint, second[:, ::factor, -1:]], axis=2)
    if kind.normals:
        second = joined(second, ones)
    elif kind.areas:  # H = mean(Hᵢ) + Σ ΔWᵢ (m + 1 − 2i)/(2m), for i = 1 … m
        lean = (factor - 1 - 2 * np.arange(factor)) / (2 * factor)
        second = joined(second, ones / factor) + joined(dW, lean)
    else:
        second = second[:, ::factor]
    return joined(dW, ones), second
