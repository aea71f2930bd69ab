"""The time grid: equal steps, with saving times and breakpoints inserted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..data.arguments import real_array, real_number, whole_number
from ..data.labels import UserData
from ..ir.lanes import Lanes, to_word
from ..ir.memory import FlatArray, Memory, Record, Scalar
from .dynamics import Span

MOST_STEPS = 2**32  # that the counters of the noise can tell apart
FIRST_SCAN, FINEST_SCAN = 40_503, 2**24  # times at which a switch is read: 0.5 ms, and 0.2 s
GOLDEN = (1 + 5**0.5) / 2  # so the second scan has 65,535 cells
BISECTIONS = 64  # down to neighbouring floats, so that two switches at one time give one time
BESIDE = 1e-10  # of the horizon: clear of rounding, and within any pulse that a step could take
ON_GRID, _SINGLE = 1e-13, 2e-7  # of the largest time: its rounding, as a double and as a float32

Breakpoints = Callable[[float, float], Sequence[float]]  # (t0, T) -> the times between them
Switch = Callable[[ArrayLike], np.ndarray]  # of time, and constant but for its jumps


class Segment(NamedTuple):
    """A run of equal steps."""

    start: Scalar
    step: Scalar
    steps: Scalar


class Save(NamedTuple):
    """A time at which the state is saved."""

    taken: Scalar  # steps before it; -1 ends the list
    slot: Scalar  # of the output


class Timeline(NamedTuple):
    """A grid as a kernel takes it."""

    steps: Scalar
    segments: FlatArray
    segment_count: Scalar

    def span(self) -> Span:
        """Return the first time and the last, inside a kernel."""
        first, last = (self.segments.row(Segment, k) for k in (0, self.segment_count - 1))
        return first.start, last.start + last.step * last.steps


class _RowsFrom(NamedTuple):
    """The rows of an array, counted from a given one."""

    memory: Memory
    first: Lanes

    def row(self, layout: type[Record], index: Lanes | int) -> Record:
        return self.memory.row(layout, self.first + index)


class Interval(NamedTuple):
    """The steps up to a date, from the one before it or from the start."""

    start: Scalar
    date: Scalar
    first_segment: Scalar
    segments: Scalar
    first_step: Scalar
    steps: Scalar
    sparsity: Scalar  # of a date of exercise: 1 if it is among every second, 2 if every fourth

    def timeline(self, segments: Memory) -> Timeline:
        """Return its part of a grid's segments, inside a kernel."""
        own = _RowsFrom(segments, to_word(self.first_segment))
        return Timeline(to_word(self.steps), own, to_word(self.segments))


