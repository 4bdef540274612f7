"""The bidder that a picture is asked for, by name or by index."""

from __future__ import annotations

from kkt_auction.api.auction import Auction
from kkt_auction.support.errors import InputError, expect

AUCTION = "the auction from problem.solve()"


def bidder_index(auction: Auction, bidder: int | str) -> int:
    expect(auction, Auction, AUCTION)
    return place_of(auction.problem.names, bidder)


def place_of(names: tuple[str, ...], bidder: int | str) -> int:
    if bidder in names:
        return names.index(bidder)
    if bidder not in range(len(names)):
        raise InputError(
            f"There is no bidder {bidder!r}. Give a name, or an index below {len(names)}."
        )
    return int(bidder)
