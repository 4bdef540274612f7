"""Compute the payments that make a monotone allocation truthful, by Myerson's lemma.

With the other bids fixed, a bidder who gets a_k at its k-th value v_k pays

    p_k = v_k a_k − Σ_{l<k} Δ_l a_l = Σ_{l≤k} v_l (a_l − a_{l−1}),

where Δ_l = v_{l+1} − v_l. The second form says that each step of the allocation is paid for at the
value where it occurs. A bidder's *share* is its own entry of the allocation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kkt_auction.bidders.levels import concatenated
from kkt_auction.bidders.priors import Prior
from kkt_auction.mechanism.rule import Rule
from kkt_auction.mechanism.steps import Spans, find_steps, spans_below
from kkt_auction.solvers.shares import ShareCurves, penalty_rounds, shares_at, sorter
from kkt_auction.support.arrays import Floats, Ints


def payments_along(values: Floats, allocation: Floats, axis: int = 0) -> Floats:
    """Compute one bidder's payments p_k = Σ_{l≤k} v_l (a_l − a_{l−1}) from its allocations.

    The bidder's `values` run along `axis` of `allocation`. The result is shaped like `allocation`.
    """
    shape = (math.prod(allocation.shape[:axis]), len(values), -1)
    shares = allocation.reshape(shape)
    paid = np.empty(shares.shape)
    paid[:, 0] = shares[:, 0]
    np.subtract(shares[:, 1:], shares[:, :-1], out=paid[:, 1:])
    paid *= values[:, None]
    if paid.size < 1000 * len(values):
        return paid.cumsum(axis=1).reshape(allocation.shape)
    for k in range(1, len(values)):  # on large slices, several times faster than cumsum
        paid[:, k] += paid[:, k - 1]
    return paid.reshape(allocation.shape)


def payments_by_search(rule: Rule, curves: ShareCurves, levels: Ints) -> Floats:
    """Compute the payments at a batch of profiles, by searching for the steps
    of each winner's share.

    `levels` holds the level of each bid, or −1 for an abstainer. It and the result have shape
    (profiles, n).
    """
    (steps, values), payments = paid_steps(rule, curves, levels), np.zeros(levels.shape)
    paid = values * (steps.high_share - steps.low_share)
    np.add.at(payments, (steps.profile, steps.bidder), paid)
    return payments


def paid_steps(rule: Rule, curves: ShareCurves, levels: Ints) -> tuple[Spans, Floats]:
    """Find the steps of each winner's share up to its own level, and the value at each step.

    A winner's payment is the sum, over its steps, of that value times the height of the step.
    """
    winners = np.nonzero((curves.here.share > 0) & (levels >= 0))
    steps = find_steps(rule, curves, spans_below(rule, curves, levels, *winners), "Charging")
    return steps, concatenated(rule.bidders, "entry_values")[0][steps.high]


def reserve_values(rule: Rule) -> Floats:
    """Find each bidder's reserve: the lowest value that wins anything when all others abstain.

    The search is a bisection over the bidder's levels. The result is NaN if no value wins.
    """
    maximiser, bidders = rule.maximiser, rule.bidders
    counts = np.array([len(bidder) for bidder in bidders])
    least = maximiser.tolerance * maximiser.least_units
    nobody = np.full((1, len(bidders)), -np.inf)
    loses, wins = np.full(len(bidders), -1), counts.copy()
    while len(open_ := np.flatnonzero(wins - loses > 1)):
        middle = (loses[open_] + wins[open_]) // 2
        own = np.array(
            [bidders[i].weights[level] for i, level in zip(open_.tolist(), middle, strict=True)]
        )
        won = shares_at(maximiser, nobody, np.zeros_like(open_), open_, own) > least[open_]
        wins[open_[won]], loses[open_[~won]] = middle[won], middle[~won]
    return np.array(
        [
            bidder.entry_values[level] if level < len(bidder) else np.nan
            for bidder, level in zip(bidders, wins, strict=True)
        ]
    )


def reserve_solves(rule: Rule) -> int:
    """Estimate the most work that `reserve_values` can take, as a number of solves."""
    maximiser, steps = rule.maximiser, [len(bidder).bit_length() for bidder in rule.bidders]
    if sorter(maximiser):  # one sort serves all bidders, but each round of bisection has overhead
        return 100 * max(steps)
    # Excluding the other bidders may take several solves, each with a higher penalty.
    return sum(steps) * (1 if maximiser.downward_closed else 1 + penalty_rounds(maximiser))


def payment_table(priors: Sequence[Prior], allocation: Floats) -> Floats:
    """Compute the table of truthful payments from a table of allocations, of
    shape (K_1, …, K_n, n).
    """
    columns = [
        payments_along(prior.values, allocation[..., i], i) for i, prior in enumerate(priors)
    ]
    return np.stack(columns, axis=-1)