class Grid(NamedTuple):
    """The steps of a run, as segments of equal ones, and the times that are saved."""

    segments: np.ndarray  # rows of `Segment`, flattened
    saves: np.ndarray  # rows of `Save`, in order and flattened
    steps: int  # with the inserted ones
    inserted: Sequence[float]

    @property
    def runs(self) -> Segment:
        """The segments, with an array for each field."""
        return Segment(*self.segments.reshape(-1, len(Segment._fields)).T)

    @property
    def timeline(self) -> Timeline:
        """The part of it that a kernel takes."""
        return Timeline(self.steps, self.segments, len(self.segments) // len(Segment._fields))


def saved_at_start(saves: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the slots that are saved before any step, which no kernel fills, and the rest."""
    slots = []
    while saves[0] == 0:
        slots.append(saves[1])
        saves = saves[len(Save._fields) :]
    return slots, saves


def _brackets(
    switch: Switch, t0: float, T: float, also: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times just before and after each change of a switch, among those of a scan and `also`.

    A scan that is too coarse for a period sees a slower one. So finer scans, whose spacings are no
    fractions of one another, follow until one finds no more changes than the last.
    """
    cells, found = FIRST_SCAN, None
    while cells <= FINEST_SCAN:
        scan = np.linspace(t0, T, cells + 1)
        scan = np.union1d(scan, also) if also.size else scan
        values = switch(scan)
        changes = np.flatnonzero(values[:-1] != values[1:])
        if found and len(changes) <= len(found[0]):
            return found
        cells, found = round(cells * GOLDEN), (scan[changes], scan[changes + 1])
    raise ValueError(
        f"a coefficient switches in time too often, or too briefly, for a scan of {FINEST_SCAN:,} "
        f"times between {t0:g} and {T:g} to find every switch. Simulate a shorter time in each call"
    )


class KnotTimes(NamedTuple):
    """The times at which an argument of a table passes its knots."""

    knots: np.ndarray
    time_of: Callable[[ArrayLike], np.ndarray]

    def near(self, t0: float, T: float) -> list[float]:
        """Return those between t0 and T or not far off, so that a bump seldom adds or drops one."""
        times = self.time_of(self.knots)
        return list(times[abs(times - (t0 + T) / 2) < abs(T - t0) / GOLDEN].tolist())


def switching_times(
    breakpoints: Sequence[float | Switch | KnotTimes], t0: float, T: float
) -> list[float]:
    """The breakpoints, with each function of time replaced by the times at which it jumps."""
    times, beside = [], np.empty(0)
    for given in breakpoints:
        function = given.time_of if isinstance(given, KnotTimes) else given
        if np.ndim(function(t0) if callable(function) else function):
            raise ValueError("a parameter that sets a breakpoint cannot differ between paths")
        if isinstance(given, KnotTimes):
            times += given.near(t0, T)
            continue
        if not callable(given):
            times.append(given)
            continue
        low, high = _brackets(given, t0, T, beside)
        before = given(low)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            same = given(middle) == before
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        times += high.tolist()
        # A sawtooth's jumps come before the switches on it, whose pulses then lie beside them.
        offsets = np.array([-BESIDE, BESIDE]) * (T - t0)
        beside = np.append(beside, (high[:, None] + offsets).clip(t0, T))
    return times


def time_grid(
    T: UserData,
    steps: UserData,
    t0: UserData,
    save_at: UserData,
    breakpoints: Breakpoints | None = None,
    dates: Sequence[float] = (),
) -> Grid:
    """Return the grid of so many equal steps, with the saving times and breakpoints inserted.

    `dates` are those breakpoints at which events happen, which no rounding may move.
    """
    T, t0 = real_number("T", T), real_number("t0", t0)
    steps = whole_number("steps", steps, 1, MOST_STEPS)
    h = (T - t0) / steps
    if h < 0:
        return _backwards(T, steps, t0, save_at, breakpoints)
    if not h > 0:
        raise ValueError(f"T = {T} must differ from the starting time t0 = {t0}")
    if save_at is None and not breakpoints:
        return Grid(np.array([t0, h, steps]), np.array([steps, 0, -1, 0]), steps, ())
    breaks = breakpoints(t0, T) if breakpoints else ()
    wanted = real_array("save_at", [T] if save_at is None else save_at)
    if wanted.ndim != 1 or not wanted.size:
        raise ValueError("save_at must be a sequence of one or more times, such as [0.5, 1.0]")
    exact, single = (min(share * max(abs(t0), abs(T)), h / 4) for share in (ON_GRID, _SINGLE))
    slack = single if np.asarray(save_at).dtype == np.float32 else exact  # of a grid point
    if wanted.min() < t0 - slack or wanted.max() > T + slack:
        raise ValueError(
            f"save_at runs from {wanted.min()} to {wanted.max()}, but must lie between t0 = {t0} "
            f"and T = {T}"
        )
    for date in dates:
        wanted = np.where(abs(wanted - date) <= slack, date, wanted)
    times = np.append(wanted, [time for time in breaks if t0 < time < T])
    place = (times - t0) / h  # in units of the step
    on_grid = abs(place - place.round()) * h <= slack
    if dates:
        on_grid &= ~np.isin(times, dates) | (abs(place - place.round()) * h <= exact)
    place[on_grid] = place[on_grid].round()
    extra = np.unique(place[~on_grid])
    nodes = np.unique(np.concatenate([[0, steps], np.floor(extra), extra, np.ceil(extra)]))
    gaps = np.diff(nodes)
    counts = np.ceil(gaps)
    segments = np.column_stack([t0 + nodes[:-1] * h, gaps / counts * h, counts])
    place = place[: len(wanted)]
    taken = np.floor(place).astype(np.int64) + np.searchsorted(extra, place, side="right")
    slots = np.argsort(taken, kind="stable")
    saves = np.append(np.column_stack([taken[slots], slots]), [-1, 0])
    return Grid(segments.ravel(), saves, steps + len(extra), (t0 + extra * h).tolist())


def _backwards(
    T: float, steps: int, t0: float, save_at: UserData, breakpoints: Breakpoints | None
) -> Grid:
    """The mirror image of the grid from -t0 to -T."""
    if save_at is not None:
        wanted = real_array("save_at", save_at)
        save_at = -wanted.astype(np.float32) if np.asarray(save_at).dtype == np.float32 else -wanted
    mirrored = (lambda *_: [-time for time in breakpoints(T, t0)]) if breakpoints else None
    try:
        grid = time_grid(-T, steps, -t0, save_at, mirrored)
    except ValueError as error:
        raise ValueError(f"{error}, with the sign of each time changed") from None
    segments = np.column_stack([-grid.runs.start, -grid.runs.step, grid.runs.steps]).ravel()
    return grid._replace(segments=segments, inserted=[-time for time in grid.inserted])


def divided(grid: Grid, first: int, kept: np.ndarray, parts: int) -> Grid:
    """Return the grid from node `first` to the last that is `kept`, with each step in parts."""
    runs, nodes = grid.runs, (kept - first) * parts
    ends = np.cumsum(runs.steps)
    low, high = (x.clip(first, kept[-1]) for x in (ends - runs.steps, ends))
    starts = runs.start + (low - (ends - runs.steps)) * runs.step
    segments = np.column_stack([starts, runs.step / parts, (high - low) * parts])[high > low]
    saves = np.append(np.column_stack([nodes, np.arange(len(nodes))]), [-1, 0])
    return Grid(segments.ravel(), saves, int(nodes[-1]), ())
