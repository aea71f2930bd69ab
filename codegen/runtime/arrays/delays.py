"""What the host does for a model with delays: it checks them, and lays out the kernel's tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..data.interpolation import TableArrays
from ..data.labels import UserData
from .delay_lines import DelayLines, DelayTables, InputHeader, LineHeader
from .delay_taps import (
    TICKS_AHEAD,
    WHOLE_TICK,
    DelayedInput,
    DelayLine,
    TapRows,
    delay_links,
    delay_taps,
)
from .description import ArrayModel
from .histories import PathParameters, history_at
from .inputs import ArrayInputs

_MOST_STORED = 2**31 - 1  # numbers of one path's past, which a tap's offset can reach: 16 GB
_LEAST_PERIOD = 64  # ticks between two slides of a line, so that a short one seldom slides
_SPARE_SLOTS = 4  # of a row: for three ticks after the last that is final, and the latest value
_LINK_COST, _STORE_COST = 1, 10  # operations in a step, for a link and for a stored number
_TICK_PARTS = 64  # at which a history that jumps is read, which places a jump that much better
_MOST_ROUNDING = 0.01  # of a tick, in the times of a grid
_KEPT_TABLES = 8  # an estimate returns to the grids of its levels


class DelayFormulas(NamedTuple):
    """What a module says of its delays, at given parameters."""

    lines: Sequence[DelayLine]
    inputs: Sequence[DelayedInput]
    histories: Mapping[str, Callable[..., Any]]  # of the time and a variable's indices
    jumping: Sequence[str]  # those of them that may jump


class Delays:
    """A model's delays. Only a module that has some names this class, and so holds their code."""

    kernel_part = DelayLines

    def __init__(self, formulas: Callable[[PathParameters], DelayFormulas]) -> None:
        self.formulas = formulas

    def starts(
        self,
        model: ArrayModel,
        shapes: Mapping[str, tuple[int, ...]],
        values: Mapping[str, UserData],
        tables: TableArrays,
        t0: float,
    ) -> dict[str, np.ndarray]:
        """Return where each history ends, with a first axis for the paths or of 1."""

        def of_path(path: int) -> tuple[dict[str, np.ndarray], bool]:
            p, found = PathParameters(values, model.tables, tables, path), {}
            for name, history in self.formulas(p).histories.items():
                with p.within_knots(f"the history of {name!r}"):
                    found[name] = history_at(history, shapes[name], np.array([t0]))
            return found, p.varies

        first, varies = of_path(0)
        paths = max(len(x) for x in values.values() if isinstance(x, np.ndarray)) if varies else 1
        rows = [first, *(of_path(path)[0] for path in range(1, paths))]
        return {name: np.concatenate([row[name] for row in rows]) for name in first}

    def read(self, model: ArrayModel, inputs: ArrayInputs) -> PathDelays:
        """Return the delays of the first path."""
        return PathDelays(model, inputs, self.formulas)


