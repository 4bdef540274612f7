"""A draw between optimal auctions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kkt_auction.api.auction import Auction
from kkt_auction.api.outcome import Outcome
from kkt_auction.api.summaries import total_names
from kkt_auction.support.arrays import generator
from kkt_auction.support.money import fact, worded_columns
from kkt_auction.support.rendering import Summarised, Summary, Table


@dataclass(frozen=True, eq=False, repr=False)
class Lottery(Summarised):
    """Run `auctions[j]` with probability `probabilities[j]`. Truthful whichever is drawn."""

    auctions: tuple[Auction, ...]
    probabilities: tuple[float, ...]

    @property
    def revenue(self) -> float:
        return float(np.dot(self.probabilities, [auction.revenue for auction in self.auctions]))

    @property
    def cost(self) -> float:
        return float(np.dot(self.probabilities, [auction.cost for auction in self.auctions]))

    @property
    def profit(self) -> float:
        return self.revenue - self.cost

    @property
    def welfare(self) -> float:
        return float(np.dot(self.probabilities, [auction.welfare for auction in self.auctions]))

    def run(self, bids: Any, seed: int | None = None) -> Outcome:
        """Draw an auction for each profile of bids, and run it."""
        first, last = self.auctions[0].run(bids), self.auctions[-1].run(bids)
        random = generator(seed)
        drawn = random.random((*first.bids.shape[:-1], 1)) < self.probabilities[0]
        arrays = {
            name: np.where(drawn, getattr(first, name), getattr(last, name))
            for name in ("weights", "allocation", "payments", "_net")
        }
        return replace(first, **arrays)

    def _summary(self) -> Summary:
        names = total_names(self.auctions[0].problem)[1:]
        columns = {
            "probability": self.probabilities,
            "α": [auction.problem.alpha for auction in self.auctions],
            **{name: [getattr(auction, name) for auction in self.auctions] for name in names},
        }
        shown = worded_columns(columns)
        return Summary(
            "Lottery between optimal auctions",
            facts=[fact(name, getattr(self, name)) for name in names],
            tables=[Table(list(shown), list(zip(*shown.values(), strict=True)))],
        )
