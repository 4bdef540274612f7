"""Exact expectations, all of which follow from the interim allocations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from kkt_auction.arrays import Floats, Immutable
from kkt_auction.payments import payments_along
from kkt_auction.weights import Levels

#: Exact sums are refused if the cost formulas put them past this on one core.
MAX_SECONDS = 600.0


@dataclass(frozen=True, eq=False)
class Expectations(Immutable):
    objective: float
    revenue: float
    welfare: float
    interim_allocation: tuple[Floats, ...] = field(repr=False)
    interim_payments: tuple[Floats, ...] = field(repr=False)


def from_interim(
    bidders: Sequence[Levels], by_level: Sequence[Floats], alpha: float
) -> Expectations:
    allocation, payments, revenue, welfare = [], [], [], []
    for bidder, shares in zip(bidders, by_level, strict=True):
        values, probabilities = bidder.prior.values, bidder.prior.probabilities
        allocation.append(shares[bidder.of_value])
        payments.append(payments_along(values, allocation[-1]))
        revenue.append((probabilities * payments[-1]).sum())
        welfare.append((probabilities * values * allocation[-1]).sum())
    total_revenue, total_welfare = math.fsum(revenue), math.fsum(welfare)
    objective = alpha * total_revenue + (1 - alpha) * total_welfare
    return Expectations(objective, total_revenue, total_welfare, tuple(allocation), tuple(payments))
