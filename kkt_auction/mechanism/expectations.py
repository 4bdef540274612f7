"""Exact expectations, all of which follow from the interim allocations."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field

from kkt_auction.mechanism.grid import Grid, interim_by_sweep
from kkt_auction.mechanism.order_statistics import interim_by_ranks, seconds_by_ranks
from kkt_auction.mechanism.payments import payments_along
from kkt_auction.mechanism.rule import Rule
from kkt_auction.mechanism.tables import Sweep
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Immutable, count_text
from kkt_auction.support.audience import advice
from kkt_auction.support.errors import TooLargeError


@dataclass(frozen=True, eq=False)
class Expectations(Immutable):
    objective: float
    revenue: float
    welfare: float
    interim_allocation: tuple[Floats, ...] = field(repr=False)
    interim_payments: tuple[Floats, ...] = field(repr=False)


def exact_seconds(rule: Rule) -> float:
    """The rough cost of the exact expectations, on one core."""
    rates = rule.maximiser.rates
    return rule.sweep_seconds if rates is None else seconds_by_ranks(rates, rule.bidders)


def require_exact(rule: Rule, max_seconds: float) -> None:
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


def worth_keeping(rule: Rule) -> bool:
    """Do the exact expectations take a sweep, and one small enough to keep for the tables?"""
    return (
        rule.maximiser.rates is None
        and rule.weight_vectors * len(rule.bidders) <= limits.KEPT_ENTRIES
    )


def expectations(
    rule: Rule, executor: Executor | None = None, swept: Sweep | None = None
) -> Expectations:
    """In closed form where there is one, and else by a sweep, unless one is at hand."""
    bidders, alpha = rule.bidders, rule.alpha
    if rule.maximiser.rates is not None:
        by_level = interim_by_ranks(rule.maximiser.rates, bidders)
    else:
        by_level = interim_by_sweep(Grid(rule), executor) if swept is None else swept.interim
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
