"""The recommended auction at new bids."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kkt_auction.backtests.folds import TODAY
from kkt_auction.backtests.formats import Fitted
from kkt_auction.backtests.sales import Sales, Terms
from kkt_auction.backtests.values import FIRST_PRICE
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
    row: str, rule: Fitted, terms: Terms, floor: float, given: Any, scale: float
) -> Sale:
    """Run the fitted format `rule`, whose name is `row`, on the bids that the user has `given`.

    `floor` is the lot's old reserve, net as in `Sales`, and `scale` is the lot's scale. In an
    ascending auction, a bid is the price at which its bidder drops out.
    """
    labelled = hasattr(given, "keys")
    bids = as_floats([given[key] for key in given.keys()] if labelled else given, "Bids")  # noqa: SIM118
    bids = bids.T if labelled else bids
    if bids.ndim not in (1, 2) or not bids.shape[-1]:
        raise InputError(
            f"Give a list of bids, or a 2-D batch of such rows; got shape {bids.shape}."
        )
    names = given.keys() if labelled else (f"bidder {i}" for i in range(bids.shape[-1]))
    net = np.atleast_2d(terms.net(bids / scale))
    order, (rows, n) = np.argsort(-net, axis=1), net.shape
    sizes, ones = np.full(rows, n), np.ones(rows)
    ranked = np.take_along_axis(net, order, 1).ravel()
    shares, paid = rule.awards(Sales(ranked, sizes, ones, 0 * sizes, floor * ones, sizes))
    if row == TODAY and terms.format == FIRST_PRICE:
        paid = shares * ranked
    in_money = scale * (paid + terms.sign * terms.value * shares) + 0.0
    awards = np.empty((2, rows, n))
    np.put_along_axis(awards, order[None], np.reshape([shares, in_money], awards.shape), 2)
    notes = (
        "This is the truthful auction, whose bids are values. If you keep the first-price format, "
        "take only the reserve from it: winners there pay as they bid.",
    ) * (terms.format == FIRST_PRICE and row != TODAY)
    allocation, payments = awards.reshape(2, *bids.shape)
    return Sale(bids, allocation, payments, tuple(map(str, names)), notes)
