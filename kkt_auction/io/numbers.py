"""Cells to numbers. A column has one decimal mark, and its own cells say which where they can."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kkt_auction.io.decoding import StoredNumber, Unusable, option, quoted
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError, warn

_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[£¤¥֏؋৳฿៛₠-⃀]|(?i:kr\.?|zł|kč|ft|lei|s?fr\.?|rs\.?|руб\.?|euros?|元|円"
    r"|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RON|BRL|MXN|ZAR|RUB"
    r"|KRW|SGD|HKD|TRY|ILS|UAH))"
)
_DECORATED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_CURRENCY}|%)? ?(?P<open>\()?(?P<late_sign>[-+]?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9.])?)(?P<exponent>[eE][-+]?[0-9]{1,4})?"
    rf" ?(?P<after>{_CURRENCY}|%)?(?(open)\))"
)
_DIGITS = {
    mark: re.compile(
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[{other}' ])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
        r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})"  # lakhs and crores
        rf"(?:[{mark}](?P<part>[0-9]*))?"
    )
    for mark, other in (".,", ",.")
}
_FRACTION = re.compile(r"([-+]?(?:0|[1-9][0-9]*)) ?/ ?([1-9][0-9]*)")
_MONTH_AND_YEAR = re.compile(r"(1[0-2]|[1-9])/(19|20)\d\d|(19|20)\d\d/(1[0-2]|[1-9])")
_INFINITY = re.compile(r"([-+]?)(?:inf|infinity|∞)", re.IGNORECASE)
_LOOKALIKES = str.maketrans("−–’‘ʼ⁄", "--'''/")
_NOT_PLAIN = re.compile(r"[^0-9.,eE+-]")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
DASHES = re.compile(r"[-‐‑‒–—―−]+")
# As R, pandas, databases, Stata and SAS write it. A spreadsheet's #N/A is a failed formula instead.
_MISSING = frozenset(("na", "n/a", "n.a.", "<na>", "nan", "nat", "none", "null", "\\n", "."))
_LONGEST = 300  # keeps whole numbers within a float's range


@dataclass(frozen=True, slots=True)
class Reading:
    """A cell's value under each decimal mark; None where that mark makes no number of it."""

    point: float | None
    comma: float | None
    currency: str = ""

    def under(self, mark: str) -> float | None:
        return self.point if mark == "." else self.comma


@dataclass(frozen=True)
class Notation:
    """What is known about the decimal mark before a column is looked at."""

    decimal: str | None  # the user's option
    delimiter: str | None  # empty for a text file of one column, None for a workbook
    other_columns: Callable[[], set[str]]  # the marks they show; costly, and seldom needed


def is_missing(cell: str) -> bool:
    """Is this a word or a dash that is written in the place of a value that does not exist?"""
    return cell.lower() in _MISSING or bool(DASHES.fullmatch(cell))


def read_cell(cell: str) -> Reading | None:
    """The ways to read a cell as a number, or None if there is none."""
    if isinstance(cell, StoredNumber):
        return Reading(float(cell), float(cell))
    if len(cell) > _LONGEST:
        return None
    if not cell.isascii():
        # Folding would turn 10² into 102, and 1½ into 11/2.
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES)
    if infinity := _INFINITY.fullmatch(cell):
        value = float(infinity[1] + "inf")
        return Reading(value, value)
    if (fraction := _FRACTION.fullmatch(cell)) and not _MONTH_AND_YEAR.fullmatch(cell):
        value = int(fraction[1]) / int(fraction[2])
        return Reading(value, value)
    return _read_decorated(" ".join(cell.split()))


def _read_decorated(cell: str) -> Reading | None:
    bracketed = cell.startswith("(") and cell.endswith(")")  # an accountant's minus
    found = _DECORATED.fullmatch(cell[1:-1] if bracketed else cell)
    if not found or (found["before"] and found["after"]):
        return None
    sign = found["sign"] + found["late_sign"] + "-" * (bracketed + bool(found["open"]))
    if len(sign) > 1:
        return None
    unit = found["before"] or found["after"] or ""
    # Moving the exponent makes 0.7% exactly 0.007, which dividing by 100 does not.
    exponent = int((found["exponent"] or "e0")[1:]) - 2 * (unit == "%")
    point, comma = (_value(sign, found["digits"], exponent, mark) for mark in ".,")
    if point is None and comma is None:
        return None
    return Reading(point, comma, unit.strip("%").upper())


