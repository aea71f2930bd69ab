"""Data as people have them give the same rows, or an error that names the cause and the fix."""

import datetime as dt
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import sympy as sp
import xarray as xr
from numpy.testing import assert_array_equal
from nvsde import ModelError
from nvsde.inference.rows import read_rows

TIMES, READINGS = [0.0, 1.0, 3.0], [2.0, np.nan, 5.0]
DATES = pd.to_datetime(["2024-02-28", "2024-02-29", "2024-03-02"])
CLEAN = pd.DataFrame({"y": READINGS}, TIMES)
DATED = CLEAN.set_axis(DATES)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def column(entries, dtype=object):
    return pd.Series(entries, TIMES, dtype, "y")


SAME = {
    "a frame": CLEAN,
    "a Series": CLEAN["y"],
    "an unnamed Series": CLEAN["y"].rename(None),
    "unsorted": CLEAN.iloc[[2, 0, 1]],
    "whole times": CLEAN.set_axis([0, 1, 3]),
    "nullable times": CLEAN.set_axis(pd.Index(TIMES, dtype="Int64")),
    "Decimal times": CLEAN.set_axis([Decimal(x) for x in TIMES]),
    "categorical times": CLEAN.set_axis(pd.CategoricalIndex(TIMES, [3.0, 1.0, 0.0])),
    "one level": CLEAN.set_axis(pd.MultiIndex.from_arrays([TIMES])),
    "Int64": column([2, None, 5], "Int64"),
    "Float32": column([2, None, 5], "Float32"),
    "categories": column([2, None, 5], "category"),
    "sparse": column(READINGS, "Sparse[float]"),
    "objects": column([2, None, np.float32(5)]),
    "Decimal": column([Decimal(2), Decimal("NaN"), Decimal(5)]),
    "SymPy numbers": column([sp.Integer(2), pd.NA, sp.Float(5)]),
    "numbers as text": column([" 2", " ", "5e0"]),
    "other columns": CLEAN.assign(note=["a", "b", "c"], big=np.inf, date=DATES),
    "others repeated": pd.concat([CLEAN, *[CLEAN.add_prefix("x")] * 2], axis=1),
    "a count with no rival": CLEAN.set_axis([0, 1, 3]).assign(t=[0, 1, 3], T=20, day="Mon"),
    "a named count": CLEAN.set_axis([0, 1, 3]).assign(date=DATES).rename_axis("time"),
    "blank rows": csv("t,y\n0,2\n1,\n,\n3,5\n,\n", index_col=0),
    "a dict of Series": {"y": pd.Series([5, 2], [3, 0]), "z": pd.Series([1], [1])},
    "a DataArray": xr.DataArray(READINGS, {"time": TIMES}),
    "one path": xr.Dataset(
        {"y": (("path", "time"), [READINGS]), "u": (("time", "i"), np.ones((3, 2)))},
        {"time": TIMES},
    ),
}
INDICES = {
    **{unit: DATES.as_unit(unit) for unit in ("s", "ms", "us", "ns")},
    "a zone": DATES.tz_localize("Asia/Tokyo"),
    "periods": DATES.to_period("D"),
    "date objects": pd.Index(DATES.date),
    "datetime objects": DATES.astype(object),
    "categories": pd.CategoricalIndex(DATES),
    "durations": DATES - DATES[0],
    "timedelta objects": pd.Index((DATES - DATES[0]).to_pytimedelta(), object),
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_of_the_data_gives_the_same_rows(form):
    rows = read_rows(SAME[form], ["y"], None, None)
    assert (rows.times.tolist(), rows.start, rows.columns) == (TIMES, 0, ("y",))
    assert_array_equal(rows.values, np.transpose([READINGS]), strict=True)
    assert list(rows.index) == TIMES


@pytest.mark.parametrize("form", INDICES)
def test_each_form_of_dates_gives_the_same_times_and_keeps_its_labels(form):
    rows = read_rows(CLEAN.set_axis(INDICES[form])[::-1], ["y"], None, "12h")
    assert (rows.times.tolist(), rows.start) == ([0, 2, 6], 0)
    assert rows.index.equals(INDICES[form])


@pytest.mark.parametrize(
    "unit", ["D", "1D", "24h", "1 day", dt.timedelta(1), np.timedelta64(1, "D")]
)
def test_a_unit_may_be_written_in_any_of_pandas_ways(unit):
    assert read_rows(DATED, ["y"], None, unit).times.tolist() == TIMES


@pytest.mark.parametrize(
    "t0", ["2024-02-26", dt.date(2024, 2, 26), np.datetime64("2024-02-26"), pd.Period("2024-02-26")]
)
@pytest.mark.parametrize("zone", [None, "America/Lima"])
@pytest.mark.parametrize("dtype", [None, object])
def test_time_is_zero_at_a_starting_date_in_the_zone_of_the_data(t0, zone, dtype):
    frame = CLEAN.set_axis(pd.Index(DATES.tz_localize(zone), dtype))
    rows = read_rows(frame, ["y"], t0, "1D")
    assert (rows.times.tolist(), rows.start) == ([2, 3, 5], 0)


def test_numbers_and_durations_keep_their_own_zero():
    assert read_rows(CLEAN.iloc[1:], ["y"]).start == 1
    rows = read_rows(CLEAN, ["y"], sp.Rational(-1, 2))
    assert (rows.times.tolist(), rows.start) == (TIMES, -0.5)
    rows = read_rows(CLEAN.set_axis(pd.to_timedelta([2, 3, 5], "h")), ["y"], "30min", "1h")
    assert (rows.times.tolist(), rows.start) == ([2, 3, 5], 0.5)


def test_time_is_what_elapsed_when_the_clocks_change():
    days = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
    assert read_rows(CLEAN.set_axis(days), ["y"], None, "1h").times.tolist() == [0, 24, 47]
    stamps = ["2024-10-27T02:30+02:00", "2024-10-27T02:30+01:00", "2024-10-27T03:00+01:00"]
    rows = read_rows(CLEAN.set_axis(map(dt.datetime.fromisoformat, stamps)), ["y"], None, "1h")
    assert rows.times.tolist() == [0, 1, 1.5]
    assert rows.row(1) == "the row at 2024-10-27 02:30:00+01:00"


def test_centuries_of_nanoseconds_do_not_overflow():
    dates = pd.to_datetime(["1700-01-01", "2100-01-01"]).as_unit("ns")
    rows = read_rows(pd.Series([1, 2], dates), ["y"], dt.date(1300, 1, 1), "365.25D")
    assert rows.times.tolist() == [146_097 / 365.25, 2 * 146_097 / 365.25]  # days in 400 years


def test_columns_come_in_the_order_of_observe_under_any_kind_of_name():
    x = sp.Symbol("x")
    frame = pd.DataFrame([[1, 2, True, None]], columns=[0, "x", ("a", "b"), "none"])
    rows = read_rows(frame, [("a", "b"), "none", x, 0])
    assert rows.columns == (("a", "b"), "none", x, 0)
    assert_array_equal(rows.values, [[1, np.nan, 2, 1]])


def test_the_rows_share_no_memory_with_the_frame():
    frame = CLEAN.copy()
    rows = read_rows(frame, ["y"])
    assert rows == read_rows(CLEAN[::-1], ["y"]) != read_rows(CLEAN + 1, ["y"])
    rows.values[:], rows.times[:] = 9, 9
    assert frame.equals(CLEAN) and list(frame.index) == TIMES


def test_a_row_is_named_by_its_label():
    assert read_rows(CLEAN[::-1], ["y"]).row(2) == "the row at time 3.0"
    assert read_rows(DATED, ["y"], None, "1D").row(-1) == "the row at 2024-03-02"
    quarters = CLEAN.set_axis(pd.period_range("2024Q1", periods=3, freq="Q"))
    assert read_rows(quarters, ["y"], None, "1D").row(1) == "the row at 2024Q2"


DAILY = {"time_unit": "1D"}
HOURS = pd.to_datetime(["2024-10-27 01:30", "2024-10-27 02:30", "2024-10-27 02:30"])
REFUSED = [
    (CLEAN.set_axis([1, 0, 1]), {}, "row at time 1 is repeated"),
    (CLEAN.set_axis(HOURS), DAILY, "02:30:00 is repeated.*tz_localize"),
    ({"y": pd.Series([1, 2], [4, 4]), "z": pd.Series([1])}, {}, "time 4 is repeated"),
    (CLEAN.set_axis(2**60 + np.arange(3)), {}, "more digits than a float holds"),
    (CLEAN.set_axis([0, 1, np.nan]), {}, "position 2, after the row at time 1.0, .* no time"),
    (CLEAN.set_axis([pd.NaT, *DATES[1:]]), DAILY, "position 0 has a reading but no time"),
    (CLEAN.set_axis([0, 1, np.inf]), {}, "holds inf at position 2"),
    (CLEAN.set_axis([0, DATES[0], 2]), {}, "2024-02-28.* at position 1"),
    (CLEAN.iloc[:2].set_axis([False, True]), {}, "holds False at position 0"),
    (
        CLEAN.iloc[:2].set_axis([DATES[0], DATES[1].tz_localize("UTC")]),
        DAILY,
        "only one has a time zone",
    ),
    (CLEAN.set_axis([20240228, 20240229, 20240302]), {}, 'look like dates.*"%Y%m%d"'),
    (CLEAN.set_axis([192611, 192612, 192701]), {}, 'look like dates.*"%Y%m"'),
    (CLEAN.set_axis(pd.MultiIndex.from_arrays([list("aab"), TIMES])), {}, "levels.*xs"),
    (csv("t,y\n0,1\n1,2\nTotal,3", index_col=0), {}, "'Total' at position 2"),
    *(
        (csv(f"d,y\n{text},1", **options), DAILY, message)
        for text in ("2024-01-02", "1/2/24", "02.01.2024", "2 Jan 2024", "2024Q1", "2024-01")
        for options, message in [
            ({"index_col": 0}, "dates as text.*to_datetime"),
            ({}, r"'d' looks like the times.*set_index\('d'\)"),
        ]
    ),
    (csv("d,y\n2024-01-02,1\nTotal,1", index_col=0), DAILY, "drop or correct the row at 'Total'"),
    (DATED.reset_index(), DAILY, "'index' looks like the times"),
    (DATED.reset_index().iloc[[2, 0, 1]].dropna(), {}, "'index' looks like the times"),
    (csv("Time (s),y\n0,1\n0.5,2"), {}, r"'Time \(s\)' looks like the times"),
    (csv("t,y\n0,1\n1,n.d.", index_col=0), {}, r"'n.d.' in the row at time 1.*na_values"),
    (csv("t;y\n0;1,5", sep=";", index_col=0), {}, "'1,5' in the row at time 0.*decimal="),
    (csv("t;y\n0;1", index_col=0), {}, "sep="),
    (csv("Survey,,\nt,y,z\n0,1,2"), {}, "skiprows="),
    (csv("t, y\n0,1", index_col=0), {}, "Their columns are ' y'"),
    (csv("y,t\n0,1", index_col=0), {}, "That is the index"),
    (column([1, -np.inf, 2], float), {}, "'y' holds -inf in the row at time 1.0"),
    (column([1j, 2, 3], complex), {}, "holds 1j"),
    (column([1, [2, 3], 4]), {}, r"holds \[2, 3\]"),
    (column(DATES, None), {}, "holds Timestamp"),
    (CLEAN["y"].rename("Close"), {}, "'y', which the data lack. Their columns are 'Close'"),
    (pd.concat([CLEAN, CLEAN], axis=1), {}, "2 columns named 'y'"),
    (CLEAN["y"].rename(None), {"columns": ["y", "z"]}, "one Series"),
    (CLEAN, {"columns": []}, "observe is empty"),
    (CLEAN.iloc[:0], {}, "no rows"),
    (CLEAN * np.nan, {}, "Every reading of 'y' is missing"),
    *((data, {}, "index=times") for data in ({"y": [1]}, [1], np.ones(2), "data.csv", None)),
    (xr.DataArray(np.ones((2, 3)), dims=["path", "time"]), {}, r"isel\(path=0\)"),
    (CLEAN, {"t0": 0.5}, "t0 = 0.5 is after the row at time 0.0"),
    *((CLEAN, {"t0": t0}, "finite number") for t0 in (np.nan, "0", DATES[0], sp.Symbol("s"))),
    (CLEAN, DAILY, "Leave time_unit out"),
    (DATED, {}, 'time_unit="365.25D"'),
    (DATED, DAILY | {"t0": DATES[1]}, "t0 = 2024-02-29 is after the row at 2024-02-28"),
    *((DATED, DAILY | {"t0": t0}, "t0 must be one too") for t0 in (0, "01/02/2024", pd.NaT)),
    (DATED, DAILY | {"t0": "2024-01-01T00:00Z"}, "index has none"),
    (DATED.tz_localize("CET"), DAILY | {"t0": "2023-10-29 02:30"}, "skip or repeat"),
    *(
        (DATED, {"time_unit": unit}, "fixed length of time")
        for unit in (365, "365", "1Y", "1M", "year", "1,5D", "1/252D", "", np.timedelta64(1, "Y"))
    ),
    (DATED, {"time_unit": "0D"}, "must be positive"),
]


@pytest.mark.parametrize(("data", "options", "message"), REFUSED, ids=[x[2] for x in REFUSED])
def test_an_error_names_the_cause(data, options, message):
    with pytest.raises(ModelError, match=message):
        read_rows(data, **{"columns": ["y"]} | options)
