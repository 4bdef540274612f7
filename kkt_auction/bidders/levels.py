"""From priors to the weights w_i = φ̃_i(k_i) − c_i that a domain is asked about.

c_i is the auctioneer's cost per unit, if it has one.
The allocation depends on the weights alone, so all values of a bidder that share a weight form
one *level*, and everything downstream works level by level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kkt_auction.bidders.ironing import Ironing, iron, merge_near_ties
from kkt_auction.bidders.priors import Prior
from kkt_auction.support.arrays import Floats, Immutable, Ints

_ROUNDING = 1e-15  # of a cost


@dataclass(frozen=True, eq=False)
class Levels(Immutable):
    """One bidder's weights. Bidders with the same `Prior` object and cost share one of these."""

    prior: Prior
    virtual: Floats  # by value: φ
    ironed: Floats  # by value: φ̃
    net: Floats  # by value: φ̃ − c
    tau: Floats
    of_value: Ints  # by value: its level
    weights: Floats  # by level
    probabilities: Floats  # by level
    entry_values: Floats  # by level: its lowest value

    @property
    def values(self) -> Floats:
        return self.prior.values

    def __len__(self) -> int:
        return len(self.weights)


class Ironed(NamedTuple):
    prior: Prior
    ironing: Ironing
    cost: float  # per unit


def bidder_levels(
    priors: Sequence[Prior], alpha: float, unit_costs: Floats, merge_negative: bool
) -> tuple[Levels, ...]:
    """Iron every prior, and make ties between bidders exact.

    With `merge_negative`, all negative weights of a bidder are one level: on a downward-closed
    domain they are never served, so they give the same allocation and the same prices.
    """
    ironings = {
        prior: iron(prior.values, prior.probabilities, alpha) for prior in dict.fromkeys(priors)
    }
    if not unit_costs.any():
        kinds = [Ironed(prior, ironing, 0.0) for prior, ironing in ironings.items()]
        by_prior = dict(zip(ironings, levels_of(kinds, merge_negative), strict=True))
        return tuple(by_prior[prior] for prior in priors)
    keys = list(zip(priors, unit_costs.tolist(), strict=True))
    kinds = [Ironed(prior, ironings[prior], cost) for prior, cost in dict.fromkeys(keys)]
    by_key = dict(zip(dict.fromkeys(keys), levels_of(kinds, merge_negative), strict=True))
    return tuple(by_key[key] for key in keys)


def levels_of(kinds: Sequence[Ironed], merge_negative: bool) -> list[Levels]:
    sizes = [len(kind.prior) for kind in kinds]
    costs = np.repeat([kind.cost for kind in kinds], sizes)
    weights = np.concatenate([kind.ironing.values for kind in kinds]) - costs
    noise = np.concatenate([kind.ironing.noise for kind in kinds]) + _ROUNDING * np.abs(costs)
    merged, levels = merge_near_ties(weights, noise), []
    for (prior, ironing, cost), end in zip(kinds, accumulate(sizes), strict=True):
        net = merged[end - len(prior) : end]
        rises = net[1:] > net[:-1]
        rises &= (net[1:] >= 0) | (not merge_negative)
        starts, stops = np.concatenate(([True], rises)), np.concatenate((rises, [True]))
        levels.append(
            Levels(
                prior=prior,
                virtual=ironing.virtual,
                ironed=ironing.values if cost else net,
                net=net,
                tau=ironing.tau,
                of_value=starts.cumsum() - 1,
                weights=net[stops],
                probabilities=np.add.reduceat(prior.probabilities, np.flatnonzero(starts)),
                entry_values=prior.values[starts],
            )
        )
    return levels


def telling_weights(priors: Sequence[Prior], unit_costs: Floats) -> tuple[Floats, Floats]:
    """By bidder, the highest weight; and its mean gain over the cost, or else its mean loss."""
    gains = [prior.values - cost for prior, cost in zip(priors, unit_costs, strict=True)]
    pairs = zip(priors, gains, strict=True)
    typical = [p.probabilities @ (np.maximum(g, 0) if g[-1] > 0 else g) for p, g in pairs]
    return np.array([gain[-1] for gain in gains]), np.array(typical)


def pooled(bidders: Sequence[Levels], field: str) -> tuple[NDArray[Any], Ints]:
    """One field of all bidders end to end, and where each one's part starts. Twins share a part."""
    parts = {bidder: getattr(bidder, field) for bidder in bidders}
    starts = dict(zip(parts, accumulate(map(len, parts.values()), initial=0), strict=False))
    return np.concatenate(list(parts.values())), np.array([starts[bidder] for bidder in bidders])


def weights_at(bidders: Sequence[Levels], indices: Ints, field: str = "net") -> Floats:
    """The weights at (profiles, n) value indices. Index −1 abstains, and has weight −∞."""
    weights, starts = pooled(bidders, field)
    return np.where(indices < 0, -np.inf, weights[starts + indices])


def levels_at(bidders: Sequence[Levels], indices: Ints) -> Ints:
    of_value, starts = pooled(bidders, "of_value")
    return np.where(indices < 0, -1, of_value[starts + indices])


def level_rows(bidders: Sequence[Levels]) -> Ints:
    """For each profile of values, its row among the profiles of levels."""
    rows = np.zeros((), np.int64)
    for bidder in bidders:
        rows = np.add.outer(rows * len(bidder), bidder.of_value)
    return rows
