"""A user's data as rows of numbers, in the order of the model's time."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..model.errors import ModelError, ModelTypeError
from .times import as_numbers, check_times_are_the_index, label_text, model_times

_MOST_LISTED = 20  # columns in a message: about two lines


@dataclass(frozen=True, eq=False)
class DataRows:
    """The readings, sorted by time."""

    times: np.ndarray
    """Increasing, in the model's time."""
    start: float
    """When the model starts, which is no later than the first row."""
    index: pd.Index
    """The user's own label of each row."""
    columns: tuple[Hashable, ...]
    """The keys of `observe`."""
    values: np.ndarray
    """Over (row, column), with NaN for a missing reading."""

    def row(self, k: int) -> str:
        """The row's name for a message, such as "the row at 2024-03-01"."""
        return _row_name(self.index, k)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DataRows):
            return NotImplemented
        return (
            (self.start, self.columns) == (other.start, other.columns)
            and self.index.equals(other.index)
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values, equal_nan=True)
        )


def read_rows(
    frame: Any, columns: Iterable[Hashable], t0: Any = None, time_unit: Any = None
) -> DataRows:
    """Return these columns of the data, sorted by time. Other columns are ignored.

    >>> cases = pd.Series([7, None, 4], pd.to_datetime(["2024-01-15", "2024-01-08", "2024-01-01"]))
    >>> rows = read_rows(cases, ["cases"], time_unit="7D")
    >>> rows.times.tolist(), rows.values[:, 0].tolist(), rows.row(2)
    ([0.0, 1.0, 2.0], [4.0, nan, 7.0], 'the row at 2024-01-15')
    """
    columns = tuple(columns)
    if not columns:
        raise ModelError('observe is empty. Say what a column reads, as in observe={"level": x}.')
    frame = _as_frame(frame, columns)
    if not len(frame):
        raise ModelError("The data have no rows. Check the selection or the file that gave them.")
    positions = [_position(frame, column) for column in columns]
    check_times_are_the_index(frame, positions)
    frame = _timed(frame.iloc[:, positions])
    times, start = model_times(frame.index, t0, time_unit)
    order = np.argsort(times, kind="stable")
    frame, times = frame.iloc[order], times[order]
    _check_distinct(frame.index, times)
    if start > times[0]:
        raise ModelError(
            f"t0 = {label_text(t0)} is after {_row_name(frame.index, 0)}. The model must start by "
            "the first row: give an earlier t0, or drop the rows before it."
        )
    values = np.column_stack([_readings(frame.iloc[:, k], x) for k, x in enumerate(columns)])
    if np.isnan(values).all():
        raise _no_readings(columns)
    return DataRows(times, start, frame.index.copy(deep=True), columns, values)


