"""Compute the payments that make a monotone allocation truthful, by Myerson's lemma.

With the other bids fixed, a bidder who gets a_k at its k-th value v_k pays

    p_k = v_k a_k − Σ_{l<k} Δ_l a_l = Σ_{l≤k} v_l (a_l − a_{l−1}),

where Δ_l = v_{l+1} − v_l. The second form says that each step of the allocation is paid for at the
value where it occurs. A bidder's *share* is its own entry of the allocation.

Above the last threshold t, a value v has the weight m·v + h. The share then rises by Δa from t to
the bid, and the others lose L of their w·a less the cost. The optimal value is the integral of the
share over the weight, so those steps cost (L − h·Δa) / m together, and take one more solve.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kkt_auction.bidders.priors import Prior
from kkt_auction.bidders.score_tables import concatenated, each
from kkt_auction.mechanism.rule import Rule, ScoreRule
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


def payments_by_search(
    rule: ScoreRule, curves: ShareCurves, levels: Ints, weights: Floats
) -> Floats:
    """Compute the payments at a batch of profiles, by finding the steps of each winner's share.

    `levels` holds the level of each bid, or −1 for an abstainer. It, the bids' `weights` and the
    result have shape (profiles, n). A payment is NaN if it has no limit.
    """
    curves, payments = paid_beyond(rule, curves, weights)
    steps, values = paid_steps(rule, curves, levels)
    paid = values * (steps.high_share - steps.low_share)
    np.add.at(payments, (steps.profile, steps.bidder), paid)
    return payments


def paid_beyond(
    rule: ScoreRule, curves: ShareCurves, weights: Floats
) -> tuple[ShareCurves, Floats]:
    """Compute what each bid pays for the share that it gains beyond its last threshold.

    Also return the curves with each such share replaced by the one at that threshold.
    """
    payments, (share, floor, _) = np.zeros(weights.shape), curves.here
    if not (slopes := each(rule.bidders, "slope")).any():
        return curves, payments
    tops = each(rule.bidders, "weights")
    beyond = (weights > tops) & (share > 0)
    if floor is not None:  # cost ranging may show that the share is the same at the threshold
        beyond &= floor >= tops
    bids = profiles, i = np.nonzero(beyond)
    if not len(i):
        return curves, payments
    assert curves.displace
    lower, losses = curves.displace(profiles, i, tops[i])
    rises, intercepts = np.maximum(share[bids] - lower, 0), each(rule.bidders, "intercept")[i]
    # Every step lies between the threshold and the bid, which limits the effect of rounding.
    least = np.multiply(each(rule.bidders, "values")[i], rises, 0 * rises, where=rises > 0)
    most = (weights[bids] - intercepts) / slopes[i] * rises
    payments[bids] = np.clip((losses - intercepts * rises) / slopes[i], least, most)
    share = share.copy()
    share[bids] = lower
    return replace(curves, here=curves.here._replace(share=share)), payments


def paid_steps(rule: ScoreRule, curves: ShareCurves, levels: Ints) -> tuple[Spans, Floats]:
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
    """Compute the truthful payments from a table of allocations of shape (K_1, …, K_n, n)."""
    columns = [
        payments_along(prior.values, allocation[..., i], i) for i, prior in enumerate(priors)
    ]
    return np.stack(columns, axis=-1)
