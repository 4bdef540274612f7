"""Compute the interim allocations and expected cost of a merit order, by order statistics.

Bidders are served in order of price, each up to a quantity called its *block*, until the supply Q
at that price runs out. So a bidder adds clip(Q − L, 0, its block) to the total, where L is the
*load*: the sum of the blocks ahead of it. If the blocks are multiples of one step, and bidder j is
ahead with probability q_j, then L has the generating function Π_j (1 − q_j + q_j x^block_j). The
expected cost is the sum of the increases in cost that the bidders cause.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kkt_auction.mechanism.expectations.lattices import common_step
from kkt_auction.mechanism.expectations.order_statistics import end_to_end, merit_sums, rank_seconds
from kkt_auction.mechanism.expectations.tied_ranks import shared, sharing_seconds
from kkt_auction.mechanism.expectations.way import Interim, Question, Way
from kkt_auction.solvers.structure.merit_order import MeritOrder
from kkt_auction.solvers.structure.totals import in_steps, is_uniform
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ByMeritOrder(Way):
    """Exact interim allocations of a merit order whose blocks are multiples of a common step."""

    merit: MeritOrder
    name = "order statistics"

    def seconds(self, question: Question) -> float:
        if question is not Question.INTERIM:
            return math.inf
        merit, bidders = self.merit, self.rule.bidders
        alike = merit.sizes.min() == 1 and is_uniform(self._blocks)
        if self._step is None or (self._must_share and not alike):
            return math.inf
        levels, loads = len(self._owners), self._load_count
        seconds = rank_seconds(loads, levels, len(bidders))
        seconds += (levels + 50 * loads) * merit.supply.seconds
        return seconds + (sharing_seconds(loads, bidders) if self._must_share else 0)

    def interim(self, executor: Executor | None = None) -> Interim:
        merit, step, owners, prices = self.merit, self._step, self._owners, self._prices
        assert step
        _, chances, ends = end_to_end(self.rule.bidders)
        supply, loads = merit.supply.quantities(prices), step * np.arange(self._load_count)
        at_load, at_supply = np.split(self._costs(np.append(loads, supply), supply), [len(loads)])
        blocks = np.ceil(in_steps(self._blocks, step)).astype(np.int64)
        filling = blocks[owners], in_steps(supply, step), at_supply, at_load
        shares, raised = merit_sums(self._priorities, chances, ends, *filling)

        by_bidder: list[Floats] = np.split(step * shares / merit.sizes[owners], ends[:-1])
        if self._must_share:
            known = dict(zip(prices.tolist(), filling[1].tolist(), strict=True))

            def rates(weight: float) -> Floats:
                return np.asarray(step * np.clip(known[weight] - np.arange(len(loads)), 0, 1))

            by_bidder = shared(by_bidder, rates, 0, -np.inf, self.rule.bidders)
        f = np.concatenate([bidder.probabilities for bidder in self.rule.bidders])
        return Interim(by_bidder, float(at_load[0] + f @ raised))

    def _costs(self, totals: Floats, supply: Floats) -> Floats:
        """Evaluate the cost of supplying each of the `totals`, clipped to the range of `supply`.

        No outcome has a total below the least supply, so the cost may be taken as constant there.
        """
        if not (costs := self.merit.supply.costs):
            return np.zeros(len(totals))
        reached = np.clip(totals, supply.min(), supply.max())
        return costs.total(self.merit.supply.points(reached, self._prices))

    @cached_property
    def _owners(self) -> Ints:
        """The bidder that each level belongs to, with all bidders' levels laid end to end."""
        return np.repeat(np.arange(len(self.rule.bidders)), list(map(len, self.rule.bidders)))

    @cached_property
    def _weights(self) -> Floats:
        return np.concatenate([bidder.weights for bidder in self.rule.bidders])

    @cached_property
    def _prices(self) -> Floats:
        """Each level's weight per unit of the total supplied."""
        return np.asarray(self._weights / self.merit.sizes[self._owners])

    @cached_property
    def _priorities(self) -> Floats:
        return self.merit.priorities(self._weights, self.merit.sizes[self._owners])

    @cached_property
    def _most(self) -> float:
        """The quantity supplied at the highest price that any bidder can offer."""
        return float(self.merit.supply.quantities(self._prices.max(keepdims=True))[0])

    @cached_property
    def _blocks(self) -> Floats:
        return np.minimum(self.merit.blocks, self._most)

    @cached_property
    def _step(self) -> float | None:
        """The largest step that divides the blocks, or None if the lattice would be too fine.

        A block that covers the whole supply is ignored: it leaves nothing, whatever its size.
        """
        short = self._blocks[self._blocks < self._most]
        if not short.any():
            return self._most or 1
        return common_step(short, limits.LATTICE_POINTS * short.max() / self._most)

    @property
    def _load_count(self) -> int:
        return int(self._most / (self._step or 1)) + 1

    @cached_property
    def _must_share(self) -> bool:
        """Whether ties are shared, and two bidders can tie at a price with a positive supply."""
        if not self.merit.shares_ties:
            return False
        _, first, counts = np.unique(self._priorities, True, False, True)
        tied = self._prices[first[counts > 1]]
        return bool(len(tied) and self.merit.supply.quantities(tied[-1:])[0] > 0)
