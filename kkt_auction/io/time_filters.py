"""How `where` compares days, moments, periods and durations.

Each function takes the distinct cells of a column that are not empty, and returns those that pass.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import datetime
from fractions import Fraction
from typing import Any

from kkt_auction.io.decoding import quoted
from kkt_auction.io.python_values import Span, StoredDuration

Test = Callable[[Any, Any], bool]

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_DAY_AND_TIME = re.compile(
    r"([0-9]{1,4}[-./][0-9]{1,2}[-./][0-9]{1,4})(?:,? +|[Tt])[0-9]{1,2}:?[0-9]{2}.*"
)
# A month, a quarter and a week as pandas writes them. Text of one form sorts in order of time.
_MONTH = re.compile(r"([12][0-9]{3})-(0[1-9]|1[0-2])")
_QUARTER = re.compile(r"([12][0-9]{3})[Qq]([1-4])")
_WEEK = re.compile(f"{_DATE.pattern}/{_DATE.pattern}")
_NANOSECONDS = re.compile(r"[.,][0-9]{6}([0-9]{1,3})")

# A duration as pandas, Python and spreadsheets write it: 1 days 02:30:00, 1 day, 2:30:00 or 26:30.
_DURATION = re.compile(
    r"(?=.)(?:(?P<days>-?[0-9]{1,9}) days?,? ?)?(?:(?P<sign>[-+]?)(?P<hours>[0-9]{1,9})"
    r":(?P<minutes>[0-5][0-9])(?::(?P<seconds>[0-5][0-9](?:\.[0-9]{1,9})?))?)?"
)
_AMOUNT_OF_TIME = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,9})?) ?([a-z]+) ?")
_SECONDS_IN = {
    unit: Fraction(seconds)
    for units, seconds in {
        "w week weeks": "604800",
        "d day days": "86400",
        "h hour hours": "3600",
        "min minute minutes": "60",
        "s sec second seconds": "1",
        "ms": "1e-3",
        "us": "1e-6",
        "ns": "1e-9",
    }.items()
    for unit in units.split()
}


class CannotCompare(Exception):
    """Its text completes a sentence that begins with the condition."""


def equal_times(wanted: Sequence[str], cells: Collection[str]) -> set[str]:
    """The cells that fall on, or within, one of the wanted times. Other values match none."""
    if not cells:
        return set()
    if _are_durations(cells):
        asked = {_asked_seconds(text) for text in wanted if _has_digit(text)}
        return {cell for cell in cells if _seconds(cell) in asked}
    has_dates, only_dates = any(map(_DATE.match, cells)), all(map(_iso_day, cells))
    form = _period_form(cells)
    days = set(wanted)
    found = {cell for cell in cells if _day(cell) in days}
    for text in wanted:
        if isinstance(text, StoredDuration):
            raise _not_a_duration(cells)
        if form and _has_digit(text):
            _check_same_form(text, form, cells)
        elif _DATE.fullmatch(text) or (isinstance(text, Span) and not has_dates):
            if not has_dates and (_DATE.match(text) or not all(map(str.isdecimal, cells))):
                raise _not_a_date(next(iter(cells)))
        elif span := _span(text):
            found |= _by_span(cells, operator.eq, span)
        elif _is_moment(text):
            if not has_dates and text not in cells:
                raise _not_a_date(next(iter(cells)))
            found |= _by_moment(cells, operator.eq, text)
        elif only_dates and _has_digit(text) and text not in cells:
            raise CannotCompare(
                "needs a time written as 2025-03, 2025-03-01 or 2025-03-01 14:30, since that "
                "column holds dates."
            )
    return found


def ordered_times(wanted: str, test: Test, cells: Collection[str]) -> set[str] | None:
    """The cells that pass this test of order, or None if the test is not one of time."""
    if cells and _are_durations(cells):
        asked = _asked_seconds(wanted)
        return {cell for cell in cells if test(_seconds(cell), asked)}
    if form := _period_form(cells):
        _check_same_form(wanted, form, cells)
        return {cell for cell in cells if test(cell.upper(), wanted.upper())}
    span = _span(wanted)
    if not (span or _DATE.fullmatch(wanted) or _is_moment(wanted)):
        return None
    for cell in (cell for cell in cells if not _DATE.match(cell)):
        raise _not_a_date(cell)
    if span:
        return _by_span(cells, test, span)
    if _DATE.fullmatch(wanted):
        return {cell for cell in cells if test(cell[: len(wanted)], wanted)}
    return _by_moment(cells, test, wanted)


def _has_digit(text: str) -> bool:
    return any(map(str.isdecimal, text))


def _day(cell: str) -> str | None:
    """The day of a cell that goes on with a time."""
    found = _DAY_AND_TIME.fullmatch(cell)
    return found[1] if found else None


def _iso_day(cell: str) -> bool:
    return bool(_DATE.fullmatch(_day(cell) or cell))


def _is_moment(text: str) -> bool:
    with suppress(ValueError):
        return bool(_DATE.match(text) and _day(text) and datetime.fromisoformat(text))
    return False


def _parsed(cell: str) -> datetime:
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        raise _not_a_date(cell) from None


def _nanoseconds(text: str) -> int:
    """Those after the last microsecond, which `datetime` drops."""
    found = _NANOSECONDS.search(text)
    return int(found[1].ljust(3, "0")) if found else 0


def _side(own: datetime, other: datetime) -> int:
    """-1, 0 or 1, by the clock as written unless both sides name their time zone."""
    if not (own.tzinfo and other.tzinfo):
        own, other = own.replace(tzinfo=None), other.replace(tzinfo=None)
    return (own > other) - (own < other)


def _by_moment(cells: Collection[str], test: Test, wanted: str) -> set[str]:
    moment, rest = _parsed(wanted), _nanoseconds(wanted)
    return {
        cell
        for cell in filter(_DATE.match, cells)
        if test(_side(_parsed(cell), moment) or _nanoseconds(cell) - rest, 0)
    }


def _span(text: str) -> Span | None:
    """The stretch of time that was given as one, or that is written as a month or a quarter."""
    if isinstance(text, Span):
        return text
    for form, months in ((_MONTH, 1), (_QUARTER, 3)):
        if found := form.fullmatch(text):
            year, last = int(found[1]), int(found[2]) * months
            start = datetime(year, last - months + 1, 1)
            return Span.named(text, start, datetime(year + last // 12, last % 12 + 1, 1))
    return None


def _by_span(cells: Collection[str], test: Test, span: Span) -> set[str]:
    """A time within the span counts as equal to it."""

    def side(own: datetime) -> int:
        return -1 if _side(own, span.start) < 0 else int(_side(own, span.end) >= 0)

    return {cell for cell in filter(_DATE.match, cells) if test(side(_parsed(cell)), 0)}


def _period_form(cells: Collection[str]) -> re.Pattern[str] | None:
    forms = (_MONTH, _QUARTER, _WEEK) if cells else ()
    return next((form for form in forms if all(map(form.fullmatch, cells))), None)


def _check_same_form(wanted: str, form: re.Pattern[str], cells: Collection[str]) -> None:
    if not form.fullmatch(wanted):
        raise CannotCompare(
            f"needs a period written as in that column, such as {quoted(next(iter(cells)))}."
        )


def _are_durations(cells: Collection[str]) -> bool:
    return all(map(_DURATION.fullmatch, cells))


def _seconds(text: str) -> Fraction | None:
    """Exactly, from the forms of `_DURATION` or from amounts with units, such as 1h 30min."""
    if found := _DURATION.fullmatch(text):
        days, hours, minutes = (int(found[part] or 0) for part in ("days", "hours", "minutes"))
        clock = 3600 * hours + 60 * minutes + Fraction(found["seconds"] or 0)
        return 86400 * days + (-clock if found["sign"] == "-" else clock)
    unsigned = text.lower().removeprefix("-")
    parts = _AMOUNT_OF_TIME.findall(unsigned)
    if not parts or _AMOUNT_OF_TIME.sub("", unsigned):
        return None
    if any(unit not in _SECONDS_IN for _, unit in parts):
        return None
    total = sum((Fraction(amount) * _SECONDS_IN[unit] for amount, unit in parts), Fraction(0))
    return -total if text.startswith("-") else total


def _asked_seconds(wanted: str) -> Fraction:
    if (seconds := _seconds(wanted)) is None:
        raise CannotCompare(
            "needs a duration with its unit, such as 3 days, 90 min or 1:30:00, since that column "
            "holds durations."
        )
    return seconds


def _not_a_duration(cells: Collection[str]) -> CannotCompare:
    cell = next(cell for cell in cells if not _DURATION.fullmatch(cell))
    return CannotCompare(
        f"needs durations written as 3 days or 1:30:00, but that column holds {quoted(cell)}."
    )


def _not_a_date(cell: str) -> CannotCompare:
    """Other ways to write one are ambiguous."""
    return CannotCompare(
        "needs dates written as 2025-03-01 or 2025-03-01 14:30, "
        f"but that column holds {quoted(cell)}."
    )
