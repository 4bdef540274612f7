"""Optimal truthful auctions over convex domains, with their multipliers and certificates."""

from kkt_auction.errors import AuctionError, AuctionWarning

__version__ = "0.1.0"
__all__ = ["AuctionError", "AuctionWarning"]
