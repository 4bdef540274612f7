"""`where` on every type of column that a DataFrame or a file can have."""

from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import kkt_auction as ka
from kkt_auction.io.data_files import frame_table


def rows(log, test):
    """The places of the rows that are kept, from a file or from the entries of one column."""
    if hasattr(log, "suffix"):
        table = ka.read_table(log, ["x", "row"])
    else:
        frame = pd.DataFrame({"x": log, "row": range(len(log))})
        table = frame_table(frame, ["x", "row"], None)
    return table.where({"x": test}).numbers("row").tolist()


def saved(entries, folder, suffix="csv"):
    frame, path = pd.DataFrame({"x": entries, "row": range(len(entries))}), folder / f"log.{suffix}"
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=False)
    return path


def arrow(entries, kind=None):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(entries, kind, from_pandas=False)))


def forms(series):
    return series, series.astype(object), series.astype("category")


TRUTHS = [
    *(pd.Series([1, 0, None, 1], dtype=kind) for kind in ("Int8", "float32", "Float64", "boolean")),
    arrow([True, False, None, True]),
    pd.Series([True, False, None, True], dtype="category"),
    pd.Series([np.True_, 0, np.nan, "yes"]),
    *(
        pd.Series([yes, no, gap, yes])
        for yes, no, gap in (
            ("TRUE", "FALSE", "NA"),
            ("Yes", "No", ""),
            ("Y", "N", "-"),
            ("t", "f", "\\N"),
            ("WAHR", "FALSCH", ""),
            ("1", "0", ""),
        )
    ),
]


@pytest.mark.parametrize("column", TRUTHS)
def test_truth_values_however_they_are_written(column, tmp_path):
    for log in (column, saved(column, tmp_path), saved(column, tmp_path, "xlsx")):
        for test in (True, np.True_, "true", "= TRUE", "== True", 1, "1", 1.0, "yes"):
            assert rows(log, test) == [0, 3]
        assert rows(log, False) == rows(log, 0) == rows(log, "no") == [1]
        assert rows(log, "!= True") == rows(log, "!= 1") == [1, 2]


def test_what_only_resembles_a_truth_value():
    for column, test in (([0, 1, 2], "!= True"), (["x", ""], "!= True"), ([0, -1], "!= yes")):
        with pytest.raises(ka.InputError, match="column of truth values"):
            rows(column, test)
    assert rows(["true", "false", "unknown"], "!= True") == [1, 2]
    assert rows(["N", "F", "T"], "N") == rows(["NO", "SE", "0"], "NO") == [0]


@pytest.mark.parametrize("kind", [object, "string", "category", pd.ArrowDtype(pa.string())])
def test_text_in_a_frame_is_text(kind):
    column = pd.Series(["1.10", "1.1", "007", "7", "1e3", "1000", None, "5"], dtype=kind)
    for place, text in enumerate(column[:6]):
        assert rows(column, text) == [place]
        assert place not in (others := rows(column, f"!= {text}")) and len(others) == 7
    assert rows(column, 5) == rows(column, 5.0) == [7]
    assert rows(column, "> 6") == [2, 3, 4, 5]
    with pytest.raises(ka.InputError, match=r"ambiguous.*'007' and '7'"):
        rows(column, 7)
    with pytest.raises(ka.InputError, match="no row left"):
        rows(column[:3], "7")


def test_codes_in_files(tmp_path):
    assert rows(path := saved(["007", "7", "08"], tmp_path), "007") == [0]
    assert (rows(path, "7"), rows(path, "8")) == ([1], [2])
    assert rows(saved(["1.10", "1.1", "2"], tmp_path), "1.1") == [0, 1]
    assert rows(path := saved(["1.10", "1.1", "2.50"], tmp_path, "xlsx"), "1.1") == [1]
    assert rows(path, "2.5") == [2]


