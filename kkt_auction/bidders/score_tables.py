"""One bidder's weight as a function of its bid, in the form that auctions are run with.

The weight steps up at thresholds, and above the last one it rises with a slope. Thresholds that
share a weight form one *level*. A seller's thresholds are minus its costs, as its values are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from kkt_auction.support.arrays import Floats, Immutable, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreTable(Immutable):
    """One bidder's scores and weights by threshold, and its levels. All are in rising order."""

    values: Floats  # the thresholds; a bid below the first abstains
    seller: bool
    float_size: int  # the bytes of the float type in which the thresholds were given
    ironed: Floats  # by threshold: the score, which is φ̃ in the optimal auction
    net: Floats  # by threshold: the weight, which is the score less the cost per unit
    of_value: Ints  # by threshold: the index of its level
    weights: Floats  # by level
    entry_values: Floats  # by level: its lowest threshold
    #: Above the last threshold, the weight of a value v is slope·v + intercept, unless slope is 0.
    slope: float = 0.0
    intercept: float = 0.0

    def __len__(self) -> int:
        return len(self.weights)


def level_fields(values: Floats, net: Floats, merge_negative: bool) -> dict[str, Any]:
    """Group thresholds into levels, and return the fields of a `ScoreTable` that describe them.

    A new level starts wherever the weight `net` rises. With `merge_negative`, the negative weights
    form one level, which takes the highest of them.
    """
    rises = net[1:] > net[:-1]
    rises &= (net[1:] >= 0) | (not merge_negative)
    starts, stops = np.concatenate(([True], rises)), np.concatenate((rises, [True]))
    by_level = {"weights": net[stops], "entry_values": values[starts]}
    return {"values": values, "net": net, "of_value": starts.cumsum() - 1, **by_level}


Table = TypeVar("Table", bound=ScoreTable, covariant=True)
#: One field of all tables end to end, each bidder's offset in it, and each bidder's last entry.
_Gathered = tuple[NDArray[Any], Ints, NDArray[Any]]


class Tables(tuple[Table, ...]):
    """All bidders' tables. It keeps what `concatenated` makes of them, for the next run."""

    @cached_property
    def kept(self) -> dict[str, _Gathered]:
        return {}

    @cached_property
    def kinds(self) -> tuple[list[ScoreTable], Ints]:
        return _kinds(self)

    def __getstate__(self) -> None:
        return None


def _kinds(bidders: Sequence[ScoreTable]) -> tuple[list[ScoreTable], Ints]:
    """List the distinct tables, and the index of each bidder's among them."""
    places = {bidder: place for place, bidder in enumerate(dict.fromkeys(bidders))}
    return list(places), np.array([places[bidder] for bidder in bidders])


def concatenated(bidders: Sequence[ScoreTable], field: str) -> tuple[NDArray[Any], Ints]:
    """Concatenate one field of all bidders' tables, and return it with each bidder's offset.

    Bidders who share one table share one part of the array, and so one offset.
    """
    return _gathered(bidders, field)[:2]


def each(bidders: Sequence[ScoreTable], field: str) -> NDArray[Any]:
    """Return, by bidder, a field that is one number, or the last entry of one that is an array."""
    return _gathered(bidders, field)[2]


def _gathered(bidders: Sequence[ScoreTable], field: str) -> _Gathered:
    kept = bidders.kept if isinstance(bidders, Tables) else {}
    if field not in kept:
        distinct, kind = bidders.kinds if isinstance(bidders, Tables) else _kinds(bidders)
        parts = [np.array(getattr(bidder, field), ndmin=1) for bidder in distinct]
        flat, ends = np.concatenate(parts), np.array([*accumulate(map(len, parts), initial=0)])
        kept[field] = flat, ends[kind], flat[ends[1:] - 1][kind]
    return kept[field]


def weights_at(bidders: Sequence[ScoreTable], indices: Ints, field: str = "net") -> Floats:
    """Look up the weights, or another `field`, at threshold indices of shape (profiles, n).

    The index −1 stands for a bidder who abstains, and gives −∞.
    """
    weights, starts = concatenated(bidders, field)
    return np.where(indices < 0, -np.inf, weights[starts + indices])


def levels_at(bidders: Sequence[ScoreTable], indices: Ints) -> Ints:
    """Convert threshold indices of shape (profiles, n) to levels. An abstainer's stays −1."""
    of_value, starts = concatenated(bidders, "of_value")
    return np.where(indices < 0, -1, of_value[starts + indices])
