"""Compute exact expectations on a ranking domain by order statistics, without enumeration.

The optimal value is convex in one bidder's weight, and its slope is that bidder's share. So its
mean, given that weight, is the integral of the interim share, which steps at the rivals' weights.
The shadow prices are linear in the weights at the marginal ranks, and in such integrals.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from kkt_auction.bidders.levels import Levels
from kkt_auction.mechanism.baselines import Baseline
from kkt_auction.mechanism.expectations.order_statistics import (
    end_to_end,
    expected_by_rank,
    interim_by_ranks,
    rank_seconds,
    rank_sums,
    seconds_by_ranks,
)
from kkt_auction.mechanism.expectations.ranked_baselines import has_one_floor, ranked_baselines
from kkt_auction.mechanism.expectations.way import Interim, Question, Way
from kkt_auction.solvers.ranking import Ranks
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.work import track


@dataclass(frozen=True, eq=False)
class ByRanks(Way):
    """Exact expectations on a ranking domain, from the distribution of each bidder's rank."""

    ranks: Ranks
    name = "order statistics"

    def answers(self, question: Question) -> bool:
        """Return whether order statistics give a formula for this question under this rule."""
        if question is Question.GAINS:
            return self.rule.maximiser.margins is not None
        compares = question in (Question.VCG, Question.BASELINES)
        return not compares or has_one_floor(self.rule, self.ranks)

    def seconds(self, question: Question) -> float:
        bidders = self.rule.bidders
        if question is Question.INTERIM:
            return seconds_by_ranks(self.ranks, bidders)
        if question is Question.MEAN_VALUES:
            return _surplus_seconds(int(np.count_nonzero(self.ranks.rates)), bidders)
        if question is Question.GAINS and (margins := self.rule.maximiser.margins):
            deepest = int(margins.high.max(initial=0))
            if margins.bounded and len(margins.high):
                return 2 * _surplus_seconds(deepest, bidders)
            return rank_seconds(deepest, sum(map(len, bidders)), len(bidders))
        return 0.0

    def interim(self, executor: Executor | None = None) -> Interim:
        return Interim(interim_by_ranks(self.ranks, self.rule.bidders))

    def mean_values(self) -> list[Floats]:
        return _surpluses(np.trim_zeros(self.ranks.rates, "b"), self.rule.bidders, self._floor)

    def baselines(self, with_prices: bool) -> dict[str, Baseline]:
        return ranked_baselines(self.rule, self.ranks, with_prices)

    def gains(self) -> Floats:
        bidders, lowest, margins = self.rule.bidders, self.ranks.lowest, self.rule.maximiser.margins
        assert margins
        n, (weights, chances, ends) = len(bidders), end_to_end(bidders)
        mass = weights * np.concatenate([bidder.probabilities for bidder in bidders])
        served, deepest = weights >= lowest, min(margins.low.max(initial=0), n)
        by_rank = rank_sums(np.zeros(deepest), mass, weights, chances, ends, served)[1]

        def mean_weights(ranks: Ints) -> Floats:
            """Return the expected weight at each rank, counted from 1, among the served weights."""
            return np.asarray(np.r_[np.inf, by_rank, lowest][ranks])

        def mean_excess(rank: int) -> Floats:
            """Compute each bidder's E (w_i − W)⁺, where W is the weight at this rank."""
            if rank > n:
                return np.asarray(np.add.reduceat(mass * served, np.append(0, ends[:-1])) - lowest)
            own = _surpluses(np.ones(max(rank - 1, 0)), bidders, self._floor)
            return np.array([b.probabilities @ s for b, s in zip(bidders, own, strict=True)])

        found = margins.ranges(n, mean_weights, mean_excess)
        if margins.written is None:
            return found
        return np.stack([rows @ own for rows, own in zip(margins.written, found, strict=True)])

    @property
    def _floor(self) -> float:
        """A weight below which nobody is served, or no bidder has a level."""
        return max(self.ranks.lowest, min(float(b.weights[0]) for b in set(self.rule.bidders)))


def _surpluses(rates: Floats, bidders: Sequence[Levels], floor: float) -> list[Floats]:
    """Integrate each bidder's interim share over its own weight, from `floor` to each level.

    By the envelope theorem, this is what that weight adds to the expected optimal value. The bidder
    of rank r gets `rates[r]`, and nothing past their end. Returns an array for each bidder.
    """
    weights, chances, ends = end_to_end(bidders)
    steps = np.unique(np.append(weights[weights > floor], floor))
    found = {}
    firsts = {bidder: i for i, bidder in reversed(list(enumerate(bidders)))}
    for bidder, i in track(firsts.items(), len(firsts), "Ranking"):
        # Replace the bidder by a probe with a level at every breakpoint. The probe wins its ties,
        # so its share at one breakpoint is the bidder's share up to the next.
        others = np.delete(np.arange(len(weights)), np.arange(ends[i] - len(bidder), ends[i]))
        probe = np.append(steps, weights[others])
        never = np.vstack([np.tile([1.0, 0.0], (len(steps), 2)), chances[others]])
        sizes = np.append(len(steps), np.delete(np.diff(ends, prepend=0), i))
        shares = expected_by_rank(rates, probe, never, sizes.cumsum(), probe >= floor)
        integral = np.append(0, np.cumsum(np.diff(steps) * shares[: len(steps) - 1]))
        found[bidder] = integral[steps.searchsorted(bidder.weights)]
    return [found[bidder] for bidder in bidders]


def _surplus_seconds(ranks: int, bidders: Sequence[Levels]) -> float:
    """Estimate the time that `_surpluses` takes on one core."""
    levels = sum(map(len, bidders))
    return len(set(bidders)) * (
        2e-4 + 2e-7 * levels + rank_seconds(ranks, 2 * levels, len(bidders))
    )
