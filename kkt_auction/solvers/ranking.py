"""Ranking domains, on which the best allocation is found by sorting the weights.

The bidder with the r-th highest weight gets a fixed rate, whatever the weights are. One item, k
units, a tender and sponsored positions are all of this kind. `Ranks` describes any of them, whether
it came from the catalogue or was recognised in a user's rows, and `Margins` describes its prices.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kkt_auction.support.arrays import Floats, Immutable, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Ranks(Immutable):
    """The allocation rule of a ranking domain: what the bidder with the r-th highest weight gets.

    Weights have a row for each profile, and are −∞ for an absent bidder.
    """

    #: The allocation of each of the n ranks, in non-increasing order.
    rates: Floats
    #: A bidder with a lower weight gets nothing. It is −∞ if no rank may stay empty.
    lowest: float = 0.0
    #: Do bidders who tie share the rates of their ranks equally? If not, the first ranks highest.
    shared: bool = False

    @property
    def optional(self) -> bool:
        """Whether a rank may stay empty, which makes the domain downward closed."""
        return self.lowest > -np.inf

    def allocate(self, weights: Floats) -> Floats:
        """Return the allocation that maximises w·a, by the greedy algorithm."""
        allocation, order = np.empty(weights.shape), np.argsort(-weights, axis=1, kind="stable")
        rates = self.rates
        if self.shared:
            starts = np.ones(weights.shape, bool)
            falling = np.take_along_axis(weights, order, 1)
            starts[:, 1:] = falling[:, 1:] != falling[:, :-1]
            places = np.flatnonzero(starts)
            counts = np.diff(places, append=starts.size)
            rates = (
                self._mean_rates(places % len(rates), counts).repeat(counts).reshape(order.shape)
            )
        np.put_along_axis(allocation, order, rates, 1)
        allocation[weights < self.lowest] = 0
        return allocation

    def draw(self, weights: Floats, random: np.random.Generator) -> Floats:
        """Allocate by rank, but break each tie that would be shared by a random order."""
        if not self.shared:
            return self.allocate(weights)
        allocation = np.empty(weights.shape)
        order = np.lexsort((random.random(weights.shape), -weights))
        np.put_along_axis(allocation, order, self.rates, 1)
        return allocation * (weights >= self.lowest)

    def shares_at(self, weights: Floats, profiles: Ints, bidders: Ints, own: Floats) -> Floats:
        """Return what `bidders[q]` gets at `weights[profiles[q]]` if its weight becomes `own[q]`.

        It is NaN where too few bidders are present to fill the ranks that must be filled.
        """
        # One integer key orders by profile, falling weight and index; a search then counts
        # the bidders ahead.
        n = len(self.rates)
        distinct, places = np.unique(-np.append(weights, own), return_inverse=True)
        old, new = places[: weights.size].reshape(weights.shape), places[weights.size :]
        keys = (np.arange(len(weights))[:, None] * len(distinct) + old) * n + np.arange(n)
        ranked, tie = np.sort(keys, axis=None), (profiles * len(distinct) + new) * n

        def ahead_of(key: Ints) -> Ints:
            """Count the other bidders of the same profile whose keys are below `key`."""
            itself = keys[profiles, bidders] < key
            return np.searchsorted(ranked, key) - profiles * n - itself

        if self.shared:
            first = ahead_of(tie)
            shares = self._mean_rates(first, ahead_of(tie + n) - first + 1)
        else:
            shares = self.rates[ahead_of(tie + bidders)]
        if self.optional:
            return np.where(own >= self.lowest, shares, 0)
        present = np.isfinite(weights)
        others = present.sum(axis=1)[profiles] - present[profiles, bidders]
        return np.where(others + 1 >= np.count_nonzero(self.rates), shares, np.nan)

    def displace(
        self, weights: Floats, shares: Floats, profiles: Ints, bidders: Ints, own: Floats
    ) -> tuple[Floats, Floats]:
        """Lower the weight of `bidders[q]` to `own[q]`; return its share, and the others' gain.

        `shares` is the allocation at `weights`. The others gain each step of the bidder's share
        times the weight at which it occurs: that of a rival, or one of the two ends.
        """
        rates = self.rates
        lower = np.where(np.isneginf(own), 0, self.shares_at(weights, profiles, bidders, own))
        actual, falling = weights[profiles, bidders], -np.sort(-weights, axis=1)
        start = np.maximum(own, self.lowest)
        # The rivals whom it passes have the places from `first` to before `last`.
        first = _count_above(falling, profiles, np.nextafter(actual, -np.inf))
        last = np.maximum(_count_above(falling, profiles, start), first)
        steps = np.where(np.isfinite(falling), falling, 0) * -np.diff(rates, prepend=rates[0])
        rest = np.pad(steps, ((0, 0), (0, 1)))[:, ::-1].cumsum(axis=1)[:, ::-1]
        gains = actual * (shares[profiles, bidders] - rates[first - 1])
        gains += rest[profiles, first] - rest[profiles, last]
        step = rates[last - 1] - lower  # where it stays out, only a bidder who is needed has one
        return lower, gains + step * np.where(
            step != 0, np.where(np.isinf(start), np.nan, start), 0
        )

    def _mean_rates(self, first: Ints, count: Ints) -> Floats:
        """Return the mean rate of `count` ranks from `first` on, exactly if they are all equal."""
        rest, rates = self._rest, self.rates
        mean = (rest[first] - rest[first + count]) / count
        return np.where(rates[first] == rates[first + count - 1], rates[first], mean)

    @cached_property
    def _rest(self) -> Floats:
        """The sum of the rates from each rank on. Summed from the end, small rates are not lost."""
        return np.append(self.rates[::-1].cumsum()[::-1], 0)


def _count_above(falling: Floats, rows: Ints, limits: Floats) -> Ints:
    """Count, by bisection, the entries of row `rows[q]` of `falling` that exceed `limits[q]`."""
    low, high = np.zeros(len(rows), np.int64), np.full(len(rows), falling.shape[1])
    while (open_ := low < high).any():
        middle = (low + high) // 2
        above = open_ & (falling[rows, middle.clip(max=falling.shape[1] - 1)] > limits)
        low, high = np.where(above, middle + 1, low), np.where(above, high, middle)
    return low


@dataclass(frozen=True, eq=False)
class Margins:
    """The prices of a ranking domain, in terms of the weights at its marginal ranks.

    The *standard rows* are limits on the sum of the k largest allocations, for rising k, of which
    the last sums all; and then, if the domain is `bounded`, a bound on each bidder's allocation.
    Write W_r for the r-th highest weight, or `Ranks.lowest` if that is more, counting r from 1.
    With marginal ranks r_1 ≤ … ≤ r_m for the m sums, an optimal dual prices sum j at
    W(r_j) − W(r_j+1), the last sum at W(r_m), and bidder i's bound at (w_i − W(r_1))⁺.

    The duals differ only where whole units are sold: their total may be priced at the first losing
    weight, at the last winning weight, or anywhere between.
    """

    #: The marginal rank of each sum, where the sums' prices are lowest and where they are highest.
    low: Ints
    high: Ints
    bounded: bool
    #: If the user wrote other rows: the maps from the gains and from the losses of the standard
    #: rows to those of the user's constraints.
    written: tuple[Sparse, Sparse] | None = None

    def ranges(
        self, n: int, weights_at: Callable[[Ints], Floats], excess_over: Callable[[int], Floats]
    ) -> Floats:
        """Compute the lowest and highest price of each standard row, stacked on the first axis.

        `weights_at` gives W at some ranks, and `excess_over` each bidder's (w_i − W_r)⁺, both on
        the last axis. The prices are linear in those, so their means give the mean prices.
        """
        sums = [0 - np.diff(weights_at(ranks), append=0) for ranks in (self.low, self.high)]
        if not self.bounded:
            return np.stack(sums)
        # The bounds are cheapest where the sums are dearest. With no sum, nobody is marginal.
        first = [int(np.append(ranks, n + 1)[0]) for ranks in (self.high, self.low)]
        excess = {rank: excess_over(rank) for rank in set(first)}
        return np.concatenate([sums, [excess[rank] for rank in first]], axis=-1)

    def ranges_at(self, weights: Floats, lowest: float) -> Floats:
        """Return the lowest and highest prices at each profile, with shape (2, profiles, rows)."""
        n, falling = weights.shape[1], np.sort(weights)[:, ::-1]
        ranked = np.pad(falling, ((0, 0), (1, 1)), constant_values=(np.inf, -np.inf))

        def weights_at(ranks: Ints) -> Floats:
            return np.asarray(np.maximum(ranked[:, np.minimum(ranks, n + 1)], lowest))

        with np.errstate(invalid="ignore"):
            return self.ranges(
                n, weights_at, lambda r: np.fmax(weights - weights_at(np.array([r])), 0)
            )
