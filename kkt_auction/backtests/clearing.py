"""Run one format on many sales, which differ in their numbers of bids and in their old reserves.

A format is one `Scores` for all bidders, on a ranking of k units with fair ties. This module only
arranges the sales into batches for `mechanism.running.run`, which finds the awards and payments.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from kkt_auction.backtests.sales import Sales, rounded_up
from kkt_auction.bidders.bids import scored
from kkt_auction.bidders.score_tables import ScoreTable
from kkt_auction.bidders.scores import Scores, score_tables
from kkt_auction.cones.cost import Cost
from kkt_auction.mechanism import running
from kkt_auction.mechanism.rule import ScoreRule
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.catalogue import CatalogueRanking, RankedRows
from kkt_auction.solvers.choose import with_fair_ties
from kkt_auction.support.arrays import Floats, Ints


def clear(scores: Scores, units: int, sales: Sales) -> tuple[Floats, Floats]:
    """Return each bid's share of a unit and its net payment, in the order of `sales.bids`.

    A bid abstains if it is below the first threshold, or below the old reserve of its sale.
    """
    (table,) = score_tables([scores], np.zeros(1), merge_negative=False)
    weights, sale = _weights(table, sales.bids), sales.sale
    valid = np.isfinite(weights) & (rounded_up(sales.bids) >= sales.floors[sale])
    # A bid that ranks below the best one outside the top `units` changes no award or payment.
    matters = valid & (weights >= sales.after(units, weights, -np.inf)[sale])
    kept, sizes = np.flatnonzero(matters), sales.count(matters)
    shares, payments = np.zeros((2, len(sales.bids)))
    shares[kept], payments[kept] = _awards(table, units, sales.bids[kept], sizes)

    # An old reserve F above the first threshold cuts off the integral in Myerson's formula, so a
    # bid b pays p(b) − p(F) + F·a(F). No rival is below F, so all bidders who outrank F would get
    # the same a(F) and p(F), and it is enough to lower the best bid of each sale to F.
    raised = (sales.floors > table.values[0]) & (sizes > 0)
    if raised.any():
        kept, sizes, floors = kept[raised[sale[kept]]], sizes[raised], sales.floors[raised]
        lowered, best = sales.bids[kept], sizes.cumsum() - sizes
        lowered[best] = floors
        share, payment = _awards(table, units, lowered, sizes)[:, best.repeat(sizes)]
        outranks, floors = (
            weights[kept] > _weights(table, floors).repeat(sizes),
            floors.repeat(sizes),
        )
        payments[kept] = np.where(
            outranks, payments[kept] - payment + floors * share, floors * shares[kept]
        )
    return shares, payments


def _weights(table: ScoreTable, bids: Floats) -> Floats:
    return scored([table], bids[:, None])[1][:, 0]


def _awards(table: ScoreTable, units: int, bids: Floats, sizes: Ints) -> Floats:
    """Run sales of these sizes, whose `bids` are laid end to end and all reach a threshold.

    Returns the shares and the payments, stacked on a first axis.
    """
    # Where units are left over, each bidder might as well be alone in a sale of one unit.
    full = sizes >= units
    sizes = np.where(full, sizes, 1).repeat(np.where(full, 1, sizes))
    starts, found = sizes.cumsum() - sizes, np.empty((2, len(bids)))
    # Sizes within a factor of 4 form a batch, which is padded with bidders who abstain.
    batches = (np.frexp(sizes // units)[1] + 1) // 2
    for batch in np.flatnonzero(np.bincount(batches)):
        own = np.flatnonzero(batches == batch)
        n = int(sizes[own].max())
        present = np.arange(n) < sizes[own, None]
        places, padded = (starts[own, None] + np.arange(n))[present], np.full(present.shape, np.nan)
        padded[present] = bids[places]
        rule = ScoreRule((table,) * n, ("",) * n, _ranking(n, min(units, n)), Cost(np.zeros(n)))
        awards = running.run(rule, padded)
        found[:, places] = awards.allocation[present], awards.payments[present]
    return found


@lru_cache(maxsize=64)
def _ranking(n: int, units: int) -> Maximiser:
    """The maximiser that gives a unit to each of the best of n bidders, with fair ties.

    All units must go, since a format without a reserve also trades at a loss to the auctioneer.
    """
    rows = RankedRows(n, "supply", np.array(float(units)), "demand", required=True)
    return with_fair_ties(CatalogueRanking(rows))
