"""Which rows of a table to keep: `where`."""

from __future__ import annotations

import math
import operator
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from kkt_auction.io.decoding import StoredNumber, option, quoted
from kkt_auction.io.numbers import is_missing
from kkt_auction.io.python_values import NarrowNumber, as_wanted, series_values
from kkt_auction.io.time_filters import CannotCompare, equal_times, ordered_times
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.errors import InputError
from kkt_auction.support.precision import DOUBLE, rounded_to

_TEST = re.compile(r"\s*(!=|>=|<=|==?|>|<(?!NA>))\s*(.*)", re.DOTALL)
_ORDERS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_PRINTED_GAPS = frozenset(("nan", "nat", "<na>"))  # how pandas shows an empty cell
_ZERO_DECIMALS = re.compile(r"(?<=[0-9])[.,]0+$")
_LEADING_ZERO = re.compile(r"0[0-9]")

# Spreadsheets write TRUE and FALSE in their user's language.
_TRUE = "true 1 yes y t wahr ja vrai oui verdadero sí vero sì verdadeiro sim waar"
_FALSE = "false 0 no n f falsch nein faux non falso não onwaar nee"
_TRUTH = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)


class Condition(NamedTuple):
    """`=` holds for any of the `wanted`, and `!=` for none."""

    column: str
    sign: str
    wanted: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.column} {self.sign} {' or '.join(map(quoted, self.wanted))}"


@dataclass(frozen=True)
class Column:
    """What a condition is tested on."""

    cells: Sequence[str]
    #: Reads the cells as numbers, with NaN for a missing one, or raises InputError.
    numbers: Callable[[], Floats]
    #: A text file does not say which of its cells are numbers, and a workbook is often wrong.
    origin: Literal["text", "workbook", "frame"]

    @property
    def sizes(self) -> Ints:
        """By cell, the bytes of the float type in which it is compared."""
        return np.array([c.size if isinstance(c, NarrowNumber) else DOUBLE for c in self.cells])

    @property
    def values(self) -> Collection[str]:
        """The distinct cells that hold something, in order."""
        return {cell: None for cell in dict.fromkeys(self.cells) if cell and not is_missing(cell)}

    def among(self, chosen: Collection[str]) -> Bools:
        return np.array([cell in chosen for cell in self.cells], bool)


def conditions(where: Mapping[str, Any] | None) -> list[Condition]:
    """By column: a value, a list of values, or text such as ">= 85". All must hold."""
    if where is None:
        return []
    if not isinstance(where, Mapping):
        raise InputError(f"{option('where')} must map each column to what it should hold.")
    found = []
    for column, given in where.items():
        equal = []
        for text in (texts := list(map(as_wanted, _items(given)))):
            test = _TEST.fullmatch(text)
            sign, wanted = test.groups() if test else ("=", text)
            if sign in ("=", "=="):
                equal.append(wanted)
            else:
                found.append(Condition(str(column), sign, (wanted,)))
        found += [Condition(str(column), "=", tuple(equal))] if equal or not texts else []
    return found


def _items(given: Any) -> Iterable[Any]:
    if hasattr(given, "dropna") and given.ndim == 1:
        return series_values(given)
    if hasattr(given, "__array__"):  # numpy's scalars keep their type, and print its digits only
        return np.asarray(given).flat
    return given if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]


def holds(condition: Condition, column: Column) -> Bools:
    """By row, whether the condition is met. No order holds for a missing value."""
    try:
        if condition.sign in _ORDERS:
            return _ordered(condition.wanted[0], _ORDERS[condition.sign], column)
        equal = _equal(condition.wanted, column)
    except CannotCompare as reason:
        raise InputError(f"{option('where')}: {condition} {reason}") from None
    return equal if condition.sign == "=" else ~equal


def _ordered(wanted: str, test: Callable[[Any, Any], Any], column: Column) -> Bools:
    if (passing := ordered_times(wanted, test, column.values)) is not None:
        return column.among(passing)
    if (amount := _number(wanted)) is None:
        raise CannotCompare("needs a number, or a date such as 2025-03-01.")
    sizes = column.sizes
    return np.asarray(test(rounded_to(column.numbers(), sizes), rounded_to(amount, sizes)))


