"""From priors to the weights w_i = φ̃_i(k_i) that a domain is asked about.

The allocation depends on the weights alone, so all values of a bidder that share a weight form
one *level*, and everything downstream works level by level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kkt_auction.bidders.ironing import iron, merge_near_ties
from kkt_auction.bidders.priors import Prior
from kkt_auction.support.arrays import Floats, Immutable, Ints


@dataclass(frozen=True, eq=False)
class Levels(Immutable):
    """One bidder's weights. Bidders with the same `Prior` object share one of these."""

    prior: Prior
    virtual: Floats  # by value: φ
    ironed: Floats  # by value: φ̃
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


def bidder_levels(
    priors: Sequence[Prior], alpha: float, merge_negative: bool
) -> tuple[Levels, ...]:
    """Iron every prior, and make ties between bidders exact.

    With `merge_negative`, all negative weights of a bidder are one level: on a downward-closed
    domain they are never served, so they give the same allocation and the same prices.
    """
    ironings = {
        prior: iron(prior.values, prior.probabilities, alpha) for prior in dict.fromkeys(priors)
    }
    merged = merge_near_ties(
        np.concatenate([ironing.values for ironing in ironings.values()]),
        np.concatenate([ironing.noise for ironing in ironings.values()]),
    )
    ends = np.cumsum([len(prior) for prior in ironings])
    levels = {}
    for (prior, ironing), ironed in zip(ironings.items(), np.split(merged, ends[:-1]), strict=True):
        rises = ironed[1:] > ironed[:-1]
        rises &= (ironed[1:] >= 0) | (not merge_negative)
        starts, stops = np.concatenate(([True], rises)), np.concatenate((rises, [True]))
        levels[prior] = Levels(
            prior=prior,
            virtual=ironing.virtual,
            ironed=ironed,
            tau=ironing.tau,
            of_value=starts.cumsum() - 1,
            weights=ironed[stops],
            probabilities=np.add.reduceat(prior.probabilities, np.flatnonzero(starts)),
            entry_values=prior.values[starts],
        )
    return tuple(levels[prior] for prior in priors)


def pooled(bidders: Sequence[Levels], field: str) -> tuple[NDArray[Any], Ints]:
    """One field of all bidders end to end, and where each one's part starts. Twins share a part."""
    parts = {bidder: getattr(bidder, field) for bidder in bidders}
    starts = dict(zip(parts, accumulate(map(len, parts.values()), initial=0), strict=False))
    return np.concatenate(list(parts.values())), np.array([starts[bidder] for bidder in bidders])


def weights_at(bidders: Sequence[Levels], indices: Ints) -> Floats:
    """The weights at (profiles, n) value indices. Index −1 abstains, and has weight −∞."""
    ironed, starts = pooled(bidders, "ironed")
    return np.where(indices < 0, -np.inf, ironed[starts + indices])


def levels_at(bidders: Sequence[Levels], indices: Ints) -> Ints:
    of_value, starts = pooled(bidders, "of_value")
    return np.where(indices < 0, -1, of_value[starts + indices])


def level_rows(bidders: Sequence[Levels]) -> Ints:
    """For each profile of values, its row among the profiles of levels."""
    rows = np.zeros((), np.int64)
    for bidder in bidders:
        rows = np.add.outer(rows * len(bidder), bidder.of_value)
    return rows
