"""A share of the sampling, as data that any thread or worker can run. No SymPy is needed here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.solver.grid import Grid
from ...runtime.targets.target import WIDEST
from .design import Design, KnownMeans
from .moments import Moments

BLOCK = WIDEST  # sample counts are multiples of it
WHOLE_PATH = 2**24  # chances are added up in whole parts, so that no order of sums changes a bit


@dataclass(frozen=True)
class Pass:
    """The entries of a strip that share their walks. The kernel is called once for each pass."""

    scalars: np.ndarray  # the first numbers of `packed`
    constants: np.ndarray  # (entry, constant)
    dates: np.ndarray  # (entry, date): its place among the cuts
    payoffs: np.ndarray  # the places of those that it gives
    forms: np.ndarray  # of each of those
    entries: np.ndarray  # likewise, counted within the pass

    def is_in_order(self, forms: int) -> bool:
        """Whether the kernel's results for so many forms are its payoffs, as they stand."""
        count = len(self.constants)
        return np.array_equal(self.forms * count + self.entries, np.arange(forms * count))


@dataclass(frozen=True)
class Scenario:
    packed: np.ndarray
    x0: np.ndarray
    cuts: Sequence[float]  # 0, the dates and breakpoints, and T
    params: Mapping[str, Any]  # what was packed, by name
    fixings: int = 0  # how many of the module's breakpoints, from the first, are fixing dates
    passes: Sequence[Pass] = ()  # if the payoffs are a strip


@dataclass(frozen=True)
class Difference:
    """A derivative from scenarios: its weights at the bump and at twice the bump."""

    block: int  # of the outputs that are differenced: 0 for the payoffs, or a pathwise derivative's
    fine: dict[int, float]  # the first scenario's weight is implied
    coarse: dict[int, float]
    known: tuple[KnownMeans, KnownMeans] | None = None  # the controls' differences, likewise


@dataclass(frozen=True)
class Forcing:
    """What a pilot does to the first jump of each event."""

    hurry: np.ndarray  # a factor on the wait for it
    uniforms: np.ndarray | None = None  # (event, slot, path % WIDEST): its draws, unless NaN


@dataclass(frozen=True)
class Task:
    source: str
    design: Design
    grid: Grid
    seed: int
    stream: int
    first: int
    count: int
    scenarios: Sequence[Scenario]  # the first is the one asked for
    differences: Sequence[Difference]
    payoffs: int
    function: Callable[[np.ndarray], np.ndarray] | None  # of the state, for a NumPy payoff
    single_precision: bool = False  # whether Sobol normals may be of single precision
    forcing: Forcing | None = None
    has_sums: bool = False  # whether the adjoints of tables are added up
    counts_survivors: bool = False  # of each barrier, at the horizon
    chunk: int = 2**62  # the most paths whose moments are taken in one piece


@dataclass(frozen=True)
class Done:
    moments: Moments
    reports: list[np.ndarray]  # one for each model
    steps: int  # taken by paths that had not stopped
    event_counts: np.ndarray | int  # with their exposures, over all walks of the first scenario
    sums: np.ndarray | int  # (feature, payoff, group, place in `packed`), of that scenario
    survivors: np.ndarray | int  # (pass, barrier), on its first walk, in parts of a `WHOLE_PATH`
