"""Bids, caps and priors that are given by the bidders' names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from kkt_auction.support.arrays import Floats
from kkt_auction.support.labels import Labels, are_unnamed, labels_of, warn_if_transposed


def by_bidder(given: Any, names: Sequence[str], what: str) -> dict[int, Any] | None:
    """The entries of `given` by bidder, or None if it goes by position. Some may be left out."""
    labels = labels_of(given, what)
    if labels is None or (places := labels.places(names, strict=True)) is None:
        return None
    return {place: entry for place, (_, entry) in zip(places, given.items(), strict=True)}


def in_bidder_order(given: Any, names: Sequence[str], what: str) -> list[Any] | None:
    """As `by_bidder`, where each bidder needs an entry. For unnamed bidders any header will do."""
    if (labels := labels_of(given, what)) is None:
        return None
    if (order := labels.order(names, strict=not are_unnamed(names))) is None:
        if hasattr(given, "columns") and len(given) == len(names):
            warn_if_transposed(Labels(tuple(given.index), what), names)
        return None
    entries = [entry for _, entry in given.items()]
    return [entries[k] for k in order]


def in_profile_order(table: Any, names: Sequence[str], values: Sequence[Floats], what: str) -> Any:
    """A DataFrame that is indexed by the named bidders' values, with its rows in C order."""
    if not hasattr(table, "columns"):
        return table
    levels = Labels(tuple(table.index.names), what)
    if set(levels.names) != set(names) or (order := levels.order(names)) is None:
        return table
    found = (set(table.index.to_frame(index=False).iloc[:, k]) for k in order)
    if table.index.is_unique and all(map(set.__eq__, found, map(set, values))):
        return (table.reorder_levels(order) if len(order) > 1 else table).sort_index()
    if order != sorted(order):
        levels.warn_of_position("the index names the bidders, but does not hold their values")
    return table
