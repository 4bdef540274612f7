"""Budgets: who may have one, and bounds on what the payment formula can charge a bidder."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kkt_auction.bidders.caps import checked_caps
from kkt_auction.bidders.priors import Prior, signs
from kkt_auction.bidders.profiles import profile_values
from kkt_auction.mechanism.payments import payments_along
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import batches, lowest_served
from kkt_auction.solvers.shares import penalised
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError, advice


class AwardBounds(NamedTuple):
    """Upper bounds on each bidder's payment and allocation, over all bids and abstentions."""

    payments: Floats
    shares: Floats


def checked_budgets(given: Any, priors: Sequence[Prior], names: Sequence[str]) -> Floats:
    """Convert the user's budgets to an array by bidder, with infinity for no budget.

    A single number applies to all buyers. A finite budget for a seller is refused.
    """
    budgets, sellers = checked_caps(given, names, "budgets"), signs(priors) < 0
    if (np.isscalar(given) or getattr(given, "ndim", None) == 0) and not sellers.all():
        return np.where(sellers, np.inf, budgets)
    for i in np.flatnonzero(sellers & np.isfinite(budgets))[:1]:
        raise InputError(
            f"A budget caps what a buyer pays, and {names[i]!r} is a seller. Drop its budget. "
            + advice(
                python="To cap the auctioneer's spending at every profile, take model = "
                "problem.gm1() and call model.solve([model.payments.sum(axis=1) >= -limit]). To "
                "cap its mean, give gm1() or reduced_form() model.revenue >= -limit.",
                command_line="A quota caps what is bought from it. A cap on the auctioneer's "
                "spending is a floor under the sum of the payments, which only Python can state.",
            )
        )
    return budgets


def largest_shares(rule: Rule) -> Floats:
    """A proved upper bound on each bidder's allocation in the domain. It may be infinite."""
    maximiser, n = rule.maximiser, len(rule.bidders)
    if ranks := maximiser.ranks:
        return np.full(n, ranks.rates[0])
    return np.asarray(maximiser.checker.scales.extent[0, :n])


def worth(values: Floats, shares: Floats) -> Floats:
    """The most that these shares can be charged at these values. 0 × ∞ is 0."""
    return np.asarray(np.maximum(values, 0) * np.where(values > 0, shares, 0))


def never_bind(rule: Rule, budgets: Floats) -> bool:
    """Is every budget at least what its bidder's award can be worth, in any auction?"""
    tops = np.array([prior.values[-1] for prior in rule.priors])
    return bool((worth(tops, largest_shares(rule)) <= budgets).all())


def unit_prices(values: Floats, x: Floats, p: Floats) -> Floats:
    """The price per unit p / x at each value, at most that value. Where x is 0 it is the value."""
    return np.minimum(np.divide(p, x, values.copy(), where=x > 0), values)


def award_bounds(rule: Rule) -> AwardBounds:
    """Bound each bidder's payment and allocation under this rule, without solving any profile.

    By the payment formula, no unit costs more than the value above which the bidder's allocation
    stops rising. The bounds also hold for whole awards that are drawn from the shares.
    """
    maximiser, bidders = rule.maximiser, rule.bidders
    tops = np.array([bidder.weights[-1] for bidder in bidders])
    served, rivals = lowest_served(maximiser), np.full(len(tops), np.inf)
    if ranks := maximiser.ranks:  # to beat this rival's highest weight earns the best rate
        best = np.count_nonzero(ranks.rates == ranks.rates[0])
        falling = np.append(np.sort(tops)[::-1], -np.inf)
        rivals[:] = np.where(tops >= falling[best - 1], falling[best], falling[best - 1])
    prices = [
        bidder.entry_values[((bidder.weights[:-1] <= rival) | (bidder.weights[:-1] < served)).sum()]
        for bidder, rival in zip(bidders, rivals.tolist(), strict=True)
    ]
    shares = np.where(tops >= served, largest_shares(rule), 0)
    return AwardBounds(worth(np.array(prices), shares), shares)


def exact_award_bounds(rule: Rule) -> AwardBounds:
    """Each bidder's largest payment and allocation, by solving every profile of weight levels.

    If there are too many profiles, the looser `award_bounds` are returned.
    """
    maximiser, bidders = rule.maximiser, rule.bidders
    # To abstain is one more level, unless the lowest is never served anyway.
    levels = [
        b.weights if b.weights[0] < lowest_served(maximiser) else np.append(-np.inf, b.weights)
        for b in bidders
    ]
    count = math.prod(map(len, levels))
    if (
        count * len(bidders) > limits.BUDGET_ENTRIES
        or count * maximiser.effort.warm_seconds > limits.BUDGET_SECONDS
        or len(bidders) > limits.TABLE_AXES
    ):
        return award_bounds(rule)
    weights, shares = profile_values(levels), np.zeros((count, len(bidders)))
    for part in batches(maximiser, count):
        finite = penalised(maximiser, weights[part])
        possible = ~np.isnan(finite[:, 0])
        if possible.any():
            shares[part][possible] = maximiser.allocate(finite[possible])
    table = shares.T.reshape(len(bidders), *map(len, levels))
    payments = [
        payments_along(b.entry_values, own.take(np.arange(-len(b), 0), i), i).max()
        for i, (b, own) in enumerate(zip(bidders, table, strict=True))
    ]
    return AwardBounds(np.array(payments), shares.max(axis=0))
