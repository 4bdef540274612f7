"""Which rows of a table to keep: `where`."""

from __future__ import annotations

import operator
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from kkt_auction.io.decoding import option, quoted
from kkt_auction.support.arrays import Bools, Floats
from kkt_auction.support.errors import InputError

_TEST = re.compile(r"\s*(!=|>=|<=|=|>|<)\s*(.*)", re.DOTALL)
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_ORDERS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}


class Condition(NamedTuple):
    """`=` holds for any of the `wanted`, and `!=` for none."""

    column: str
    sign: str
    wanted: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.column} {self.sign} {' or '.join(map(quoted, self.wanted))}"


def conditions(where: Mapping[str, Any] | None) -> list[Condition]:
    """By column: a value, a list of values, or text such as ">= 85". All must hold."""
    if where is None:
        return []
    if not isinstance(where, Mapping):
        raise InputError(f"{option('where')} must map each column to what it should hold.")
    found = []
    for column, given in where.items():
        equal = []
        for item in given if isinstance(given, list | tuple | set | range) else [given]:
            test = _TEST.fullmatch(str(item))
            sign, wanted = test.groups() if test else ("=", str(item).strip())
            if sign == "=":
                equal.append(wanted)
            else:
                found.append(Condition(str(column), sign, (wanted,)))
        found += [Condition(str(column), "=", tuple(equal))] if equal or not given else []
    return found


def holds(condition: Condition, cells: Sequence[str], numbers: Callable[[], Floats]) -> Bools:
    """Numbers are compared as numbers, and text without regard to case. No order holds if empty."""
    if condition.sign in _ORDERS and _DATE.fullmatch(condition.wanted[0]):
        return _in_date_order(condition, cells)
    wanted = list(map(_number, condition.wanted))
    if condition.sign in _ORDERS:
        if wanted[0] is None:
            raise InputError(
                f"{option('where')}: {condition} needs a number, or a date such as 2025-03-01."
            )
        return np.asarray(_ORDERS[condition.sign](numbers(), wanted[0]))
    texts = set(map(_folded, condition.wanted))
    verdicts = {cell: _folded(cell).removesuffix(" 00:00:00") in texts for cell in set(cells)}
    equal = np.array([verdicts[cell] for cell in cells], bool)
    if amounts := [number for number in wanted if number is not None]:
        with suppress(InputError):  # not a column of numbers
            equal |= np.isin(numbers(), amounts)
    return equal if condition.sign == "=" else ~equal


def _in_date_order(condition: Condition, cells: Sequence[str]) -> Bools:
    """By the day. Other ways to write one are ambiguous."""
    for cell in (cell for cell in cells if cell and not _DATE.match(cell)):
        raise InputError(
            f"{option('where')}: {condition} needs dates written as 2025-03-01, but that column "
            f"holds {quoted(cell)}."
        )
    test, (day,) = _ORDERS[condition.sign], condition.wanted
    return np.array([bool(cell) and test(cell[: len(day)], day) for cell in cells], bool)


def _number(text: str) -> float | None:
    """Not for long whole numbers, which are identifiers that a float would confuse."""
    with suppress(ValueError):
        if abs(number := float(text)) < 2**53:
            return number
    return None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()
