"""Compute expectations block by block, where the domain splits into independent auctions."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

from kkt_auction.mechanism.expectations.way import Interim, Question, Way
from kkt_auction.mechanism.rule import Part, Rule, gathered
from kkt_auction.support.arrays import Floats
from kkt_auction.support.work import track


@dataclass(frozen=True, eq=False)
class ByBlocks(Way):
    """Exact expectations that are computed for each independent block of bidders, and then merged.

    `way_of` chooses the way of summing within each of the `parts`.
    """

    parts: list[Part]
    way_of: Callable[[Rule, Question], Way]
    name = "blocks"

    def seconds(self, question: Question) -> float:
        return sum(self.way_of(part.rule, question).seconds(question) + 2e-4 for part in self.parts)

    def interim(self, executor: Executor | None = None) -> Interim:
        parts = track(self.parts, len(self.parts), "Solving")
        found = [self.way_of(part.rule, Question.INTERIM).interim(executor) for part in parts]
        costs = (len(part.bidders) * own.cost for part, own in zip(self.parts, found, strict=True))
        shares = gathered(self.parts, [own.shares for own in found])
        return Interim(shares, math.fsum(costs), sum(own.fallbacks for own in found))

    def mean_values(self) -> list[Floats]:
        ways = (self.way_of(part.rule, Question.MEAN_VALUES) for part in self.parts)
        return gathered(self.parts, [way.mean_values() for way in ways])
