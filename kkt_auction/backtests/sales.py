"""Past sales as flat arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.tolerances import ROUNDING, SUM_ERROR

_NO_SPREAD = 1e-20  # all bids are then equal, but for rounding


@dataclass(frozen=True)
class Terms:
    """How the sales were run, and what is at stake."""

    units: int
    format: str | None = None
    procurement: bool = False
    value: float = 0.0  # of a unit to the auctioneer, in multiples of any scale
    must_buy: bool = False  # at any price, since no value is known

    @property
    def sign(self) -> int:
        return -1 if self.procurement else 1

    def net(self, amounts: Any) -> Any:
        """Convert bids or asks to the auctioneer's gain from a trade at that price."""
        return self.sign * (amounts - self.value)

    def gross(self, net: Any) -> Any:
        """Convert the auctioneer's gains back to bids or asks. It is the inverse of `net`."""
        return self.value + self.sign * net


@dataclass(frozen=True, eq=False)
class Sales:
    """Many sales with different numbers of bids, in flat arrays.

    `bids` holds one sale after another, each with its best bid first. Bids are divided by their
    sale's scale and then made *net* by `Terms.net`, so a higher one is better in procurement too.
    The other fields have an entry for each sale.
    """

    bids: Floats
    sizes: Ints  # the number of valid bids, which may be 0
    scales: Floats
    segments: Ints
    floors: Floats  # the old reserve, or else a price of 0, net like the bids
    listed: Ints  # the number of bidders, including those whose bid is missing or void

    @staticmethod
    def of(sale: Ints, bids: Floats, scales: Floats, segments: Ints, floors: Floats) -> Sales:
        """Build the sales from arrays with an entry for each bidder of each sale.

        A missing or void bid is NaN. `sale` numbers the sales from 0, without gaps.
        """
        order, listed, valid = np.lexsort((-bids, sale)), np.bincount(sale), ~np.isnan(bids)
        firsts, sizes = (
            order[np.cumsum(listed) - listed],
            np.bincount(sale[valid], None, len(listed)),
        )
        by_sale = scales[firsts], segments[firsts], floors[firsts]
        return Sales(bids[order[valid[order]]], sizes, *by_sale, listed)

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def sale(self) -> Ints:
        """The index of the sale to which each bid belongs."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def ranks(self) -> Ints:
        """The rank of each bid within its sale, where the best has rank 0."""
        return np.arange(len(self.bids)) - self.starts[self.sale]

    def count(self, which: Bools) -> Ints:
        """Count the bids that the mask `which` selects, in each sale."""
        return np.bincount(self.sale[which], minlength=len(self))

    def after(self, count: int, by_bid: Any, otherwise: float) -> Any:
        """For each sale, the entry of `by_bid` at the best bid outside the top `count`.

        A sale with no such bid gets `otherwise`.
        """
        places = np.where(self.sizes > count, self.starts + count, len(by_bid))
        return np.append(by_bid, otherwise)[places]

    def take(self, sales: Ints) -> Sales:
        """The sales with these indices, in that order."""
        sizes = self.sizes[sales]
        shifts = self.starts[sales] - (np.cumsum(sizes) - sizes)
        bids = self.bids[np.arange(sizes.sum()) + shifts.repeat(sizes)]
        rest = (self.scales, self.segments, self.floors, self.listed)
        return Sales(bids, sizes, *(by_sale[sales] for by_sale in rest))  # type: ignore[arg-type]

    def by_segment(self) -> list[Ints]:
        """The indices of the sales of each segment."""
        order = np.argsort(self.segments, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.segments[order])) + 1)


@dataclass(frozen=True, eq=False)
class Log:
    """The sales as they were read from a log, and counts of the bids that were set aside."""

    sales: Sales
    terms: Terms
    segments: tuple[str, ...]
    has_reserve: bool
    beyond_reserve: int  # bids that were void since they missed the reserve
    under_floor: int
    placeholders: dict[float, int]  # how often each amount stood for a missing bid


def rounded_up(bids: Floats) -> Floats:
    """Raise bids by a rounding error, so that a ratio of bid to scale reaches an equal price."""
    return np.asarray(bids + SUM_ERROR * np.abs(bids))


def common_floor(floors: Floats) -> float | None:
    """The amount that all sales share, up to the rounding of a division by the scale, or None."""
    return float(floors.max()) if np.allclose(floors, floors.max(), ROUNDING, 0) else None


def correlation(sales: Sales) -> float:
    """The rank correlation of two bids drawn from one sale. Ranks are within segments."""
    from scipy.stats import rankdata

    products = squares = 0.0
    for part in map(sales.take, sales.by_segment()):
        if not len(part := part.take(np.flatnonzero(part.sizes > 1))):
            continue
        ranks, sizes = rankdata(part.bids) / len(part.bids), part.sizes
        ranks -= np.average(ranks, weights=1 / sizes[part.sale])
        total, own = np.bincount(part.sale, ranks), np.bincount(part.sale, ranks**2)
        products += ((total**2 - own) / (sizes * (sizes - 1))).sum()
        squares += (own / sizes).sum()
    return products / squares if squares > _NO_SPREAD else np.nan


def trend(sales: Sales, by_sale: Ints) -> tuple[float, float]:
    """The rank correlation of the bids with a number of their sale, such as its bidders.

    Returns the correlation and its t-statistic, whose standard error is clustered by sale. Ranks
    are taken within segments.
    """
    from scipy.stats import rankdata

    segments = sales.segments[sales.sale]
    sizes = np.bincount(segments)
    before = (sizes.cumsum() - sizes)[segments]

    def centred(given: Floats | Ints) -> Floats:
        """Ranks within segments, from −1/2 to 1/2."""
        keys = segments * (len(given) + 1) + rankdata(given, "dense")
        return np.asarray((rankdata(keys) - before - 0.5) / sizes[segments] - 0.5)

    ranks, numbers = centred(sales.bids), centred(by_sale[sales.sale])
    terms = np.bincount(sales.sale, ranks * numbers)
    if (spread := (ranks @ ranks) * (numbers @ numbers)) <= _NO_SPREAD or not terms.any():
        return 0.0, 0.0
    return float(terms.sum() / spread**0.5), float(terms.sum() / np.linalg.norm(terms))
