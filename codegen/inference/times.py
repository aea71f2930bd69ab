"""The labels of a user's rows as the model's times."""

import datetime as dt
import math
import re
from collections.abc import Collection
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..model.errors import ModelError, ModelTypeError

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_DATES = (dt.date, np.datetime64, pd.Period)
_DURATIONS = (dt.timedelta, np.timedelta64)
_UNITS = 'time_unit="365.25D" if its rates are per year, "1D" if per day, or "1h" if per hour'

# These three only find mistakes to report. Nothing is ever read by them.
_DATE_TEXT = re.compile(
    r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{2,4}|\d{4}([-/.])\d\d?\2\d|\d{4}[-/ ]?[QMW]\d|\d{4}[-/]\d\d$"
    r"|\d\d?:\d\d|.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+\d\d",
    re.IGNORECASE,
)
_DATE_DIGITS = re.compile(r"(18|19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_TIME_NAME = re.compile(
    r"(t|(?i:time|timestamp|date|datetime|year|month|week|day|hour|minute|second)s?)"
    r"( ?[(\[].*|_(s|ms|sec|min|h|hr|hours|d|days|yr|years))?"  # with a unit
)


def model_times(index: pd.Index, t0: Any, time_unit: Any) -> tuple[np.ndarray, float]:
    """Return the model's time of each label, and of the start."""
    labels = plain_labels(index)
    if isinstance(labels, pd.DatetimeIndex):
        origin = _nanoseconds(labels.min() if t0 is None else _start_date(t0, labels))
        return _elapsed(labels, origin, _unit(time_unit, "dates")), 0.0
    if isinstance(labels, pd.TimedeltaIndex):
        unit = _unit(time_unit, "durations")
        start = _nanoseconds(labels.min() if t0 is None else _duration(t0, "t0", 't0="0h"'))
        return _elapsed(labels, 0, unit), start / unit
    _check_numbers(index, time_unit)
    times = labels.to_numpy(float, copy=True)
    if labels.dtype.kind in "iu" and any(int(x) != float(x) for x in labels[abs(times) >= 2**53]):
        raise ModelError(
            "The times are integers with more digits than a float holds. Subtract the first of "
            "them, or read them as dates by pd.to_datetime."
        )
    return times, float(times.min()) if t0 is None else _start_number(t0)


