"""The payments that make a monotone allocation truthful. With the other bids fixed,

    p_k = v_k a_k − Σ_{l<k} Δ_l a_l = Σ_{l≤k} v_l (a_l − a_{l−1}).

The second form says: each step of the allocation is paid for at the value where it occurs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kkt_auction.bidders.levels import Levels, pooled
from kkt_auction.bidders.priors import Prior
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support.arrays import Floats, Ints

_NO_STEP = 1e-13  # of a winner's allocation: two shares this close differ by rounding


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


def payments_by_search(
    maximiser: Maximiser,
    bidders: Sequence[Levels],
    levels: Ints,
    weights: Floats,
    allocation: Floats,
) -> Floats:
    """Payments at (profiles, n) `levels`, finding each winner's steps by bisection.

    The allocation rises with the level, so between two levels with equal shares there is no
    step, and nothing to solve.
    """
    level_weights, offsets = pooled(bidders, "weights")
    entry_values = pooled(bidders, "entry_values")[0]

    payments = np.zeros(allocation.shape)
    profile, bidder = np.nonzero(allocation > 0)
    # Each span is a pair of levels with the shares won there. Below its lowest level a bidder
    # wins nothing.
    low, high = offsets[bidder] - 1, offsets[bidder] + levels[profile, bidder]
    if maximiser.downward_closed:  # nor does it at a negative weight
        low += level_weights[low + 1] < 0
    high = _lowest_level_above(
        level_weights, low, high, maximiser.steady_above(weights)[profile, bidder]
    )
    low_share, high_share = np.zeros(len(low)), allocation[profile, bidder]
    while True:
        step = high_share - low_share
        found = high - low == 1
        np.add.at(payments, (profile[found], bidder[found]), (entry_values[high] * step)[found])
        split = np.flatnonzero(~found & (np.abs(step) > _NO_STEP * allocation[profile, bidder]))
        if not len(split):
            return payments
        middle = (low[split] + high[split]) // 2
        share = maximiser.respond(weights, profile[split], bidder[split], level_weights[middle])
        # Interleaving the halves keeps a profile's spans together, for the warm start.
        profile, bidder = np.repeat(profile[split], 2), np.repeat(bidder[split], 2)
        low, high = np.c_[low[split], middle].ravel(), np.c_[middle, high[split]].ravel()
        low_share = np.c_[low_share[split], share].ravel()
        high_share = np.c_[share, high_share[split]].ravel()


def _lowest_level_above(level_weights: Floats, low: Ints, high: Ints, floor: Floats) -> Ints:
    """In each span (low, high], the first level whose weight exceeds `floor`, or else `high`."""
    while (open_ := high - low > 1).any():
        middle = (low + high) // 2
        above = open_ & (level_weights[middle] > floor)
        low, high = np.where(open_ & ~above, middle, low), np.where(above, middle, high)
    return high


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
        won = maximiser.respond(nobody, np.zeros_like(open_), open_, own) > least[open_]
        wins[open_[won]], loses[open_[~won]] = middle[won], middle[~won]
    return np.array(
        [
            bidder.entry_values[level] if level < len(bidder) else np.nan
            for bidder, level in zip(bidders, wins, strict=True)
        ]
    )


def payment_table(priors: Sequence[Prior], allocation: Floats) -> Floats:
    columns = [
        payments_along(prior.values, allocation[..., i], i) for i, prior in enumerate(priors)
    ]
    return np.stack(columns, axis=-1)
