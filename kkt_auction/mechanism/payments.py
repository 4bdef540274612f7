"""The payments that make a monotone allocation truthful. With the other bids fixed,

    p_k = v_k a_k − Σ_{l<k} Δ_l a_l = Σ_{l≤k} v_l (a_l − a_{l−1}).

The second form says: each step of the allocation is paid for at the value where it occurs.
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
    """The formula, for one bidder whose value runs along `axis` of its allocation."""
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
    """Payments at (profiles, n) `levels`, from the steps of each winner's share up to its own."""
    (steps, values), payments = paid_steps(rule, curves, levels), np.zeros(levels.shape)
    paid = values * (steps.high_share - steps.low_share)
    np.add.at(payments, (steps.profile, steps.bidder), paid)
    return payments


def paid_steps(rule: Rule, curves: ShareCurves, levels: Ints) -> tuple[Spans, Floats]:
    """Those steps, and the value at which each is paid for."""
    winners = np.nonzero((curves.here.share > 0) & (levels >= 0))
    steps = find_steps(rule, curves, spans_below(rule, curves, levels, *winners), "Charging")
    return steps, concatenated(rule.bidders, "entry_values")[0][steps.high]


def reserve_values(rule: Rule) -> Floats:
    """Each bidder's lowest value that wins anything when all others abstain; NaN if none does."""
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
    """About the most that `reserve_values` costs, in solves."""
    maximiser, steps = rule.maximiser, [len(bidder).bit_length() for bidder in rule.bidders]
    if sorter(maximiser):  # one sort answers for all, but each has some overhead
        return 100 * max(steps)
    # To leave the others out, a penalty may have to be raised round after round.
    return sum(steps) * (1 if maximiser.downward_closed else 1 + penalty_rounds(maximiser))


def payment_table(priors: Sequence[Prior], allocation: Floats) -> Floats:
    columns = [
        payments_along(prior.values, allocation[..., i], i) for i, prior in enumerate(priors)
    ]
    return np.stack(columns, axis=-1)
