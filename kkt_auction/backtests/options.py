"""The options of a backtest, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kkt_auction.backtests.sales import Terms, common_floor
from kkt_auction.backtests.values import FORMATS
from kkt_auction.io.decoding import option, quoted
from kkt_auction.io.layout import name_key
from kkt_auction.support.arrays import Floats, as_floats
from kkt_auction.support.errors import InputError, suggestion


@dataclass(frozen=True)
class LogOptions:
    """The arguments of `backtest` that say how to read the log. A string names a column.

    `naming` are the columns that together name a sale, and `by` those that define the segments.
    """

    terms: Terms
    naming: list[str]
    bids: list[str]
    by: list[str]
    bidder: str | None
    scale: str | None
    reserve: str | float | None
    value: str | float | None
    floor: str | float | None

    @property
    def amounts(self) -> list[str]:
        """The columns that hold an amount of the sale: its scale, reserve, value or floor."""
        given = (self.scale, self.reserve, self.value, self.floor)
        return [column for column in given if isinstance(column, str)]

    @property
    def columns(self) -> list[str]:
        bidder = [] if self.bidder is None else [self.bidder]
        return list(dict.fromkeys([*self.naming, *self.bids, *bidder, *self.amounts, *self.by]))


def checked_format(given: Any) -> str | None:
    known = {name_key(name): name for name in FORMATS}
    if given is not None and (not isinstance(given, str) or name_key(given) not in known):
        raise InputError(f"There is no format {given!r}. {suggestion(given, FORMATS)}")
    return given and known[name_key(given)]


def checked_options(given: LogOptions) -> LogOptions:
    """Refuse options that contradict each other, and fill in the scale where it is implied."""
    terms, naming, bids, segments = given.terms, given.naming, given.bids, given.by
    if not bids or (len(bids) == 1 and not naming) or _keys(bids) & _keys(naming):
        raise InputError("The sale and the bid are the same column, or none. Name one for each.")
    if len(_keys(bids)) < len(bids) or len(_keys(segments)) < len(segments):
        raise InputError(f"A column is named twice in {option('bid')} or {option('by')}. Keep one.")
    if given.bidder is not None and len(bids) > 1:
        raise InputError(
            f"With several columns of bids, each is a bidder. Omit {option('bidder')}, or give a "
            "row for each bid."
        )
    if given.floor is not None and not terms.procurement:
        raise InputError(
            f"{option('floor')} voids the asks of a tender that are too low. Set "
            f"{option('procurement')}; or in a sale, give it as {option('reserve')}."
        )
    amounts = {"reserve": given.reserve, "value": given.value, "floor": given.floor}
    reserve, value, floor = (_amount(name, amount, bids) for name, amount in amounts.items())
    if isinstance(floor, float) and isinstance(reserve, float) and floor > reserve:
        raise InputError(
            f"The floor of {floor:g} is above the ceiling of {reserve:g}. Correct one."
        )
    # A value that differs by lot is a multiple of nothing else.
    worth = reserve if value is None and terms.procurement else value
    scale = worth if isinstance(worth, str) else None
    scale = scale if given.scale is None else str(given.scale)
    bidder = None if given.bidder is None else str(given.bidder)
    return LogOptions(terms, naming, bids, segments, bidder, scale, reserve, value, floor)


def with_value(asked: LogOptions, values: Floats, reserves: Floats, bids: Floats) -> Terms:
    """The terms, completed with what a unit is worth to the auctioneer.

    In procurement the old ceiling stands in for a missing value. With neither, every purchase
    counts as required. The arrays are in multiples of the scale, and NaN where nothing is given.
    """
    terms = asked.terms
    if asked.value is None and not terms.procurement:
        return terms
    if asked.value is None and np.isnan(reserves).all():
        return replace(terms, must_buy=True)
    value = common_floor(reserves if asked.value is None else values)
    if value is None:
        what = "value" if asked.value is not None else "ceiling, which stands for your value,"
        raise InputError(
            f"The {what} must be the same multiple of the scale in every sale. Give that column as "
            f"{option('scale')}, or one number as {option('value')}."
        )
    if len(bids) and (value < bids.min() if terms.procurement else value > bids.max()):
        raise InputError(
            f"At a value of {value:g}{' times the scale' * bool(asked.scale)}, no "
            f"{'ask' if terms.procurement else 'bid'} was worth taking. Check {option('value')}, "
            "which is what one unit is worth to you."
        )
    return replace(terms, value=value)


def listed(columns: Any) -> list[str]:
    if columns is None:
        return []
    return list(map(str, columns if np.ndim(columns) == 1 else [columns]))


def _keys(columns: list[str]) -> set[str]:
    return set(map(name_key, columns))


def _amount(name: str, given: Any, bids: list[str]) -> str | float | None:
    if isinstance(given, str) and name_key(given) in _keys(bids):
        raise InputError(f"Column {quoted(given)} cannot be both the bid and the {name}.")
    if given is None or isinstance(given, str):
        return given
    return float(as_floats(given, f"The {name}, unless it is a column's name,", 0))