def _value(sign: str, digits: str, exponent: int, mark: str) -> float | None:
    found = _DIGITS[mark].fullmatch(digits)
    if not found or mark in found["whole"]:
        return None
    integer_part = re.sub("[^0-9]", "", found["whole"]) if found["whole"] else "0"
    value = float(f"{sign}{integer_part}.{found['part'] or 0}e{exponent}")
    return value if math.isfinite(value) else None


def marks_shown(readings: Iterable[Reading]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {
        "." if reading.comma is None else ","
        for reading in readings
        if reading.point is None or reading.comma is None
    }


def to_numbers(
    cells: Sequence[str], notation: Notation, infinite: bool, where: Callable[[int], str]
) -> Floats:
    """A column of cells, none empty. `where(i)` names the place of cell i for a message."""
    if (plain := _plain_numbers(cells, notation)) is not None:
        return plain

    def fault(index: int, complaint: str) -> InputError:
        return InputError(f"{where(index)}: {quoted(cells[index])} {complaint}")

    readings = []
    currency = ""
    for index, cell in enumerate(cells):
        if isinstance(cell, Unusable):
            raise InputError(f"{where(index)} holds {cell}.")
        reading = read_cell(cell)
        if reading is None and _MONTH_AND_YEAR.fullmatch(cell):
            raise fault(index, "may be a date. If it is a fraction, write it as a decimal.")
        if reading is None:
            raise fault(index, "is not a number. Correct it, or remove it.")
        if not infinite and reading.point in (math.inf, -math.inf):
            raise fault(index, "is not a finite number. Correct it, or remove it.")
        currency = currency or reading.currency
        if reading.currency not in ("", currency):
            raise fault(index, f"is not in {currency}, as the cells above are. Use one currency.")
        readings.append(reading)

    mark = notation.decimal or _decimal_mark(cells, readings, notation, where)
    values = [reading.under(mark) for reading in readings]
    if None in values:
        source = f"{option('decimal')} says" if notation.decimal else "in the cells above"
        raise fault(
            values.index(None), f"is not a number if the decimal mark is {mark!r}, as {source}."
        )
    return np.array(values, dtype=np.float64)


def _plain_numbers(cells: Sequence[str], notation: Notation) -> Floats | None:
    """The quick way, for a column of bare decimals that can mean nothing else."""
    letters = "".join(cells)
    marks = {mark for mark in ".," if mark in letters}
    if _NOT_PLAIN.search(letters) or len(marks | set(notation.decimal or "")) > 1:
        return None
    pointed = [cell.replace(",", ".") for cell in cells] if "," in marks else cells
    try:
        values = np.fromiter(map(float, pointed), np.float64, len(cells))
    except ValueError:
        return None
    if not np.isfinite(values).all():
        return None
    if not marks or notation.decimal:
        return values
    # A workbook's own numbers say nothing of how its text was typed.
    marked = (
        cell
        for cell in cells
        if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber)
    )
    if not all(map(_MAY_BE_THOUSANDS.fullmatch, marked)):
        return values
    ordinary_csv = marks == {"."} and notation.delimiter == ","
    return values if ordinary_csv and notation.other_columns() != {","} else None


def _decimal_mark(
    cells: Sequence[str],
    readings: Sequence[Reading],
    notation: Notation,
    where: Callable[[int], str],
) -> str:
    """The mark of the first cell that shows one; failing that, what the rest of the file says."""
    for reading in readings:
        if reading.point is None or reading.comma is None:
            return marks_shown([reading]).pop()
    ambiguous = [index for index, each in enumerate(readings) if each.point != each.comma]
    if not ambiguous:
        return "."
    first = ambiguous[0]
    shown = notation.other_columns()
    bare_points = all(
        _MAY_BE_THOUSANDS.fullmatch(cells[at]) and "." in cells[at] for at in ambiguous
    )
    if bare_points and notation.delimiter == ",":
        if shown != {","}:
            return "."
    elif len(shown) == 1:
        return next(iter(shown))
    message = (
        f"{where(first)}: {quoted(cells[first])} is ambiguous. Set {option('decimal')} to '.' "
        f"if it means {readings[first].point:.10g}, "
        f"or to ',' if it means {readings[first].comma:.10g}."
    )
    # A program that wrote 1.250 for a decimal would have written 980.000, not 980.
    padded = any(cells[index].endswith("0") for index in ambiguous)
    if not bare_points or notation.delimiter != "" or (padded and len(ambiguous) < len(cells)):
        raise InputError(message)
    warn(f"{message} The first was assumed.")
    return "."
