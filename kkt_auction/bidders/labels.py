"""Bids, caps and priors that are given by the bidders' names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from kkt_auction.support.arrays import Floats, T
from kkt_auction.support.errors import InputError
from kkt_auction.support.labels import (
    Labels,
    are_unnamed,
    has_labels,
    labels_of,
    name_of,
    warn_if_transposed,
)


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


def named(given: Any, kind: type[T], what: str, how: str) -> tuple[tuple[str, ...], tuple[T, ...]]:
    """Return the bidders' names and each one's item of this `kind`, from a dict by name or a list.

    `what` is the argument's name, and `how` says how such an item is built.
    """
    if has_labels(given):
        pairs = list(given.items())
        names, listed = tuple(name_of(key) for key, _ in pairs), tuple(item for _, item in pairs)
    else:
        listed = tuple(given) if isinstance(given, Iterable) else ()
        names = tuple(f"bidder {i}" for i in range(len(listed)))
    if not listed:
        raise InputError(
            f"{what} must be a list with one {kind.__name__} per bidder, or a dict by name."
        )
    if len(set(names)) < len(names):
        raise InputError("Two bidders have names that read the same. Rename one.")
    for name, item in zip(names, listed, strict=True):
        if not isinstance(item, kind):
            raise InputError(
                f"The {kind.__name__.lower()} of {name!r} is a {type(item).__name__}. "
                f"Build it with {how}."
            )
    return names, listed
