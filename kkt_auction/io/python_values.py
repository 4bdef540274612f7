"""Python's and pandas' values as the cells of a table, so that they are checked as a file's are."""

from __future__ import annotations

from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from kkt_auction.io.decoding import StoredNumber
from kkt_auction.support.precision import DOUBLE


class NarrowNumber(StoredNumber):
    """A float32 or float16, in the fewest digits that its type needs."""

    size: int


class StoredDuration(str):
    """A timedelta of any library, as pandas prints it."""


class Span(str):
    """The name of a stretch of time, from `start` up to but not including `end`."""

    start: datetime
    end: datetime

    @classmethod
    def named(cls, name: str, start: datetime, end: datetime) -> Span:
        span = cls(name)
        span.start, span.end = start, end
        return span


def series_values(series: Any) -> list[Any]:
    """The entries of a Series, an Index or a pandas array of any dtype, with None for a gap.

    The gaps are taken out first, since NumPy would turn whole numbers beside them into floats.
    """
    present = series.dropna()
    array = np.asarray(present)
    is_narrow = array.dtype.kind == "f" and array.itemsize < DOUBLE
    values = iter(array if is_narrow else present.tolist())
    return [None if gap else next(values) for gap in series.isna().tolist()]


def as_cell(value: Any) -> str:
    """Every kind of missing value is an empty cell. Only text has a decimal mark to be read."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    if isinstance(value, np.timedelta64) or not isinstance(
        value, float | int | np.number | Decimal
    ):
        return _other_cell(value)
    if value != value:  # a nullable or Arrow column can hold a NaN that it does not count as a gap
        return ""
    if isinstance(value, np.float32 | np.float16):
        cell = NarrowNumber(np.format_float_positional(value, trim="0"))
        cell.size = value.itemsize
        return cell
    return str(value) if isinstance(value, bool | np.complexfloating) else StoredNumber(value)


def _other_cell(value: Any) -> str:
    import pandas as pd

    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, np.datetime64):
        return "" if np.isnat(value) else str(pd.Timestamp(value))
    if isinstance(value, timedelta | np.timedelta64):
        return "" if pd.isna(value) else StoredDuration(pd.Timedelta(value))
    return str(value).strip()


def as_wanted(value: Any) -> str:
    """A value that a filter asks for. A period, or a timestamp at midnight, is a stretch of time.

    Midnight is how pandas and spreadsheets hold a day. With a time zone, it is the day there.
    """
    cell = as_cell(value)
    if not cell or isinstance(value, str) or isinstance(cell, StoredNumber):
        return cell
    import pandas as pd

    if isinstance(value, pd.Period):
        return Span.named(cell, value.start_time, (value + 1).start_time)
    if not isinstance(value, date | np.datetime64):
        return cell
    stamp = pd.Timestamp(value)
    if stamp.time() != time() or stamp.nanosecond:
        return cell
    if stamp.tzinfo is None:
        return stamp.date().isoformat()
    # The next midnight by the clock, which is not 24 hours away when summer time starts or ends.
    following = stamp.tz_localize(None) + timedelta(days=1)
    end = following.tz_localize(stamp.tzinfo, ambiguous=True, nonexistent="shift_forward")
    return Span.named(cell, stamp, end)
