"""Bids, caps and priors that are given by the bidders' names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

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