def test_numbers_beside_words_and_gaps(tmp_path):
    assert rows([1.0, "x", Decimal("1.00"), 2], 1) == [0, 2]
    assert rows([1.0, np.inf, 1e20], "< inf") == [0, 2]
    assert rows([1.0, np.inf, 1e20], "!= 1e20") == [0, 1]
    assert rows([b"oak", b"pine"], "oak") == [0]
    assert rows(path := saved(["0.0", "NA", "2.5"], tmp_path), "!= 0") == [1, 2]
    assert (rows(path, ">= 0"), rows(path, "NA")) == ([0, 2], [1])
    long = pd.Series([2**60, 2**60 + 1, None], dtype="Int64")
    assert rows(long, long[1:]) == [1, 2]


@pytest.mark.parametrize(
    "gap", [None, np.nan, pd.NA, pd.NaT, np.datetime64("NaT", "s"), Decimal("NaN"), "", "<NA>"]
)
def test_asking_for_gaps(gap):
    for column in ([1.5, None], ["a", None], pd.to_datetime(["2025-03-01", None], utc=True)):
        assert rows(column, gap) == [1]
        assert rows(column, "!= NaN") == [0]


# In Tokyo these are 23:00 on 28 February, 00:00 and 23:00 on 1 March, and 00:00 on 2 March.
IN_UTC = pd.Series(
    pd.to_datetime(
        ["2025-02-28 14:00", "2025-02-28 15:00", "2025-03-01 14:00", "2025-03-01 15:00", None],
        utc=True,
    )
)


def test_midnight_keeps_its_zone(tmp_path):
    midnight = pd.Timestamp("2025-03-01", tz="Asia/Tokyo")
    columns = (*forms(IN_UTC), IN_UTC.dt.tz_convert("America/Lima"), arrow(IN_UTC.tolist()[:4]))
    for log in (*columns, saved(IN_UTC, tmp_path)):
        for test in (midnight, midnight.to_pydatetime(), pd.Series([midnight])):
            assert rows(log, test) == [1, 2]
        assert rows(log, datetime(2025, 3, 1, tzinfo=UTC)) == [2, 3]
        assert rows(log, f"> {midnight}") == [2, 3]
    assert rows(IN_UTC.dt.tz_localize(None), midnight) == [2, 3]


def test_a_day_of_23_hours():
    hours = pd.date_range("2025-03-29 22:00", periods=26, freq="h", tz="UTC")
    assert rows(hours, pd.Timestamp("2025-03-30", tz="Europe/Berlin")) == list(range(1, 24))


def test_nat_among_zoned_times():
    for column in (*forms(IN_UTC), IN_UTC.astype(pd.ArrowDtype(pa.timestamp("us", "UTC")))):
        for test in (column[3:], column[3:].unique(), column[3:].tolist()):
            assert rows(column, test) == [3, 4]
        assert rows(column, ">= 2025-03-01") == [2, 3]


def test_nanoseconds_and_days_of_every_type():
    stamps = pd.Timestamp("2025-03-01") + pd.to_timedelta([1, 2, 1000], "ns")
    assert rows(stamps, stamps[0]) == rows(stamps, stamps.to_numpy()[:1]) == [0]
    days = [date(2025, 3, 1), date(2025, 3, 2)]
    for column in (days, arrow(days), pd.PeriodIndex(days, freq="D")):
        for test in (days[1], np.datetime64(days[1]), pd.Period(days[1], "D"), "> 2025-03-01"):
            assert rows(column, test) == [1]


LENGTHS = pd.Series(pd.to_timedelta(["90min", "1D", "26h", None, "-1h"]))


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        (timedelta(minutes=90), [0]),
        (timedelta(hours=-1), [4]),
        (pd.Timedelta(days=1), [1]),
        (np.timedelta64(26, "h"), [2]),
        (LENGTHS[:2], [0, 1]),
        (LENGTHS.to_numpy()[2:4], [2, 3]),
        ("1.5h", [0]),
        ("26:00:00", [2]),
        ("!= 1 day", [0, 2, 3, 4]),
        (">= 1 day", [1, 2]),
        (f"> {timedelta(days=1, hours=1)}", [2]),
        ("< 1h 30min", [4]),
    ],
)
def test_durations(test, expected, tmp_path):
    in_arrow = LENGTHS.astype(pd.ArrowDtype(pa.duration("s")))
    for log in (*forms(LENGTHS), in_arrow, saved(LENGTHS, tmp_path)):
        assert rows(log, test) == expected


