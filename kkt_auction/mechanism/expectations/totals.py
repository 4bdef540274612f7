"""Compute exact expected revenue, welfare and interim payments from the interim allocations."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from kkt_auction.mechanism.expectations.choose import quickest_way
from kkt_auction.mechanism.expectations.way import Interim, Question
from kkt_auction.mechanism.payments import payments_along
from kkt_auction.mechanism.rule import Rule
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Immutable, count_text
from kkt_auction.support.errors import TooLargeError, advice


@dataclass(frozen=True, eq=False)
class Expectations(Immutable):
    """Exact expectations per auction, in money, from `Auction.expectations`.

    Attributes
    ----------
    objective : float
        α·profit + (1 − α)·welfare.
    revenue : float
        The sum of the payments.
    welfare : float
        The sum of values times allocations, less the cost.
    interim_allocation : tuple of ndarray
        E[a_i | v_i], in the domain's units: by bidder's index or name, shape (K_i,).
    interim_payments : tuple of ndarray
        E[p_i | v_i], likewise.
    cost : float
        The auctioneer's.
    """

    objective: float
    revenue: float
    welfare: float
    interim_allocation: tuple[Floats, ...] = field(repr=False)
    interim_payments: tuple[Floats, ...] = field(repr=False)
    cost: float = 0.0
    _fallbacks: int = field(default=0, repr=False)  # solves that a kernel left to the library

    @property
    def profit(self) -> float:
        """Revenue less cost, in money."""
        return self.revenue - self.cost


def exact_seconds(rule: Rule) -> float:
    """Estimate the time for the exact expectations on one core, or ∞ if too large to store."""
    if _interim_entries(rule) > limits.TOTAL_VALUES:
        return math.inf
    return quickest_way(rule).seconds(Question.INTERIM)


def _interim_entries(rule: Rule) -> int:
    return sum(len(bidder.values) for bidder in rule.bidders)


def require_exact(rule: Rule, max_seconds: float) -> None:
    """Raise `TooLargeError` if the exact expectations are too large, or take over `max_seconds`."""
    if (entries := _interim_entries(rule)) > limits.TOTAL_VALUES:
        raise TooLargeError(
            f"Exact expectations hold an entry for each value of each bidder, {entries:,} here, "
            f"and the limit is {limits.TOTAL_VALUES:,}. Use fewer points, or an estimate."
        )
    if exact_seconds(rule) > max_seconds:
        raise TooLargeError(
            f"An exact sum over {count_text(rule.weight_vectors)} distinct weight vectors "
            f"would take longer than the limit of {max_seconds:g} s. "
            + advice(
                python="Use estimate(samples), or expectations(executor, max_seconds) with a "
                "higher limit.",
                command_line="Use `kkt-auction solve` with --samples for an estimate.",
            )
        )


def expectations(
    rule: Rule, executor: Executor | None = None, interim: Interim | None = None
) -> Expectations:
    """Compute a rule's expected objective, revenue, welfare and cost, and its interim payments.

    The payments follow from the `interim` allocations by Myerson's formula. Those allocations are
    summed in the quickest way, unless they are given.
    """
    bidders, alpha = rule.bidders, rule.alpha
    interim = interim or quickest_way(rule).interim(executor)
    allocation, payments = [], []
    for bidder, shares in zip(bidders, interim.shares, strict=True):
        allocation.append(shares[bidder.of_value])
        payments.append(payments_along(bidder.values, allocation[-1]))
    f, values = (
        np.concatenate([getattr(bidder.prior, name) for bidder in bidders])
        for name in ("probabilities", "values")
    )
    starts = np.cumsum([0, *map(len, allocation)])[:-1]
    won = f * np.concatenate(allocation)
    revenue, worth, sold = (
        np.add.reduceat(terms, starts)
        for terms in (f * np.concatenate(payments), values * won, won)
    )
    cost = float(rule.cost.linear_part(sold)) + interim.cost
    total_revenue, welfare = math.fsum(revenue), math.fsum(worth) - cost
    objective = alpha * (total_revenue - cost) + (1 - alpha) * welfare
    return Expectations(
        objective,
        total_revenue,
        welfare,
        tuple(allocation),
        tuple(payments),
        cost,
        interim.fallbacks,
    )


def fallbacks_of(totals: Expectations) -> int:
    """Return how many solves behind these expectations a compiled kernel left to the library."""
    return totals._fallbacks  # noqa: SLF001
