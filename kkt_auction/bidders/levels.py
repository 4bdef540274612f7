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
from numpy.typing import NDArray

from kkt_auction.bidders.ironing import iron, merge_near_ties
from kkt_auction.bidders.priors import Prior, require_few_values
from kkt_auction.support.arrays import Floats, Immutable, Ints
from kkt_auction.support.tolerances import LAST_BITS


@dataclass(frozen=True, eq=False)
class Levels(Immutable):
    """One bidder's virtual values and weights, with its values grouped into levels of equal weight.

    Values and levels are both in rising order. Bidders with the same `Prior` object and the same
    cost per unit share one instance, and are called *twins*.
    """

    prior: Prior
    virtual: Floats  # by value: φ
    ironed: Floats  # by value: φ̃
    net: Floats  # by value: the weight φ̃ − c
    tau: Floats
    of_value: Ints  # by value: the index of its level
    weights: Floats  # by level
    probabilities: Floats  # by level
    entry_values: Floats  # by level: its lowest value

    @property
    def values(self) -> Floats:
        return self.prior.values

    def __len__(self) -> int:
        return len(self.weights)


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
    """Group a bidder's values into levels, starting a new one wherever the weight `net` rises.

    With `merge_negative`, the negative weights form one level, which takes the highest of them.
    """
    rises = net[1:] > net[:-1]
    rises &= (net[1:] >= 0) | (not merge_negative)
    starts, stops = np.concatenate(([True], rises)), np.concatenate((rises, [True]))
    return Levels(
        prior=prior,
        virtual=virtual,
        ironed=ironed,
        net=net,
        tau=tau,
        of_value=starts.cumsum() - 1,
        weights=net[stops],
        probabilities=np.add.reduceat(prior.probabilities, np.flatnonzero(starts)),
        entry_values=prior.values[starts],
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


def concatenated(bidders: Sequence[Levels], field: str) -> tuple[NDArray[Any], Ints]:
    """Concatenate one field of all bidders' `Levels`, and return it with each bidder's offset.

    Bidders who share one `Levels` object share one part of the array, and so one offset.
    """
    parts = {bidder: getattr(bidder, field) for bidder in bidders}
    starts = dict(zip(parts, accumulate(map(len, parts.values()), initial=0), strict=False))
    return np.concatenate(list(parts.values())), np.array([starts[bidder] for bidder in bidders])


def weights_at(bidders: Sequence[Levels], indices: Ints, field: str = "net") -> Floats:
    """Look up the weights, or another `field`, at value indices of shape (profiles, n).

    The index −1 stands for a bidder who abstains, and gives −∞.
    """
    weights, starts = concatenated(bidders, field)
    return np.where(indices < 0, -np.inf, weights[starts + indices])


def levels_at(bidders: Sequence[Levels], indices: Ints) -> Ints:
    """Convert value indices of shape (profiles, n) to level indices. An abstainer's stays −1."""
    of_value, starts = concatenated(bidders, "of_value")
    return np.where(indices < 0, -1, of_value[starts + indices])


def level_rows(bidders: Sequence[Levels]) -> Ints:
    """Map each profile of values to the flat index, in C order, of its profile of levels.

    The result has shape (K_1, …, K_n), where K_i is the number of bidder i's values.
    """
    rows = np.zeros((), np.int64)
    for bidder in bidders:
        rows = np.add.outer(rows * len(bidder), bidder.of_value)
    return rows
