"""From bids to values, for symmetric, independent and risk-neutral bidders in equilibrium.

First price (Guerre, Perrigne and Vuong, 2000). The bid b(q) at quantile q wins with probability
W(q), and the value is the slope of b·W against W, which is b + b'·W / W'. We average b' over a
window, and iron the result so that it rises. As in the greatest convex minorant of b·W against W
(Luo and Wan, 2018), each bid counts in proportion to W': where W' vanishes, the slope is noise.

Ascending (Athey and Haile, 2002). The price is the highest losing value, so its distribution gives
that of the values. The other values of a sale are drawn from it, above and below that price.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kkt_auction.backtests.sales import Sales, Terms, trend
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.tolerances import SOLVER_ERROR

SECOND_PRICE, FIRST_PRICE, ASCENDING = FORMATS = ("second_price", "first_price", "ascending")
MODELLED = (FIRST_PRICE, ASCENDING)  # the formats whose values must be recovered by a model
_POINTS = 1_000  # the number of grid points of an estimated curve
_WINDOW = 0.7  # a window's half-width in quantiles is at most this times (number of bids)^(−1/5)
_QUANTILES = np.linspace(0, 1, _POINTS + 1)
_HALVINGS = 6  # how often the widest window is halved to give narrower ones
_AGREE = 2.0  # the half-width of a slope's confidence interval, in standard errors
_FEWEST = 10  # the fewest bids on each side of a window, and the fewest sales for a curve
_CLEAR = 4.0  # an effect of this many standard errors counts as real
_LONE = 0.05  # lone bids above the reserve in more of the sales show that rivals were unknown
_BETTER = 0.01  # a model is better if it explains this much larger a share of the bids
_SURE = 0.01  # a bid with less than this chance to lose shows little of its value
_LEAST_SLOPE = 1e-100  # a floor under W', which underflows among hundreds of bidders
_GOLDEN = (5**0.5 - 1) / 2  # its multiples cover the unit interval evenly


@dataclass(frozen=True)
class Recovery:
    """A fitted model of bidding. Its function `values` replaces the bids of sales by values."""

    values: Callable[[Sales], Sales]
    #: Were bidders taken to know how many rivals they had?
    rivals_known: bool = True
    #: The share of the bids that would have done clearly better to move, whatever the value.
    unexplained: float = 0.0


def recovery(terms: Terms, past: Sales) -> Recovery:
    """Fit the map from bids to values that the format of these sales calls for."""
    if terms.format not in MODELLED or not (past.sizes > terms.units).any():
        return Recovery(lambda sales: sales)
    if terms.format == ASCENDING:
        return _ascending(past, terms.units)
    # Unless some seller asks less than nothing, no seller's cost is taken to be negative.
    free = terms.net(0.0)
    highest = free if terms.procurement and past.bids.max() <= free else np.inf
    return _first_price(past, terms.units, highest)


def paid(format_: str | None, sales: Sales, units: int) -> Floats:
    """The price that each bid pays if it wins, in a first-price or an ascending log.

    That is the bid itself in the first, and the sale's lowest winning bid in the second.
    """
    return sales.bids if format_ == FIRST_PRICE else _prices(sales, units)[sales.sale]


class _Inverse(NamedTuple):
    """The estimated inverse of a first-price bidding function.

    A value is its bid plus the markdown at that bid's rank.
    """

    bids: Floats  # sorted
    untied: Floats  # the same, with each run of equal ones spread towards its neighbours
    ranks: Ints
    markdowns: Floats  # value less bid, at those ranks
    unexplained: float  # the number of bids that no equilibrium explains

    def values(self, bids: Floats) -> Floats:
        """The values behind these sorted bids. Equal bids are spread over the ranks they share."""
        (first, last), draws = _ranks(self.bids, bids), _draws(np.arange(len(bids)), 1)
        rank, every = first + draws * (last - first) - 0.5, np.arange(len(self.bids))
        untied = np.where(last > first + 1, np.interp(rank, every, self.untied), bids)
        return np.asarray(untied + np.interp(rank, self.ranks, self.markdowns))


def _ranks(known: Floats, amounts: Floats) -> tuple[Ints, Ints]:
    """How many of those known are below each amount, and how many are not above it."""
    return known.searchsorted(amounts, "left"), known.searchsorted(amounts, "right")


def _draws(order: Ints, stream: Ints | int) -> Floats:
    """Quasi-random numbers in [0, 1), from an additive sequence indexed by `order`.

    Each `stream` has its own irrational step, so that different streams act as independent.
    """
    return np.asarray((_GOLDEN * (order + 1) * np.sqrt(stream)) % 1)


def _by_value(sales: Sales, values: Floats) -> Sales:
    """Put these values in place of the bids, and sort each sale again.

    A bidder who met the old reserve is given a value of at least that reserve.
    """
    values = np.maximum(values, np.minimum(sales.floors[sales.sale], sales.bids))
    return replace(sales, bids=values[np.lexsort((-values, sales.sale))])


def lone_bids(sales: Sales, units: int) -> tuple[Bools, Bools]:
    """Two masks of the bids that had no rival: those at the reserve, and those above it.

    A bidder who knows that it is alone bids the reserve. A higher bid shows that it did not know.
    """
    alone = sales.listed[sales.sale] <= units
    above = sales.bids > sales.floors[sales.sale] + _rounding(sales)
    return alone & ~above, alone & above


def _first_price(past: Sales, units: int, highest: float) -> Recovery:
    """Choose between bidders who know the number of their rivals and bidders who do not.

    Those who know it bid more against more rivals, and bid the reserve when alone. Without those
    signs they are taken not to know it, unless that leaves clearly more of the bids unexplained.
    """
    surprised = lone_bids(past, units)[1].sum() > _LONE * len(past)
    informed = _informed(past, units, highest)
    if not np.ptp(past.listed[past.sizes > 0]):
        return informed
    if not surprised and trend(past, past.listed)[1] >= _CLEAR:
        return informed
    uninformed = _uninformed(past, units, highest)
    return informed if informed.unexplained + _BETTER < uninformed.unexplained else uninformed


def _informed(past: Sales, units: int, highest: float) -> Recovery:
    """Recover first-price values for bidders who know how many rivals they have.

    Each number of bidders has its own inverse bidding function, if it has enough sales.
    """
    rivalled, own = past.take(np.flatnonzero(past.listed > units)), {}
    for count in np.unique(rivalled.listed).tolist():
        group = past.take(np.flatnonzero(past.listed == count))
        if (group.sizes > units).sum() >= _FEWEST:
            own[count] = _inverse(group, units)
    pooled = _inverse(rivalled, units)

    def hidden(sales: Sales) -> Bools:
        return np.asarray(sales.listed[sales.sale] <= units)

    unexplained = sum(inverse.unexplained for inverse in own.values() or [pooled])
    unexplained += int(lone_bids(past, units)[1].sum())
    values = _inverting(rivalled, pooled, own, hidden, highest)
    return Recovery(values, True, unexplained / len(past.bids))


def _uninformed(past: Sales, units: int, highest: float) -> Recovery:
    """Recover first-price values for bidders who do not know how many rivals they have.

    One inverse bidding function serves all, except any who bid the reserve because they were alone.
    """
    # Bids at the reserve may be only rounded. They are a sign of knowledge if few others are there.
    there = past.bids <= past.floors[past.sale] + _rounding(past)
    alone = past.listed[past.sale] <= units
    knowing = alone.any() and there[alone].mean() > _CLEAR * there[~alone].mean()

    def hidden(sales: Sales) -> Bools:
        return lone_bids(sales, units)[0] & knowing

    telling = past.take(np.flatnonzero(past.count(hidden(past)) == 0))
    pooled = _inverse(telling, units)
    values = _inverting(telling, pooled, {}, hidden, highest)
    return Recovery(values, False, pooled.unexplained / len(past.bids))


def _inverting(
    telling: Sales,
    pooled: _Inverse,
    own: dict[int, _Inverse],
    hidden: Callable[[Sales], Bools],
    highest: float,
) -> Callable[[Sales], Sales]:
    """The map from bids to values, by the curve of each number of bidders or else the pooled one.

    A `hidden` bid shows nothing of its value, which is drawn from those of the `telling` sales.
    """

    def inverted(sales: Sales) -> Floats:
        order, found = np.argsort(sales.bids, kind="stable"), np.empty(len(sales.bids))
        listed = sales.listed[sales.sale][order]
        groups = [(inverse, order[listed == count]) for count, inverse in own.items()]
        for inverse, mine in [*groups, (pooled, order[~np.isin(listed, list(own))])]:
            found[mine] = inverse.values(sales.bids[mine])
        return np.minimum(found, highest)

    usual = np.quantile(inverted(telling), np.linspace(0, 1, _POINTS))

    def values(sales: Sales) -> Sales:
        if not len(sales.bids):
            return sales
        found, alone = inverted(sales), np.flatnonzero(hidden(sales))
        drawn = usual[(_POINTS * _draws(sales.sale, 1 + sales.ranks**2)[alone]).astype(int)]
        found[alone] = np.maximum(drawn, sales.bids[alone])
        return _by_value(sales, found)

    return values


def _rounding(sales: Sales) -> float:
    return SOLVER_ERROR * float(np.median(np.abs(sales.bids)))


def _inverse(sales: Sales, units: int) -> _Inverse:
    """Estimate the inverse bidding function from first-price bids, as the module describes.

    The markdown b'·W / W' is computed on a grid of ranks, and isotonic regression makes the values
    rise. A bid is unexplained if that moves its value by several standard errors.
    """
    from scipy.optimize import isotonic_regression
    from scipy.stats import binom

    given, count = np.sort(sales.bids), len(sales.bids)
    distinct, repeats = np.unique(given, return_counts=True)  # people round their bids
    bids = np.interp(np.arange(count), repeats.cumsum() - (repeats + 1) / 2, distinct)
    edge = min(_FEWEST, count // 2)  # the top few slopes are noise
    at = np.unique(np.linspace(edge, max(count - 2 * edge, edge), _POINTS).round().astype(np.int64))

    sizes, sales_of = np.unique(sales.sizes[sales.sizes > 0], return_counts=True)
    q, rivals, chances = at[:, None] / count, sizes - 1, sizes * sales_of / count
    wins = binom.cdf(units - 1, rivals, 1 - q) @ chances
    gains = (rivals * binom.pmf(units - 1, np.maximum(rivals - 1, 0), 1 - q)) @ chances
    # With several units, many bids are all but sure to win, and their slopes are noise as well.
    can_lose = max(np.count_nonzero(1 - wins >= _SURE * (1 - wins[0])), 1) if units > 1 else len(at)
    at, wins, gains = at[:can_lose], wins[:can_lose], gains[:can_lose].clip(min=_LEAST_SLOPE)

    rise, widths = _slopes(bids, at)
    markdowns = rise * wins / gains
    raw = bids[at] + markdowns
    ironed = np.maximum(isotonic_regression(raw, weights=widths * gains).x, bids[at])
    errors = np.maximum(markdowns, ironed - bids[at]) / np.sqrt(widths)
    unexplained = count * float((np.abs(raw - ironed) > _CLEAR * errors + _rounding(sales)).mean())
    return _Inverse(given, bids, at, ironed - bids[at], unexplained)


def _slopes(bids: Floats, at: Ints) -> tuple[Floats, Ints]:
    """Estimate the slope of the bids' quantile function at the ranks `at`, by local averages.

    Returns the slopes and the half-width of each one's window. That is the widest whose confidence
    interval meets those of all narrower ones (Lepski's method), so that a gap between two kinds of
    bidder is not smoothed away.
    """
    count = len(bids)
    sums = np.append(0, np.cumsum(bids - bids[count // 2]))
    # A long tail needs a window that narrows towards it.
    widest = np.minimum(np.minimum(at, (count - at) // 2), int(_WINDOW * count**0.8)).clip(min=1)
    widths = np.maximum(
        widest // 2 ** np.arange(_HALVINGS, -1, -1)[:, None], np.minimum(widest, _FEWEST)
    )
    slopes = (count * (sums[at + widths] - 2 * sums[at] + sums[at - widths]) / widths**2).clip(
        min=0
    )
    factors = np.exp(_AGREE / np.sqrt(widths))
    agree = np.maximum.accumulate(slopes / factors) <= np.minimum.accumulate(slopes * factors)
    chosen = agree.sum(axis=0) - 1, np.arange(len(at))
    return slopes[chosen], widths[chosen]


def _prices(sales: Sales, units: int) -> Floats:
    """The lowest winning bid of each sale, which in an ascending auction is its price."""
    if not len(sales.bids):
        return np.zeros(len(sales))
    last = sales.starts + np.minimum(sales.sizes, units) - 1
    return np.asarray(sales.bids[last.clip(0, len(sales.bids) - 1)])


def _ascending(past: Sales, units: int) -> Recovery:
    """Recover values from ascending auctions, whose price is an order statistic of the values.

    The best loser's value is the price. The winners' values are drawn from the estimated
    distribution above the price, and the other losers' from below it.
    """
    contested = past.take(np.flatnonzero(past.sizes > units))
    pooled, own = _distribution(contested, units), {}
    for count in np.unique(contested.sizes).tolist():
        if len(chosen := np.flatnonzero(contested.sizes == count)) >= limits.MODEL_SALES:
            own[count] = _distribution(contested.take(chosen), units)

    def values(sales: Sales) -> Sales:
        if not len(sales.bids):
            return sales
        prices, sizes = _prices(sales, units), sales.sizes[sales.sale]
        turn: Ints = np.argsort(np.lexsort((prices, sales.sizes)))[sales.sale]
        among_ties, draws = _draws(turn, 3), _draws(turn, 1 + sales.ranks**2)
        found, price, wins = sales.bids.copy(), prices[sales.sale], sales.ranks < units
        for count in np.unique(sizes).tolist():
            (known, price_below), mine = own.get(count, pooled), sizes == count
            first, last = _ranks(known, price[mine])
            share = (first + among_ties[mine] * (last - first) * (count > units)) / len(known)
            q = np.interp(share, price_below, _QUANTILES)
            q = np.where(wins[mine], q + draws[mine] * (1 - q), draws[mine] * q)
            rank = (len(known) * np.interp(q, _QUANTILES, price_below)).astype(int)
            found[mine] = known[rank.clip(max=len(known) - 1)]
        found = np.where(wins, np.maximum(found, price), np.minimum(found, price))
        return _by_value(sales, np.where(sales.ranks == units, price, found))

    return Recovery(values)


def _distribution(sales: Sales, units: int) -> tuple[Floats, Floats]:
    """The sorted prices, and for each quantile of the values the chance of a price below it.

    That chance is the beta distribution of the order statistic, averaged over the numbers of
    bidders.
    """
    from scipy.special import betainc

    sizes, counts = np.unique(sales.sizes, return_counts=True)
    price_below = betainc(sizes - units, units + 1, _QUANTILES[:, None]) @ counts / len(sales)
    return np.sort(_prices(sales, units)), price_below
