"""The recommended auction at new bids."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kkt_auction.backtests.folds import TODAY, Advice
from kkt_auction.backtests.formats import rounded_up
from kkt_auction.backtests.sales import Terms
from kkt_auction.backtests.values import FIRST_PRICE
from kkt_auction.mechanism.baselines import POSTED
from kkt_auction.support.arrays import Floats, Immutable, as_floats
from kkt_auction.support.errors import InputError
from kkt_auction.support.rendering import Summarised, Summary, Table


@dataclass(frozen=True, eq=False, repr=False)
class Sale(Immutable, Summarised):
    """The recommended auction at new bids, from `Backtest.run`.

    Attributes
    ----------
    bids : ndarray, shape (n_bidders,) or (n_rows, n_bidders)
        As given, in money.
    allocation : ndarray
        Each bidder's share of a unit, in the shape of the bids. Ties are shared equally.
    payments : ndarray
        In money, in the shape of the bids. A seller's is negative.
    """

    bids: Floats
    allocation: Floats
    payments: Floats
    _names: tuple[str, ...]
    _notes: tuple[str, ...]

    def _summary(self) -> Summary:
        if self.bids.ndim == 2:
            totals = {
                "allocated": self.allocation.sum(axis=1),
                "payments": self.payments.sum(axis=1),
            }
            return Summary("Outcomes", tables=[Table.of_columns(totals)], notes=self._notes)
        columns = {"bid": self.bids, "allocation": self.allocation, "payment": self.payments}
        table = Table.of_columns({"bidder": self._names} | columns)
        return Summary("Outcome", tables=[table], notes=self._notes)


def run_advice(
    row: str, rule: Advice, terms: Terms, floor: float, given: Any, scale: float
) -> Sale:
    """In an ascending auction, a bid is the price at which its bidder drops out."""
    labelled = hasattr(given, "keys")
    bids = as_floats([given[key] for key in given.keys()] if labelled else given, "Bids")  # noqa: SIM118
    bids = bids.T if labelled else bids
    if bids.ndim not in (1, 2) or not bids.shape[-1]:
        raise InputError(
            f"Give a list of bids, or a 2-D batch of such rows; got shape {bids.shape}."
        )
    names = given.keys() if labelled else (f"bidder {i}" for i in range(bids.shape[-1]))
    net, least = np.atleast_2d(terms.net(bids / scale)), max(floor, rule.reserve)
    entries = np.array([least] if row == POSTED else rule.steps)
    levels = entries.searchsorted(rounded_up(net), "right") - 1.0 if len(entries) else net
    levels = np.where(rounded_up(net) >= least, levels, -np.inf)

    # The margin is the best level that cannot be served in full.
    padded = np.pad(levels, ((0, 0), (0, terms.units)), constant_values=-np.inf)
    margin = -np.sort(-padded, axis=1)[:, [terms.units]]
    above, tied = levels > margin, (levels == margin) & np.isfinite(margin)
    left, rivals = terms.units - above.sum(axis=1, keepdims=True), tied.sum(axis=1, keepdims=True)
    shares = above + tied * left / np.maximum(rivals, 1)
    if row == TODAY and terms.format == FIRST_PRICE:
        prices = net
    elif len(entries):  # by the payment formula: a winner above a tie could have joined it
        at = np.maximum(margin, -1).astype(np.int64)
        entry, following = (
            np.maximum(entries[k.clip(0, len(entries) - 1)], least) for k in (at, at + 1)
        )
        joined = (left + 1) / (rivals + 1)
        prices = np.where(above, joined * entry + (1 - joined) * following, entry)
    else:
        prices = np.where(np.isinf(price := np.maximum(margin, least)), net, price)
    payments = terms.sign * scale * shares * terms.gross(prices) + 0.0
    notes = (
        "This is the truthful auction, whose bids are values. If you keep the first-price format, "
        "take only the reserve from it: winners there pay as they bid.",
    ) * (terms.format == FIRST_PRICE and row != TODAY)
    return Sale(
        bids,
        shares.reshape(bids.shape),
        payments.reshape(bids.shape),
        tuple(map(str, names)),
        notes,
    )
