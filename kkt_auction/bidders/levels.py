"""Turn the priors into the weights w_i = φ̃_i(v_i) − c_i of the allocation problem max w·a.

φ̃_i is bidder i's ironed virtual value, and c_i is the auctioneer's cost per unit, if it has one.
The allocation depends on the weights alone, so all values of a bidder that share a weight form one
*level*. Allocations, payments and expectations are computed once for each level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from kkt_auction.bidders.ironing import iron, merge_near_ties
from kkt_auction.bidders.priors import Prior, provenance_of, require_few_values, sells
from kkt_auction.bidders.score_tables import ScoreTable, level_fields
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.tolerances import LAST_BITS


@dataclass(frozen=True, eq=False, kw_only=True)
class Levels(ScoreTable):
    """A bidder's table in the optimal auction, with the prior and the ironing that it came from.

    Its thresholds are the prior's values. Bidders with the same `Prior` object and the same cost
    per unit share one instance, and are called *twins*.
    """

    prior: Prior
    virtual: Floats  # by value: φ
    tau: Floats
    probabilities: Floats  # by level


def bidder_levels(
    priors: Sequence[Prior], alpha: float, unit_costs: Floats, merge_negative: bool
) -> tuple[Levels, ...]:
    """Compute each bidder's `Levels`, by ironing its prior and subtracting its cost per unit.

    Weights that differ only by rounding are made exactly equal, also between bidders, so that the
    tie rule decides between them. With `merge_negative`, all negative weights of a bidder are one
    level: on a downward-closed domain they are never served, so they give the same allocation and
    the same prices.
    """
    keys: Sequence[Any] = priors
    distinct: dict[Any, tuple[Prior, float]] = {prior: (prior, 0.0) for prior in priors}
    if unit_costs.any():
        keys = list(zip(priors, unit_costs.tolist(), strict=True))
        distinct = {key: key for key in keys}
    require_few_values(sum(len(prior) for prior, _ in distinct.values()))
    ironings = {
        prior: iron(prior.values, prior.probabilities, alpha) for prior in dict.fromkeys(priors)
    }
    parts, sizes = zip(*((ironings[p], len(p)) for p, _ in distinct.values()), strict=True)
    costs = np.repeat([cost for _, cost in distinct.values()], sizes)
    merged = merge_near_ties(
        np.concatenate([part.values for part in parts]) - costs,
        np.concatenate([part.noise for part in parts]) + LAST_BITS * np.abs(costs),
    )
    levels = {}
    for (key, (prior, cost)), part, end in zip(
        distinct.items(), parts, accumulate(sizes), strict=True
    ):
        net = merged[end - len(prior) : end]
        ironed = part.values if cost else net
        levels[key] = levels_of(prior, part.virtual, ironed, net, part.tau, merge_negative)
    return tuple(levels[key] for key in keys)


def levels_of(
    prior: Prior, virtual: Floats, ironed: Floats, net: Floats, tau: Floats, merge_negative: bool
) -> Levels:
    """Group a bidder's values into levels of equal weight `net`, as `level_fields` does."""
    fields = level_fields(prior.values, net, merge_negative)
    starts = np.flatnonzero(np.diff(fields["of_value"], prepend=-1))
    return Levels(
        **fields,
        seller=sells(prior),
        float_size=provenance_of(prior).float_size,
        ironed=ironed,
        prior=prior,
        virtual=virtual,
        tau=tau,
        probabilities=np.add.reduceat(prior.probabilities, starts),
    )


def probe_weights(priors: Sequence[Prior], unit_costs: Floats) -> tuple[Floats, Floats]:
    """Return two representative weight vectors, for choosing a method on a domain with a cost.

    The first holds each bidder's highest value less its cost per unit. The second holds the mean
    positive part of that difference, or its plain mean if the difference is never positive.
    """
    gains = [prior.values - cost for prior, cost in zip(priors, unit_costs, strict=True)]
    pairs = zip(priors, gains, strict=True)
    typical = [p.probabilities @ (np.maximum(g, 0) if g[-1] > 0 else g) for p, g in pairs]
    return np.array([gain[-1] for gain in gains]), np.array(typical)


def level_rows(bidders: Sequence[Levels]) -> Ints:
    """Map each profile of values to the flat index, in C order, of its profile of levels.

    The result has shape (K_1, …, K_n), where K_i is the number of bidder i's values.
    """
    rows = np.zeros((), np.int64)
    for bidder in bidders:
        rows = np.add.outer(rows * len(bidder), bidder.of_value)
    return rows
