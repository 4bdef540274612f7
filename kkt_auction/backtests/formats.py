"""Five ways to sell k units, one to a bidder: how each is fitted, and what it then earns.

The optimal formats take the bids as independent draws from one prior. A reserve or a posted price
needs no prior. It is the one that would have gained most on the past sales as they were, less one
standard error, so that a lone huge bid cannot set it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kkt_auction.backtests.sales import Sales
from kkt_auction.bidders.ironing import survival
from kkt_auction.bidders.levels import bidder_levels
from kkt_auction.bidders.priors import Prior
from kkt_auction.mechanism.baselines import POSTED, RESERVE, VCG
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.tolerances import SUM_ERROR, TIE

OPTIMAL, CAUTIOUS = "optimal", "cautious optimal"
CONFIDENCE = 0.95
_BOUNDS = 20_000  # of a cautious prior, at most: each is slow to compute, and widens the others


class Replay(NamedTuple):
    """By sale. Money is in units of its scale."""

    revenue: Floats
    sold: Ints | Floats


@dataclass(frozen=True)
class Fitted:
    reserve: float
    replay: Callable[[Sales], Replay]
    predict: Callable[[Sales], Floats]  # by sale, what the fit says that it will earn
    steps: tuple[float, ...] = ()  # to which an optimal format rounds bids down
    at_least: tuple[float, ...] = ()  # its prior's probability of reaching each


def fit_all(past: Sales, units: int, quantile: float = 1) -> dict[str, Fitted]:
    """Every format, the simplest first, fitted on these bids winsorised at a quantile.

    None goes below a sale's old reserve.
    """
    floors, bids = np.maximum(past.floors, 0), past.bids if len(past.bids) else np.zeros(1)
    bids = np.minimum(bids, np.quantile(bids, quantile))
    cut = replace(past, bids=bids[: len(past.bids)])
    reserve, gains = _best_price(cut, units, np.maximum(cut.after(units, cut.bids, 0), floors))
    reserve, price = reserve * gains, _best_price(cut, units, floors)[0]
    return {
        VCG: _from_past(past, -np.inf, partial(_vcg, units, -np.inf)),
        RESERVE: _from_past(past, reserve, partial(_vcg, units, reserve)),
        POSTED: _from_past(past, price, partial(_posted, units, price)),
        CAUTIOUS: _optimal(Prior.from_samples(bids, _BOUNDS, confidence=CONFIDENCE), units),
        OPTIMAL: _optimal(Prior.from_samples(bids), units),
    }


def _from_past(past: Sales, reserve: float, replay: Callable[[Sales], Replay]) -> Fitted:
    mean = np.average(replay(past).revenue, weights=past.scales)
    return Fitted(reserve, replay, lambda sales: np.full(len(sales), mean))


def _vcg(units: int, reserve: float, sales: Sales) -> Replay:
    sold, least = _sold(units, reserve, sales), np.maximum(sales.floors, reserve)
    price = np.maximum(sales.after(units, sales.bids, -np.inf), least)
    # With no rival and no ceiling, a seller is paid its ask.
    asked = np.bincount(sales.sale, sales.bids, len(sales))
    return Replay(np.where(np.isinf(price), asked, sold * np.nan_to_num(price, neginf=0)), sold)


def _posted(units: int, price: float, sales: Sales) -> Replay:
    sold = _sold(units, price, sales)
    return Replay(np.asarray(sold * np.maximum(sales.floors, price), float), sold)


def _sold(units: int, price: float, sales: Sales) -> Ints:
    least = np.maximum(sales.floors, price)[sales.sale]
    return np.asarray(np.minimum(sales.count(rounded_up(sales.bids) >= least), units))


def rounded_up(bids: Floats) -> Floats:
    """So that a ratio of bid to scale reaches a price that it equals."""
    return np.asarray(bids + SUM_ERROR * np.abs(bids))


def _best_price(past: Sales, units: int, paid: Floats) -> tuple[float, bool]:
    """The least price to ask of winners who now pay these amounts, by sale; and whether it gains.

    Above what it pays now, a sale with m of its K winners left gains m·price − K·paid. The sums of
    that and of its square are polynomials in the price, with new terms at each bid and payment.
    """
    prices = np.unique(past.bids[past.bids >= 0])
    if not len(prices):
        return 0.0, False
    wins = (past.ranks < units) & (past.bids >= paid[past.sale])
    bids, rank, sale = past.bids[wins], past.ranks[wins], past.sale[wins]
    scale, now = past.scales[sale] / past.scales.max(), paid[sale]
    total = scale * now * past.count(wins)[sale]

    def below(amounts: Floats, *terms: Floats) -> Floats:
        """By term and price, the sum over the winners whose amount is below that price."""
        places = prices.searchsorted(amounts, "right")
        return np.array([np.bincount(places, t, len(prices) + 1)[:-1].cumsum() for t in terms])

    left = scale, scale**2 * (2 * rank + 1), scale * total
    sold, squared, cross = below(now, *left) - below(bids, *left)
    lost, lost_squared = below(now, scale * now, scale * now * total)
    spread = prices**2 * squared - 2 * prices * cross + lost_squared
    safe = prices * sold - lost - np.sqrt(np.maximum(spread, 0)) - TIE * (scale @ now)
    return float(prices[safe.argmax()]), bool(safe.max() > 0)


def _optimal(prior: Prior, units: int) -> Fitted:
    (levels,) = bidder_levels([prior], 1, np.zeros(1), merge_negative=True)
    if not (served := levels.weights >= 0).any():  # every past bid was negative
        return Fitted(0.0, partial(_vcg, units, 0.0), lambda sales: np.zeros(len(sales)))
    entries, weights = levels.entry_values[served], levels.weights[served]
    at_least = (survival(levels.probabilities) + levels.probabilities)[served].clip(max=1)

    def predict(sales: Sales) -> Floats:
        sizes, inverse = np.unique(sales.sizes, return_inverse=True)
        steps = np.diff(weights, prepend=0)
        return np.array([steps @ _expected_sold(n, units, at_least) for n in sizes])[inverse]

    steps = tuple(entries.tolist()), tuple(at_least.tolist())
    return Fitted(float(entries[0]), partial(_ironed, units, entries), predict, *steps)


def _expected_sold(bidders: int, units: int, chances: Floats) -> Floats:
    """E min(N, units), where N is binomial."""
    from scipy.special import bdtr, bdtrc

    if bidders <= units:
        return bidders * chances
    few = bidders * chances * bdtr(units - 1, bidders - 1, chances)
    return np.asarray(few + units * bdtrc(units, bidders, chances))


def _ironed(units: int, entries: Floats, sales: Sales) -> Replay:
    """The payment formula for levels that start at `entries`, with fair ties."""
    level = entries.searchsorted(rounded_up(sales.bids), "right") - 1
    margin = sales.after(units, level, -1)  # the level of the best bid that cannot be served
    above, tied = (sales.count(test(level, margin[sales.sale])) for test in (np.greater, np.equal))
    places = 0 * margin, margin, np.minimum(margin + 1, len(entries) - 1)
    lowest, entry, following = np.maximum(entries[np.array(places)], sales.floors)
    share = (units - above + 1) / (tied + 1)  # for one of those above, if it joined the tie
    contested = (units - above) * entry + above * (share * entry + (1 - share) * following)
    revenue = np.where(margin < 0, above * lowest, contested)
    return Replay(revenue, np.where(margin < 0, above, units))