def _as_frame(data: Any, columns: tuple[Hashable, ...]) -> pd.DataFrame:
    if type(data).__module__.startswith("xarray"):
        data = _from_xarray(data, columns)
    elif isinstance(data, Mapping) and all(isinstance(x, pd.Series) for x in data.values()):
        data = _joined(data)
    if isinstance(data, pd.Series):
        if data.name is None and len(columns) > 1:
            raise ModelError(
                f"observe has the columns {_listed(columns)}, but the data are one Series. "
                "Pass a DataFrame with a column for each."
            )
        data = data.to_frame(columns[0] if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise ModelTypeError(
            f"The data must be a pandas DataFrame or Series, indexed by time, not of type "
            f"{type(data).__name__}. Make one by pd.DataFrame({{{columns[0]!r}: readings}}, "
            "index=times), or by pd.read_csv(file, index_col=0)."
        )
    if data.index.nlevels > 1:
        raise ModelError(
            f"The index has the levels {_listed(data.index.names)}, but must hold times alone. "
            "Pick one series by frame.xs(key, level=...), or make columns by frame.unstack(level)."
        )
    return data.set_axis(data.index.get_level_values(0))


def _from_xarray(data: Any, columns: tuple[Hashable, ...]) -> pd.DataFrame | pd.Series:
    if hasattr(data, "data_vars") and all(column in data for column in columns):
        data = data[list(columns)]
    data = data.squeeze([axis for axis, n in data.sizes.items() if n == 1 and axis != "time"])
    if len(data.sizes) != 1:
        other = next((axis for axis in data.sizes if axis != "time"), "path")
        raise ModelError(
            f"The data have the axes {_listed(data.sizes)}, but must run over time alone. "
            f"Pick one series, as in data.isel({other}=0)."
        )
    return data.to_pandas()


def _joined(series: Mapping[Hashable, pd.Series]) -> pd.DataFrame:
    """The Series side by side, with a row for each time that any of them has."""
    for each in series.values():
        if each.index.has_duplicates:
            raise _repeated(each.index, each.index.duplicated().argmax())
    return pd.DataFrame(dict(series))


def _position(frame: pd.DataFrame, column: Hashable) -> int:
    """Where the column is. Failing its own key its name will do, so a symbol finds "x"."""
    names = list(frame.columns)
    found = [k for k, name in enumerate(names) if name is not pd.NA and name == column]
    found = found or [k for k, name in enumerate(names) if str(name) == str(column)]
    if len(found) > 1:
        raise ModelError(
            f"The data have {len(found)} columns named {column!r}. Rename or drop all but one."
        )
    if not found:
        fix = "Use one of those as the key, or rename the column."
        labels = [*names, frame.index.name]
        if column == frame.index.name:
            fix = "That is the index, which must hold the times."
        elif len(names) <= 1 and any(re.search("[;\t|]", str(name)) for name in labels):
            fix = "If the file was not split into columns, give read_csv its separator by sep=."
        elif any(str(name).startswith("Unnamed: ") for name in names[1:]):
            fix += " If the file has lines above its header, give read_csv skiprows=."
        have = f"Their columns are {_listed(names)}" if names else "They have no columns"
        raise ModelError(f"observe names the column {column!r}, which the data lack. {have}. {fix}")
    return found[0]


def _timed(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame without its blank rows, which have neither a time nor a reading."""
    untimed = frame.index.isna()
    if (lost := untimed & frame.notna().to_numpy().any(axis=1)).any():
        k = lost.argmax()
        after = f", after {_row_name(frame.index, k - 1)}," if k and not untimed[k - 1] else ""
        raise ModelError(
            f"The row at position {k}{after} has a reading but no time. Give it one, or drop such "
            "rows by frame[frame.index.notna()]."
        )
    if untimed.all():
        raise _no_readings(frame.columns)
    return frame[~untimed] if untimed.any() else frame


def _check_distinct(index: pd.Index, times: np.ndarray) -> None:
    for k in np.flatnonzero(np.diff(times) == 0)[:1]:
        if index[k] == index[k + 1]:
            raise _repeated(index, k)
        raise ModelError(
            f"Floats cannot tell the time of {_row_name(index, k)} from that of "
            f"{_row_name(index, k + 1)}. Count time from nearer the data, or merge the rows."
        )


def _readings(column: pd.Series, name: Hashable) -> np.ndarray:
    """The column as floats, with NaN for what is missing."""
    values, unread = as_numbers(column)
    if (bad := unread | np.isinf(values)).any():
        k = bad.argmax()
        entry = column.astype(object).iloc[k]
        fix = "Correct it, or mark it as missing by NaN."
        if isinstance(entry, str) and re.search(r"\d[,.' \xa0\u202f]\d{3}|\d,\d", entry):
            fix = "Tell read_csv how the numbers are written, by decimal= or thousands=."
        elif isinstance(entry, str):
            fix = f"Correct it, or if it means missing, give read_csv na_values=[{entry!r}]."
        raise ModelError(
            f"The column {name!r} holds {entry!r} in {_row_name(column.index, k)}, which is not "
            f"a finite real number. {fix}"
        )
    return values


def _repeated(index: pd.Index, k: int) -> ModelError:
    has_clock = isinstance(index, pd.DatetimeIndex) and not (index.tz or index.is_normalized)
    zone = ' If the clocks went back, give the zone by frame.tz_localize(zone, ambiguous="infer").'
    return ModelError(
        f"The time of {_row_name(index, k)} is repeated. Each time needs one row: drop the "
        "repeats, put them in columns of their own, or average them by "
        f"frame.groupby(level=0).mean().{zone * has_clock}"
    )


def _no_readings(columns: Iterable[Hashable]) -> ModelError:
    return ModelError(
        f"Every reading of {_listed(columns)} is missing. If the frame was made from a Series and "
        "a new index, pandas matched their labels: pass the Series' .to_numpy() instead."
    )


def _row_name(index: pd.Index, k: int) -> str:
    return f"the row at {'time ' * pd.api.types.is_number(index[k])}{label_text(index[k])}"


def _listed(names: Iterable[Hashable]) -> str:
    texts = [repr(name) for name in names]
    more = len(texts) - _MOST_LISTED
    return ", ".join(texts[:_MOST_LISTED]) + f" and {more} more" * (more > 0)