def test_durations_and_times_of_day_in_a_workbook(tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    for row in (["x", "row"], [timedelta(hours=26), 0], [time(9, 30), 1], [time(14), 2]):
        book.active.append(row)
    book.save(path := tmp_path / "log.xlsx")
    assert rows(path, pd.Timedelta(hours=26)) == [0]
    assert rows(path, time(9, 30)) == rows(path, "< 12:00") == [1]


@pytest.mark.parametrize("frequency", ["Y", "Q", "Q-MAR", "M", "W", "D", "h"])
def test_periods(frequency, tmp_path):
    periods = pd.Series(pd.period_range("2024-12-31 23:00", periods=3, freq=frequency))
    for log in (*forms(periods), saved(periods, tmp_path)):
        assert rows(log, periods[1]) == rows(log, str(periods[1])) == [1]
        assert rows(log, f">= {periods[1]}") == [1, 2]
    start, end = periods[1].start_time, periods[2].start_time
    second = pd.Timedelta(seconds=1)
    assert rows([start - second, start, end - second, end], periods[1]) == [1, 2]


def test_a_month_or_a_quarter_among_dates():
    days = pd.to_datetime(["2024-11-30", "2024-12-01", "2024-12-31", "2025-01-01"])
    assert rows(days, "2024-12") == [1, 2]
    assert rows(days, "<= 2024-12") == rows(days, "2024Q4") == [0, 1, 2]


@pytest.mark.parametrize(
    ("column", "test", "message"),
    [
        (LENGTHS, "!= 1", "duration with its unit"),
        (LENGTHS, "> 1 month", "duration with its unit"),
        ([1, 2], timedelta(days=1), "needs durations"),
        (IN_UTC, "!= 2025", "holds dates"),
        (IN_UTC, "!= 1.3.2025", "holds dates"),
        (["1.3.2025 14:30"], "!= 2025-03-01 14:30", "needs dates"),
        (pd.period_range("2025-01", periods=2, freq="M"), "!= 2025Q1", "such as '2025-01'"),
        (pd.period_range("2025-01", periods=2, freq="W"), "> 2025-01-02", "needs a period"),
    ],
)
def test_a_comparison_that_means_nothing_is_refused(column, test, message):
    with pytest.raises(ka.InputError, match=message):
        rows(column, test)


def unmasked(numbers, kind):
    return pd.Series(pd.arrays.FloatingArray(numbers.astype(kind), np.zeros(len(numbers), bool)))


@pytest.mark.parametrize("column", ["bid", "sale", "size"])
@pytest.mark.parametrize(
    "typed",
    [
        lambda numbers: unmasked(numbers, "float64"),
        lambda numbers: unmasked(numbers, "float32"),
        lambda numbers: arrow(numbers),
        lambda numbers: arrow(numbers.astype("float32")),
        lambda numbers: pd.Series(map(Decimal, numbers)),
        lambda numbers: pd.arrays.SparseArray(numbers),
    ],
)
def test_a_nan_is_a_gap_in_every_type(typed, column):
    log = pd.DataFrame({"sale": np.arange(60) // 3, "bid": [2, 4, 6] * 20, "size": 2}, dtype=float)
    log.loc[1, column] = np.nan
    log[column] = typed(log[column].to_numpy())
    with pytest.warns(ka.AuctionWarning, match="skipped 1 empty cell"):
        result = ka.backtest(log, auction="sale", bid="bid", scale="size")
    assert result.bids == 59
    assert result.to_frame()["revenue"]["VCG"] == pytest.approx((19 * 4 + 2) / 20)