def plain_labels(index: pd.Index) -> pd.Index:
    """Return the labels as pandas' own dates, durations or numbers. A period is at its start."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    if index.dtype.kind in "iuf" and np.isfinite(numbers := index.to_numpy()).all():
        return pd.Index(numbers)
    labels = index.tolist()
    if all(isinstance(x, _DATES) for x in labels):
        dates = [x.start_time if isinstance(x, pd.Period) else pd.Timestamp(x) for x in labels]
        if odd := [x for x in dates if (x.tz is None) != (dates[0].tz is None)]:
            raise ModelError(
                f"Of the rows at {label_text(dates[0])} and {label_text(odd[0])}, only one has a "
                "time zone. Give every date a zone, or none."
            )
        zone = min(dates).tz  # one index cannot hold several
        return pd.to_datetime(dates, utc=True).tz_convert(zone)
    if all(isinstance(x, _DURATIONS) for x in labels):
        return pd.to_timedelta(labels)
    if not all(map(_is_finite_number, labels)):
        raise _not_times(labels)
    return pd.Index([x if isinstance(x, int) else float(x) for x in labels])


def check_times_are_the_index(frame: pd.DataFrame, observed: Collection[int]) -> None:
    """Refuse a frame whose index only counts its rows, while a column holds the times.

    A selection of rows keeps their numbers, so any unnamed index of integers may be such a count.
    """
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        return
    for k, (name, column) in enumerate(frame.items()):
        if k not in observed and _holds_times(name, column.dropna()):
            raise ModelError(
                f"The column {name!r} looks like the times, but they are taken from the index, "
                f"which holds {', '.join(map(str, frame.index[:3]))}, ... Use "
                f"frame.set_index({name!r}). If the index does hold the times, name it by "
                'frame.rename_axis("time").'
            )


def label_text(label: Any) -> str:
    """Return a label as a person writes it: a date at midnight has no time of day."""
    if isinstance(label, dt.datetime) and (date := pd.Timestamp(label)).time() == dt.time():
        return str(date) if date.nanosecond else str(date.date())
    return str(label)


def as_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries as floats, and which of them are neither numbers nor missing."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
    numbers = [_as_number(entry) for entry in column.astype(object)]
    return np.array(numbers, float), np.array([x is None for x in numbers])


def _as_number(entry: Any) -> float | None:
    if isinstance(entry, np.complexfloating | np.timedelta64 | np.datetime64):
        return None  # float() would take some of these
    if pd.isna(entry) is True or (isinstance(entry, str) and not entry.strip()):
        return math.nan
    try:
        return float(entry)
    except (TypeError, ValueError):
        return None


def _holds_times(name: Any, column: pd.Series) -> bool:
    if column.empty:
        return False
    first = column.iloc[0]
    if isinstance(first, (*_DATES, *_DURATIONS, dt.time)) or _is_date_text(first):
        return True
    is_index = column.tolist() == column.index.tolist()
    is_numeric = re.match(r"\s*-?\d", str(first)) is not None
    return bool(_TIME_NAME.fullmatch(str(name).strip())) and is_numeric and not is_index


def _is_date_text(x: Any) -> bool:
    return isinstance(x, str) and _DATE_TEXT.match(x.strip()) is not None


def _is_finite_number(x: Any) -> bool:
    is_real = isinstance(x, Real | Decimal) and not isinstance(x, bool | np.timedelta64)
    return is_real and math.isfinite(x)


def _not_times(labels: list[Any]) -> ModelError:
    """The error for an index that is neither all numbers, all dates nor all durations."""
    if all(isinstance(x, str) for x in labels) and _is_date_text(labels[0]):
        words = [x for x in labels if not _is_date_text(x)]
        drop = f" First drop or correct the row at {words[0]!r}." if words else ""
        return ModelError(
            f"The index holds dates as text, such as {labels[0]!r}.{drop} Parse them by "
            "frame.index = pd.to_datetime(frame.index, format=...), with a format such as "
            '"ISO8601", "%d/%m/%Y" or "%m/%d/%Y", and utc=True if their offsets from UTC differ.'
        )
    kind = next((kind for kind in (_DATES, _DURATIONS) if isinstance(labels[0], kind)), None)
    odd = [
        k
        for k, x in enumerate(labels)
        if not (isinstance(x, kind) if kind else _is_finite_number(x))
    ]
    # One word in a file's column leaves all of its numbers as text, and the word is to blame.
    k = next((k for k in odd if _as_number(labels[k]) is None), odd[0])
    return ModelError(
        f"The index holds {labels[k]!r} at position {k}, but must be all finite numbers, all dates "
        "or all durations. Drop any row that is not data, and convert the rest by pd.to_numeric, "
        "pd.to_datetime or pd.to_timedelta. For decimal commas, give read_csv decimal=','."
    )


def _check_numbers(index: pd.Index, time_unit: Any) -> None:
    if index.dtype.kind in "iu" and all(_DATE_DIGITS.fullmatch(str(x)) for x in index):
        form = "%Y%m%d" if len(str(index[0])) == len("20240131") else "%Y%m"
        raise ModelError(
            f"The index holds numbers that look like dates, such as {index[0]}. Parse them by "
            f'frame.index = pd.to_datetime(frame.index, format="{form}"). If they are the '
            "model's times, make them floats by frame.index = frame.index.astype(float)."
        )
    if time_unit is not None:
        raise ModelError(
            f"time_unit={time_unit!r} is for dates, but the index holds numbers, such as "
            f"{index[0]}, which are the model's times as they are. Leave time_unit out, or index "
            "the data by their dates."
        )


def _start_number(t0: Any) -> float:
    start = None if isinstance(t0, str) else _as_number(t0)
    if start is None or not math.isfinite(start):
        raise ModelTypeError(f"t0 must be a finite number, as the index holds numbers, not {t0!r}.")
    return start


def _start_date(t0: Any, dates: pd.DatetimeIndex) -> pd.Timestamp:
    """The date t0. Without a zone of its own, it is in that of the data."""
    start = t0.start_time if isinstance(t0, pd.Period) else t0
    if isinstance(t0, str):  # 01/02/2024 could be either of two days
        start = pd.to_datetime(t0, format="ISO8601", errors="coerce")
    if not isinstance(start, _DATES) or pd.isna(start):
        raise ModelTypeError(
            f'The index holds dates, so t0 must be one too, such as "{label_text(dates.min())}", '
            f"not {t0!r}. The model's time is 0 at that date."
        )
    start = pd.Timestamp(start)
    if start.tz is not None and dates.tz is None:
        raise ModelError(
            f"t0 = {start} has a time zone, but the index has none. Leave it out of t0, or give "
            "the data theirs by frame.tz_localize(zone)."
        )
    if start.tz is None:
        start = start.tz_localize(dates.tz, ambiguous="NaT", nonexistent="NaT")
    if pd.isna(start):
        raise ModelError(
            f"The clocks of {dates.tz} skip or repeat t0 = {t0}. Give its offset from UTC too."
        )
    return start


def _unit(time_unit: Any, labels: str) -> int:
    """The model's unit of time, in nanoseconds."""
    if time_unit is None:
        raise ModelError(f"The index holds {labels}, so give the model's unit of time: {_UNITS}.")
    if isinstance(time_unit, str) and time_unit.isalpha():
        time_unit = f"1{time_unit}"
    unit = _nanoseconds(_duration(time_unit, "time_unit", _UNITS))
    if unit <= 0:
        raise ModelError(f"time_unit must be positive, not {time_unit!r}.")
    return unit


def _duration(given: Any, name: str, example: str) -> pd.Timedelta:
    # pandas would read a bare number as nanoseconds, and "1,5D" as 15 days.
    is_text = isinstance(given, str) and re.fullmatch(r"[^,/]*[a-zA-Z:][^,/]*", given)
    try:
        found = pd.Timedelta(given) if is_text or isinstance(given, _DURATIONS) else pd.NaT
    except ValueError:
        found = pd.NaT
    if pd.isna(found):
        raise ModelError(
            f"{name} must be a fixed length of time, in weeks, days or less, not {given!r}. "
            f"Write {example}."
        )
    return found


def _nanoseconds(x: pd.Timestamp | pd.Timedelta) -> int:
    return int(x.asm8.view("i8")) * _NANOSECONDS[x.unit]


def _elapsed(labels: pd.Index, origin: int, unit: int) -> np.ndarray:
    """The real time from `origin` to each label, whatever the clocks did in between.

    Python's integers give the same floats at each resolution, and pandas' overflow in 292 years.
    """
    tick = _NANOSECONDS[labels.unit]
    return np.array([(count * tick - origin) / unit for count in labels.asi8.tolist()])