class PathDelays:
    """The delays at one path's parameters. `varies` says whether another path's differ."""

    def __init__(
        self,
        model: ArrayModel,
        inputs: ArrayInputs,
        formulas: Callable[[PathParameters], DelayFormulas],
    ) -> None:
        self.model, self.inputs = model, inputs
        self.p = p = PathParameters(inputs.values, model.tables, inputs.tables)
        self.lines, self.forms, histories, self.jumping = formulas(p)
        with np.errstate(all="ignore"):
            self.links = [
                delay_links(x, self.lines[x.line], x.links and p.whole(x.links[0]))
                for x in self.forms
            ]
        self.reaches: dict[str, float] = {}  # each variable's longest delay
        for form, links in zip(self.forms, self.links, strict=True):
            for name in self.lines[form.line].variables:
                self.reaches[name] = links.delays.max(initial=self.reaches.get(name, 0))
        self.histories = {name: histories[name] for name in self.reaches if name in histories}
        for name in self.histories:
            self.history(name, np.array([inputs.t0]))
        self.varies = p.varies
        self.tables = lru_cache(_KEPT_TABLES)(self._tables)

    @property
    def longest(self) -> float:
        return max(self.reaches.values(), default=0.0)

    @property
    def work(self) -> int:
        """About how many operations they add to a step."""
        stored = sum(math.prod(line.shape) for line in self.lines)
        return _LINK_COST * sum(len(x.delays) for x in self.links) + _STORE_COST * stored

    def history(self, name: str, times: np.ndarray) -> np.ndarray:
        """Return a variable's checked history, at times up to the start.

        Interpolation reads a few ticks beyond the longest delay, where a formula need not hold.
        """
        history, shape, t0 = self.histories[name], self.inputs.shapes[name], self.inputs.t0
        low, high = self.inputs.setup.domain.get(name, (-math.inf, math.inf))
        times = np.append(first := t0 - self.reaches[name], times)
        with self.p.within_knots(f"the history of {name!r}"):
            history_at(history, shape, np.array([first, t0]))
        values = history_at(history, shape, times)
        is_valid = np.isfinite(values) & (low <= values.real) & (values.real <= high)
        for k in np.flatnonzero(~is_valid.reshape(len(times), -1).all(1) & (times >= first))[:1]:
            raise ValueError(
                f"the history of {name!r} is not finite, or is outside the variable's domain, at "
                f"t = {times[k]:g}. It must hold from {first:g}, the longest delay before the start"
            )
        return np.where(is_valid, values, values[0])[1:]

    def _on_ticks(self, name: str, times: np.ndarray) -> np.ndarray:
        """Return a history at these ticks. One that may jump gives its mean around each."""
        if name not in self.jumping:
            return self.history(name, times)
        offsets = (times[1] - times[0]) * ((np.arange(_TICK_PARTS) + 0.5) / _TICK_PARTS - 0.5)
        parts = (self.history(name, np.minimum(times + x, times[-1])) for x in offsets)
        return np.asarray(sum(parts) / _TICK_PARTS)

    def _history_rows(self, times: np.ndarray, wanted: bool) -> tuple[list[int], np.ndarray]:
        """Return where each real variable begins in a row of the history, or -1; and the rows."""
        places, blocks = [], [np.empty((len(times), 0))]
        for form in self.model.state:
            if not (wanted and form.name in self.histories):
                places += [-1] * form.parts
                continue
            values = self._on_ticks(form.name, times).reshape(len(times), -1)
            for part in (values.real, values.imag)[: form.parts]:
                places.append(sum(x.shape[1] for x in blocks))
                blocks.append(part)
        return places, np.hstack(blocks)

    def _tables(self, tick: float, start: float, span: float, has_history: bool) -> DelayTables:
        """Return the kernel's tables for a grid. Without its history, the past is its start."""
        if (slack := 4 * np.spacing(abs(start) + span) / tick + WHOLE_TICK) > _MOST_ROUNDING:
            raise ValueError(
                f"times near {start:g} are too coarse for steps of {tick:g}, as a delay counts "
                "those. Count the time from nearer to the start"
            )
        taps = []
        for form, links in zip(self.forms, self.links, strict=True):
            if not has_history or self.histories.keys().isdisjoint(self.lines[form.line].variables):
                links = links._replace(delays=links.delays.clip(max=span + 2 * tick))  # all alike
            taps.append(delay_taps(form, links, tick))
        lines = _line_headers(self.lines, self.forms, taps)
        stored = sum(x.stride * math.prod(y.shape) for x, y in zip(lines, self.lines, strict=True))
        if stored > _MOST_STORED:
            raise ValueError(
                f"a delay of {self.longest:g} on steps of {tick:g} would store {stored:,} numbers "
                f"for each path, and the limit is {_MOST_STORED:,}. Use fewer steps, or a shorter "
                "delay"
            )
        depth = max((line.kept for line in lines), default=0)
        places, rows = self._history_rows(start + tick * np.arange(-depth, 1), has_history)
        head = np.concatenate([[depth, rows.shape[1]], places, *lines])
        return _packed_taps(head, lines, self.forms, taps, stored)._replace(
            history=rows.ravel(), tick=float(tick), start=float(start), slack=float(slack)
        )


def _line_headers(
    lines: Sequence[DelayLine], forms: Sequence[DelayedInput], taps: Sequence[Sequence[TapRows]]
) -> list[LineHeader]:
    """Lay the lines out one after another. Each keeps as many ticks as its taps reach."""
    headers, end = list[LineHeader](), 0
    for k, line in enumerate(lines):
        own = (x for form, both in zip(forms, taps, strict=True) for x in both if form.line == k)
        kept = max(int(x.lags.max(initial=0)) for x in own) + TICKS_AHEAD
        period = max(kept // 2, _LEAST_PERIOD)
        headers.append(LineHeader(end, kept, period, kept + period + _SPARE_SLOTS, line.is_centred))
        end += headers[-1].stride * math.prod(line.shape)
    return headers


def _packed_taps(
    head: np.ndarray,
    lines: Sequence[LineHeader],
    forms: Sequence[DelayedInput],
    taps: Sequence[Sequence[TapRows]],
    end: int,
) -> DelayTables:
    """Return tables without a history. The words begin with `head`, and the lines end at `end`."""
    headers, starts, offsets = list[InputHeader](), list[np.ndarray](), list[np.ndarray]()
    first = len(head) + len(forms) * len(InputHeader._fields)
    for form, both in zip(forms, taps, strict=True):
        line, count = lines[form.line], math.prod(form.shape)
        headers.append(InputHeader(end, first, first + count + 1))
        end, first = end + 2 * TICKS_AHEAD * count, first + 2 * (count + 1)
        for rows in both:
            starts.append(rows.starts + sum(len(x) for x in offsets))
            offsets.append(rows.sources * line.stride + line.kept - rows.lags)
    return DelayTables(
        words=np.concatenate([head, *headers, *starts]).astype(np.int64),
        offsets=np.concatenate([*offsets, [0]]).astype(np.int32),
        weights=np.concatenate([*(rows.weights for both in taps for rows in both), [0.0]]),
        length=end,
    )