def _equal(wanted: Sequence[str], column: Column) -> Bools:
    values = column.values
    chosen = _equal_truths(wanted, values) | equal_times(wanted, values)
    equal, texts = _equal_numbers(wanted, column)
    folded = set(map(_folded, texts))
    chosen |= {cell for cell in set(column.cells) if _folded(cell) in folded}
    if folded & _PRINTED_GAPS:
        chosen.add("")
    if "" in folded:  # but NA and None may be names
        chosen |= {cell for cell in set(column.cells) if _folded(cell) in _PRINTED_GAPS}
    return equal | column.among(chosen)


def _equal_truths(wanted: Sequence[str], cells: Collection[str]) -> set[str]:
    """The cells that write a wanted truth value in another way, such as 1 or yes for True."""
    asked = {word for word in map(_plain, wanted) if word in _TRUTH}
    words = {cell: _plain(cell) for cell in cells} if asked else {}
    others = [cell for cell, word in words.items() if word not in _TRUTH]
    if others and not {"true", "false"} & set(words.values()):
        # Among other words, yes and no are text like any other.
        among_numbers = all(_number(cell) is not None for cell in cells)
        if asked & {"true", "false"} or (among_numbers and asked - {"0", "1"}):
            raise CannotCompare(
                "needs a column of truth values, such as true and false, 1 and 0, or yes and no, "
                f"but that column holds {quoted(others[0])}. Give the value as it is written there."
            )
        return set()

    def same(one: str, other: str) -> bool:
        # Two letters may be codes of anything, and two numbers are compared as numbers are.
        alike = len(one) == len(other) == 1 and one.isalpha() == other.isalpha()
        return not alike and _TRUTH[one] == _TRUTH.get(other)

    return {cell for cell, word in words.items() if any(same(one, word) for one in asked)}


def _equal_numbers(wanted: Sequence[str], column: Column) -> tuple[Bools, list[str]]:
    """The rows that hold a wanted number, and what is left to be compared as text."""
    amounts = [(text, number) for text in wanted if (number := _number(text)) is not None]
    texts = [text for text in wanted if _number(text) is None]
    if not amounts:
        return np.zeros(len(column.cells), bool), texts
    stored = np.array([isinstance(cell, StoredNumber) for cell in column.cells])
    sizes = column.sizes

    def rows_with(numbers: list[float]) -> Bools:
        rows = np.zeros(len(found), bool)
        for size in np.unique(sizes):
            rows |= (sizes == size) & np.isin(found, rounded_to(numbers, size))
        return rows

    try:
        found, is_numeric = rounded_to(column.numbers(), sizes), True
    except InputError:
        own = [float(cell) if isinstance(cell, StoredNumber) else np.nan for cell in column.cells]
        found, is_numeric = rounded_to(own, sizes), False
    matching = rows_with([number for _, number in amounts])
    spellings = defaultdict(set)
    for row in np.flatnonzero(matching & ~stored).tolist():
        spellings[found[row]].add(_plain(column.cells[row]))

    by_value = []  # under a decimal comma, the text 1.250 is another number than these
    for text, number in amounts:
        is_number, written = isinstance(text, StoredNumber), sorted(spellings[number])
        if is_number and column.origin == "frame" and len(written) > 1:
            raise CannotCompare(
                f"is ambiguous, since that column holds the texts {quoted(written[0])} and "
                f"{quoted(written[1])}. Give the ones that you mean as text."
            )
        if is_numeric and (is_number or not _are_codes(written, column)):
            by_value.append(number)
        else:
            texts += [text, _plain(text)] if is_number else [text]
    return (matching & stored) | rows_with(by_value), texts


def _are_codes(spellings: Sequence[str], column: Column) -> bool:
    """Are the text cells that spell one number names, such as 007 and 7, or 1.10 and 1.1?"""
    if column.origin == "frame":
        return True
    padded = any(map(_LEADING_ZERO.match, spellings))
    return len(spellings) > 1 and (padded or column.origin == "workbook")


def _number(text: str) -> float | None:
    """Not for long whole numbers, which are identifiers that a float would confuse."""
    with suppress(ValueError):
        number = float(text)
        if abs(number) < 2**53 or not (math.isnan(number) or text.lstrip("+-").isdecimal()):
            return number
    return None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def _plain(text: str) -> str:
    """Folded, and a whole number without the .0 that a column of floats gives it."""
    return _ZERO_DECIMALS.sub("", _folded(text))
